"""Shares and classes when the known classes may have moved between the two samples."""

import dataclasses

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._core.inference.intervals import check_level
from osls_jax._core.model import checks, folds
from osls_jax._core.model.data import Data, data_status, pooled_features
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.numerics import nan_if
from osls_jax._core.model.status import Status, first_status
from osls_jax._methods import weighted
from osls_jax._methods.drift import calibration
from osls_jax._methods.drift.calibration import Calibration, Estimate
from osls_jax._methods.drift.classifier import NeighbourClassifier
from osls_jax._methods.drift.evidence import gather
from osls_jax._methods.method import Method
from osls_jax._methods.repeats import find_repeats
from osls_jax._methods.result import UNRECORDED, Result
from osls_jax._methods.trials import Trials, run_trials
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

NOVEL_DISTANCE = 2.75  # standard deviations; nearer, real cytometry's classes often split in two
LANDMARKS = 1024  # unlabelled rows that are scored; the rest take after their nearest


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class DriftResult(Result):
    """The result of `Drift`. If its status is `CANNOT_TELL`, every interval is [0, 1].

    Attributes:
        displacement: how far each known class has moved, in its own standard deviations.
        distance: how far the novel class lies from the nearest known one, in that one's standard
            deviations and beyond the move that all share. It is 0 if there is no compact one.
        trials: on the labelled batches, if those were given.
        repeats: how many labelled and unlabelled rows were merged into others that they repeat.
    """

    displacement: Float[Array, "K"]
    distance: Float[Array, ""]
    trials: Trials | None = dataclasses.field(default=None, repr=False, metadata=UNRECORDED)
    repeats: Int[Array, "2"] | None = dataclasses.field(default=None, metadata=UNRECORDED)
    _estimate: Estimate | None = dataclasses.field(default=None, repr=False)

    @property
    def assumption(self) -> str:
        """What these shares take for granted, in words."""
        return (
            "each known class may have moved and stretched, and a novel one stands apart from all"
        )


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Drift(Method[DriftResult]):
    """Shares, intervals and a classifier, when each known class may have moved and stretched.

    The labelled rows are moved onto the sample, however far. A graph of neighbours and a mixture
    of Student t classes then score each row, and a logistic regression weighs the scores.

    Given `make_data(..., batch=...)`, it answers for each labelled batch from the others, with a
    class withheld or none. Those trials fit the regression and set the intervals. Otherwise both
    are as fitted to nine public data sets. No theorem stands behind the intervals. The status is
    `CANNOT_TELL` if the sample is one far cluster, or if the classes have each gone their own way.

    It needs 3 unlabelled rows, is not differentiable, and treats small classes as `Robust` does.

    Args:
        level: the confidence level.
        novel_distance: in standard deviations of the nearest known class. **A further class that
            the mixture finds any nearer is counted as known**, though the interval allows for it.
    """

    novel_distance: ArrayLike = NOVEL_DISTANCE

    _description = "the drift estimate, which follows each class"
    _least_rows, _sets_aside = folds.LEAST_ROWS, True

    def _estimate(self, key: PRNGKeyArray, data: Data, trials: Trials | None = None) -> DriftResult:
        repeats = find_repeats(dataclasses.replace(data, batch=None))
        data = repeats.merged(data)
        trials = trials or self._trials(key, data)
        return dataclasses.replace(self._follow(key, data, trials), repeats=repeats.counts)

    def _trials(self, key: PRNGKeyArray, data: Data) -> Trials | None:
        return run_trials(key, data, self._limit(data))

    def _follow(self, key: PRNGKeyArray, data: Data, trials: Trials | None) -> DriftResult:
        """The result, for data whose repeats have been merged."""
        learnt, bare = _learnt(trials, data), dataclasses.replace(data, batch=None)
        result = _followed(key, bare, learnt, check_level(self.level, data), self._limit(data))
        return dataclasses.replace(result, trials=trials)

    def _with_intervals(self, key: PRNGKeyArray, data: Data, result: DriftResult) -> DriftResult:
        if result._estimate is None:  # version 0.2.0 stored it
            return self._estimate(key, data)
        learnt, level = _learnt(result.trials, data), check_level(self.level, data)
        lower, upper, _ = _ends(result._estimate, learnt, level)
        return dataclasses.replace(result, lower=lower, upper=upper)

    def _limit(self, data: Data) -> checks.AnyArray:
        return checks.numeric(self.novel_distance, "novel_distance").astype(data.x_train.dtype)


def drifted_proportions(
    key: PRNGKeyArray,
    data: Data,
    level: ArrayLike = 0.95,
    *,
    novel_distance: ArrayLike = NOVEL_DISTANCE,
) -> DriftResult:
    """`methods.Drift(level=level, novel_distance=novel_distance)(key, data)`."""
    return Drift(level=level, novel_distance=novel_distance)._run(key, data, "drifted_proportions")


def _learnt(trials: Trials | None, data: Data) -> Calibration:
    return Calibration.default(data.x_train.dtype) if trials is None else trials.calibration


@jit
def _ends(estimate: Estimate, learnt: Calibration, level: Array) -> tuple[Array, Array, Array]:
    return estimate.ends(learnt, normal_quantile(level))


@jit(iterative=True)
def _followed(
    key: Array, data: Data, learnt: Calibration, level: Array, limit: Array
) -> DriftResult:
    evidence, projection = gather(key, data, limit, LANDMARKS)
    estimate, chances = calibration.estimate(evidence, learnt.weights)
    rows = pooled_features(data)[len(data.x_train) :]
    model = NeighbourClassifier(
        projection, projection(rows[evidence.rows]), evidence.weights > 0, chances
    )
    estimate = estimate._replace(pi=weighted.mean(model(rows).T, data.weights_test))
    lower, upper, lost = _ends(estimate, learnt, level)
    fault = _fault(data, level, limit, upper + estimate.pi)
    result = DriftResult(
        estimate.pi,
        lower,
        jnp.where(folds.sizes(data)[0] > 0, upper, 1),  # of a class that was set aside
        first_status((fault != Status.CONVERGED, fault), (lost, Status.CANNOT_TELL)),
        model,  # type: ignore[arg-type]
        displacement=evidence.displacement,
        distance=jnp.where(estimate.pi[-1] > 0, evidence.distance, 0),
        _estimate=estimate,
    )
    return nan_if(fault != Status.CONVERGED, result)


def _fault(data: Data, level: Array, limit: Array, outcome: Array) -> Int[Array, ""]:
    valid, fault = folds.can_hold_out(data) & (limit > 0), data_status(data, every_class=False)
    return first_status(
        (fault != Status.CONVERGED, fault),
        (~valid | jnp.isnan(normal_quantile(level)), Status.INVALID_INPUT),
        (~jnp.isfinite(outcome.sum()), Status.NON_FINITE),
    )
