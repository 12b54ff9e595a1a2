"""What the maximisers have in common."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from osls_jax._model.design import Design
from osls_jax._model.implicit import implicit_root
from osls_jax._model.problems import Problem


class Trace(NamedTuple):
    """EM's values after each step. Entries from `fit.steps` on repeat the last value.

    Attributes:
        log_el: ℓ(θ).
        objective: ℓ(θ) less the penalty. It is this that never falls.
    """

    log_el: Float[Array, "max_steps"]
    objective: Float[Array, "max_steps"]


class Ascent(NamedTuple):
    """Where a maximiser stopped.

    Attributes:
        flat: whether some direction has next to no curvature there, as under separation.
        trace: the path of the ascent, which only EM records.
    """

    z: Float[Array, "p"]
    value: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    flat: Bool[Array, ""]
    trace: Trace | None = None


def flatness(design: Design) -> Float[Array, ""]:
    """The curvature below which a direction counts as flat.

    Along a separating direction the curvature is about the gain that is left, which a converged
    ascent has brought down to its tolerance. A ridge is curvature that counts, however small.
    """
    ridge = design.ridge[1:].min()
    limit = 100 * design.tolerance
    return jnp.where(ridge > 0, jnp.minimum(limit, 1e-4 * ridge), limit)


def at_maximum(z: Array, problem: Problem, solver: ModuleType) -> Array:
    """A maximum z that `solver` found, made a differentiable function of the problem."""
    return implicit_root(_gradient, solver.inverse_curvature, lax.stop_gradient(z), problem)


def _gradient(z: Array, problem: Problem) -> Array:
    return jax.grad(problem.value)(z)
