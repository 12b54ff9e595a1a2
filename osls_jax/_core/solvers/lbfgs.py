"""Matrix-free ascent for wide problems: optax's L-BFGS, and conjugate gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from osls_jax._core.model.implicit import LinearMap
from osls_jax._core.model.numerics import epsilon
from osls_jax._core.model.problems import Problem
from osls_jax._core.solvers.ascent import Ascent, Solver, flatness, gradient
from osls_jax._core.solvers.scaling import scaling

_MAX_STEPS = 5000
_MEMORY = 20
_PATIENCE = 5  # steps in a row that must gain nothing
_CG_STEPS, _ROUGH_CG_STEPS = 2000, 40


class _State(NamedTuple):
    moved: Array  # from the start, in the coordinates of `scaling`
    optimiser: optax.OptState
    lowest: Array
    idle: Array
    steps: Array


def maximise(
    problem: Problem,
    start: Array,
    max_steps: ArrayLike = _MAX_STEPS,
    tolerance: Array | None = None,
    *,
    warm: ArrayLike = False,
) -> Ascent:
    """Climb until several steps in a row gain far less than `tolerance`.

    `warm` is of no use here.
    """
    design = problem.design
    tolerance = design.tolerance if tolerance is None else tolerance
    optimiser, step = optax.lbfgs(memory_size=_MEMORY), scaling(start, problem)

    def loss(moved: Array) -> Array:
        return -problem.value(start + step(moved.astype(start.dtype)))

    def iterate(state: _State) -> _State:
        value, slope = optax.value_and_grad_from_state(loss)(state.moved, state=state.optimiser)
        update, inner = optimiser.update(
            slope, state.optimiser, state.moved, value=value, grad=slope, value_fn=loss
        )
        reached = optax.tree.get(inner, "value")
        idle = jnp.where(reached < state.lowest - tolerance / 1000, 0, state.idle + 1)
        moved = jnp.where(jnp.isfinite(reached), state.moved + update, state.moved)
        return _State(moved, inner, jnp.fmin(state.lowest, reached), idle, state.steps + 1)

    def unfinished(state: _State) -> Array:
        return (state.idle < _PATIENCE) & (state.steps < max_steps)

    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, start.dtype)
    # optax mixes dtypes, which a caller's strict promotion would refuse.
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        first = _State(jnp.zeros_like(start), optimiser.init(start), infinity, zero, zero)
        last = lax.while_loop(unfinished, iterate, first)
    z = start + step(last.moved)
    value, slope = (optax.tree.get(last.optimiser, field) for field in ("value", "grad"))
    # A stalled line search is not convergence. The curvature is near 1, so this is about twice
    # what is left to gain.
    stationary = (slope**2).sum() < 100 * tolerance
    flat = lax.cond(design.ridge[1:].min() > 0, lambda *_: False, _is_flat, z, problem)
    return Ascent(z, -value, last.steps, (last.idle >= _PATIENCE) & stationary, flat)


def inverse_curvature(z: Array, problem: Problem, *, rough: bool = False) -> LinearMap:
    """Apply (−Hessian)⁻¹ at a maximum, by conjugate gradients on Hessian-vector products."""
    _, hessian = jax.linearize(lambda z: gradient(z, problem), z)
    damping, step = problem.design.tolerance / 1024, scaling(z, problem)

    def solve(b: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return cg(
                lambda v: damping * v - hessian(v),
                b,
                tol=epsilon(z.dtype) ** 0.6,
                maxiter=_ROUGH_CG_STEPS if rough else _CG_STEPS,
                M=lambda v: step(*jax.linear_transpose(step, z)(v)),
            )[0]

    return solve


def _is_flat(z: Array, problem: Problem) -> Array:
    """One step of inverse iteration, from z since separation carries z far in its direction."""
    direction = inverse_curvature(z, problem)(z)
    return ~((direction * z).sum() > flatness(problem.design) * (direction**2).sum())


SOLVER = Solver(maximise, inverse_curvature, _MAX_STEPS)
