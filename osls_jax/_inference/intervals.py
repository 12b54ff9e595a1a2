"""Likelihood-ratio confidence intervals for the shares, and for their linear combinations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._inference.anchor import Anchor, close_modes, locate
from osls_jax._inference.crossing import Crossing, Line, ShareLine, find_crossing
from osls_jax._model import checks
from osls_jax._model.data import Data
from osls_jax._model.implicit import LinearMap, implicit_root
from osls_jax._model.numerics import dot, select
from osls_jax._model.problems import Point
from osls_jax._model.status import Status, first_status
from osls_jax._runtime.compiling import compiled
from osls_jax._solvers import choice
from osls_jax._solvers.ascent import Solver, at_maximum
from osls_jax._solvers.fit import Fit, check_fit
from osls_jax._support.storing import pytree


@pytree
class Intervals(NamedTuple):
    """The result of `intervals`, with an entry for each class 0..K.

    Attributes:
        lower: the lower ends.
        upper: the upper ends.
        status: `Status` codes. `BOUNDARY` says that an end is 0 or 1. After `NOT_MAXIMUM` the
            ends are measured from a lesser mode. They are NaN only if the fit is.
    """

    lower: Float[Array, "K+1"]
    upper: Float[Array, "K+1"]
    status: Int[Array, "K+1"]


@pytree
class ContrastInterval(NamedTuple):
    """The result of `contrast_interval`.

    Attributes:
        estimate: weights · π̂.
        lower: the lower end.
        upper: the upper end.
        status: a `Status` code, as for `intervals`. `BOUNDARY` says that an end is the least or
            the greatest value that any shares could give.
    """

    estimate: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    status: Int[Array, ""]


def intervals(fit: Fit, data: Data, level: ArrayLike = 0.95) -> Intervals:
    """{π_k : R_{N,k}(π_k) ≤ χ²_{1,level}} for every class, π_0 included.

    If the fit met other modes whose ratio is within the bound, each interval spans them too.
    The ends are differentiable in the features, weights, ridge and level.

    The theory assumes that a novel class exists. Where none does, its interval will usually
    exclude 0 all the same: ask `novelty_test` first.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        level: the confidence level.
    """
    check_fit(fit, data)
    return intervals_within(fit, data, normal_quantile(check_level(level, data)))


def contrast_interval(
    fit: Fit, data: Data, weights: Any, level: ArrayLike = 0.95
) -> ContrastInterval:
    """The likelihood ratio interval of Σ_k weights_k π_k, such as a difference or a sum of shares.

    For one share it is that of `intervals`, and it assumes the same. It is differentiable in all
    that those are, and in the weights.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        weights: any K + 1 numbers, the novel class's last. (1, −1, 0) gives π_0 − π_1.
        level: the confidence level.
    """
    check_fit(fit, data)
    weights, classes = checks.numeric(weights, "weights"), data.num_known + 1
    if weights.shape != (classes,):
        raise ValueError(
            f"weights has shape {weights.shape}; give {classes} numbers, one for each known class "
            "and then the novel one. For several contrasts, use jax.vmap."
        )
    checks.require(weights, checks.finite(weights), "weights", "give finite numbers")
    bound = normal_quantile(check_level(level, data))
    return _contrast_within(fit, data, weights.astype(data.x_train.dtype), bound)


def check_level(level: Any, data: Data) -> checks.AnyArray:
    """A confidence level, in the data's dtype."""
    return checks.scalar(level, "level", 0, 1, strict=True).astype(data.x_train.dtype)


@compiled
def normal_quantile(level: Array) -> Array:
    """The z for which ±z holds this much of a normal distribution; NaN outside (0, 1)."""
    return jnp.where((level > 0) & (level < 1), 2**0.5 * lax.erf_inv(level), jnp.nan)


@compiled(iterative=True)
def intervals_within(fit: Fit, data: Data, bound: Array) -> Intervals:
    """`intervals`, with the ratio cut off at bound²."""
    return _within(fit, data, jnp.eye(data.num_known + 1, dtype=bound.dtype), bound, ShareLine)[1]


@compiled(iterative=True)
def _contrast_within(fit: Fit, data: Data, weights: Array, bound: Array) -> ContrastInterval:
    valid = jnp.isfinite(weights).all()
    weights, bound = jnp.where(valid, weights, 0), jnp.where(valid, bound, jnp.nan)
    estimates, ends = _within(fit, data, weights[None], bound, Line)
    return ContrastInterval(*(each[0] for each in (estimates, *ends)))


def _within(
    fit: Fit, data: Data, weights: Float[Array, "rows K+1"], bound: Array, kind: type[Line]
) -> tuple[Array, Intervals]:
    """The estimate and the interval for each row of weights."""
    solver = choice.solver(data, fit.method)
    anchor = Anchor.of(fit, data, solver)
    ends = _widest(*lax.stop_gradient((fit, anchor, weights, bound)), kind, solver)

    def differentiable(own: Array, end: Crossing) -> tuple[Array, Array]:
        line = kind(anchor.profile, own)
        args = (line, end.z, anchor.objective - bound**2 / 2, end.status == Status.BOUNDARY)
        return line.value(implicit_root(*_crossing_rule(solver), end.angle, args)), line.movable

    values, movable = lax.map(lambda pair: differentiable(*pair), (jnp.tile(weights, (2, 1)), ends))
    values, statuses = values.reshape(2, -1), ends.status.reshape(2, -1)
    settled, unusable = ~movable[: len(weights)], anchor.unusable | jnp.isnan(bound)
    estimates = jnp.where(unusable, jnp.nan, dot(weights, anchor.point.pi))
    values = jnp.where((unusable | settled)[None], estimates[None], values)
    status = first_status(
        (anchor.unusable, anchor.status),
        (unusable, Status.INVALID_INPUT),
        # A better maximum shifts every ratio, whichever search met it.
        (jnp.any(ends.lowest < -anchor.noise), Status.NOT_MAXIMUM),
        (anchor.status != Status.CONVERGED, anchor.status),
        (~settled, statuses.max(0)),
    )
    return estimates, Intervals(values[0], values[1], status)


def _widest(
    fit: Fit, anchor: Anchor, weights: Array, bound: Array, kind: type[Line], solver: Solver
) -> Crossing:
    """The outermost crossings, lower ends first, about every mode that lies within the bound."""
    count, mode = close_modes(fit, bound)
    sides = jnp.repeat(jnp.array([-1, 1], bound.dtype), len(weights))

    def around(point: Point) -> Crossing:
        inverse = solver.inverse_curvature(anchor.profile.encode(point), anchor.profile, rough=True)

        def both(own: Array) -> Crossing:
            line = kind(anchor.profile, own)
            first = line.tangent(point, inverse)
            search = functools.partial(find_crossing, line, first, anchor.objective, bound, solver)
            return lax.map(search, sides[:: len(weights)])

        found = lax.map(both, weights)
        return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), found)

    def widen(index: Array, widest: Crossing) -> Crossing:
        found = around(locate(mode(index), anchor.profile, anchor.basis))
        further = (index == 0) | (sides * (found.angle - widest.angle) > 0)
        lowest = jnp.minimum(found.lowest, widest.lowest)
        return jax.vmap(select)(further, found, widest)._replace(lowest=lowest)

    zeros, z = jnp.zeros_like(sides), anchor.profile.encode(anchor.point)
    blank = Crossing(zeros, jnp.tile(z, (len(sides), 1)), zeros, zeros.astype(jnp.int32))
    return lax.fori_loop(0, jnp.where(anchor.unusable, 0, count), widen, blank)


@functools.cache
def _crossing_rule(solver: Solver) -> tuple[Callable[..., Array], Callable[..., LinearMap]]:
    """The equation that an end solves, and the inverse of its slope, for `implicit_root`."""

    def residual(angle: Array, args: tuple[Line, Array, Array, Array]) -> Array:
        line, z, target, on_edge = args
        problem = line.problem(jnp.where(on_edge, jnp.pi / 4, angle))
        fixed, z = lax.stop_gradient((problem, z))
        z = solver.maximise(fixed, z, jnp.where(on_edge, 0, solver.max_steps), warm=True).z
        # An end on the edge stays there.
        return jnp.where(on_edge, angle, problem.value(at_maximum(z, problem, solver)) - target)

    def inverse(angle: Array, args: tuple[Line, Array, Array, Array]) -> LinearMap:
        slope = jax.jvp(lambda a: residual(a, args), (angle,), (jnp.ones_like(angle),))[1]
        return lambda b: -b / jnp.where(slope == 0, 1, slope)

    return residual, inverse
