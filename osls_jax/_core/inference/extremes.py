"""The population that takes a mean furthest, among those whose likelihood ratio is within a bound.

A population is a vector x: each row's tilt, and then the solvers' z. A tilt along the classes'
chances r only repeats a change of the intercepts. Without those, the curvature at the fit is the
rows' weights beside the fit's own Hessian, and that is where each search starts from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from osls_jax._core.inference.anchor import Anchor
from osls_jax._core.model import likelihood
from osls_jax._core.model.implicit import LinearMap
from osls_jax._core.model.numerics import dot, epsilon, select, solve_definite
from osls_jax._core.model.problems import Profile
from osls_jax._core.solvers.ascent import Solver

_MAX_STEPS = 300
_SHORT = 3e-3  # in standard errors: a step that is taken, and is then the last
_MEMORY = 8  # updates of the curvature, after which it starts again from the fit's
_LEAST_CURVATURE = 0.2  # of the model's, that an update may take a step to have met (Powell, 1978)


class _Point(NamedTuple):
    """A population, as the search sees it.

    Attributes:
        values: ℓ less the least that it may be, and the mean.
        slopes: their gradients.
        responses: the inverse curvature times those.
    """

    x: Float[Array, "N+p"]
    values: Float[Array, "2"]
    slopes: Float[Array, "2 N+p"]
    responses: Float[Array, "2 N+p"]

    def step(self) -> tuple[Float[Array, "2"], Array, Array]:
        """To the edge of the quadratic model: the Lagrangian's weights, the step and its length."""
        products = dot(self.slopes, self.responses.T)
        room = jnp.maximum(2 * self.values[0] + products[0, 0], 0)
        weights = jnp.stack([jnp.ones_like(room), jnp.sqrt(room / products[1, 1])])
        length = jnp.sqrt(jnp.maximum(dot(weights, dot(products, weights)), 0))
        return weights, dot(weights, self.responses), length


class _State(NamedTuple):
    """The inverse curvature has gained a sᵀ + s aᵀ for each pair of rows of `a` and `s`."""

    point: _Point
    fraction: Array
    a: Float[Array, "updates N+p"]
    s: Float[Array, "updates N+p"]
    updates: Array
    steps: Array


class Neighbourhood(NamedTuple):
    """The populations around a fit.

    Attributes:
        which: the class whose masses are wanted, or None for the unlabelled population's.
        inverse: applies the inverse of that curvature.
    """

    profile: Profile
    which: int | None
    centre: Float[Array, "N+p"]
    top: Float[Array, ""]
    inverse: LinearMap

    @classmethod
    def of(cls, anchor: Anchor, solver: Solver, which: int | None) -> "Neighbourhood":
        profile, design = anchor.profile, anchor.profile.design
        z, weights = profile.encode(anchor.point), design.weights
        r = likelihood.RowTerms.of(anchor.point.coefficients, design).r
        r = r / r.max(1, keepdims=True)
        gram = dot(r * weights[None], r.T)
        gram += jnp.diag(jnp.diag(gram)) * epsilon(z.dtype) ** 0.75  # two classes may be alike
        dual, of_z = solve_definite(gram, r), solver.inverse_curvature(z, profile)

        def inverse(slope: Array) -> Array:
            own, rest = jnp.split(slope, [len(weights)])
            tilt = own / jnp.where(weights > 0, weights, 1) - dot(dot(r, own), dual)
            return jnp.concatenate([jnp.where(weights > 0, tilt, 0), of_z(rest)])

        return cls(profile, which, jnp.pad(z, (len(weights), 0)), anchor.objective, inverse)

    def evaluate(self, x: Array) -> tuple[Float[Array, ""], Float[Array, "N"]]:
        """The penalised ℓ, and the masses."""
        profile, design = self.profile, self.profile.design
        tilt, z = jnp.split(x, [len(design.weights)])
        point = profile.decode(z)
        value, masses = likelihood.tilted_log_el(*point, design, tilt)
        value -= likelihood.penalty(point.coefficients, design) + profile.slack(profile.parts(z)[1])
        if self.which is not None:
            return value, masses[self.which]
        return value, dot(design.samples.counts(point.pi) / design.samples.sizes.sum(), masses)

    def furthest(
        self, column: Float[Array, "N"], start: Array, bound: Array
    ) -> tuple[Array, Float[Array, "N"], Bool[Array, ""]]:
        """The population with the column's greatest mean, its masses, and whether it was reached.

        This is sequential quadratic programming, with BFGS updates and a line search on the
        augmented Lagrangian.
        """
        target, used = self.top - bound**2 / 2, self.profile.design.weights > 0
        noise = self.profile.design.tolerance
        short = jnp.maximum(_SHORT, 20 * noise)
        varies = jnp.where(used, column, -jnp.inf).max() > jnp.where(used, column, jnp.inf).min()

        def values(x: Array) -> Array:
            value, masses = self.evaluate(x)
            return jnp.stack([value - target, dot(masses, column)])

        def advance(state: _State) -> _State:
            old, is_first = state.point, state.steps == 0
            weights, step, length = old.step()
            s = jnp.where(is_first, 0, state.fraction * step)
            found, backwards = jax.vjp(values, old.x + s)
            (slopes,) = jax.vmap(backwards)(jnp.eye(2, dtype=s.dtype))
            plain = jax.vmap(self.inverse)(slopes)
            responses = plain + _updated(slopes, state.a, state.s)

            # The Lagrangian's change of slope, were it as the model says, and as it is.
            model, y = state.fraction * dot(weights, old.slopes), dot(weights, old.slopes - slopes)
            expected, met = (state.fraction * length) ** 2, dot(s, y)
            part = jnp.where(
                met < _LEAST_CURVATURE * expected,
                (1 - _LEAST_CURVATURE) * expected / (expected - met),
                1,
            )
            y = part * y + (1 - part) * model
            answer = part * dot(weights, old.responses - responses) + (1 - part) * s
            a = ((1 + dot(y, answer) / dot(s, y)) / 2 * s - answer) / dot(s, y)

            gain = dot(weights, found - old.values) + noise
            accept = is_first | (gain > (found[0] ** 2 - old.values[0] ** 2) / bound**2)
            afresh = is_first | accept & (state.updates == _MEMORY)
            responses = jnp.where(afresh, plain, responses + _updated(slopes, a[None], s[None]))
            a_rows, s_rows = (
                jnp.where(afresh, 0, rows.at[state.updates].set(jnp.where(accept, new, 0)))
                for rows, new in ((state.a, a), (state.s, s))
            )
            return _State(
                select(accept, _Point(old.x + s, found, slopes, responses), old),
                jnp.where(accept, 1, state.fraction / 2),
                a_rows,
                s_rows,
                jnp.where(afresh, 0, state.updates + accept.astype(jnp.int32)),
                state.steps + 1,
            )

        def unfinished(state: _State) -> Array:
            going = (state.point.step()[2] > short) & (state.steps < _MAX_STEPS)
            return varies & (going | (state.steps == 0))

        # The first pass takes an empty step, so that the likelihood is compiled only once.
        pair, memory = (jnp.zeros((rows, len(start)), start.dtype) for rows in (2, _MEMORY))
        point, none = _Point(start, pair[:, 0], pair, pair), jnp.int32(0)
        first = _State(point, jnp.ones_like(bound), memory, memory, none, none)
        point = lax.while_loop(unfinished, advance, first).point
        _, step, length = point.step()
        x = point.x + jnp.where(length <= short, step, 0)
        return x, self.evaluate(x)[1], ~varies | (length <= short)


def _updated(slopes: Float[Array, "2 N+p"], a: Array, s: Array) -> Float[Array, "2 N+p"]:
    return dot(dot(slopes, a.T), s) + dot(dot(slopes, s.T), a)
