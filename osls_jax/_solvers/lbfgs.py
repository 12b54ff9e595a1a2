"""Matrix-free ascent for wide problems: optax's L-BFGS, and conjugate gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from osls_jax._model.implicit import LinearMap
from osls_jax._model.numerics import epsilon
from osls_jax._model.problems import Problem, is_share
from osls_jax._solvers.ascent import Ascent, flatness

MAX_STEPS = 5000
_MEMORY = 20
_PATIENCE = 5  # steps in a row that must gain nothing
# The shares' angles keep a curvature near N, while that of the coefficients falls as the classes
# separate. Evening them out saves most of the steps.
_SHARE_SCALE = 0.05
_CG_STEPS, _ROUGH_CG_STEPS = 2000, 40


class _State(NamedTuple):
    z: Array  # in units of `_scale`
    optimiser: optax.OptState
    lowest: Array
    idle: Array
    steps: Array


def maximise(
    problem: Problem,
    start: Array,
    max_steps: ArrayLike = MAX_STEPS,
    tolerance: Array | None = None,
    *,
    warm: bool = False,
    leader: Ascent | None = None,
) -> Ascent:
    """Climb until several steps in a row gain far less than `tolerance`.

    The arguments are those of `newton.maximise`; `warm` and `leader` are of no use here.
    """
    design = problem.design
    tolerance = design.tolerance if tolerance is None else tolerance
    optimiser = optax.lbfgs(memory_size=_MEMORY)

    scale = _scale(start, problem)

    def loss(scaled: Array) -> Array:
        return -problem.value(scale * scaled)

    def iterate(state: _State) -> _State:
        value, gradient = optax.value_and_grad_from_state(loss)(state.z, state=state.optimiser)
        update, inner = optimiser.update(
            gradient, state.optimiser, state.z, value=value, grad=gradient, value_fn=loss
        )
        reached = optax.tree.get(inner, "value")
        idle = jnp.where(reached < state.lowest - tolerance / 1000, 0, state.idle + 1)
        z = jnp.where(jnp.isfinite(reached), state.z + update, state.z)
        return _State(z, inner, jnp.fmin(state.lowest, reached), idle, state.steps + 1)

    def unfinished(state: _State) -> Array:
        return (state.idle < _PATIENCE) & (state.steps < max_steps)

    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, start.dtype)
    with jax.default_matmul_precision("highest"):
        first = _State(start / scale, optimiser.init(start), infinity, zero, zero)
        last = lax.while_loop(unfinished, iterate, first)
    z, value, gradient = (
        scale * last.z,
        *(optax.tree.get(last.optimiser, f) for f in ("value", "grad")),
    )
    # A stalled line search is not convergence. No curvature is far above N, so at least this
    # much is left to gain.
    stationary = (gradient**2).sum() / design.size < 10 * tolerance
    flat = lax.cond(design.ridge[1:].min() > 0, lambda *_: False, _is_flat, z, problem)
    return Ascent(z, -value, last.steps, (last.idle >= _PATIENCE) & stationary, flat)


def inverse_curvature(z: Array, problem: Problem, *, rough: bool = False) -> LinearMap:
    """Apply (−Hessian)⁻¹ at a maximum, by conjugate gradients on Hessian-vector products.

    Args:
        rough: stop early, since the result is only a first guess.
    """
    _, hessian = jax.linearize(jax.grad(problem.value), z)
    damping, scale = problem.design.tolerance / 1024, _scale(z, problem)

    def solve(b: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return cg(
                lambda v: damping * v - hessian(v),
                b,
                tol=epsilon(z.dtype) ** 0.6,
                maxiter=_ROUGH_CG_STEPS if rough else _CG_STEPS,
                M=lambda v: scale**2 * v,
            )[0]

    return solve


def _scale(z: Array, problem: Problem) -> np.ndarray:
    return np.where(is_share(z, problem.design), _SHARE_SCALE, 1).astype(z.dtype)


def _is_flat(z: Array, problem: Problem) -> Array:
    """One step of inverse iteration, from z since separation carries z far in its direction."""
    direction = inverse_curvature(z, problem)(z)
    return ~((direction * z).sum() > flatness(problem.design) * (direction**2).sum())
