"""The estimator's `sample`, and a cohort's rows when they are met again in `predict`."""

from typing import Any

import numpy as np

from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.tables import prepared
from osls_jax._applied.tables.rows import Rows
from osls_jax._core.model import checks
from osls_jax._core.model.codes import group_codes


def members(sample: Any, rows: Rows) -> dict[Any, np.ndarray]:
    """Each sample's positions among the unlabelled rows, in order of appearance.

    Args:
        sample: a name for each unlabelled row, or for each of all the rows, or one for them all.
    """
    unlabelled, sample = rows.classes < 0, checks.realised(sample)
    if not unlabelled.any():
        raise ValueError(
            "sample names each unlabelled row's, but there are none; give X_unlabeled."
        )
    if isinstance(sample, np.ndarray) and sample.dtype.kind in "mM":  # which would become integers
        sample = [None if np.isnat(each) else each for each in sample.ravel()]
    names = np.asarray(sample, dtype=object)
    names = np.full(unlabelled.sum(), sample, object) if names.ndim == 0 else names
    used = unlabelled if len(names) == len(unlabelled) else unlabelled[unlabelled]
    codes = group_codes(names, used, "sample", "the unlabelled sample", "unlabelled row its sample")
    names = names.reshape(-1)[used]
    return {_plain(names[own[0]]): own for own in prepared.members(np.asarray(codes)[used])}


def recognised(
    cohort: Analysis, own: np.ndarray, rows: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """The chances of some rows, of which those in the cohort get their own samples'.

    Args:
        own: the digests of the cohort's rows.
        rows: those of these.
    """
    places = np.arange(len(own))
    if not np.array_equal(own, rows):  # equal rows in several samples are then taken for the first
        order = np.argsort(own, kind="stable")
        places = order[np.searchsorted(own[order], rows).clip(max=len(own) - 1)]
    found = (own[places] == rows) & cohort.classified()[places]
    return np.where(found[:, None], cohort.chances()[places], chances)


def _plain(name: Any) -> Any:
    return name.item() if isinstance(name, np.number | np.str_ | np.bool_) else name
