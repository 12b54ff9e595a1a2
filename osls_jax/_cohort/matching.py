"""Which samples' novel rows are alike: each one's drift is taken off, and all are clustered."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from osls_jax._methods.drift.method import LANDMARKS
from osls_jax._model.data import Data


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


def _centres(data: Data) -> np.ndarray:
    members = np.equal.outer(np.arange(data.num_known), data.y_train) * data.weights_train
    return members @ np.asarray(data.x_train) / members.sum(1, keepdims=True)
