"""Each row's probabilities, from a classifier that never saw that row."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from osls_jax._applied.analysis import fields
from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.analysis.fits import Fits
from osls_jax._applied.progress import stage
from osls_jax._applied.running import running_on
from osls_jax._core.model.data import with_weights, without_padding
from osls_jax._methods.method import Method
from osls_jax._methods.result import Either
from osls_jax._methods.robust.scores import FOLDS

_Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # labelled rows', their weights, unlabelled's


class HeldOut(NamedTuple):
    """Rows that show how the classifier treats each class.

    Attributes:
        chances: their probabilities.
        members: each one's weight in each known class.
        sizes: the independent rows that each known class's are worth.
        unlabelled: the unlabelled rows' probabilities.
    """

    chances: np.ndarray
    members: np.ndarray
    sizes: np.ndarray
    unlabelled: np.ndarray

    @classmethod
    def of(cls, analysis: Analysis) -> "HeldOut":
        """The labelled rows. Under drift, and in a cohort, those say little of the unlabelled ones,
        which then count towards each class by its probability."""
        data, fits, listed = analysis.data, analysis.fits, analysis.remarks.listed
        labels, found = np.eye(data.num_known + 1)[data.y_train], None
        if fits is not None and not fields.drift_of(fits.result):
            with running_on(data):
                found = fits.once("held out", lambda: _left_out(fits) or _cross_fitted(fits))
        if found is None:
            chances, members = analysis.chances(), listed(labels * data.weights_train[:, None])
            own = chances * np.asarray(data.weights_test)[:, None]
            return cls(chances, own[:, :-1], _kish(members), chances)
        members = listed(labels * found[1][:, None])
        return cls(listed(found[0]), members[:, :-1], _kish(members), listed(found[2]))


def _kish(members: np.ndarray) -> np.ndarray:
    return (members.sum(0) ** 2 / np.maximum((members**2).sum(0), 1e-300))[:-1]


def _left_out(fits: Fits) -> _Found | None:
    """From a classifier that found them as it was trained."""
    model: Any = fits.learned or fits.result.classifier
    while isinstance(model, Either):
        model = model.first if model.condition else model.second
    if (shifts := getattr(model, "left_out", None)) is None:
        return None
    chances = fits.posterior(fits.data.x_train)
    with np.errstate(divide="ignore"):
        logits = np.log(chances) + np.asarray(shifts)[: len(chances)]
    weights = np.asarray(fits.repeats().train)[: len(chances)]
    return softmax(logits, axis=1), weights, fits.posterior(fits.data.x_test)


def _cross_fitted(fits: Fits) -> _Found | None:
    """By running the method without each fold. A class of fewer rows than folds is in none."""
    if fits.learned is not None:  # which an earlier release stored
        return None
    data, method, n = (
        fits.data,
        fits.mele if fits.name == "mele" else fits.method,
        len(fits.data.x_train),
    )
    x, weights = (
        np.vstack([data.x_train, data.x_test]),
        np.append(data.weights_train, data.weights_test),
    )
    strata = np.append(data.y_train, np.full(len(data.x_test), data.num_known))
    fold, order = np.full(len(x), -1), np.random.default_rng(fits.keys[0]).permutation(len(x))
    for k in range(data.num_known + 1):
        if len(rows := order[(strata[order] == k) & (weights[order] > 0)]) >= FOLDS:
            fold[rows] = np.arange(len(rows)) % FOLDS
    chances = fits.posterior(x)
    with stage("cross-fitting the classifier"):
        for held in (fold == index for index in np.unique(fold[fold >= 0])):
            rest = with_weights(data, np.where(held, 0, weights))  # type: ignore[arg-type]
            if not isinstance(method, Method):  # it may not heed weights
                rest = without_padding(rest)
            model = Fits(method, fits.mele, rest, fits.keys, fits.room).run()
            chances[held] = model.posterior(x)[held]
    return chances[:n], (weights * (fold >= 0))[:n], chances[n:]
