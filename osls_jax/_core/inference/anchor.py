"""A fit, put back into the solvers' coordinates so that inference can start from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from osls_jax._core.model.data import Data
from osls_jax._core.model.design import Basis, make_design
from osls_jax._core.model.numerics import select, take, with_value
from osls_jax._core.model.params import Params, novel_classes
from osls_jax._core.model.problems import Point, Profile
from osls_jax._core.model.status import Status, first_status, succeeded
from osls_jax._core.solvers.ascent import Solver, at_maximum
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.fit import Fit, held_shares


class Anchor(NamedTuple):
    """The maximum that ratios and covariances are measured from.

    Its derivatives come from the data alone, so they are right whether the fit was made inside
    the differentiated function or outside it.

    Attributes:
        status: the fit's fault, if it has one or does not belong to the data.
    """

    profile: Profile
    basis: Basis
    point: Point
    objective: Float[Array, ""]
    status: Int[Array, ""]

    @classmethod
    def of(cls, fit: Fit, data: Data, solver: Solver) -> "Anchor":
        design, basis = make_design(data, fit.ridge, novel=novel_classes(fit.params.gamma, data))
        profile = Profile(design, held_shares(fit.known_pi, design))
        z = lax.stop_gradient(profile.encode(locate(fit.params, profile, basis)))
        point = profile.decode(at_maximum(z, profile, solver))
        objective = point.objective(design)
        foreign = ~(jnp.abs(objective - fit.objective) < 0.01 + 1000 * design.tolerance)
        status = first_status((~succeeded(fit.status), fit.status), (foreign, Status.INVALID_INPUT))
        return cls(profile, basis, point, with_value(fit.objective, objective), status)

    @property
    def unusable(self) -> Array:
        """Whether there is no fit to speak of."""
        return (self.status == Status.INVALID_INPUT) | (self.status == Status.NON_FINITE)

    @property
    def fault(self) -> Int[Array, ""]:
        """The status if it is unusable, and otherwise `CONVERGED`."""
        return first_status((self.unusable, self.status))

    @property
    def noise(self) -> Float[Array, ""]:
        """How far below 0 the solvers' tolerances alone can put a likelihood ratio."""
        return 1e-5 + 100 * self.profile.design.tolerance


def solver_of(fit: Fit, data: Data, method: str | None = None) -> Solver:
    """The solver for inference from a fit: by default the one that made it."""
    return Size.of(data, novel_classes(fit.params.gamma, data)).solver(method or fit.method)


def close_modes(fit: Fit, bound: Array) -> tuple[Int[Array, ""], Callable[[Array], Params]]:
    """How many distinct maxima have a ratio below bound², and each by number, the best first."""
    deficit = fit._modes.deficit
    rival = fit._modes.distinct & (deficit > 0) & (2 * deficit < bound**2)

    def mode(index: Array) -> Params:
        which = jnp.argmax(jnp.cumsum(rival) == index)
        return select(index == 0, fit.params, take(fit._modes.params, which))

    return 1 + rival.sum(), mode


def locate(params: Params, profile: Profile, basis: Basis) -> Point:
    """A maximum's parameters as a `Point`."""
    return Point.of_fit(basis.from_user(params), profile.design)
