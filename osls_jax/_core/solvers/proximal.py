"""Ascent under a group lasso: proximal gradient steps to choose features, and L-BFGS on those.

Reference: Wright, Nowak and Figueiredo (2009), "Sparse Reconstruction by Separable Approximation".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from osls_jax._core.model import likelihood
from osls_jax._core.model.numerics import dot, epsilon, select
from osls_jax._core.model.problems import Problem, is_share, split
from osls_jax._core.solvers import lbfgs
from osls_jax._core.solvers.ascent import Ascent, Solver, on_support
from osls_jax._core.solvers.scaling import contrasts

_MAX_STEPS = 5000
_TURN = 60  # steps of one kind, before the other takes over
_MEMORY = 10  # a step may fall, but not below all of so many before it
_SHARE_UNIT = 0.25  # the shares' angles are some sixteen times as stiff as the coefficients


class _State(NamedTuple):
    u: Array  # z, in coordinates where a feature's penalty is the length of its column
    gradient: Array  # of the smooth part
    values: Array  # the latest first
    curvature: Array
    steps: Array


def maximise(
    problem: Problem,
    start: Array,
    max_steps: ArrayLike = _MAX_STEPS,
    tolerance: Array | None = None,
    *,
    warm: ArrayLike = False,
) -> Ascent:
    """Climb until the optimality conditions hold. `warm` is of no use here.

    Shrinking leaves the likelihood nearly flat in the shares, where proximal steps alone crawl.
    """

    def turn(last: Ascent) -> Ascent:
        allowed = jnp.clip(max_steps - last.steps - 1, 0, jnp.minimum(last.steps, _TURN))
        smooth = lbfgs.maximise(on_support(last.z, problem), last.z, allowed, tolerance)
        steps = last.steps + smooth.steps
        found = shrink(problem, smooth.z, jnp.minimum(max_steps - steps, _TURN), tolerance)
        return found._replace(steps=steps + found.steps)

    def unfinished(last: Ascent) -> Array:
        return ~last.converged & (last.steps < max_steps) & jnp.isfinite(last.value)

    no, zero = jnp.bool_(False), jnp.zeros((), start.dtype)
    return lax.while_loop(unfinished, turn, Ascent(start, zero, jnp.int32(0), no, no))


def shrink(
    problem: Problem, start: Array, max_steps: ArrayLike, tolerance: Array | None = None
) -> Ascent:
    """Proximal gradient steps alone, of Barzilai and Borwein's lengths."""
    design, lasso = problem.design, problem.design.lasso
    assert lasso is not None
    smooth, size = problem._replace(design=design._replace(lasso=None)), design.size
    tolerance = design.tolerance if tolerance is None else tolerance
    basis = contrasts(len(design.labelled), start.dtype)

    def changed(vector: Array, by_class: Array, unit: float) -> Array:
        coefficients, shares = split(vector, design)
        return jnp.concatenate([dot(by_class, coefficients).ravel(), unit * shares])

    def to_z(u: Array) -> Array:
        return changed(u, basis[1:] - basis[:1], _SHARE_UNIT)

    def evaluate(u: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(lambda u: smooth.value(to_z(u)))(u)
        return value - lasso * likelihood.spreads(split(to_z(u), design)[0]).sum(), gradient

    def advanced(state: _State, curvature: Array) -> Array:
        """A gradient step, and then each feature's column shortened, perhaps to nothing."""
        columns, shares = split(state.u + state.gradient / curvature, design)
        lengths = jnp.sqrt((columns**2).sum(0))
        kept = jnp.maximum(1 - lasso / curvature / jnp.where(lengths > 0, lengths, 1), 0)
        return jnp.concatenate([(columns * kept.at[0].set(1)[None]).ravel(), shares])

    def iterate(state: _State) -> _State:
        u = advanced(state, state.curvature)
        (value, gradient), moved = evaluate(u), u - state.u
        square = (moved**2).sum() + jnp.finfo(u.dtype).tiny
        needed = state.values.min() + 1e-4 * state.curvature * square - 8 * epsilon(u.dtype) * size
        seen = ((state.gradient - gradient) * moved).sum() / square
        curvature = jnp.where(seen > 0, jnp.maximum(seen, 1e-8 * size), state.curvature / 2)
        taken = _State(u, gradient, jnp.append(value, state.values[:-1]), curvature, state.steps)
        refused = state._replace(curvature=jnp.fmax(3 * state.curvature, seen))
        # A long step in a share's angle would wrap around.
        accept = (value >= needed) & (
            jnp.abs(moved * is_share(u, design).astype(u.dtype)).max() < 1
        )
        return select(accept, taken, refused)._replace(steps=state.steps + 1)

    def left_to_gain(state: _State) -> Array:
        return size * ((advanced(state, size) - state.u) ** 2).sum()

    def unfinished(state: _State) -> Array:
        return ~(left_to_gain(state) <= tolerance / 1000) & (state.steps < max_steps)

    u = changed(start, basis[1:].T, 1 / _SHARE_UNIT)
    value, gradient = evaluate(u)
    first = _State(u, gradient, jnp.full(_MEMORY, value), size, jnp.int32(0))
    last = lax.while_loop(unfinished, iterate, first)
    z, converged = to_z(last.u), left_to_gain(last) <= tolerance / 1000
    # With no feature left, nothing tells the shares.
    return Ascent(z, last.values[0], last.steps, converged, ~split(z, design)[0][:, 1:].any())


SOLVER = Solver(maximise, lbfgs.inverse_curvature, _MAX_STEPS)
