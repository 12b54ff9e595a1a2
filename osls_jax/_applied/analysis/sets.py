"""Conformal sets of classes, with a threshold for each class (Sadinle, Lei and Wasserman, 2019)."""

import numpy as np

from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.analysis.held_out import HeldOut

LEVEL = 0.9


def prediction_sets(analysis: Analysis, chances: np.ndarray, level: float) -> np.ndarray:
    """Each class that a row is as likely of as all but 1 − level of that class's rows are.

    A row that no class takes gets its likeliest.
    """
    held, weights = HeldOut.of(analysis), np.asarray(analysis.data.weights_test)
    known = zip(held.chances.T, held.members.T, held.sizes, strict=False)
    novel = held.unlabelled[:, -1]
    thresholds = [_threshold(*each, level) for each in known]
    if weights @ novel >= weights.max() or not analysis.mean()[2, -1] <= 1 - level:
        thresholds.append(_threshold(novel, novel * weights, np.inf, level))
    else:  # no row shows what the class is like, and to leave it out misses few rows
        thresholds.append(np.inf)
    sets = chances >= np.array(thresholds)
    return sets | ~sets.any(1, keepdims=True) & (chances == chances.max(1, keepdims=True))


def _threshold(scores: np.ndarray, weights: np.ndarray, size: float, level: float) -> float:
    """The least score whose conformal p-value, among so many rows, is over 1 − level."""
    if size * (1 - level) < level - 1e-9 or not weights.any():
        return -np.inf
    order = np.argsort(scores)
    below = np.cumsum(weights[order]) / weights.sum()
    return float(scores[order][np.searchsorted(below, 1 - level - level / size + 1e-9)])
