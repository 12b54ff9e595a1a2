"""Damped Newton ascent (Levenberg–Marquardt) on a problem's structured Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike

from osls_jax._model.implicit import LinearMap
from osls_jax._model.likelihood import Expansion
from osls_jax._model.numerics import dot, epsilon, select
from osls_jax._model.problems import Problem
from osls_jax._solvers.ascent import Ascent, flatness

MAX_STEPS = 500
_FIRST_DAMPING = 3e-3  # as a fraction of N


class _State(NamedTuple):
    z: Array
    here: Expansion
    damping: Array
    step: Array
    gain: Array  # what the quadratic model expects from `step`
    steps: Array
    converged: Array
    joined: Array


def maximise(
    problem: Problem,
    start: Array,
    max_steps: ArrayLike = MAX_STEPS,
    tolerance: Array | None = None,
    *,
    warm: bool = False,
    leader: Ascent | None = None,
) -> Ascent:
    """Climb until an undamped step would gain less than `tolerance`, and then take that step.

    Convergence needs a negative definite Hessian, so a saddle is never taken for a maximum.

    Args:
        warm: whether the start is so near the maximum that the first step needs no damping.
        leader: a maximum found earlier. An ascent that is plainly bound for it returns it.
    """
    size, floor = problem.design.size, problem.design.tolerance / 16
    tolerance = problem.design.tolerance if tolerance is None else tolerance
    rounding = 8 * epsilon(start.dtype) * size

    def iterate(state: _State) -> _State:
        trial = state.z + state.step
        there = problem.expand(trial)
        change = there.value - state.here.value + rounding
        accept = (change >= 0) & (there.value < jnp.inf)
        z, here = select(accept, (trial, there), (state.z, state.here))

        # The curvature along a failed step says how much damping would have shortened it.
        higher = 4 * state.damping + 2 * state.gain / (state.step**2).sum()
        lower = state.damping / jnp.where(change > 0.9 * state.gain, 10, 4)
        lower = jnp.where(state.gain < 1e3 * tolerance, 0, lower)
        damping = jnp.where(
            accept, jnp.where(change > state.gain / 2, lower, state.damping), higher
        )
        damping = jnp.where(state.steps < 0, state.damping, damping)

        factor, damping = _factorise(here.hessian, jnp.maximum(damping, floor))
        step = cho_solve((factor, True), here.gradient)
        gain = 0.5 * (step * (here.gradient + damping * step)).sum()
        converged = (gain < tolerance) & (damping <= 64 * floor)
        joined = jnp.bool_(False)
        if leader is not None:
            apart = (dot(z + step - leader.z, factor) ** 2).sum()  # in squared standard errors
            joined = leader.converged & (gain < 2) & (apart < 0.5) & (here.value < leader.value)
        return _State(z, here, damping, step, gain, state.steps + 1, converged, joined)

    def unfinished(state: _State) -> Array:
        alive = (state.steps < 0) | jnp.isfinite(state.here.value + state.gain)
        return alive & ~state.converged & ~state.joined & (state.steps < max_steps)

    # The first pass takes an empty step, so that the expansion is compiled only once.
    zeros, zero, no = jnp.zeros_like(start), jnp.zeros_like(size), jnp.bool_(False)
    nowhere = Expansion(zero - jnp.inf, zeros, jnp.outer(zeros, zeros))
    first = _State(
        start, nowhere, zero if warm else _FIRST_DAMPING * size, zeros, zero, jnp.int32(-1), no, no
    )
    last = lax.while_loop(unfinished, iterate, first)

    converged = last.converged & jnp.isfinite(last.here.value)
    # Along a flat direction a negligible gain can go with a long step, which is not to be trusted.
    polish = converged & (jnp.abs(last.step).max() < 0.1)
    ascent = Ascent(
        jnp.where(polish, last.z + last.step, last.z),
        last.here.value + jnp.where(polish, last.gain, 0),
        last.steps,
        converged,
        flat=jnp.isnan(_cholesky(last.here.hessian, -flatness(problem.design))[-1, -1]),
    )
    if leader is None:
        return ascent
    return select(last.joined, leader._replace(steps=last.steps), ascent)


def inverse_curvature(z: Array, problem: Problem) -> LinearMap:
    """Apply (−Hessian)⁻¹, damped no more than it takes to be positive definite."""
    factor, _ = _factorise(problem.expand(z).hessian, problem.design.tolerance / 1024)
    return lambda b: cho_solve((factor, True), b)


def _cholesky(hessian: Array, damping: Array) -> Array:
    """The factor of damping·I − Hessian: silently NaN unless that is positive definite."""
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    return lax.linalg.cholesky(damping * identity - hessian, symmetrize_input=False)


def _factorise(hessian: Array, damping: Array) -> tuple[Array, Array]:
    """`_cholesky`, with the damping raised until it succeeds, or until nothing would help."""
    enough = damping + 4 * jnp.abs(hessian).sum()

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return _cholesky(hessian, 4 * state[1]), 4 * state[1]

    def failed(state: tuple[Array, Array]) -> Array:
        return jnp.isnan(state[0][-1, -1]) & (state[1] > 0) & (state[1] < enough)

    return lax.while_loop(failed, attempt, (jnp.full_like(hessian, jnp.nan), damping / 4))
