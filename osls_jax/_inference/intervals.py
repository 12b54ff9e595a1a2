"""Likelihood-ratio confidence intervals for the shares, and for their linear combinations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._inference.anchor import Anchor, close_modes, locate, solver_of
from osls_jax._inference.crossing import Crossing, End, find_crossings
from osls_jax._inference.lines import Line, ShareLine
from osls_jax._model import checks
from osls_jax._model.data import Data, warn_of_fractions
from osls_jax._model.implicit import LinearMap, implicit_root
from osls_jax._model.numerics import select
from osls_jax._model.problems import Profile
from osls_jax._model.status import Status, first_status
from osls_jax._runtime.compiling import compiled
from osls_jax._solvers import choice
from osls_jax._solvers.ascent import Solver, at_maximum
from osls_jax._solvers.fit import Fit, check_fit
from osls_jax._support.storing import pytree

T = TypeVar("T")


@pytree
class Intervals(NamedTuple):
    """The result of `intervals`, with an entry for each of `fit.pi`.

    Attributes:
        lower: the lower ends.
        upper: the upper ends.
        status: `Status` codes. `BOUNDARY` says that an end is 0 or 1. After `NOT_MAXIMUM` the
            ends are measured from a lesser mode. They are NaN only if the fit is.
    """

    lower: Float[Array, "*S C"]
    upper: Float[Array, "*S C"]
    status: Int[Array, "*S C"]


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
    """{π_k : R_{N,k}(π_k) ≤ χ²_{1,level}} for every class and sample, π_0 included.

    If the fit met other modes whose ratio is within the bound, each interval spans them too.
    The ends are differentiable in the features, weights, ridge and level.

    The theory assumes that a novel class exists. Where none does, its interval will usually
    exclude 0 all the same: ask `novelty_test` first. It also assumes independent rows, and reads
    weights as counts of them, with a warning if they are fractional: see `sandwich_intervals`.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        level: the confidence level.
    """
    check_fit(fit, data, general=True)
    warn_of_fractions(data)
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
        weights: any numbers, in the shape of `fit.pi`. (1, −1, 0) gives π_0 − π_1, and weights in
            several rows compare samples.
        level: the confidence level.
    """
    check_fit(fit, data, general=True)
    warn_of_fractions(data)
    weights, (*samples, classes) = checks.numeric(weights, "weights"), fit.pi.shape
    if weights.shape != fit.pi.shape:
        rows = "".join(f", in a row for each of the {count} samples" for count in samples)
        raise ValueError(
            f"weights has shape {weights.shape}; give {classes} numbers, for the known classes and "
            f"then the novel ones{rows}. For several contrasts, use jax.vmap."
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
    """`intervals`, with the ratio cut off at bound², which may differ from share to share."""
    solver, shape = solver_of(fit, data), fit.pi.shape
    anchor, bounds = Anchor.of(fit, data, solver), jnp.broadcast_to(bound, shape)
    own = jnp.eye(shape[-1], dtype=bound.dtype)
    if len(shape) == 1:
        return _within(fit, anchor, own, bounds, ShareLine, solver)[1]

    def of_sample(index: Array) -> Intervals:
        weights = jnp.where((jnp.arange(shape[0]) == index)[None, :, None], own[:, None], 0)
        return _within(fit, anchor, weights, bounds[index], ShareLine, solver)[1]

    ends = lax.map(of_sample, jnp.arange(shape[0]))
    beaten = jnp.any(ends.status == Status.NOT_MAXIMUM)
    return ends._replace(status=jnp.where(beaten, jnp.int32(Status.NOT_MAXIMUM), ends.status))


@compiled(iterative=True)
def _contrast_within(fit: Fit, data: Data, weights: Array, bound: Array) -> ContrastInterval:
    valid, solver = (
        jnp.isfinite(weights).all(),
        choice.for_dense(solver_of(fit, data), weights.size),
    )
    weights, bound = jnp.where(valid, weights, 0), jnp.where(valid, bound, jnp.nan)
    anchor = Anchor.of(fit, data, solver_of(fit, data))
    estimates, ends = _within(fit, anchor, weights[None], bound[None], Line, solver)
    return ContrastInterval(*(each[0] for each in (estimates, *ends)))


def _within(
    fit: Fit,
    anchor: Anchor,
    weights: Float[Array, "rows *S C"],
    bounds: Float[Array, "rows"],
    kind: type[Line],
    solver: Solver,
) -> tuple[Array, Intervals]:
    """The estimate and the interval for each row of weights."""
    lines = jax.vmap(lambda own: kind.of(anchor.profile, own))(weights)
    ends = _widest(*lax.stop_gradient((fit, anchor, lines, bounds)), solver)

    def differentiable(given: tuple[Line, Array, Crossing]) -> Array:
        line, bound, end = given
        target, on_edge = anchor.objective - bound**2 / 2, end.status == Status.BOUNDARY
        args = _Level(anchor.profile, line, end.z, target, on_edge)
        return line.value(implicit_root(*_crossing_rule(solver), end.angle, args))

    values = lax.map(differentiable, (*_twice((lines, bounds)), ends)).reshape(2, -1)
    settled, unusable = ~lines.movable, anchor.unusable | jnp.isnan(bounds)
    estimates = (weights * anchor.point.pi[None]).reshape(len(weights), -1).sum(1)
    estimates = jnp.where(unusable, jnp.nan, estimates)
    values = jnp.where((unusable | settled)[None], estimates[None], values)
    status = first_status(
        (anchor.unusable, anchor.status),
        (unusable, Status.INVALID_INPUT),
        # A better maximum shifts every ratio, whichever search met it.
        (jnp.any(ends.lowest < -anchor.noise), Status.NOT_MAXIMUM),
        (anchor.status != Status.CONVERGED, anchor.status),
        (~settled, ends.status.reshape(2, -1).max(0)),
    )
    return estimates, Intervals(values[0], values[1], status)


def _twice(tree: T) -> T:
    """For the lower ends, and then the upper."""
    return jax.tree.map(lambda a: jnp.concatenate([a, a]), tree)


def _widest(fit: Fit, anchor: Anchor, lines: Line, bounds: Array, solver: Solver) -> Crossing:
    """The outermost crossings, lower ends first, about every mode that lies within the bounds."""
    (count, mode), profile = close_modes(fit, bounds.min()), anchor.profile
    sides = jnp.asarray(np.repeat([-1, 1], len(bounds)), bounds.dtype)

    def widen(index: Array, widest: Crossing) -> Crossing:
        point = locate(mode(index), profile, anchor.basis)
        inverse = solver.inverse_curvature(profile.encode(point), profile, rough=True)
        firsts = jax.vmap(lambda line: line.tangent(profile, point, inverse))(lines)
        ends = End(*_twice((lines, firsts, bounds)), sides)
        found = find_crossings(profile, ends, anchor.objective, solver)
        further = (index == 0) | (sides * (found.angle - widest.angle) > 0)
        lowest = jnp.minimum(found.lowest, widest.lowest)
        return jax.vmap(select)(further, found, widest)._replace(lowest=lowest)

    zeros, size = jnp.zeros_like(sides), fit.params.gamma.size + fit.pi.size
    blank = Crossing(
        zeros, jnp.ones((len(sides), size), sides.dtype), zeros, zeros.astype(jnp.int32)
    )
    return lax.fori_loop(
        0, jnp.where(anchor.unusable | jnp.isnan(bounds).any(), 0, count), widen, blank
    )


class _Level(NamedTuple):
    """An end lies where the constrained maximum, near z, has fallen to the target."""

    profile: Profile
    line: Line
    z: Array
    target: Array
    on_edge: Array


@functools.cache
def _crossing_rule(solver: Solver) -> tuple[Callable[..., Array], Callable[..., LinearMap]]:
    """The equation that an end solves, and the inverse of its slope, for `implicit_root`."""

    def residual(angle: Array, level: _Level) -> Array:
        profile, line, z, target, on_edge = level
        problem = line.problem(profile, jnp.where(on_edge, jnp.pi / 4, angle))
        fixed, z = lax.stop_gradient((problem, z))
        z = jnp.where(on_edge, 1, z)  # which is never solved, but must give no NaN
        z = solver.maximise(fixed, z, jnp.where(on_edge, 0, solver.max_steps), warm=True).z
        # An end on the edge stays there.
        return jnp.where(on_edge, angle, problem.value(at_maximum(z, problem, solver)) - target)

    def inverse(angle: Array, level: _Level) -> LinearMap:
        slope = jax.jvp(lambda a: residual(a, level), (angle,), (jnp.ones_like(angle),))[1]
        return lambda b: -b / jnp.where(slope == 0, 1, slope)

    return residual, inverse
