"""What the solvers have in common."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model.design import Design
from osls_jax._core.model.implicit import LinearMap, implicit_root
from osls_jax._core.model.problems import Problem, split
from osls_jax._stored.schema import pytree


@pytree
class Trace(NamedTuple):
    """EM's values after each step. Entries from `fit.steps` on repeat the last value.

    Attributes:
        log_el: ℓ(θ).
        objective: ℓ(θ) less the penalty. It is this that never falls.
    """

    log_el: Float[Array, "max_steps"]
    objective: Float[Array, "max_steps"]


class Ascent(NamedTuple):
    """Where a solver stopped.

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


class Maximise(Protocol):
    """Climb from `start`, until less than `tolerance` is left to gain.

    Args:
        warm: whether the start is so near the maximum that the first step needs no caution.
    """

    def __call__(
        self,
        problem: Problem,
        start: Array,
        max_steps: ArrayLike = ...,
        tolerance: Array | None = None,
        *,
        warm: ArrayLike = False,
    ) -> Ascent: ...


class InverseCurvature(Protocol):
    """The map that applies (−Hessian)⁻¹ at a maximum.

    Args:
        rough: whether the result is only a first guess, and so need not be exact.
    """

    def __call__(self, z: Array, problem: Problem, *, rough: bool = False) -> LinearMap: ...


@dataclasses.dataclass(frozen=True)
class Solver:
    """All that fits and inference ask of a way to maximise a `Problem`.

    Attributes:
        max_steps: the default limit on the steps from one start.
    """

    maximise: Maximise
    inverse_curvature: InverseCurvature
    max_steps: int


def flatness(design: Design) -> Float[Array, ""]:
    """The curvature below which a direction counts as flat.

    Along a separating direction the curvature is about the gain that is left, which a converged
    ascent has brought down to its tolerance. A ridge is curvature that counts, however small.
    """
    ridge = design.ridge[1:].min()
    limit = 100 * design.tolerance
    return jnp.where(ridge > 0, jnp.minimum(limit, 1e-4 * ridge), limit)


def same_mode(design: Design) -> Float[Array, ""]:
    """The gap below which two objectives are those of one maximum."""
    return jnp.maximum(1e-3, 10 * design.tolerance)


def at_maximum(z: Array, problem: Problem, solver: Solver) -> Array:
    """A maximum z that `solver` found, made a differentiable function of the problem."""
    return implicit_root(gradient, solver.inverse_curvature, lax.stop_gradient(z), problem)


def gradient(z: Array, problem: Problem) -> Array:
    """What is 0 at a maximum."""
    return jax.grad(on_support(z, problem).value)(z)


def on_support(z: Array, problem: Problem) -> Problem:
    """The problem without the features that a lasso has dropped at z. It is smooth there."""
    if (design := problem.design).lasso is None:
        return problem
    kept = split(z, design)[0].any(0).at[0].set(True)
    return problem._replace(
        design=design._replace(features=jnp.where(kept[:, None], design.features, 0))
    )
