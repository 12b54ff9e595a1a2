"""Which rows of a cohort are alike, once each sample's drift is taken off."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from osls_jax._applied import padding
from osls_jax._applied.analysis.fits import part_of
from osls_jax._core.model.data import Data
from osls_jax._methods.drift.classifier import NeighbourClassifier
from osls_jax._methods.drift.method import LANDMARKS
from osls_jax._methods.projection import Projection
from osls_jax._runtime.compiling import jit

_NEAREST = 4096  # rows, whose classes a new row takes after


def shifts(data: Data, predicted: np.ndarray, members: Sequence[np.ndarray]) -> np.ndarray:
    """How far each sample's known rows lie from their labelled classes' centres, on average."""
    x, known = np.asarray(data.x_test), (predicted >= 0) & (predicted < data.num_known)
    centres, weights = _centres(data), np.asarray(data.weights_test) * known
    return np.stack(
        [
            weights[rows]
            @ (x[rows] - centres[(predicted * known)[rows]])
            / (weights[rows].sum() or 1)
            for rows in members
        ]
    )


def deviations(data: Data) -> np.ndarray:
    """Each feature's standard deviation within the labelled classes; infinite if it has none."""
    residuals = np.asarray(data.x_train) - _centres(data)[np.asarray(data.y_train)]
    found = np.sqrt(np.average(residuals**2, 0, data.weights_train))
    return np.where(found > 1e-9 * np.abs(data.x_train).max(0), found, np.inf)


def aligned(data: Data, predicted: np.ndarray, members: Sequence[np.ndarray]) -> Data:
    """The data with each sample moved back by its shift."""
    x = np.array(data.x_test)
    for rows, shift in zip(members, shifts(data, predicted, members), strict=True):
        x[rows] -= shift
    return dataclasses.replace(data, x_test=x, batch=None)  # type: ignore[arg-type]


def representatives(data: Data, novel: np.ndarray, members: Sequence[np.ndarray]) -> np.ndarray:
    """Which novel rows to cluster: no copies, and as many of each sample as of any other.

    A cluster that one sample alone holds is then not lost among the others' rows.
    """
    rows, turns = np.flatnonzero(novel), np.full(len(novel), np.inf)
    distinct = np.zeros(len(novel), bool)
    distinct[rows[np.unique(np.asarray(data.x_test)[rows], return_index=True, axis=0)[1]]] = True
    rng = np.random.default_rng(0)
    for own in members:
        turns[own[distinct[own]]] = rng.permutation(distinct[own].sum())
    distinct[np.argsort(turns, kind="stable")[LANDMARKS:]] = False
    return distinct


def as_nearest(data: Data, classified: np.ndarray, chances: np.ndarray, x: Any) -> np.ndarray:
    """The chances of rows of no stated sample: those of their nearest in the cohort."""
    rows = np.flatnonzero(classified & (data.weights_test > 0))
    if not len(rows):
        raise ValueError("This result cannot classify; build it with Result(classifier=...).")
    rows = np.random.default_rng(0).permutation(rows)[:_NEAREST]
    data = padding.padded(dataclasses.replace(part_of(data, rows), batch=None))
    model: Any = _neighbours(data, padding.lengthened(chances[rows], len(data.x_test)))
    return padding.by_row(model, x)


@jit
def _neighbours(data: Data, chances: Any) -> NeighbourClassifier:
    projection, used = Projection.whitened(data), data.weights_test > 0
    return NeighbourClassifier(projection, projection(data.x_test), used, chances.T)


def _centres(data: Data) -> np.ndarray:
    members = np.equal.outer(np.arange(data.num_known), data.y_train) * data.weights_train
    return members @ np.asarray(data.x_train) / members.sum(1, keepdims=True)
