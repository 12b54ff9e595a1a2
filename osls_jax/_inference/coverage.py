"""Whether the intervals hold given shares, which is less work than finding their ends."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from osls_jax._inference.anchor import Anchor, close_modes, locate
from osls_jax._inference.intervals import normal_quantile
from osls_jax._model.data import Data
from osls_jax._model.status import Status, first_status
from osls_jax._solvers import choice
from osls_jax._solvers.fit import Fit

_TOLERANCE = 0.01  # the last Newton step, which is taken unchecked, squares it


def covers(
    fit: Fit, data: Data, pi: Float[Array, "K+1"], level: ArrayLike
) -> tuple[Bool[Array, "K+1"], Int[Array, ""]]:
    """Whether each of `intervals` holds its entry of `pi`, and a status for them all."""
    solver = choice.solver(data, fit.method)
    anchor, bound = Anchor.of(fit, data, solver), normal_quantile(jnp.asarray(level, pi.dtype))
    (count, mode), profile = close_modes(fit, bound), anchor.profile
    tolerance = jnp.maximum(_TOLERANCE, profile.design.tolerance)

    def widen(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point = locate(mode(index), profile, anchor.basis)

        def ratio(held: Array) -> tuple[Array, Array]:
            problem = profile._replace(known=jnp.where(held, pi, profile.known))
            ascent = solver.maximise(problem, problem.encode(point), tolerance=tolerance, warm=True)
            return 2 * (anchor.objective - ascent.value), ascent.converged

        ratios, converged = lax.map(ratio, jnp.eye(len(pi), dtype=bool))
        # An interval spans every close mode, so one mode may reach below a share and one above.
        reached = jnp.stack([point.pi <= pi, point.pi >= pi]) | (ratios <= bound**2)[None]
        status = first_status(
            (ratios.min() < -anchor.noise, Status.NOT_MAXIMUM),
            (~converged.all(), Status.STEP_LIMIT),
        )
        return state[0] | reached, jnp.maximum(state[1], status)

    start = jnp.zeros((2, len(pi)), bool), anchor.status
    reached, status = lax.fori_loop(0, jnp.where(anchor.unusable, 0, count), widen, start)
    return reached.all(0), status
