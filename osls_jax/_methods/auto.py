"""The method that both front ends answer with, unless they are told otherwise."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from osls_jax._inference.intervals import normal_quantile
from osls_jax._methods.drift.method import Drift, DriftResult
from osls_jax._methods.mele import Mele
from osls_jax._methods.method import Method
from osls_jax._methods.repeats import find_repeats
from osls_jax._methods.result import UNRECORDED, Either, extended
from osls_jax._methods.robust.count import ThresholdCount
from osls_jax._methods.robust.method import RobustResult, count_or_mele
from osls_jax._methods.trials import Trials, count_spreads
from osls_jax._model import checks, folds
from osls_jax._model.data import Data
from osls_jax._model.numerics import select
from osls_jax._runtime.compiling import compiled
from osls_jax._solvers.fit import SolverName
from osls_jax._support.storing import pytree

_CLEAR = 3.5  # the `separation` of a novel class that no slight drift would imitate
_ANSWER = ("pi", "lower", "upper", "status", "used_model", "at_least", "p_value")


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class AutoResult(RobustResult):
    """The result of `Auto`: two readings of the data, and the one that is the answer.

    Attributes:
        if_unchanged: the result of `Robust`, with its intervals widened by the trials.
        if_drifted: the result of `Drift`.
        drifted: whether the test of drift rejects, so that the answer is `if_drifted`. No bound or
            test that needs no model then holds, so `at_least` is 0, `p_value` is 1, and
            `novel_rows` names none; use the intervals and `classify`.
        trials: on the labelled batches, if those were given.
    """

    drifted: Bool[Array, ""]
    if_unchanged: RobustResult = dataclasses.field(repr=False, metadata=UNRECORDED)
    if_drifted: DriftResult = dataclasses.field(repr=False, metadata=UNRECORDED)
    trials: Trials | None = dataclasses.field(default=None, repr=False, metadata=UNRECORDED)

    @property
    def assumption(self) -> str:
        """What the answer takes for granted, in words."""
        checks.one_result(self.pi)
        return (self.if_drifted if self.drifted else self.if_unchanged).assumption

    @property
    def ambiguous(self) -> Bool[Array, ""]:
        """Whether no drift was found, yet a slight one would explain the data as well.

        That is so if `if_drifted`'s novel share lies below the answer's interval, unless the novel
        rows are a minority that stands well clear, and the rest show no sign of a tilt.
        """
        found = self.diagnostics
        assert found is not None
        fewer = self.if_drifted.pi[..., -1] < (0 if self.lower is None else self.lower[..., -1])
        near = (found.separation < _CLEAR) | (found.tilt > 2 * found.tilt_error)
        return ~self.drifted & fewer & (near | (self.pi[..., -1] > 0.5))

    def _at(self, key: PRNGKeyArray, data: Data, mele: Mele) -> "AutoResult":
        assert mele.level is not None
        moved = Drift(level=mele.level)._with_intervals(key, data, self.if_drifted)
        return _from_readings(self.if_unchanged._at(key, data, mele), moved, mele.level)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method[AutoResult]):
    """The default: `Robust`'s answer, or `Drift`'s if a test finds that the classes have moved.

    Features alone cannot always tell a moved class from a new one, so the result has both readings.
    Give `make_data` each labelled row's `batch`, and trials on those set both readings' intervals.

    Small classes are set aside as by `Robust`. If they are too many for that, or the unlabelled
    rows are under 3, none can be held out. The answer is then the MELE, and `at_least`, `p_value`
    and `if_drifted` are NaN. With so few unlabelled rows, every interval is [0, 1].

    Args:
        level: the confidence level of the intervals and of `at_least`.
        ridge: the MELE's penalty, as in `fit`.
        method: the MELE's solver, as in `fit`.
    """

    ridge: ArrayLike = 0.01
    method: SolverName = dataclasses.field(default="auto", metadata={"static": True})

    _description = "the MELE, the robust count or the drift estimate, whichever the data allow"
    _least_rows, _falls_back, _sets_aside = folds.LEAST_ROWS, True, True

    def _estimate(
        self,
        key: PRNGKeyArray,
        data: Data,
        scores: Array | None = None,
        trials: Trials | None = None,
    ) -> AutoResult:
        bare = dataclasses.replace(data, batch=None)  # so that batches change no other program
        repeats = find_repeats(bare)
        merged = repeats.merged(data)
        if trials is None or trials.count_spreads is None:  # as in those that version 0.3.0 stored
            trials = self._trials(key, merged)
        moved = Drift(level=self.level)._follow(key, merged, trials)
        still = count_or_mele(key, bare, repeats, Mele(**vars(self)), scores, fall_back=True)
        return _from_readings(still, dataclasses.replace(moved, repeats=repeats.counts), self.level)

    def _trials(self, key: PRNGKeyArray, data: Data) -> Trials | None:
        trials = Drift()._trials(key, data)
        return trials and trials._replace(count_spreads=count_spreads(key, data))

    def _with_intervals(self, key: PRNGKeyArray, data: Data, result: AutoResult) -> AutoResult:
        return result._at(key, data, Mele(**vars(self)))


def _from_readings(still: RobustResult, moved: DriftResult, level: Any) -> AutoResult:
    """Widen the first by the trials, and answer with the one that the test of drift picks."""
    assert still.diagnostics is not None
    drifted, trials = still.diagnostics.drift, moved.trials
    answer: dict[str, Any] = {}
    if still._count is not None:  # or else the MELE stands in
        if trials is not None:
            drifted = drifted | _like_the_batches(still._count, moved.pi, trials.count_spreads)
            level = checks.numeric(level, "level").astype(still.pi.dtype)
            lower, upper = widened(still.pi, still.lower, still.upper, trials.count_spreads, level)
            still = dataclasses.replace(still, lower=lower, upper=upper)
        own, other = ([getattr(each, name, None) for name in _ANSWER] for each in (still, moved))
        answer = dict(zip(_ANSWER, _chosen(drifted, own, other[:4]), strict=True))
        answer["classifier"] = Either(drifted, moved.classifier, still.classifier)
    readings = {"if_unchanged": still, "if_drifted": moved}
    return extended(
        still, AutoResult, **answer, **readings, drifted=checks.cast(drifted, bool), trials=trials
    )


@compiled
def _like_the_batches(count: ThresholdCount, moved: Array, spreads: Array) -> Bool[Array, ""]:
    """Whether the readings disagree, and drift alone gave the batches as large a count."""
    return (moved[-1] < count.least) & (count.pi[-1] < 2 * spreads[0])


@compiled
def widened(
    pi: Array, lower: Array, upper: Array, spreads: Float[Array, "3"], level: Array
) -> tuple[Array, Array]:
    """Intervals that allow for a further error, whose standard deviations are `count_spreads`."""
    too_high, too_low, known = normal_quantile(level) * spreads
    down, up = (jnp.full_like(pi, known).at[-1].set(novel) for novel in (too_high, too_low))
    return (pi - jnp.hypot(pi - lower, down)).clip(0), (pi + jnp.hypot(upper - pi, up)).clip(0, 1)


@compiled
def _chosen(drifted: Array, unchanged: list[Array], moved: list[Array]) -> list[Array]:
    none = jnp.zeros_like(unchanged[-1])
    return select(drifted, [*moved, jnp.asarray(False), none, none + 1], unchanged)
