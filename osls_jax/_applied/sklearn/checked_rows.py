"""The estimator's checked rows: `add_checks`'s arguments, and those rows met again in `predict`."""

import copy
from typing import Any

import numpy as np

from osls_jax._applied.checked.checked import Checked
from osls_jax._applied.checked.checking import Checking
from osls_jax._applied.sklearn import targets
from osls_jax._core.model import checks, names
from osls_jax._runtime.text import listed

_OTHER_ORDER = (
    "labels has rows for its index, but in another order. To pair them by the index, give "
    "labels.loc[rows]; or by position, labels.to_numpy()."
)


def added(
    checking: Checking, rows: Any, labels: Any, at_random: bool, size: int, marks: targets.Marks
) -> Checking:
    """With the labels of these rows, of a sample of `size`.

    Args:
        marks: the labels that mean unlabelled, and so here blank unless they name a class.
    """
    positions = checks.numeric(rows, "rows")
    if positions.ndim != 1 or positions.dtype.kind == "b" or not len(positions):
        raise ValueError("rows must be a list of positions, such as rows_to_check gives.")
    good = (positions >= 0) & (positions < size) & (positions == positions.round())
    checks.require(positions, good, "rows", f"give positions among the {size} unlabelled rows")
    if names.is_reordered(labels, positions):
        raise ValueError(_OTHER_ORDER)
    if np.shape(labels := checks.realised(labels))[:1] != positions.shape:
        raise ValueError(
            f"labels has shape {np.shape(labels)} but there are {len(positions)} rows; give one "
            "label for each, or None where it is not known."
        )
    rows, found = positions.astype(int).tolist(), copy.deepcopy(checking.labels)
    given = targets.as_labels(labels, len(rows))
    for i, (row, label, is_mark) in enumerate(zip(rows, given, marks.rows(given), strict=True)):
        blank = is_mark and (checks.is_missing(label) or label not in found.classes)
        found.add(row, None if blank else label, f"labels[{i}], for row {row}")
    if not at_random and (strangers := checking.strangers(rows)):
        raise ValueError(
            f"rows_to_check did not draw rows {listed(map(str, strangers))} from this fit. If you "
            "drew these rows at random, pass at_random=True. Rows picked by eye are no sample and "
            "can give no valid share, so leave those out."
        )
    return checking.with_labels(found, rows if at_random else ())


def classes_of(checked: Checked, sample: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The class that each of these rows was checked to have, or -1. Both are given by digests.

    Equal rows may be of different classes. So unless these are the whole sample in its order, a
    row has a class only if all its equals in the sample were checked to have that one.
    """
    own = checked.overriding(np.full(len(sample), -1), np.arange(len(checked.result.pi)))
    if np.array_equal(sample, rows):
        return own
    order = np.lexsort((own, sample))
    first, last = (np.searchsorted(sample[order], rows, side) for side in ("left", "right"))
    least, most = own[order][np.minimum(first, len(own) - 1)], own[order][last - 1]
    return np.where((last > first) & (least == most), least, -1)
