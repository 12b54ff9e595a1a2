"""The root of an estimating equation under given masses. It takes no derivative, so g may jump."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from osls_jax._core.model import factors
from osls_jax._core.model.numerics import dot, epsilon, select
from osls_jax._runtime.closures import Closure

_SPAN = 2  # standard errors by which a secant must move the equation, to see past single rows
_MAX_ROUNDS, _MAX_RESCALINGS, _MAX_STEPS = 50, 100, 200
_SETTLED = 0.01  # of a width: from a Newton step as short, each entry can be sought by itself


class Root(NamedTuple):
    """A solution.

    Attributes:
        bracket: for each entry, the two sides of a jump, or its value twice.
        widths: for each entry, about its standard error were the others known.
        inverse: of the equation's Jacobian, from secants of those widths.
    """

    bracket: Float[Array, "2 d"]
    widths: Float[Array, "d"]
    inverse: Float[Array, "d d"]
    found: Bool[Array, ""]

    @property
    def theta(self) -> Float[Array, "d"]:
        return self.bracket[1]


class Equation(NamedTuple):
    """Σ_i masses_i g(θ, row_i) = 0, for a flat θ.

    Attributes:
        weights: the rows' own, which count them.
    """

    g: Closure
    rows: Float[Array, "N r"]
    weights: Float[Array, "N"]
    masses: Float[Array, "N"]

    def terms(self, theta: Array) -> Float[Array, "d N"]:
        found = jax.vmap(self.g, (None, 0), 1)(theta, self.rows)
        return jnp.where(self.weights[None] > 0, found, 0)

    def mean(self, theta: Array) -> Float[Array, "d"]:
        return (self.terms(theta) * self.masses[None]).sum(1)

    def solve(self, theta: Array, widths: Array) -> Root:
        """By Newton's method with a line search, and then exactly in each entry."""
        size, identity = len(theta), jnp.eye(len(theta), dtype=theta.dtype)

        def newton(state: Any) -> Any:
            theta, widths, _, _, rounds = state
            widths, jacobian = self._secants(theta, widths)
            inverse = factors.inverse(jacobian) if size > 1 else 1 / jacobian
            step = -dot(inverse, self.mean(theta)) / widths
            length = jnp.linalg.norm(step)
            unit = jnp.where(length > 0, step / length, identity[0])
            if size > 1:
                distance = self._along(theta, unit * widths, dot(unit / widths, inverse))[0][1]
                theta, length = theta + distance * unit * widths, jnp.abs(distance)
            return theta, widths, inverse, length * (size > 1), rounds + 1

        def unfinished(state: Any) -> Array:
            return (state[3] > _SETTLED) & (state[4] < _MAX_ROUNDS)

        first = theta, widths, identity, jnp.full((), jnp.inf, theta.dtype), jnp.int32(0)
        theta, widths, inverse, left, _ = lax.while_loop(unfinished, newton, first)

        def alone(theta: Array, j: Array) -> tuple[Array, Any]:
            ends, found = self._along(theta, identity[j] * widths[j], inverse[j] / widths[j])
            ends = theta[j] + ends * widths[j]
            return theta.at[j].set(ends[1]), (ends, found)

        _, (ends, found) = lax.scan(alone, theta, jnp.arange(size))
        # Steps that wander within a standard error are those of an equation that jumps.
        return Root(ends.T, widths, inverse, found.all() & (left < 1) & jnp.isfinite(ends).all())

    def _secants(self, theta: Array, widths: Array) -> tuple[Array, Array]:
        """The widths that move the equation by about `_SPAN`, and its Jacobian over those."""
        squares = self.masses**2 / jnp.where(self.weights > 0, self.weights, 1)
        errors = jnp.sqrt(dot(self.terms(theta) ** 2, squares)) + jnp.finfo(theta.dtype).tiny

        def column(j: Array) -> tuple[Array, Array]:
            unit, least = jnp.arange(len(theta)) == j, 100 * epsilon(theta.dtype) * abs(theta[j])

            def rescaled(state: Any) -> Any:
                width, _, factor, grew, steps = state
                width = jnp.maximum(width * factor, least)
                move = jnp.where(unit, width, 0)
                change = (self.mean(theta + move) - self.mean(theta - move)) / 2
                span = jnp.abs(change / errors).max() / _SPAN
                # Once it has grown it shrinks no more, since at a jump no width is right.
                shrinks = ~(span < 4) & ~grew & (width > least) & (steps < _MAX_RESCALINGS // 5)
                factor = jnp.where(span < 1, 2, jnp.where(shrinks, 0.25, 1)).astype(width.dtype)
                return width, change / width, factor, grew | (span < 1), steps + 1

            def unfinished(state: Any) -> Array:
                return (state[4] == 0) | (state[2] != 1) & (state[4] < _MAX_RESCALINGS)

            first = widths[j], theta, jnp.ones_like(least), jnp.bool_(False), jnp.int32(0)
            return lax.while_loop(unfinished, rescaled, first)[:2]

        widths, columns = lax.map(column, jnp.arange(len(theta)))
        return widths, columns.T

    def _along(self, theta: Array, direction: Array, weights: Array) -> tuple[Array, Array]:
        """The bracket of the s at which weights · mean(θ + s direction), of slope near 1, is 0."""
        eps = epsilon(theta.dtype)

        def is_closed(s: Array, ends: Array) -> Array:
            rounding = 2 * eps * (jnp.abs(theta + s * direction) / jnp.abs(direction))
            return ends[1] - ends[0] <= jnp.fmax(eps**0.5, jnp.nanmin(rounding))

        def step(state: Any) -> Any:
            s, ends, before, was, steps = state
            value = dot(weights, self.mean(theta + s * direction))
            ends = jnp.where(jnp.abs(value) < eps**0.5, s, ends.at[(value > 0).astype(int)].set(s))
            secant = s - value * jnp.where(steps > 0, (s - before) / (value - was), 1)
            trusted = (jnp.abs(value) < jnp.abs(was) / 2) & (ends[0] < secant) & (secant < ends[1])
            safe = jnp.where(jnp.isfinite(ends).all(), ends.mean(), s + 2 * (s - before))
            # Where g is not defined, it goes back half of the way.
            back = (s + before) / 2, state[1], before, was
            ahead = jnp.where(trusted, secant, safe), ends, s, value
            return *select(jnp.isfinite(value), ahead, back), steps + 1

        def unfinished(state: Any) -> Array:
            return ~is_closed(state[2], state[1]) & (state[4] < _MAX_STEPS)

        zero, ends = jnp.zeros((), theta.dtype), jnp.array([-jnp.inf, jnp.inf], theta.dtype)
        first = zero, ends, zero, ends[1], jnp.int32(0)
        _, ends, last, _, _ = lax.while_loop(unfinished, step, first)
        return ends, is_closed(last, ends)
