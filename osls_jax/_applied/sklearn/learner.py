"""A scikit-learn classifier as the scorer, and then as the posterior that goes with its scores."""

import dataclasses
from typing import Any

import jax
import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from osls_jax._applied import padding
from osls_jax._applied.analysis.fits import Fits
from osls_jax._core.model import folds
from osls_jax._core.model.data import Data, pooled_features, pooled_weights, sample_sizes
from osls_jax._methods.repeats import Repeats
from osls_jax._methods.robust import classifier
from osls_jax._methods.robust.scores import FOLDS, from_scores
from osls_jax._methods.trials import Trials
from osls_jax._runtime import compiling
from osls_jax._stored.schema import stored

_FLOOR = 0.01  # added to every chance, since trees say 0 where they have seen few rows


def run_with_learner(learner: Any, seed: int, fits: Fits, trials: Trials | None) -> None:
    """Find the result from the learner's scores, and with its posterior if the count is used."""
    _check_learner(learner)
    if np.min(np.asarray(folds.sizes(padding.padded(fits.data))[0])) < folds.LEAST_ROWS:
        fits.run(trials)
        return
    data = _without_repeats(fits.data, fits.repeats())
    scores, logits = _novelty_scores(learner, data, seed)
    if fits.run(trials, scores).name == "robust":
        pi = fits.result.pi
        taught = np.asarray(_classes(scores, logits, data, pi))[len(data.x_train) :]
        fits.learned = LearnedPosterior.of(learner, data, taught, pi, seed)


@compiling.jit
def _classes(scores: Any, logits: Any, data: Data, pi: Any) -> Any:
    """Each pooled row's likeliest class, by the learner's scores and the answer's shares."""
    return classifier.responsibilities(from_scores(scores, data, logits), data, pi).argmax(0)


def _without_repeats(data: Data, repeats: Repeats) -> Data:
    """One row of each group, at its own weight, since not every learner takes weights."""
    train, test = (
        np.where(merged[: len(own)] > 0, own, 0)
        for merged, own in ((repeats.train, data.weights_train), (repeats.test, data.weights_test))
    )
    return dataclasses.replace(data, weights_train=train, weights_test=test)  # type: ignore[arg-type]


def _check_learner(learner: Any) -> None:
    """Raise unless it can be cloned, fitted and asked for classes."""
    methods = ("fit", "get_params", "predict")
    if isinstance(learner, type) or not all(hasattr(learner, name) for name in methods):
        raise TypeError(
            f"learner is {learner!r}; give a scikit-learn classifier, such as "
            "ExtraTreesClassifier()."
        )


def _novelty_scores(learner: Any, data: Data, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Held-out log odds of being unlabelled beyond what its class explains, and of each class."""
    chances = _cross_fit(learner, data, np.asarray(folds.sample_of(data)), seed)[1] + _FLOOR
    known = chances[:-1] / chances[:-1].sum(0)
    counts = known[:, len(data.x_train) :] @ np.asarray(data.weights_test)
    sizes = np.asarray(sample_sizes(data))
    explained = (counts / sizes[:-1]) @ chances[:-1]
    return np.log(chances[-1] / explained), np.log(chances / sizes[:, None])[:-1]


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class LearnedPosterior:
    """The learner, taught the answer's classes in each fold, and calibrated to its shares.

    Attributes:
        sizes: the classes' shares in the rows that it was taught.
        left_out: what each labelled row's logits would gain, had it been left out.
    """

    models: list[Any]
    sizes: np.ndarray
    temperature: float
    prior: np.ndarray
    left_out: np.ndarray | None = None

    @classmethod
    def of(
        cls, learner: Any, data: Data, taught: np.ndarray, pi: Any, seed: int
    ) -> "LearnedPosterior":
        """Fit to the unlabelled rows' classes `taught`, and calibrate to the shares `pi`."""
        count = data.num_known + 1
        labels = np.append(data.y_train, taught)
        members = (labels == np.arange(count)[:, None]) * np.asarray(pooled_weights(data))
        sizes = members.sum(1, keepdims=True) / members.sum()
        if np.count_nonzero(sizes) == 1:  # one known class, and no row that looks novel
            return cls([], sizes, 0.0, np.log(pi + 1e-300))
        models, chances = _cross_fit(learner, data, labels, seed)
        held, members = jax.device_put((_log_ratios(chances, sizes)[None], members))
        temperature = float(classifier.temperatures(held, members)[0])
        flat = cls(models, sizes, temperature, np.zeros(count))
        logits, weights, pi = jax.device_put((flat.logits(data.x_test), data.weights_test, pi))
        prior = classifier.agreeing_prior(logits, weights, pi)
        own = temperature * np.asarray(held)[0, :, : len(data.x_train)] - flat.logits(data.x_train)
        return dataclasses.replace(flat, prior=np.asarray(prior), left_out=own.T)

    def logits(self, x: Any) -> np.ndarray:
        chances = np.zeros((len(self.sizes), len(x)))
        for model in self.models:
            chances += _chances(model, x, len(self.sizes)) / len(self.models)
        return self.temperature * _log_ratios(chances, self.sizes) + self.prior[:, None]

    def __call__(self, x: Any) -> np.ndarray:
        return np.asarray(jax.nn.softmax(self.logits(x), axis=0)).T


def _log_ratios(chances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.log((chances + _FLOOR) / (sizes + _FLOOR))


def _cross_fit(
    learner: Any, data: Data, labels: np.ndarray, seed: int
) -> tuple[list[Any], np.ndarray]:
    """A model without each fold, and each pooled row's chances from the one without it."""
    x, weights = np.asarray(pooled_features(data)), np.asarray(pooled_weights(data))
    fold, count = np.asarray(folds.ranks(jax.random.key(seed), data)) % FOLDS, data.num_known + 1
    weighted = np.ptp(weights[weights > 0]) > 0
    if weighted and not has_fit_parameter(learner, "sample_weight"):
        raise ValueError(
            f"{type(learner).__name__} takes no sample_weight; choose a learner that does, or "
            "leave the weights out."
        )
    unseeded = [
        name
        for name, value in learner.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    models, chances = [], np.zeros((count, len(x)))
    for index in range(FOLDS):
        held, taught = fold == index, (fold != index) & (weights > 0)
        if not held.any():
            continue
        if len(np.unique(labels[taught])) == 1:
            chances[labels[taught][0], held] = 1
            continue
        model = clone(learner).set_params(**dict.fromkeys(unseeded, seed))
        options = {"sample_weight": weights[taught]} if weighted else {}
        model.fit(x[taught], labels[taught], **options)
        chances[:, held] = _chances(model, x[held], count)
        models.append(model)
    return models, chances


def _chances(model: Any, x: Any, count: int) -> np.ndarray:
    """Probabilities as (classes, rows), from the model's scores or labels if it has none."""
    x = np.array(x)  # a learner may transform its rows in place
    chances, classes = np.zeros((count, len(x))), np.asarray(model.classes_, int)
    if hasattr(model, "predict_proba"):
        chances[classes] = model.predict_proba(x).T
    elif hasattr(model, "decision_function"):
        scores = model.decision_function(x).T
        scores = np.stack([-scores, scores]) if scores.ndim == 1 else scores
        chances[classes] = jax.nn.softmax(scores, axis=0)
    else:
        chances[np.asarray(model.predict(x), int), np.arange(len(x))] = 1
    return chances
