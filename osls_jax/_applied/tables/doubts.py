"""What a table leaves in doubt, so that an answer's intervals can hold either way."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from osls_jax._core.artefacts.suspects import Pair, Suspect
from osls_jax._core.model.data import Data
from osls_jax._runtime.text import listed, quoted
from osls_jax._stored.schema import stored

KEEP = "--keep-columns or keep_columns"
PROBABILITIES = (
    "The features look like a classifier's probabilities of the known classes. Those can hide a "
    "novel class of any size, so its interval reaches 1. Give the classifier's inputs, or a hidden "
    f"layer, instead; if they are measurements, name them in {KEEP}."
)
_RATES_LEVEL, _RATES_GAP = 0.01, 0.02  # rates of gaps must differ surely, and enough to matter
_LEAVE_OUT = "If it is no measurement, leave it out"
# For each kind of suspect: what was seen, and what to do if it is an artefact.
_KINDS = {
    "date_column": ("The samples differ in a column that may be a date", _LEAVE_OUT),
    "row_order": ("A column may be a time, or one that you sorted by", _LEAVE_OUT),
    "missing_code": (
        "A lone value piles up in the labelled rows or in the unlabelled ones",
        "If it stands for a missing value, declare it by --missing or missing_values",
    ),
    "telltale_column": (
        "A column alone tells the samples apart",
        "If that comes from how the rows were collected, coded or scaled, mend it or leave it out",
    ),
    "different_scales": (
        "The two samples may be on different scales",
        "If only one was transformed, treat both alike",
    ),
    "missing_rates": (
        "Values are missing at another rate in the labelled rows than in the unlabelled ones",
        "If whether a value is missing may depend on it, leave the column out",
    ),
    "wild_cells": (
        "Some cells lie far beyond the rest of their columns, and were kept",
        "If they are slips, mend or blank them",
    ),
}


@stored
class Doubts(NamedTuple):
    """Reasons for longer intervals.

    Attributes:
        without: the data with every suspect cell taken to be missing, if there are some.
        void: whether no feature is left without them.
        blind: whether the features may hide a novel class.
        strays: the features of the labelled rows whose classes were set aside, if there are some.
    """

    without: Data | None = None
    void: bool = False
    blind: bool = False
    strays: np.ndarray | None = None


NO_DOUBTS = Doubts()


def warnings_of(suspects: Iterable[Suspect]) -> dict[str, str]:
    """One for each kind, which says how to settle it."""
    seen: dict[str, dict[str, None]] = {}
    for each in suspects:
        seen.setdefault(each.key, {})[each.words] = None
    return {
        key: f"{_KINDS[key][0]}: {listed(words, '; ')}. The intervals hold whether that is real or "
        f"an artefact. {_KINDS[key][1]}; if not, name the column in {KEEP}."
        for key, words in seen.items()
    }


def uneven_gaps(pair: Pair) -> tuple[bool, list[Suspect]]:
    """Whether gaps are commoner in one sample, and the columns that may be to blame.

    Gaps that are spread over most columns are taken to lie at random.
    """
    gaps = [np.isnan(x)[:, [*pair.columns]] for x in (pair.labelled, pair.unlabelled)]
    (n, m), (a, b) = map(len, gaps), (np.c_[each, each.any(1)].mean(0) for each in gaps)
    pooled = (n * a + m * b) / (n + m)
    error = np.sqrt(pooled * (1 - pooled) * (1 / n + 1 / m))
    z = -special.ndtri(_RATES_LEVEL / 2 / max(int((pooled > 0).sum()), 1))
    differ = np.abs(a - b) > np.maximum(z * error + 0.5 / n + 0.5 / m, _RATES_GAP)
    found = [
        Suspect("missing_rates", column, f"{quoted(name)}, {a[i]:.0%} against {b[i]:.0%}")
        for i, (column, name) in enumerate(pair.columns.items())
        if differ[i]
    ]
    return bool(differ.any()), found if 2 * len(found) <= len(pair.columns) else []


def are_probabilities(labelled: np.ndarray, known: int) -> bool:
    """Whether the features that vary are one for each class, and sum to 1."""
    x = labelled[:, np.ptp(labelled, axis=0) > 0]
    return bool(x.shape[1] == known > 1 and x.min() >= 0 and np.allclose(x.sum(1), 1, atol=0.02))
