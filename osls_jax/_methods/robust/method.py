"""Shares, classes and guarantees that hold when the sample is small or the model is wrong."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from osls_jax._inference.intervals import check_level
from osls_jax._methods.mele import Mele
from osls_jax._methods.method import Method
from osls_jax._methods.repeats import Repeats, find_repeats
from osls_jax._methods.result import Result
from osls_jax._methods.robust import mele_checks
from osls_jax._methods.robust.conformal import Conformal
from osls_jax._methods.robust.count import Count, robust_count
from osls_jax._methods.robust.mele_checks import Candidate, Check
from osls_jax._model import checks, folds
from osls_jax._model.data import Data, check_data
from osls_jax._model.numerics import cond
from osls_jax._runtime.compiling import compiled
from osls_jax._solvers.fit import SolverName
from osls_jax._support.storing import pytree

R = TypeVar("R", bound="RobustResult")


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class RobustResult(Result):
    """The result of `Robust`. Its mean posterior over the sample is `pi`, to within a row or two.

    Attributes:
        used_model: whether the MELE is the answer.
        at_least: a one-sided lower confidence bound on the novel share, which needs no model.
        p_value: of "no novel class", which needs none either.
    """

    used_model: Bool[Array, ""]
    at_least: Float[Array, ""]
    p_value: Float[Array, ""]
    _mele: Candidate = dataclasses.field(repr=False)
    _count: Count | None = dataclasses.field(default=None, repr=False)
    _responsibilities: Float[Array, "K+1 m"] | None = dataclasses.field(default=None, repr=False)
    _repeats: Repeats | None = dataclasses.field(default=None, repr=False)

    @property
    def detectable(self) -> Float[Array, ""] | None:
        """The smallest novel share that these samples could have shown.

        The test finds it at level 5% some four times in five, if its rows stand clear of every
        labelled one. It assumes no drift, and is None if no rows could be held out.
        """
        return self._count and self._count.detectable

    def posterior(self, x: Any) -> Float[Array, "rows K+1"]:
        """Each class's probability, for rows from the unlabelled population."""
        if (mele := self._mele.result) is None:
            return super().posterior(x)
        checks.one_result(self.pi)
        return cond(
            self.used_model,
            lambda: mele.posterior(self._aligned(x)),
            lambda: Result.posterior(self, x),
        )


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Robust(Method[RobustResult]):
    """The MELE where its conditions are seen to hold, and otherwise a count that needs no model.

    Every row gets a cross-fitted novelty score. The shares come from counting the rows that score
    low in each sample. That assumes no drift, and that few novel rows score as low as most
    labelled ones do; where the classes overlap more, it understates the novel share. `at_least`
    and `p_value` assume only the first.

    The MELE and its intervals are used instead if, for each of a class's q + 1 coefficients,
    every sample has 10 rows and the novel class 10 rows' worth of overlap with the others; its
    novel share lies within the count's 95% bounds; the Hannan–Quinn criterion prefers it to no
    novel class; and `goodness_of_fit` does not reject at 2%.

    It needs 3 rows in each class and in the unlabelled sample, and is not differentiable. A row
    moves between folds whole, with its weight, and rows that repeat others are first merged.

    Args:
        level: the confidence level of the intervals and of `at_least`.
        ridge: the MELE's penalty, as in `fit`.
        method: the MELE's solver, as in `fit`.
    """

    ridge: ArrayLike = 0.01
    method: SolverName = dataclasses.field(default="auto", metadata={"static": True})

    _description = "the robust count, which needs no model"
    _least_rows = folds.LEAST_ROWS

    def _estimate(self, key: PRNGKeyArray, data: Data, scores: Array | None = None) -> RobustResult:
        data, mele = dataclasses.replace(data, batch=None), Mele(**vars(self))
        return count_or_mele(key, data, find_repeats(data), mele, scores, fall_back=False)

    def _with_intervals(self, key: PRNGKeyArray, data: Data, result: RobustResult) -> RobustResult:
        return with_intervals(key, data, Mele(**vars(self)), result)


def robust_proportions(
    key: PRNGKeyArray, data: Data, level: ArrayLike = 0.95, *, scores: Any = None
) -> RobustResult:
    """`methods.Robust(level=level)(key, data)`, perhaps with your own novelty scores.

    Args:
        key: for the folds, the kernel's landmarks and the test of fit.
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
    drifted = getattr(estimate, "drifted", False)
    return _discoveries(estimate._count.conformal, estimate._repeats, drifted, fdr)


@compiled
def _discoveries(
    conformal: Conformal, repeats: Repeats | None, drifted: Array, fdr: Array
) -> Array:
    named = conformal.discoveries(fdr) & ~drifted
    return named if repeats is None else repeats.spread(named)


def count_or_mele(
    key: PRNGKeyArray,
    data: Data,
    repeats: Repeats,
    mele: Mele,
    scores: Array | None,
    *,
    fall_back: bool,
) -> RobustResult:
    """The robust count, or the MELE if that passes its checks.

    Args:
        fall_back: whether the MELE stands in if there are too few rows to count.
    """
    level, (test_key, count_key) = check_level(mele.level, data), _keys(key)
    data = repeats.merged(data)
    candidate = mele_checks.fit_if_useful(key, data, mele, fall_back)
    if not checks.is_traced(candidate.check) and candidate.check == Check.CANNOT_COUNT:
        return _uncounted(candidate, repeats)
    counted = robust_count(count_key, data, level, scores)
    candidate = mele_checks.checked(test_key, data, mele, candidate, counted.bounds)
    used, own = mele_checks.is_used(candidate.check), (*counted.shares, counted.status)
    pi, lower, upper, status = (
        own
        if (other := candidate.result) is None
        else cond(used, lambda: (other.pi, other.lower, other.upper, other.status), lambda: own)
    )
    return RobustResult(
        pi,
        lower,
        upper,
        status,
        counted.classifier,  # type: ignore[arg-type]
        used_model=checks.cast(used, bool),
        at_least=counted.counts.at_least(level, pi),
        p_value=counted.counts.p_value,
        _mele=candidate,
        _count=counted.counts,
        _responsibilities=counted.responsibilities,
        _repeats=repeats,
    )


def with_intervals(key: PRNGKeyArray, data: Data, mele: Mele, result: R) -> R:
    """A concrete result of `count_or_mele`, with its intervals and bound at `mele`'s level."""
    level, candidate, count = check_level(mele.level, data), result._mele, result._count
    if count is not None:
        _, lower, upper = count.shares(level)
        at_least = count.at_least(level, result.pi)
        result = dataclasses.replace(result, lower=lower, upper=upper, at_least=at_least)
    if candidate.result is None or not result.used_model:
        return result
    data = data if result._repeats is None else result._repeats.merged(data)
    own = mele._with_intervals(key, dataclasses.replace(data, batch=None), candidate.result)
    ends: dict[str, Any] = {"lower": own.lower, "upper": own.upper, "status": own.status}
    return dataclasses.replace(result, **ends, _mele=candidate._replace(result=own))


def _uncounted(candidate: Candidate, repeats: Repeats) -> RobustResult:
    """The MELE alone, with no intervals yet."""
    own = candidate.result
    assert own is not None
    unknown = checks.cast(np.nan, own.pi.dtype)
    fields: dict[str, Any] = {"at_least": unknown, "p_value": unknown, "_mele": candidate}
    used, fields["_repeats"] = checks.cast(True, bool), repeats
    return RobustResult(own.pi, None, None, own.status, own.classifier, used_model=used, **fields)


@compiled
def _keys(key: Array) -> tuple[Array, Array]:
    keys = jax.random.split(key, 3)  # the first is left for the front ends' test of no novel class
    return keys[1], keys[2]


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
