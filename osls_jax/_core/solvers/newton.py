"""Damped Newton ascent on a problem's structured Hessian, with a trust region."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from osls_jax._core.model import arrow
from osls_jax._core.model.implicit import LinearMap
from osls_jax._core.model.likelihood import Expansion
from osls_jax._core.model.numerics import epsilon, in_any_member, select, while_loop
from osls_jax._core.model.problems import Problem
from osls_jax._core.solvers.ascent import Ascent, Solver, flatness

_MAX_STEPS = 500
_FIRST_DAMPING = 1e-2  # as a fraction of N
_JOINING_GAIN = 2  # that of a step of two standard errors, over which the quadratic model holds
_FIRST_RADIUS = 1.2  # for each class's coefficients, on whitened features
_SHARE_METRIC = 30  # a share's root has a range of only 1, so its steps must be shorter


class _Proposal(NamedTuple):
    """The step with (damping · metric − Hessian) step = gradient; NaN unless that is definite."""

    damping: Array
    step: Array
    length: Array


class _State(NamedTuple):
    z: Array
    here: Expansion
    step: Array
    length: Array
    gain: Array  # what the quadratic model expects from `step`
    damping: Array
    radius: Array
    steps: Array
    converged: Array


def maximise(
    problem: Problem,
    start: Array,
    max_steps: ArrayLike = _MAX_STEPS,
    tolerance: Array | None = None,
    *,
    warm: ArrayLike = False,
    lockstep: bool = False,
    joins: Callable[[Array, Array], Array] | None = None,
) -> Ascent:
    """Climb until an undamped step would gain less than `tolerance`, and then take that step.

    Convergence needs a negative definite Hessian, so a saddle is never taken for a maximum.

    Args:
        lockstep: whether this is within a `vmap` whose members go on together until all have
            finished. For those that finish first, the further steps are free.
        joins: given the next point and whether it is a maximum, whether it is one that another
            member has found. A step that gains little and ends there finishes the ascent too.
    """
    design = problem.design
    tolerance = design.tolerance if tolerance is None else tolerance
    floor, rounding = design.tolerance / 16, 8 * epsilon(start.dtype) * design.size
    shares = _SHARE_METRIC * problem.share_weights
    metric = jnp.pad(shares, (len(start) - len(shares), 0), constant_values=1)

    def iterate(state: _State) -> _State:
        trial = state.z + state.step
        there = problem.expand(trial)
        change = there.value - state.here.value + rounding
        accept = (change >= 0) & (there.value < jnp.inf)
        z, here = select(accept, (trial, there), (state.z, state.here))

        radius = jnp.where(
            change > 0.75 * state.gain, jnp.maximum(state.radius, 2 * state.length), state.radius
        )
        radius = jnp.where(change >= 0.25 * state.gain, radius, 0.4 * state.length)
        eased = jnp.where((state.gain < 0.1) & (state.steps >= 0), 0, state.damping / 10)
        damping = jnp.maximum(jnp.where(accept, eased, state.damping), floor)
        damping, step, length = _propose(here, damping, metric, radius, lockstep)
        gain = 0.5 * ((step * here.gradient).sum() + damping * length**2)

        # Once convergence is quadratic, the last two gains foretell what this step will leave.
        foretold = (gain < 1e3 * tolerance) & (gain * (gain / state.gain) ** 2 < 1e-6 * tolerance)
        converged = ((gain < tolerance) | (foretold & accept)) & (damping <= 64 * floor)
        converged |= state.converged
        if joins is not None:
            converged |= joins(z + step, converged) & (gain < _JOINING_GAIN)
        steps = state.steps + (~state.converged).astype(jnp.int32)
        return _State(z, here, step, length, gain, damping, radius, steps, converged)

    def unfinished(state: _State) -> Array:
        alive = (state.steps < 0) | jnp.isfinite(state.here.value + state.gain)
        going = alive & ~state.converged & (state.steps < max_steps)
        return in_any_member(going) if lockstep else going

    # The first pass takes an empty step, so that the expansion is compiled only once.
    zeros, zero, no = jnp.zeros_like(start), jnp.zeros_like(floor), jnp.bool_(False)
    nowhere = Expansion(zero - jnp.inf, zeros, _blank_hessian(problem, start))
    damping = jnp.where(warm, 0, _FIRST_DAMPING * design.size)
    radius = zero + _FIRST_RADIUS * (len(design.labelled) - 1) ** 0.5
    first = _State(start, nowhere, zeros, zero, zero, damping, radius, jnp.int32(-1), no)
    last = lax.while_loop(unfinished, iterate, first)

    converged = last.converged & jnp.isfinite(last.here.value)
    # Along a flat direction a negligible gain can go with a long step, which is not to be trusted.
    polish = converged & ((jnp.abs(last.step).max() < 0.1) | (joins is not None))
    return Ascent(
        jnp.where(polish, last.z + last.step, last.z),
        last.here.value + jnp.where(polish, last.gain, 0),
        last.steps,
        converged,
        flat=jnp.isnan(arrow.inverse(last.here.hessian, zeros - flatness(design))(zeros)[0]),
    )


def inverse_curvature(z: Array, problem: Problem, *, rough: bool = False) -> LinearMap:
    """Apply (−Hessian)⁻¹, damped no more than it takes to be positive definite; never `rough`."""
    least = problem.design.tolerance / 1024
    here, ones = problem.expand(z), jnp.ones_like(z)
    return arrow.inverse(here.hessian, _propose(here, least, ones, jnp.inf).damping * ones)


def _propose(
    here: Expansion, damping: Array, metric: Array, radius: ArrayLike, lockstep: bool = False
) -> _Proposal:
    """Raise the damping until the step goes uphill and stays within the radius.

    An attempt never touches the rows, so it costs a small part of what a failed step would.
    """

    def attempt(state: tuple[_Proposal, Array]) -> tuple[_Proposal, Array]:
        damping = state[1]
        step = arrow.inverse(here.hessian, damping * metric)(here.gradient)
        square = (metric * step**2).sum()
        # The curvature along a step that is too long says how much more damping it needs.
        curvature, length = (step * here.gradient).sum() / square, jnp.sqrt(square)
        needed = damping + 1.2 * curvature * (length / radius - 1)
        return _Proposal(damping, step, length), jnp.fmax(3 * damping, needed)

    def failed(state: tuple[_Proposal, Array]) -> Array:
        return ~(state[0].length <= radius) & (state[1] > 0) & (state[1] < jnp.inf) & finite

    finite = jnp.isfinite(here.gradient.sum())
    nothing = (jnp.full_like(a, jnp.nan) for a in (here.gradient, damping))
    return while_loop(failed, attempt, (_Proposal(damping, *nothing), damping), lockstep)[0]


def _blank_hessian(problem: Problem, z: Array) -> arrow.Arrow | Array:
    if not (shape := problem.blocks):
        return jnp.zeros((len(z), len(z)), z.dtype)
    size = len(z) - shape[0] * shape[1]
    shapes = (size, size), (*shape, size), (*shape, shape[1])
    return arrow.Arrow(*(jnp.zeros(each, z.dtype) for each in shapes))


SOLVER = Solver(maximise, inverse_curvature, _MAX_STEPS)
