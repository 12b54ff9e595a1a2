"""Shares, classes and guarantees that hold when the sample is small or the model is wrong."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from osls_jax._core.inference.cutoff import Cutoff
from osls_jax._core.inference.intervals import check_level, intervals_within
from osls_jax._core.model import checks, folds
from osls_jax._core.model.branches import optional
from osls_jax._core.model.data import Data, check_data, data_status
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.numerics import nan_if, select
from osls_jax._core.model.status import Status, first_status, succeeded
from osls_jax._core.solvers.fit import SolverName, rows_needed
from osls_jax._methods.mele import Mele, MeleResult, with_ends
from osls_jax._methods.method import Method
from osls_jax._methods.repeats import Repeats, find_repeats
from osls_jax._methods.result import UNRECORDED, Either, Result
from osls_jax._methods.robust import classifier, diagnostics, mele_checks
from osls_jax._methods.robust.conformal import Conformal
from osls_jax._methods.robust.count import OUTSCORED, ThresholdCount, count, says_nothing
from osls_jax._methods.robust.diagnostics import Diagnostics
from osls_jax._methods.robust.features import make_features
from osls_jax._methods.robust.mele_checks import Check
from osls_jax._methods.robust.scores import Scores, score
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

UNCHANGED = "looks the same in both samples"
_MOST_DRIFT, _HALVINGS = 16, 24  # the range in which the tipping point is sought, and how finely


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class RobustResult(Result):
    """The result of `Robust`. Its mean posterior over the sample is `pi`, to within a row or two.

    Attributes:
        used_model: whether the MELE is the answer.
        at_least: a one-sided lower confidence bound on the novel share, which needs no model.
        p_value: of "no novel class", which needs none either.
        tipping_point: the least drift, in standard deviations, at which `sensitivity` is 0.
        diagnostics: the signs of drift, the checks on the MELE, and how far the classes overlap.
        repeats: how many labelled and unlabelled rows were merged into others that they repeat.
        mele: the MELE's own result, if it is the answer; otherwise None, or NaN in `jit`.
    """

    used_model: Bool[Array, ""]
    at_least: Float[Array, ""]
    p_value: Float[Array, ""]
    tipping_point: Float[Array, ""] | None = None
    diagnostics: Diagnostics | None = dataclasses.field(default=None, metadata=UNRECORDED)
    repeats: Int[Array, "2"] | None = dataclasses.field(default=None, metadata=UNRECORDED)
    mele: MeleResult | None = dataclasses.field(default=None, repr=False, metadata=UNRECORDED)
    _count: ThresholdCount | None = dataclasses.field(default=None, repr=False)
    _level: Any = dataclasses.field(default=None, repr=False)
    _apart: Any = dataclasses.field(default=None, repr=False)  # the MELE's `drift_to_explain`

    def sensitivity(self, drifts: ArrayLike) -> Float[Array, "..."]:
        """For each drift, a lower confidence bound on the novel share, at the result's level.

        Args:
            drifts: how far each known class may have moved, in standard deviations.
        """
        checks.one_result(self.pi)
        if self._count is None or self._level is None:
            raise ValueError(
                "This result has no bound under drift: it had too few rows to hold any out, or a "
                "version before 0.5.0 stored it. Fit again, on enough rows."
            )
        drifts = checks.numeric(drifts, "drifts")
        checks.require(drifts, drifts >= 0, "drifts", "give standard deviations of 0 or more")
        return _sensitivity(self, drifts.astype(self.pi.dtype))

    def _least(self, drift: Array) -> Float[Array, ""]:
        """The count's bound, or the MELE's lower end if no such drift gives its novel class."""
        assert self._count is not None
        least = jnp.minimum(
            self._count.conformal.under_drift(drift, self._level), self._count.pi[-1]
        )
        if self.mele is None or self.mele.lower is None:
            return least
        return jnp.where(drift < self._apart, self.mele.lower[-1], least)

    @property
    def assumption(self) -> str:
        """What these shares take for granted, in words."""
        checks.one_result(self.pi)
        unchanged = f"each known class {UNCHANGED}"
        if self.used_model:
            return f"{unchanged}, and the density ratio model holds"
        outscored = getattr(self._count, "outscored", OUTSCORED)  # older releases stored none
        return (
            f"{unchanged} and, for the upper end, half of the novel rows or more stand out from "
            f"{100 * float(outscored):.3g}% of the known ones"
        )

    @property
    def detectable(self) -> Float[Array, ""] | None:
        """The smallest novel share that these samples could have shown.

        The test finds it at level 5% some four times in five, if its rows stand clear of every
        labelled one. It assumes no drift, and is None if no rows could be held out.
        """
        return self._count and self.diagnostics and self.diagnostics.detectable

    def _at(self, key: PRNGKeyArray, data: Data, mele: Mele) -> "RobustResult":
        """A concrete result, with its intervals and its bound at this MELE's level."""
        level = check_level(mele.level, data)
        if (own := self.mele) is not None:
            data = dataclasses.replace(data, batch=None)
            # Earlier versions stored no tipping point, and had only the paper's cut-off.
            cutoff: Cutoff = "chi2" if self.tipping_point is None else "auto"
            own = _with_ends(own, find_repeats(data).merged(data), level, cutoff)
        if own is not None and self._count is None:
            ends: dict[str, Any] = {"lower": own.lower, "upper": own.upper, "status": own.status}
            return dataclasses.replace(self, **ends, mele=own)
        return _answered(dataclasses.replace(self, mele=own), level)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Robust(Method[RobustResult]):
    """The MELE where its conditions are seen to hold, and otherwise a count that needs no model.

    Every row gets a held-out novelty score. The shares come from counting the rows that score low
    in each sample. That assumes no drift, and that few novel rows score as low as most labelled
    ones do; where the classes overlap more, it understates the novel share. `at_least` and
    `p_value` assume only the first.

    The MELE and its intervals are used instead if, for each of a class's q + 1 coefficients,
    every sample has 10 rows and the novel class 10 rows' worth of overlap with the others; a test
    of its model does not reject at 0.5%; its novel share lies within the count's bounds; and
    `p_value` is under 5%.

    It needs 3 rows in the unlabelled sample, and is not differentiable. Rows that repeat others are
    first merged. A class of under 3 rows is set aside, with a share of 0 in [0, 1], unless such
    classes hold over a fifth of the labelled rows. Every lower end is then 0.

    Args:
        level: the confidence level of the intervals and of `at_least`.
        ridge: the MELE's penalty, as in `fit`.
        method: the MELE's solver, as in `fit`.
    """

    ridge: ArrayLike = 0.01
    method: SolverName = dataclasses.field(default="auto", metadata={"static": True})

    _description = "the robust count, which needs no model"
    _least_rows, _sets_aside = folds.LEAST_ROWS, True

    def _estimate(self, key: PRNGKeyArray, data: Data, scores: Array | None = None) -> RobustResult:
        data, mele = dataclasses.replace(data, batch=None), Mele(**vars(self))
        return count_or_mele(key, data, find_repeats(data), mele, scores)

    def _with_intervals(self, key: PRNGKeyArray, data: Data, result: RobustResult) -> RobustResult:
        return result._at(key, data, Mele(**vars(self)))


def robust_proportions(
    key: PRNGKeyArray, data: Data, level: ArrayLike = 0.95, *, scores: Any = None
) -> RobustResult:
    """`methods.Robust(level=level)(key, data)`, perhaps with your own novelty scores.

    Args:
        key: for the folds and the kernel's landmarks.
        data: from `make_data`.
        level: the confidence level.
        scores: in place of the built-in ones: n + m numbers with the labelled rows first, or a
            pair (labelled, unlabelled). Higher is more novel, and only their order counts. Each
            must come from a model that never saw which sample its row is in.
    """
    check_data(data)
    scores = None if scores is None else check_scores(scores, data)
    return Robust(level=level)._run(key, data, "robust_proportions", scores=scores)


def novel_rows(estimate: RobustResult, fdr: ArrayLike = 0.1) -> Bool[Array, "m"]:
    """Which unlabelled rows are novel, such that on average at most `fdr` of those named are not.

    It needs no model, and allows any shift among the known classes. Naming a row takes about
    1 / (fdr × the novel share) labelled rows, so a small sample may name none. Nor is any named
    unless `p_value` is at most `fdr`, or if the estimate failed, or found drift.

    Args:
        estimate: from `methods.Auto`, `methods.Robust` or `robust_proportions`.
        fdr: the false discovery rate.
    """
    if not isinstance(estimate, RobustResult):
        raise TypeError(
            f"Got a {type(estimate).__name__}; pass the result of methods.Auto, methods.Robust or "
            "osls_jax.robust_proportions."
        )
    if estimate._count is None:
        raise ValueError(
            "This result has no scores: it had too few rows to hold any out, or version 0.1.0 "
            "stored it. Run robust_proportions again, on enough rows."
        )
    checks.one_result(estimate.pi)
    fdr = checks.scalar(fdr, "fdr", 0, 1, strict=True).astype(estimate.pi.dtype)
    return _discoveries(estimate._count.conformal, estimate.p_value, fdr)


@jit
def _discoveries(conformal: Conformal, p_value: Array, fdr: Array) -> Array:
    return conformal.discoveries(fdr) & (p_value <= fdr)


def count_or_mele(
    key: PRNGKeyArray,
    data: Data,
    repeats: Repeats,
    mele: Mele,
    given: Array | None,
    drifted: Callable[[Diagnostics, Array], Any] | None = None,
    apart: ArrayLike | None = None,
) -> RobustResult:
    """The robust count, or the MELE if that passes its checks.

    Args:
        given: the caller's own scores.
        drifted: `Auto`'s test of whether it has no use for the MELE, from the diagnostics and the
            count. Given this, the MELE also stands in if there are too few rows to count.
        apart: if the MELE is used and its class lies further off than this, a traced caller has no
            use for the count's classifier, which is then zeros.
    """
    level, data = check_level(mele.level, data), repeats.merged(data)
    (n, width), check = data.x_train.shape, checks.cast(int(Check.FEW_ROWS), np.int32)
    fitted, p_value = None, checks.cast(np.nan, level.dtype)
    rows, fall_back = min(n / data.num_known, len(data.x_test)), drifted is not None
    if may_fit := fall_back or rows >= rows_needed(width):
        check = mele_checks.check_rows(data, fall_back=fall_back)
    if may_fit and not checks.is_traced(check) and int(check) == Check.CANNOT_COUNT:
        fitted = mele._estimate(key, data)
        own: dict[str, Any] = dict.fromkeys(("at_least", "p_value", "tipping_point"), p_value)
        own |= {
            "diagnostics": Diagnostics.unknown(check, level),
            "mele": fitted,
            "repeats": repeats.counts,
        }
        own |= {"used_model": checks.cast(True, bool), "classifier": fitted.classifier}
        return RobustResult(fitted.pi, status=fitted.status, **own)

    feature_key, fold_key = _keys(key)
    features = make_features(feature_key, data)
    scores = score(fold_key, data, features, given)
    counted, found, status = _counted(scores, data, level)
    train = functools.partial(classifier.train, features, scores, data, counted.pi)
    if may_fit:
        moved = drifted is not None and drifted(found, counted.pi)
        check = mele_checks.check_count(check, data, scores, counted, moved)
        fitted = optional(mele_checks.is_used(check), lambda: mele._estimate(key, data))
    if (bare := fitted) is not None:
        check, p_value = mele_checks.check_fit(check, bare.fit, data, scores, counted)
        fitted = optional(mele_checks.is_used(check), lambda: _with_ends(bare, data, level, "auto"))
    found = found._replace(mele_check=check, fit_p_value=p_value)
    result = functools.partial(_result, counted, found, status, repeats, fitted, data)
    model = train() if apart is None else optional(~(result(None)._apart > apart), train)
    return _answered(result(model), level)


def _with_ends(mele: MeleResult, data: Data, level: Any, cutoff: Cutoff) -> MeleResult:
    """For merged data, whose weights serve as counts though they are fractional."""
    ends = intervals_within(mele.fit, data, normal_quantile(level), cutoff=cutoff)
    return with_ends(mele, ends, data, counts=cutoff == "auto")


@jit
def _keys(key: Array) -> tuple[Array, Array]:
    keys = jax.random.split(key, 4)  # the first two are left for the front ends' tests
    return keys[2], keys[3]


@jit
def _counted(
    scores: Scores, data: Data, level: Array
) -> tuple[ThresholdCount, Diagnostics, Int[Array, ""]]:
    """The count, the diagnostics so far, and the status."""
    counted, overlap, detectable = count(scores, data)
    novel = (
        diagnostics.remaining(counted, data),
        diagnostics.separation(scores, data, counted.pi[-1]),
    )
    own = *diagnostics.tilt(scores, data), *novel, overlap, counted.conformal.statistic, detectable
    fault = data_status(data, every_class=False)
    status = first_status(
        (fault != Status.CONVERGED, fault),
        (~folds.can_hold_out(data) | ~((level > 0) & (level < 1)), Status.INVALID_INPUT),
        (~jnp.isfinite(scores.novelty.sum() + counted.pi.sum()), Status.NON_FINITE),
        (says_nothing(counted.conformal, counted.strict), Status.CANNOT_TELL),
    )
    found = Diagnostics(False, *own, 0, 0)  # type: ignore[arg-type]
    return counted, found._replace(drift=diagnostics.finds_drift(found, counted.pi)), status


@jit
def _result(
    counted: ThresholdCount,
    found: Diagnostics,
    status: Array,
    repeats: Repeats,
    mele: MeleResult | None,
    data: Data,
    model: Any,
) -> RobustResult:
    """With no intervals yet. Every float of the count is NaN if its status is a failure."""
    test, check = counted.conformal, found.mele_check
    counted = counted._replace(conformal=test._replace(tails=repeats.spread(test.tails)))
    failed = (status != Status.CONVERGED) & (status != Status.CANNOT_TELL)
    counted, model, found = nan_if(failed, (counted, model, found))
    if mele is not None:
        lost = (check == Check.PASSED) & ~succeeded(jnp.asarray(mele.status))
        check = first_status((lost, Check.NOT_CONVERGED), (True, check))
        mele = nan_if(~mele_checks.is_used(check), mele)
        model = Either(mele_checks.is_used(check), mele.classifier, model)
    used, p_value = mele_checks.is_used(check), counted.conformal.p_value
    apart = 0 if mele is None else mele_checks.drift_to_explain(mele, data)
    apart = jnp.where(check == Check.PASSED, apart, jnp.zeros_like(p_value))
    # A novel class that overlaps the rest tilts the ranks too, and the MELE can show it to be one.
    drift = found.drift & ~failed & ~(apart > diagnostics.MAX_DRIFT)
    return RobustResult(
        counted.pi,
        status=status,
        classifier=model,
        used_model=used,
        at_least=p_value,
        p_value=p_value,
        tipping_point=p_value,
        diagnostics=found._replace(drift=drift, mele_check=check),
        repeats=repeats.counts,
        mele=mele,
        _count=counted,
        _apart=apart,
    )


@jit
def _answered(result: RobustResult, level: Array) -> RobustResult:
    """With the count's shares and intervals, or the MELE's, whose own must be at this level."""
    counted, mele = result._count, result.mele
    assert counted is not None
    found: Any = *counted.shares(level), result.status
    if mele is not None:
        found = select(result.used_model, (mele.pi, mele.lower, mele.upper, mele.status), found)
    at_least = jnp.minimum(counted.conformal.at_least(level), found[0][-1])
    answer = dict(zip(("pi", "lower", "upper", "status"), found, strict=True))
    result = dataclasses.replace(result, **answer, at_least=at_least)
    if result.tipping_point is None:  # as in those that earlier versions stored
        return result
    result = dataclasses.replace(result, _level=level)

    def halve(turn: Array, ends: Array) -> Array:
        """The first turn tries no drift, so that the bound is compiled only once."""
        drift = jnp.where(turn == 0, 0, ends.mean())
        return ends.at[jnp.where(result._least(drift) > 0, 0, 1)].set(drift)

    widest = 0 * at_least + jnp.array([0, _MOST_DRIFT], at_least.dtype)
    tipping_point = lax.fori_loop(0, 1 + _HALVINGS, halve, widest)[1]
    return dataclasses.replace(result, tipping_point=tipping_point)


@jit
def _sensitivity(result: RobustResult, drifts: Array) -> Array:
    bounds = jax.vmap(result._least)(drifts.ravel()).reshape(drifts.shape)
    return jnp.where(drifts >= 0, bounds * (result.tipping_point != 0), jnp.nan)


def check_scores(value: Any, data: Data) -> Float[Array, "N"]:
    """A caller's novelty scores, as one array over the pooled rows."""
    n, m = len(data.x_train), len(data.x_test)
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    parts = [checks.numeric(part, "scores") for part in (value if is_pair else [value])]
    shapes = [part.shape for part in parts]
    if shapes not in ([(n + m,)], [(n,), (m,)]):
        raise ValueError(
            f"scores has shape {' and '.join(map(str, shapes))}; give {n + m} numbers, the {n} "
            "labelled rows' first, or a pair (labelled, unlabelled)."
        )
    if checks.is_traced(parts):
        dtype = checks.float_dtype(*parts)
        return jnp.concatenate([checks.cast(part, dtype) for part in parts])
    scores = np.concatenate(parts)
    if not checks.is_traced(data):
        unused = np.append(data.weights_train, data.weights_test) == 0
        checks.require(scores, (scores == scores) | unused, "scores", "score every row")
    # Ranks survive a narrower dtype, as probabilities close to 1 would not.
    ranks = np.unique(scores, return_inverse=True)[1]
    return checks.cast(np.where(scores == scores, ranks, np.nan), data.x_train.dtype)
