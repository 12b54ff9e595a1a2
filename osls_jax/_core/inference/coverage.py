"""Whether the intervals hold given shares, which is less work than finding their ends."""

import functools

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.inference.anchor import close_modes, locate, solver_of
from osls_jax._core.inference.cutoff import Cutoff, Region, in_each_region
from osls_jax._core.inference.intervals import checked_quantile
from osls_jax._core.model.data import Data
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.solvers.ascent import Solver
from osls_jax._core.solvers.fit import Fit

_TOLERANCE = 0.01  # the last Newton step, which is taken unchecked, squares it


def covers(
    fit: Fit, data: Data, pi: Float[Array, "K+1"], level: ArrayLike, cutoff: Cutoff
) -> tuple[Bool[Array, "K+1"], Int[Array, ""]]:
    """Whether each of `intervals` holds its entry of `pi`, and a status for them all."""
    solver, z = solver_of(fit, data), checked_quantile(level, data, cutoff)
    within = functools.partial(_reached, pi=pi, solver=solver)
    (reached, status), _ = in_each_region(within, fit, data, z, cutoff, jnp.ones_like(z))
    return reached.any(0).all(0), jnp.where(jnp.isnan(z), Status.INVALID_INPUT, status.max())


def _reached(region: Region, pi: Array, solver: Solver) -> tuple[Bool[Array, "2 K+1"], Array]:
    """Whether the region reaches down to each share, and up to it."""
    fit, anchor, bound, wanted = region
    (count, mode), profile = close_modes(fit, bound), anchor.profile
    tolerance = jnp.maximum(_TOLERANCE, profile.design.tolerance)

    def widen(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point = locate(mode(index), profile, anchor.basis)

        def ratio(held: Array) -> tuple[Array, Array]:
            problem = profile._replace(known=jnp.where(held, pi, profile.known))
            ascent = solver.maximise(problem, problem.encode(point), tolerance=tolerance, warm=True)
            return 2 * (anchor.objective - ascent.value), ascent.converged

        free = jnp.isnan(profile.known)
        ratios, converged = lax.map(ratio, jnp.diag(free))
        # An interval spans every close mode, so one mode may reach below a share and one above.
        reached = jnp.stack([point.pi <= pi, point.pi >= pi]) | (free & (ratios <= bound**2))[None]
        status = first_status(
            (ratios.min() < -anchor.noise, Status.NOT_MAXIMUM),
            (~converged.all(), Status.STEP_LIMIT),
        )
        return state[0] | reached, jnp.maximum(state[1], status)

    start = jnp.zeros((2, len(pi)), bool), anchor.status
    return lax.fori_loop(0, jnp.where(wanted, count, 0), widen, start)
