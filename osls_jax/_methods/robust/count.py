"""The robust count from end to end: scores, then shares, then a classifier that agrees."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._inference.intervals import normal_quantile
from osls_jax._methods.robust import classifier, cross_fitting
from osls_jax._methods.robust.classifier import Classifier
from osls_jax._methods.robust.conformal import Calibration, Conformal
from osls_jax._methods.robust.cross_fitting import Scores
from osls_jax._methods.robust.exchangeability import Exchangeability
from osls_jax._methods.robust.features import Features, make_features
from osls_jax._methods.robust.rare import Tail
from osls_jax._methods.robust.stacking import stack
from osls_jax._methods.robust.threshold import Shares, Thresholds
from osls_jax._model import folds
from osls_jax._model.data import Data, data_status, sample_weights
from osls_jax._model.numerics import dot, nan_if, softmax
from osls_jax._model.status import Status, first_status
from osls_jax._runtime.compiling import compiled
from osls_jax._support.storing import pytree

_LEAST_SHARE = 0.01  # so that the log odds of a share are finite
_BOUNDS_LEVEL = 0.95  # of those on the MELE, so that the level asked for does not pick the estimate


@pytree
class Count(NamedTuple):
    """What counting the scores shows, from which intervals follow at any level.

    Attributes:
        overlap: the part of the novel share that does not stand clear of the known classes.
        statistic: of the test of "no novel class".
        p_value: of that test.
        exchangeability: the signs of drift. Version 0.2.0 stored none, nor what follows.
        detectable: the least share that the test would usually find.
    """

    thresholds: Thresholds
    conformal: Conformal
    overlap: Float[Array, ""]
    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    exchangeability: Exchangeability | None = None
    tail: Tail | None = None
    detectable: Float[Array, ""] | None = None

    @classmethod
    def of(cls, thresholds: Thresholds, conformal: Conformal) -> "Count":
        return cls(
            thresholds, conformal, thresholds.overlap, conformal.statistic, conformal.p_value
        )

    @compiled
    def shares(self, level: Array) -> Shares:
        z, found, tail = normal_quantile(level), self.p_value < 1 - level, self.tail
        counted = self.thresholds.shares(z, found, tail is None)
        return tail.sharpened(counted, self.thresholds, self.conformal, level) if tail else counted

    @compiled
    def at_least(self, level: Array, pi: Array) -> Float[Array, ""]:
        """The lower bound on the novel share, made lower still if it would pass the estimate."""
        return jnp.minimum(self.conformal.at_least(level), pi[-1])


class Counted(NamedTuple):
    """The robust count's answer. Every float in it is NaN if the status is a failure.

    Attributes:
        bounds: the least and the greatest novel share that it allows the MELE.
        responsibilities: each unlabelled row's probabilities, as the classifier was taught them.
    """

    shares: Shares
    status: Int[Array, ""]
    classifier: Classifier
    counts: Count
    bounds: Float[Array, "2"]
    responsibilities: Float[Array, "K+1 m"]


def robust_count(key: PRNGKeyArray, data: Data, level: Any, given: Array | None) -> Counted:
    """The count, of cross-fitted scores or of those given for the pooled rows."""
    feature_key, fold_key, members = _begin(key, data)
    feature_map, features = make_features(feature_key, data)
    logits = classifier.train(feature_map, features, members)[1]
    if given is None:
        scores = cross_fitting.cross_fit(fold_key, data, features, logits)
    else:
        scores = cross_fitting.from_scores(given, data, logits)
    count, status = _count(scores, data, level)
    shares, widest = count.shares(level), count.shares(level.dtype.type(_BOUNDS_LEVEL))
    responsibilities, members = _assign(scores, data, shares.pi)
    model = classifier.train(feature_map, features, members)[0]
    return _conclude(
        Counted(shares, status, model, count, widest.upper, responsibilities), features
    )


@compiled
def _begin(key: Array, data: Data) -> tuple[Array, Array, Float[Array, "K+1 N"]]:
    feature_key, fold_key = jax.random.split(key)
    return feature_key, fold_key, sample_weights(data)[0]


@compiled
def _count(scores: Scores, data: Data, level: Array) -> tuple[Count, Int[Array, ""]]:
    calibration = Calibration.of(scores, data)
    thresholds = Thresholds.of(scores, calibration, data)
    invalid = (folds.smallest_sample(data) < folds.LEAST_ROWS) | ~((level > 0) & (level < 1))
    status = first_status(
        (data_status(data) != Status.CONVERGED, data_status(data)),
        (invalid, Status.INVALID_INPUT),
        (
            ~jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves((scores, thresholds))))),
            Status.NON_FINITE,
        ),
    )
    conformal = Conformal.of(scores, calibration, data)
    return Count.of(thresholds, conformal)._replace(
        exchangeability=Exchangeability.of(scores, data),
        tail=Tail.of(scores, calibration, data),
        detectable=conformal.detectable(calibration),
    ), status


@compiled
def _assign(scores: Scores, data: Data, pi: Array) -> tuple[Array, Array]:
    """The unlabelled rows' probabilities by their scores, and all rows' weights by class."""
    n, samples = len(data.x_train), cross_fitting.samples_of(data, scores.chances)
    found = stack(scores.averaged[None], (1,), samples)
    # Log density ratios, each over the known classes' mixture.
    known = scores.chances + 1e-12
    known /= dot((pi[:-1] + 1e-6) / (pi[:-1] + 1e-6).sum(), known)[None]
    novel = found.log_odds - logit(jnp.clip(found.share(samples), _LEAST_SHARE, 1 - _LEAST_SHARE))
    logits = jnp.concatenate([jnp.log(known), novel[None]])[:, n:]
    chances = softmax(logits + classifier.agreeing_prior(logits, data.weights_test, pi)[:, None])
    return chances, sample_weights(data)[0].at[:, n:].set(chances * data.weights_test[None])


@compiled
def _conclude(counted: Counted, features: Features) -> Counted:
    """Give the classifier the shares as its prior, and the bounds their lower end."""
    model, conformal = counted.classifier, counted.counts.conformal
    logits = model.logits(features)[:, -len(conformal.weights) :]
    prior = classifier.agreeing_prior(logits, conformal.weights, counted.shares.pi)
    counted = counted._replace(
        classifier=model._replace(intercepts=model.intercepts + prior),
        bounds=jnp.stack([conformal.at_least(_BOUNDS_LEVEL), counted.bounds[-1]]),
    )
    return nan_if(counted.status != Status.CONVERGED, counted)
