"""The root of an estimating equation under given masses, where g may jump."""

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
_ILL_CONDITIONED, _MAX_WAITS = 5, 8  # times a secant, to change the equation by a standard error
_NEAR = 1  # standard error: a residual at which an equation that jumps may come to rest


class Root(NamedTuple):
    """A solution.

    Attributes:
        bracket: for each entry, the two sides of a jump, or its value twice.
        basis: moves of θ that each change the equation by a few standard errors.
        inverse: of the equation's Jacobian, from secants along those.
    """

    bracket: Float[Array, "2 d"]
    basis: Float[Array, "d d"]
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

    def solve(self, theta: Array, basis: Array) -> Root:
        """Entry by entry if each has an equation to itself, and otherwise by Newton's method."""
        basis, changes = self._secants(theta, basis)
        if len(theta) == 1:
            return self._separately(theta, basis, changes)
        is_diagonal = ~(
            jnp.stack([basis, changes]) * (1 - jnp.eye(len(theta), dtype=theta.dtype))[None]
        ).any()
        return lax.cond(is_diagonal, self._separately, self._together, theta, basis, changes)

    def _separately(self, theta: Array, basis: Array, changes: Array) -> Root:
        def entry(theta: Array, j: Array) -> tuple[Array, Any]:
            weights = jnp.where(jnp.arange(len(theta)) == j, 1 / changes[j, j], 0)
            ends, found = self._along(theta, basis[j], weights)
            ends = theta[j] + ends * basis[j, j]
            return theta.at[j].set(ends[1]), (ends, found)

        _, (ends, found) = lax.scan(entry, theta, jnp.arange(len(theta)))
        return Root(ends.T, basis, jnp.diag(jnp.diag(basis) / jnp.diag(changes)), found.all())

    def _together(self, theta: Array, basis: Array, changes: Array) -> Root:
        """Each round's secants go along the axes of θ's covariance, as the last round saw it."""

        def newton(state: Any) -> Any:
            theta, basis, changes, _, _, rounds = state
            turn, spread = factors.inverse(changes), self._spread(theta)
            inverse = dot(basis, turn)
            whitening = factors.forward(spread, jnp.eye(len(theta), dtype=theta.dtype))

            def residual(theta: Array) -> Array:
                return jnp.linalg.norm(dot(whitening, self.mean(theta)))

            mean, before = self.mean(theta), residual(theta)
            unit = -dot(inverse, mean) / before

            def searched() -> Array:
                ends, found = self._along(
                    theta, unit, -dot(dot(whitening, mean), whitening) / before
                )
                return jnp.where(found, ends[1], before)

            falls = residual(theta + before * unit) < before / 2
            moved = theta + lax.cond(falls, lambda: before, searched) * unit
            rests = ~(residual(moved) < before) & ~(before > _NEAR)
            # Secants that nearly repeat each other would send the step astray, so it waits.
            waits = (jnp.abs(dot(turn, spread)).max() > _ILL_CONDITIONED) & (rounds < _MAX_WAITS)
            theta, rests = jnp.where(rests | waits, theta, moved), rests & ~waits
            left = residual(theta)
            goes_on = ~rests & (left > epsilon(left.dtype) ** 0.5) & (rounds < _MAX_ROUNDS)
            return (
                theta,
                *self._secants(theta, _SPAN * dot(inverse, spread)),
                left,
                goes_on,
                rounds + 1,
            )

        first = theta, basis, changes, theta[0], True, jnp.int32(0)
        theta, basis, changes, left, *_ = lax.while_loop(lambda state: state[4], newton, first)
        inverse = dot(basis, factors.inverse(changes))
        return Root(jnp.stack([theta, theta]), basis, inverse, left <= _NEAR)

    def _spread(self, theta: Array) -> Float[Array, "d d"]:
        """The Cholesky factor of the mean's covariance, were the masses fixed and θ the root."""
        terms = self.terms(theta)
        squares = self.masses**2 / jnp.where(self.weights > 0, self.weights, 1)
        matrix = dot(terms * squares[None], terms.T)
        floor = 100 * epsilon(theta.dtype) * jnp.diag(matrix) + jnp.finfo(theta.dtype).tiny
        return factors.cholesky(matrix + jnp.diag(floor))

    def _secants(self, theta: Array, basis: Array) -> tuple[Array, Array]:
        """The columns, scaled to change the mean by about `_SPAN`, and those changes."""
        whitening = factors.forward(self._spread(theta), jnp.eye(len(theta), dtype=theta.dtype))

        def column(move: Array) -> tuple[Array, Array]:
            def rescaled(state: Any) -> Any:
                move, _, factor, grew, steps = state
                move *= factor
                change = (self.mean(theta + move) - self.mean(theta - move)) / 2
                span = jnp.linalg.norm(dot(whitening, change)) / _SPAN
                # Once it has grown it shrinks no more, since at a jump no length is right.
                is_seen = (jnp.abs(move) > 100 * epsilon(move.dtype) * jnp.abs(theta)).any()
                shrinks = ~(span < 2) & ~grew & is_seen & (steps < _MAX_RESCALINGS // 5)
                factor = jnp.where(span < 0.5, 2, jnp.where(shrinks, 0.25, 1)).astype(move.dtype)
                return move, change, factor, grew | (span < 0.5), steps + 1

            def unfinished(state: Any) -> Array:
                return (state[4] == 0) | (state[2] != 1) & (state[4] < _MAX_RESCALINGS)

            first = move, move, jnp.ones((), move.dtype), jnp.bool_(False), jnp.int32(0)
            return lax.while_loop(unfinished, rescaled, first)[:2]

        moves, changes = lax.map(column, basis.T)
        return moves.T, changes.T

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
