"""The method that both front ends answer with, unless they are told otherwise."""

import dataclasses
import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from osls_jax._core.inference.intervals import check_level
from osls_jax._core.model import checks, folds
from osls_jax._core.model.branches import cond, optional
from osls_jax._core.model.data import Data
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.numerics import select
from osls_jax._core.solvers.fit import SolverName
from osls_jax._methods.drift.method import NOVEL_DISTANCE, Drift, DriftResult
from osls_jax._methods.mele import Mele
from osls_jax._methods.method import Method
from osls_jax._methods.repeats import find_repeats
from osls_jax._methods.result import UNRECORDED, Either, extended
from osls_jax._methods.robust.classifier import with_shares
from osls_jax._methods.robust.diagnostics import MAX_DRIFT, MOST_COUNTED, Diagnostics, finds_drift
from osls_jax._methods.robust.mele_checks import Check, is_used
from osls_jax._methods.robust.method import UNCHANGED, RobustResult, count_or_mele
from osls_jax._methods.trials import Trials, with_count
from osls_jax._runtime import cores
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_ERRORS = 2  # standard errors, from the size of a drift to either end of its interval
_UNMEASURED = 0.75  # an upper end for that size, too far past `MOST_COUNTED` to count on
_ONE_CLASS = 0.8  # of the sample, from which a class that has moved is all that `Drift` has matched
_ANSWER = ("lower", "upper", "status", "at_least", "p_value")


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class AutoResult(RobustResult):
    """The result of `Auto`: two readings of the data, and an answer that allows for drift.

    Attributes:
        if_unchanged: the result of `Robust`, with its intervals widened by the trials. If drift was
            found, it is the count's, since the MELE is then not fitted.
        if_drifted: the result of `Drift`.
        drifted: whether the drift is large, so that the shares are those of `if_drifted`. No bound
            or test that needs no model then holds, so `at_least` is 0, `p_value` is 1, and
            `novel_rows` names none; use the intervals and `classify`.
        ambiguous: whether the data leave open both a novel class and a drift that would explain it
            away. The intervals then hold both.
        trials: on the labelled batches, if those were given.
    """

    drifted: Bool[Array, ""]
    ambiguous: Bool[Array, ""]
    if_unchanged: RobustResult = dataclasses.field(repr=False, metadata=UNRECORDED)
    if_drifted: DriftResult = dataclasses.field(repr=False, metadata=UNRECORDED)
    trials: Trials | None = dataclasses.field(default=None, repr=False, metadata=UNRECORDED)
    _max_drift: Float[Array, ""] | None = dataclasses.field(default=None, repr=False)
    _undecided: Any = dataclasses.field(default=None, repr=False)

    @property
    def assumption(self) -> str:
        """What the answer takes for granted, in words."""
        checks.one_result(self.pi)
        own = (self.if_drifted if self.drifted else self.if_unchanged).assumption
        limit = float(self._max_drift or 0)
        moved = f"has moved by at most {limit:g} standard deviation{'s' * (limit != 1)}"
        return own.replace(UNCHANGED, moved) if limit else own

    def _at(self, key: PRNGKeyArray, data: Data, mele: Mele) -> "AutoResult":
        assert mele.level is not None
        moved = Drift(level=mele.level)._with_intervals(key, data, self.if_drifted)
        return _with_readings(self, self.if_unchanged._at(key, data, mele), moved, mele.level, data)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method[AutoResult]):
    """The default: `Robust`'s answer with room for a slight drift, or `Drift`'s for a large one.

    Features alone cannot always tell a moved class from a new one, so the result has both readings,
    and where the data cannot choose, its intervals hold both. Give `make_data` each labelled row's
    `batch`, and trials on those measure the drift and set both readings' intervals.

    Small classes are set aside as by `Robust`. If they are too many for that, or the unlabelled
    rows are under 3, none can be held out. The answer is then the MELE, and `at_least`, `p_value`
    and `if_drifted` are NaN. Every interval is then [0, 1].

    Args:
        level: the confidence level of the intervals and of `at_least`.
        ridge: the MELE's penalty, as in `fit`.
        method: the MELE's solver, as in `fit`.
        max_drift: how far a known class may have moved unseen, in standard deviations. The novel
            share's interval holds for any drift up to that. 0 takes the classes as unchanged.
    """

    ridge: ArrayLike = 0.01
    method: SolverName = dataclasses.field(default="auto", metadata={"static": True})
    max_drift: ArrayLike = MAX_DRIFT

    _description = "the MELE, the robust count or the drift estimate, whichever the data allow"
    _least_rows, _falls_back, _sets_aside = folds.LEAST_ROWS, True, True

    def _estimate(
        self,
        key: PRNGKeyArray,
        data: Data,
        scores: Array | None = None,
        trials: Trials | None = None,
        *,
        both: bool = True,
    ) -> AutoResult:
        """Unless `both` readings are wanted, what the answer ignores of them is left as zeros."""
        bare = dataclasses.replace(data, batch=None)  # so that batches change no other program
        repeats = find_repeats(bare)
        merged = repeats.merged(data)
        if trials is None or trials.drift is None:  # as in those that earlier versions stored
            trials = self._trials(key, merged)
        limit = checks.numeric(self.max_drift, "max_drift").astype(data.x_train.dtype)
        batches = trials and trials.drift
        follow = functools.partial(Drift(level=self.level)._follow, key, merged, trials)

        def surely(found: Diagnostics, pi: Array) -> Bool[Array, ""]:
            return _is_large(found, pi, batches, limit, errors=-_ERRORS)

        readings: list[Any] = [
            functools.partial(
                count_or_mele,
                key,
                bare,
                repeats,
                self._mele,
                scores,
                surely,
                None if both else limit,
            ),
            follow if both else lambda: None,
        ]
        # They are independent, so an eager call can compile them side by side.
        threads = 1 if checks.is_traced((self, key, repeats, scores, trials)) else cores.threads()
        still, moved = cores.map_on_threads(operator.call, readings, threads)
        choose = functools.partial(_choose, still, batches, limit, ranked=scores is not None)
        if moved is None:
            needs = choose(still.pi)[0]
            moved = optional(needs["drifted"] | needs["_undecided"], follow)
            assert moved is not None
        moved = dataclasses.replace(moved, repeats=repeats.counts, trials=trials)
        own: dict[str, Any] = dict.fromkeys(("drifted", "ambiguous"), checks.cast(False, bool))
        own |= {"if_unchanged": still, "if_drifted": moved, "trials": trials, "_max_drift": limit}
        if still._count is not None:  # or else the MELE stands in
            chosen, corrected = choose(moved.pi)
            own |= chosen
            count = getattr(still.classifier, "second", still.classifier)  # the MELE's is first
            shares = count, repeats.merged(bare), still._count.pi, own["pi"]
            model = cond(corrected, lambda: with_shares(*shares), lambda: count)
            if still.mele is not None:
                model = Either(own["used_model"], still.mele.classifier, model)
            own["classifier"] = Either(own["drifted"], moved.classifier, model)
        return _with_readings(extended(still, AutoResult, **own), still, moved, self.level, data)

    def _recorded(self, key: PRNGKeyArray, data: Data) -> AutoResult:
        is_traced = checks.is_traced((key, data))
        return self._run(key, data, type(self).__name__, both=not is_traced)

    @property
    def _mele(self) -> Mele:
        return Mele(level=self.level, ridge=self.ridge, method=self.method)

    def _trials(self, key: PRNGKeyArray, data: Data) -> Trials | None:
        trials = Drift()._trials(key, data)
        return trials and with_count(trials, key, data)

    def _with_intervals(self, key: PRNGKeyArray, data: Data, result: AutoResult) -> AutoResult:
        return result._at(key, data, self._mele)


@jit
def _is_large(
    found: Diagnostics, pi: Array, batches: Array | None, max_drift: Array, *, errors: float
) -> Bool[Array, ""]:
    """Whether the sample or the labelled batches show more drift than a count can allow for."""
    large = finds_drift(found, pi, errors)
    if batches is not None:
        # The sample may lie as far off as any batch. But `Drift` cannot see a novel majority, so
        # that is given up only if the batches do on average.
        large |= jnp.where(pi[-1] > 0.5, batches[0], batches[2]) > MOST_COUNTED
    return large & (max_drift > 0)


@jit
def _choose(
    still: RobustResult, batches: Array | None, max_drift: Array, moved: Array, *, ranked: bool
) -> tuple[Any, Array]:
    """The fields of the answer that no level changes, and whether its count is corrected.

    Args:
        moved: `Drift`'s shares, which matter only where the answer is drifted or undecided.
        ranked: whether the scores are a caller's, whose ranks never show a class to stand clear.
    """
    found, count = still.diagnostics, still._count
    assert found is not None
    assert count is not None
    least, most = found.drift_size(-_ERRORS), found.drift_size(_ERRORS)
    novel, many, allowed = count.pi[-1], len(count.pi) > 2, max_drift > 0
    imitated = allowed & (found.mele_check == Check.PASSED) & (still._apart <= max_drift)
    check = jnp.where(imitated, Check.IMITATED, found.mele_check)
    used = is_used(check)
    surely, drifted = (
        ~used & _is_large(found, count.pi, batches, max_drift, errors=e) for e in (-_ERRORS, 0)
    )
    # Where most rows are called novel, too few others may be left to bound the drift.
    majority, unmeasured = allowed & ~used & (novel > 0.5), (most > _UNMEASURED) & (not ranked)
    unclear = majority & (unmeasured | drifted) & ~surely
    unclear &= found.separation - most < NOVEL_DISTANCE
    drifted = jnp.where(unclear, many & unmeasured & (found.separation < NOVEL_DISTANCE), drifted)
    seen = least if many else 0 * least
    seen = seen if batches is None else jnp.maximum(seen, batches[0] - _ERRORS * batches[1])
    seen = jnp.where(allowed, seen, 0)
    pi = jnp.where(drifted, moved, jnp.where(used, still.pi, count.under_drift(seen)))
    return {
        "pi": pi,
        "used_model": used,
        "drifted": drifted,
        "diagnostics": found._replace(mele_check=check.astype(found.mele_check.dtype)),
        "_undecided": unclear | majority & unmeasured & drifted & (moved.max() > _ONE_CLASS),
    }, ~drifted & ~used & (seen > 0)


def _with_readings(
    result: AutoResult, still: RobustResult, moved: DriftResult, level: Any, data: Data
) -> AutoResult:
    """The answer's intervals and claims, from the two readings at this level."""
    answer = {name: getattr(still, name) for name in (*_ANSWER, "mele", "tipping_point", "_level")}
    if still._count is not None:
        level = check_level(level, data)
        if moved.trials is not None:
            ends = still.pi, still.lower, still.upper, moved.trials.count_spreads
            lower, upper = widened(*ends, level)
            still = dataclasses.replace(still, lower=lower, upper=upper)
        answer |= _allowing(result, still, moved, level)
    return dataclasses.replace(result, **answer, if_unchanged=still, if_drifted=moved)


@jit
def widened(
    pi: Array, lower: Array, upper: Array, spreads: Float[Array, "3"], level: Array
) -> tuple[Array, Array]:
    """Intervals that allow for a further error, whose standard deviations are `count_spreads`."""
    too_high, too_low, known = normal_quantile(level) * spreads
    down, up = (jnp.full_like(pi, known).at[-1].set(novel) for novel in (too_high, too_low))
    return (pi - jnp.hypot(pi - lower, down)).clip(0), (pi + jnp.hypot(upper - pi, up)).clip(0, 1)


@jit
def _allowing(result: AutoResult, still: RobustResult, moved: DriftResult, level: Array) -> Any:
    """The fields of `_ANSWER`, and `ambiguous`."""
    own: Any = [getattr(still, name) for name in _ANSWER]
    none, ambiguous = jnp.zeros_like(still.p_value), jnp.asarray(False)
    other: Any = [moved.lower, moved.upper, moved.status, none, none + 1]
    if (limit := result._max_drift) is not None:  # version 0.4.0 stored none
        assert still._count is not None
        novel, count = result.pi[-1], still._count
        lower, upper = _hull(own, count.shares(level)[1:])
        # What the novel class may lose to drift goes to the known classes that it lies nearest to.
        lost = (lower[-1] - jnp.minimum(still._least(limit), novel)).clip(0)
        ends = [lower.at[-1].add(-lost), (upper + lost * jnp.append(count.nearest, 0)).clip(0, 1)]
        ends = select((limit == 0) | result.used_model, own[:2], ends)
        ambiguous = result._undecided | ~result.drifted & (ends[0][-1] == 0) & (own[0][-1] > 0)
        own[:2], other[:2] = select(result._undecided, [_hull(ends, other)] * 2, [ends, other[:2]])
        own[3] = jnp.minimum(own[3], novel)
    return dict(zip(_ANSWER, select(result.drifted, other, own), strict=True), ambiguous=ambiguous)


def _hull(first: Any, second: Any) -> list[Array]:
    """The lower and the upper ends that hold both pairs."""
    return [jnp.minimum(first[0], second[0]), jnp.maximum(first[1], second[1])]
