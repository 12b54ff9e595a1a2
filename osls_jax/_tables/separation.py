"""Columns that alone tell the two samples apart. Such a column is read as a novel class."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from osls_jax._tables.columns import Columns

_FEW_VALUES = 12  # up to which a column of numbers is looked at value by value
_LEAST_SHARE = 0.02  # of the unlabelled rows, for a value of their own to matter
_FALSE_ALARMS = 0.001  # for a whole table
_ROWS = 5000  # of each sample, from which ranges are taken


def own_values(
    columns: Columns, labelled: np.ndarray, unlabelled: np.ndarray
) -> Iterator[tuple[int, list[str], int, bool]]:
    """Each column of few values that has some in unlabelled rows alone.

    Yields:
        The column, those values, their rows' count, and whether that is enough to matter.
    """
    head = np.sort(columns.values[spaced(labelled)], axis=0)
    few = (np.diff(head, axis=0) > 0).sum(0) < min(_FEW_VALUES, len(head) // 5)
    for column in sorted({*np.flatnonzero(few).tolist(), *columns.categories}):
        known, other = (columns.values[rows, column] for rows in (labelled, unlabelled))
        known, other = known[known == known], other[other == other]
        values, counts = np.unique(other[~np.isin(other, known)], return_counts=True)
        if not len(values):
            continue
        # A shuffle of the samples would leave the labelled rows without any of these so seldom.
        seen_once = (np.unique(known, return_counts=True)[1] == 1).sum()
        rows = counts.sum() if seen_once == 0 else counts.max()
        chance = (len(other) / (len(other) + len(known))) ** rows
        matters = chance * len(columns.names) < _FALSE_ALARMS and rows >= _LEAST_SHARE * len(other)
        texts = columns.categories.get(column)
        names = [f"{v:g}" if texts is None else repr(texts[int(v)]) for v in values]
        yield column, names, int(counts.sum()), bool(matters)


def apart(x: np.ndarray, classes: np.ndarray, unlabelled: np.ndarray) -> np.ndarray:
    """The columns in which no mixture of the known classes comes near the unlabelled rows.

    Args:
        x: with no NaN.
        classes: each row's known class, or -1.
    """
    labelled, other = spaced(np.flatnonzero(classes >= 0)), x[spaced(unlabelled)]
    low, high = _range(other, 0.01)
    explained, reached = np.zeros(other.shape, bool), np.zeros(x.shape[1])
    for k in np.unique(classes[labelled]):
        rows = x[labelled[classes[labelled] == k]]
        least, most = _range(rows, 0.05)
        explained |= (other >= least) & (other <= most)
        reached = np.maximum(reached, ((rows >= low) & (rows <= high)).mean(0))
    gap = 0.9 - np.minimum(explained.mean(0), reached + 0.1)
    error = 0.5 * math.sqrt(1 / len(labelled) + 1 / len(other))
    return np.flatnonzero(gap > max(0.7, -NormalDist().inv_cdf(_FALSE_ALARMS / len(gap)) * error))


def _range(x: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray]:
    ordered, spared = np.sort(x, axis=0), int(tail * len(x))
    return ordered[spared], ordered[-1 - spared]


def spaced(rows: np.ndarray) -> np.ndarray:
    """At most so many, from all over. A fixed stride could keep to one class of a regular table."""
    return rows if len(rows) <= _ROWS else np.random.default_rng(0).choice(rows, _ROWS, False)
