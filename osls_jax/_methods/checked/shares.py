"""The shares that checked rows give: stratified means, and score intervals for them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from osls_jax._core.model import checks
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.numerics import dot, nan_if
from osls_jax._core.model.status import Status, first_status
from osls_jax._methods.checked.plan import Plan
from osls_jax._methods.result import Result
from osls_jax._runtime.compiling import jit

BLANK = -1
_LOG_MULTIPLIERS = (-20.0, 30.0)  # between these lies every end, at any level and size of sample
_BISECTIONS = 40  # which leave an error of 5e-11 in that logarithm


class _Strata(NamedTuple):
    """The checked rows' design, with weights as parts of the whole sample's.

    Attributes:
        own: each checked row's weight.
        parts: its part in the mean that stands for its stratum's unchecked rows.
        rest: the weight of those rows.
        checks: the effective number of checks that stand for them.
        second: the estimate's variance from each stratum, as a multiple of one row's.
        third: its third central moment, likewise.
    """

    own: Float[Array, "n"]
    parts: Float[Array, "H n"]
    rest: Float[Array, "H"]
    checks: Float[Array, "H"]
    second: Float[Array, "H"]
    third: Float[Array, "H"]

    @classmethod
    def of(cls, plan: Plan, used: Array) -> "_Strata":
        totals = plan.totals / plan.totals.sum()
        own = jnp.where(used, plan.weights, 0) / plan.totals.sum()
        members = (plan.strata[None] == jnp.arange(len(totals))[:, None]).astype(own.dtype)
        rest = jnp.maximum(totals - dot(members, own), 0)
        others = members * (own * (1 / plan.chances - 1))[None]
        parts = others / jnp.where(others.any(1), others.sum(1), 1)[:, None]
        count = 1 / jnp.where(others.any(1), (parts**2).sum(1), 1)
        others = parts * rest[:, None]
        second = others * (others + own[None])
        third = second * (others + 2 * own[None])
        # Bessel's correction, since each stratum's rate is estimated from its own few checks.
        unbiased = count / jnp.maximum(count - 1, count / 2)
        return cls(own, parts, rest, count, unbiased * second.sum(1), unbiased * third.sum(1))


def checked_shares(
    plan: Plan, labels: Any, level: Any = 0.95, *, population: bool = True, error_rate: Any = 0.0
) -> Result:
    """All K + 1 shares and their intervals, from the labels of a plan's rows.

    The draw alone makes them valid, whatever has drifted and however wrong the posterior was. The
    result has no classifier.

    Args:
        plan: from `plan_checks`.
        labels: the classes of `plan.rows`, in 0..K, of which K is novel. Give -1 for a row that was
            left blank. The shares then rest on the other rows, but the intervals allow for the
            blank ones being of any class.
        level: the confidence level.
        population: whether the intervals are for the shares of the population that the sample's
            rows were drawn from, as the other methods' are. False gives those for this sample's
            own shares, which are shorter. It is static.
        error_rate: the most of the labels that may be wrong, as a share of all rows. The errors
            may all be of one kind, so each end moves out by this much.

    Examples:
        >>> from osls_jax import plan_checks
        >>> classes = np.repeat([0, 1], [800, 200])
        >>> plan = plan_checks(jax.random.key(0), np.eye(2)[classes], 50)
        >>> print(f"{checked_shares(plan, classes[plan.rows]).pi[-1]:.3f}")
        0.200
    """
    if not isinstance(plan, Plan):
        raise TypeError(f"plan is a {type(plan).__name__}; give the result of plan_checks.")
    if np.ndim(plan.rows) != 1:
        raise ValueError("This plan is a batch; map over it with jax.vmap.")
    labels = checks.numeric(labels, "labels") * 1  # True and False are 1 and 0
    if labels.shape != plan.rows.shape:
        raise ValueError(
            f"labels has shape {labels.shape} but the plan has {len(plan.rows)} rows; give a class "
            f"for each of plan.rows, or {BLANK} where it is not known."
        )
    remedy = f"give a class from 0 to {plan.num_known}, which is novel, or {BLANK} for a blank"
    checks.require(labels, _are_classes(labels, plan.num_known), "labels", remedy)
    if not checks.is_traced(labels) and (labels == BLANK).all():
        raise ValueError("Every label is blank; fill some in.")
    level = checks.scalar(level, "level", 0, 1, strict=True)
    numbers = labels, level, check_error_rate(error_rate, "error_rate")
    given = (checks.cast(each, checks.float_dtype(plan.weights)) for each in numbers)
    return without_derivative(
        "checked_shares", lambda *each: shares(*each, population=bool(population)), plan, *given
    )


def check_error_rate(rate: Any, name: str) -> Any:
    """Raise if a concrete rate is out of range. Labels that are half wrong say nothing."""
    return checks.scalar(rate, name, 0, 0.5)


def _are_classes(labels: Any, num_known: int) -> Any:
    return (labels >= BLANK) & (labels <= num_known) & (labels == labels.round())


@jit
def shares(
    plan: Plan, labels: Int[Array, "n"], level: Array, errors: Array, *, population: bool = True
) -> Result:
    """`checked_shares`, without the checks on its input."""
    dtype, used, filled = plan.weights.dtype, plan.weights > 0, labels != BLANK
    members = (labels[None] == jnp.arange(plan.num_known + 1)[:, None]).astype(dtype)
    seen = _Strata.of(plan, used & filled)
    # A stratum in which no row has a label is taken to be like the others.
    pi = dot(members, seen.own + dot(seen.rest, seen.parts))
    pi /= pi.sum()
    # An upper end is 1 less the other classes' lower end. A blank row counts towards neither.
    counted = jnp.concatenate([members, filled[None] * (1 - members)])
    ends = _lower_ends(_Strata.of(plan, used), counted, population / plan.size, level)
    lower, others = jnp.split(jnp.maximum(ends - errors, 0), 2)
    invalid = ~(_are_classes(labels, plan.num_known).all() & jnp.isfinite(pi.sum() + ends.sum()))
    invalid |= ~(errors >= 0)
    found = nan_if(invalid, (pi, jnp.minimum(lower, pi), jnp.maximum(1 - others, pi)))
    return Result(*found, first_status((invalid, Status.INVALID_INPUT)))


@jit
def length_at(
    plan: Plan, rates: Float[Array, "H"], level: Array, errors: Array
) -> Float[Array, ""]:
    """The length of the population's interval for a class that is found at these rates."""
    found = jnp.stack([rates, 1 - rates])[:, plan.strata]
    ends = _lower_ends(_Strata.of(plan, plan.weights > 0), found, 1 / plan.size, level)
    return 1 - jnp.maximum(ends - errors, 0).sum()


def _lower_ends(
    strata: _Strata, members: Float[Array, "C n"], row: Array, level: Array
) -> Float[Array, "C"]:
    """For each set of classes, the least share that a score test does not reject.

    The strata's rates are refitted under each share, by way of a Lagrange multiplier. The test
    is corrected for skewness, without which it covers a small share in as few as 84%.

    Args:
        row: one row's part of the sample, or 0 if the sample's own shares are wanted.
    """
    z = normal_quantile(level)

    def lower_end(member: Array) -> Array:
        rates = jnp.minimum(dot(strata.parts, member), 1)
        estimate = dot(strata.own, member) + dot(strata.rest, rates)

        def tested(log_multiplier: Array) -> tuple[Array, Array]:
            multiplier = jnp.exp(log_multiplier)
            p = _refitted(rates, multiplier * strata.rest / strata.checks)
            in_sample = jnp.clip(estimate - dot(strata.rest, rates - p), 0, 1)
            share = _refitted(in_sample, multiplier * row)
            gap, p = dot(strata.rest, rates - p) + (in_sample - share), jnp.append(p, share)
            variance = dot(jnp.append(strata.second, row), p * (1 - p))
            third = dot(jnp.append(strata.third, row**2), p * (1 - p) * (1 - 2 * p))
            margin = z * jnp.sqrt(variance)
            # Cornish and Fisher's expansion fails as the variance vanishes, far from any end.
            skew = jnp.where(variance > 0, (z**2 - 1) / 6 * third / variance, 0)
            return share, gap <= margin + jnp.maximum(skew, -margin / 2)

        def halved(_: Array, span: Array) -> Array:
            middle = span.mean()
            return jnp.where(tested(middle)[1], span.at[0].set(middle), span.at[1].set(middle))

        span = lax.fori_loop(0, _BISECTIONS, halved, jnp.array(_LOG_MULTIPLIERS, rates.dtype))
        return tested(span[0])[0]

    return jnp.where(jnp.isnan(z), jnp.nan, jax.vmap(lower_end)(members))


def _refitted(rate: Array, pull: Array) -> Array:
    """The p that maximises rate·log p + (1 − rate)·log(1 − p) − pull·p."""
    root = jnp.sqrt((1 - pull) ** 2 + 4 * pull * (1 - rate))
    return jnp.minimum(2 * rate / (1 + pull + root), rate)
