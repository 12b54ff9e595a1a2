"""Likelihood-ratio confidence intervals for the shares, and for their linear combinations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._core.inference.anchor import close_modes, locate, solver_of
from osls_jax._core.inference.crossing import Crossing, find_crossings, outwards, twice
from osls_jax._core.inference.cutoff import Cutoff, Region, check_cutoff, in_each_region
from osls_jax._core.inference.lines import Line, ShareLine
from osls_jax._core.inference.one_of_many import LEAST_SAMPLES, Many
from osls_jax._core.model import checks
from osls_jax._core.model.branches import optional
from osls_jax._core.model.data import Data
from osls_jax._core.model.implicit import LinearMap, implicit_root
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.numerics import select, take
from osls_jax._core.model.problems import Profile
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.model.weights import are_counts, require_counts
from osls_jax._core.solvers import choice, newton
from osls_jax._core.solvers.ascent import Solver, at_maximum
from osls_jax._core.solvers.fit import Fit, check_fit
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree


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


def intervals(
    fit: Fit, data: Data, level: ArrayLike = 0.95, *, cutoff: Cutoff = "auto"
) -> Intervals:
    """{π_k : R_{N,k}(π_k) ≤ a cut-off} for every class and sample, π_0 included.

    Where the data plainly show the novel class, the cut-off is the paper's, χ²_{1,level}. It rises
    as the ratio at a novel share of 0 falls. If that share cannot be ruled out, each interval also
    spans that of the model with no novel class.

    If the fit met other modes whose ratio is within the bound, each interval spans them too.
    The ends are differentiable in the features, weights, ridge and level.

    It assumes independent rows, and reads weights as counts of them. Weights that are fractional
    and go above 1 are no counts, and are refused: see `sandwich_intervals`.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        level: the confidence level.
        cutoff: "chi2" is the paper's, whatever the data and the weights. Where the novel class is
            small or absent, it covers far too seldom.
    """
    check_fit(fit, data, general=True)
    return intervals_within(fit, data, checked_quantile(level, data, cutoff), cutoff=cutoff)


def contrast_interval(
    fit: Fit, data: Data, weights: Any, level: ArrayLike = 0.95, *, cutoff: Cutoff = "auto"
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
        cutoff: as in `intervals`.
    """
    check_fit(fit, data, general=True)
    z = checked_quantile(level, data, cutoff)
    weights, (*samples, classes) = checks.numeric(weights, "weights"), fit.pi.shape
    if weights.shape != fit.pi.shape:
        rows = "".join(f", in a row for each of the {count} samples" for count in samples)
        raise ValueError(
            f"weights has shape {weights.shape}; give {classes} numbers, for the known classes and "
            f"then the novel ones{rows}. For several contrasts, use jax.vmap."
        )
    checks.require(weights, checks.finite(weights), "weights", "give finite numbers")
    return contrast_within(fit, data, weights.astype(data.x_train.dtype), z, cutoff=cutoff)


def checked_quantile(level: Any, data: Data, cutoff: Cutoff = "auto") -> Array:
    """The level's normal quantile, for intervals that read weights as counts.

    If they are none it raises or, if they are traced, is NaN. The paper's cut-off takes any.
    """
    check_cutoff(cutoff)
    z = normal_quantile(check_level(level, data))
    if cutoff == "chi2":
        return z
    require_counts(data)
    traced = checks.is_traced((data.weights_train, data.weights_test))
    return jnp.where(are_counts(data), z, jnp.nan) if traced else z


def check_level(level: Any, data: Data) -> checks.AnyArray:
    """A confidence level, in the data's dtype."""
    return checks.scalar(level, "level", 0, 1, strict=True).astype(data.x_train.dtype)


def _is_brief(fit: Fit, data: Data, *_: Any, **__: Any) -> bool:
    return choice.Size.of(data).is_brief(data, 2 * fit.pi.size)


@maskable
@jit(iterative=True, brief=_is_brief)
def intervals_within(
    fit: Fit, data: Data, z: Array, scale: Array | None = None, *, cutoff: Cutoff
) -> Intervals:
    """`intervals`, with z² for χ²'s cut-off, and each share's cut-off times its scale²."""
    solver, shape = solver_of(fit, data), fit.pi.shape
    own = jnp.eye(shape[-1], dtype=z.dtype)

    def of_region(region: Region) -> Intervals:
        if len(shape) == 1:
            return _within(region, own, ShareLine, solver)[1]

        are_many = shape[0] >= LEAST_SAMPLES and solver is newton.SOLVER
        many = Many.of(lax.stop_gradient(region.anchor), len(data.x_train)) if are_many else None

        bounds = lax.stop_gradient(region.bound)

        def of_sample(index: Array) -> Intervals:
            weights = jnp.where((jnp.arange(shape[0]) == index)[None, :, None], own[:, None], 0)
            one = region._replace(bound=region.bound[index])
            near = many and optional(one.wanted, lambda: many.crossings(index, bounds[index]))
            return _within(one, weights, ShareLine, solver, near)[1]

        ends = lax.map(of_sample, jnp.arange(shape[0]))
        beaten = jnp.any(ends.status == Status.NOT_MAXIMUM)
        return ends._replace(status=jnp.where(beaten, jnp.int32(Status.NOT_MAXIMUM), ends.status))

    scale = jnp.ones(shape, z.dtype) if scale is None else scale
    return _spanning(*in_each_region(of_region, fit, data, z, cutoff, scale))


@maskable
@jit(iterative=True)
def contrast_within(
    fit: Fit, data: Data, weights: Array, z: Array, *, cutoff: Cutoff
) -> ContrastInterval:
    """`contrast_interval`, with z² for χ²'s cut-off."""
    valid = jnp.isfinite(weights).all()
    weights, z = jnp.where(valid, weights, 0), jnp.where(valid, z, jnp.nan)
    solver = choice.for_dense(solver_of(fit, data), weights.size)
    within = functools.partial(_within, weights=weights[None], kind=Line, solver=solver)
    (estimates, ends), wanted = in_each_region(within, fit, data, z, cutoff, jnp.ones(1, z.dtype))
    return ContrastInterval(estimates[0, 0], *(each[0] for each in _spanning(ends, wanted)))


def _spanning(ends: Intervals, wanted: Array) -> Intervals:
    """The intervals of the first region, widened to those of the others that are wanted."""
    found = take(ends, 0)
    for index in range(1, len(wanted)):
        lower, upper, status = select(wanted[index], take(ends, index), found)
        below, above = lower < found.lower, upper > found.upper
        # A share that the region holds at 0 has an interval of no length, on the edge.
        status = jnp.where(lower == upper, jnp.maximum(status, Status.BOUNDARY), status)
        found = Intervals(
            jnp.where(below, lower, found.lower),
            jnp.where(above, upper, found.upper),
            jnp.where(below | above, jnp.maximum(status, found.status), found.status),
        )
    return found


def _within(
    region: Region,
    weights: Float[Array, "rows *S C"],
    kind: type[Line],
    solver: Solver,
    near: tuple[Crossing, Array] | None = None,
) -> tuple[Array, Intervals]:
    """The estimate and the interval for each row of weights, which has a bound of its own.

    Args:
        near: ends about the fit's own mode that were found more cheaply, and whether they serve.
    """
    anchor, bounds = region.anchor, region.bound
    lines = jax.vmap(lambda own: kind.of(anchor.profile, own))(weights)
    if near is not None:
        serve = near[1] & (close_modes(region.fit, bounds.min())[0] == 1)
        region = region._replace(wanted=region.wanted & ~serve)
    ends = _widest(*lax.stop_gradient((region, lines)), solver)
    ends = ends if near is None else select(serve, near[0], ends)

    def differentiable(given: tuple[Line, Array, Crossing]) -> Array:
        line, bound, end = given
        target, on_edge = anchor.objective - bound**2 / 2, end.status == Status.BOUNDARY
        args = _Level(anchor.profile, line, end.z, target, on_edge)
        return line.value(implicit_root(*_crossing_rule(solver), end.angle, args))

    values = lax.map(differentiable, (*twice((lines, bounds)), ends)).reshape(2, -1)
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


def _widest(region: Region, lines: Line, solver: Solver) -> Crossing:
    """The outermost crossings, lower ends first, about every mode that lies within the bounds."""
    fit, anchor, bounds, wanted = region
    (count, mode), profile = close_modes(fit, bounds.min()), anchor.profile

    def widen(index: Array, widest: Crossing) -> Crossing:
        point = locate(mode(index), profile, anchor.basis)
        inverse = solver.inverse_curvature(profile.encode(point), profile, rough=True)
        firsts = jax.vmap(lambda line: line.tangent(profile, point, inverse))(lines)
        ends = outwards(lines, firsts, bounds)
        found = find_crossings(profile, ends, anchor.objective, solver)
        further = (index == 0) | (ends.side * (found.angle - widest.angle) > 0)
        lowest = jnp.minimum(found.lowest, widest.lowest)
        return jax.vmap(select)(further, found, widest)._replace(lowest=lowest)

    zeros, size = twice(jnp.zeros_like(bounds)), fit.params.gamma.size + fit.pi.size
    # It is on the edge, so that a region which is not wanted adds nothing to a derivative.
    on_edge = jnp.full(len(zeros), Status.BOUNDARY, jnp.int32)
    blank = Crossing(zeros, jnp.ones((len(zeros), size), zeros.dtype), zeros, on_edge)
    return lax.fori_loop(0, jnp.where(wanted, count, 0), widen, blank)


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
