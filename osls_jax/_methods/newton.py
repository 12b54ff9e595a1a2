"""Newton's method, for the few small concave problems that the methods solve along the way."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._core.model.numerics import solve_definite

# Where classes are well apart the objective is flat, and a full step would overshoot. So a step is
# cut to a length that shrinks by this factor each time.
_SHRINKING = 0.9


def maximise(
    derivatives: Callable[[Array], tuple[Float[Array, "p"], Float[Array, "p p"]]],
    start: Float[Array, "p"],
    steps: int,
    *,
    reach: float = 2.0,
    signs: Array | None = None,
    project: Callable[[Array], Array] = lambda theta: theta,
) -> Float[Array, "p"]:
    """The point after so many steps.

    Args:
        derivatives: at a point, the gradient and minus the Hessian.
        reach: the most that the first step may change a parameter.
        signs: 1 or −1 for a parameter that must keep that sign, and 0 for one that is free.
        project: onto any further constraint.
    """
    identity = jnp.eye(len(start), dtype=start.dtype)

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        theta, longest = state
        slope, curvature = derivatives(theta)
        if signs is not None:  # a parameter at 0 stays there while the slope points outwards
            free = (theta != 0) | (signs * slope >= 0)
            slope = jnp.where(free, slope, 0)
            curvature = jnp.where(free[:, None] & free[None], curvature, identity)
        step = solve_definite(curvature, slope)
        theta += step / jnp.maximum(jnp.abs(step).max() / longest, 1)
        theta = theta if signs is None else jnp.where(signs * theta < 0, 0, theta)
        return (project(theta), _SHRINKING * longest), None

    return lax.scan(improve, (start, jnp.asarray(reach, start.dtype)), length=steps)[0][0]
