"""Follow the profile likelihood of a share or contrast outwards, until its ratio meets a bound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from osls_jax._model.contrast import HeldContrast
from osls_jax._model.implicit import LinearMap
from osls_jax._model.numerics import dot, select
from osls_jax._model.problems import Point, Profile
from osls_jax._model.status import Status, first_status
from osls_jax._solvers.ascent import Solver

_MAX_SOLVES = 80
_LONGEST_STEP = 0.15  # in radians; short steps keep to the mode that is being followed


class Tangent(NamedTuple):
    """A point on the path of constrained maxima, the path's direction, and the angle's spread."""

    angle: Float[Array, ""]
    point: Point
    direction: Point
    standard_error: Float[Array, ""]


class Line(NamedTuple):
    """The problems in which weights · π is held at sin²(angle) of the way through its range.

    In this angle the root of the ratio is nearly straight, also near the range's ends.
    """

    profile: Profile
    weights: Float[Array, "C"]

    @property
    def free(self) -> Array:
        return jnp.isnan(self.profile.known)

    @property
    def span(self) -> tuple[Array, Array]:
        """The least weight of a free class, and how much more the greatest is."""
        weights = jnp.where(self.free, self.weights, self.weights[self.free.argmax()])
        return weights.min(), weights.max() - weights.min()

    @property
    def movable(self) -> Array:
        return self.span[1] > 0

    @property
    def scaled(self) -> Array:
        """The free classes' weights, from 0 to 1."""
        least, width = self.span
        return jnp.where(self.free, self.weights - least, 0) / jnp.where(self.movable, width, 1)

    def value(self, angle: Array) -> Array:
        held, (least, width) = jnp.where(self.free, 0, self.profile.known), self.span
        return dot(self.weights, held) + (1 - held.sum()) * (least + width * jnp.sin(angle) ** 2)

    def angle(self, pi: Array) -> Array:
        pi, scaled = jnp.where(self.free, pi, 0), self.scaled
        return jnp.arctan2(*(jnp.sqrt(dot(pi, part) + 1e-30) for part in (scaled, 1 - scaled)))

    def problem(self, angle: Array) -> Profile:
        return self.profile._replace(contrast=HeldContrast(self.scaled, jnp.sin(angle) ** 2))

    def slope(self, angle: Array, point: Point) -> Array:
        """The profile's derivative in the angle, from a constrained maximum's multiplier."""
        design = self.profile.design
        counts = dot(point.responsibilities(design), design.unlabelled)
        gaps = self.scaled * jnp.cos(angle) ** 2 - (1 - self.scaled) * jnp.sin(angle) ** 2
        gaps, pi = jnp.where(self.free, gaps, 0), jnp.where(self.free, point.pi, 0)
        return jnp.sin(2 * angle) * dot(counts, gaps) * pi.sum() / dot(pi, gaps**2)

    def tangent(self, point: Point, inverse_curvature: LinearMap) -> Tangent:
        """How the path leaves an unconstrained maximum, by its quadratic model."""
        z = self.profile.encode(point)
        angle, gradient = jax.value_and_grad(lambda z: self.angle(self.profile.decode(z).pi))(z)
        response = inverse_curvature(gradient)
        variance = jnp.maximum((gradient * response).sum(), 1e-12)
        _, direction = jax.jvp(self.profile.decode, (z,), (response / variance,))
        return Tangent(angle, point, direction, jnp.sqrt(variance))


class ShareLine(Line):
    """For weights that pick out one share, which is less work to hold."""

    def problem(self, angle: Array) -> Profile:
        chosen = (self.weights == 1) & self.movable
        return self.profile._replace(known=jnp.where(chosen, self.value(angle), self.profile.known))


class Crossing(NamedTuple):
    """One end of an interval.

    Attributes:
        z: the constrained maximum there, nearly.
        lowest: the lowest ratio met on the way. Below 0, the fit was not the maximum.
    """

    angle: Float[Array, ""]
    z: Float[Array, "p"]
    lowest: Float[Array, ""]
    status: Int[Array, ""]


class _State(NamedTuple):
    end: Crossing  # with the angle to try next
    base: Tangent  # the last solution near enough to start from
    reach: Array  # how far the base's direction can be trusted
    inner: Array  # the bracket
    outer: Array  # NaN until a ratio has passed the bound
    solves: Array


def find_crossing(
    line: Line, first: Tangent, top: Array, bound: Array, solver: Solver, side: Array
) -> Crossing:
    """Solve √R = bound by Newton's method, with a bracket as safeguard.

    Args:
        top: the objective that ratios are measured from.
        side: −1 for the lower end, +1 for the upper.
    """
    design = line.profile.design
    edge = (side + 1) * (jnp.pi / 4)
    # Each solve, and the search itself, ends with a Newton step that squares these errors.
    tolerance = jnp.maximum(1e-4, design.tolerance)
    near = jnp.maximum(2e-3, 10 * design.tolerance)

    def advance(angle: Array, step: Array) -> Array:
        return jnp.clip(angle + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), 0, jnp.pi / 2)

    def solve(state: _State) -> _State:
        angle, base = state.end.angle, state.base
        problem, moved = line.problem(angle), angle - base.angle
        ahead = jnp.where(jnp.abs(moved) <= state.reach, moved, 0)
        guess = jax.tree.map(lambda x, dx: x + ahead * dx, base.point, base.direction)
        guess = guess._replace(pi=jnp.maximum(guess.pi, base.point.pi / 4))
        ascent = solver.maximise(problem, problem.encode(guess), tolerance=tolerance, warm=True)
        point, ratio = problem.decode(ascent.z), 2 * (top - ascent.value)

        root = jnp.sqrt(jnp.maximum(ratio, 1e-6))
        rise = -2 * side * line.slope(angle, point)  # of the ratio, going outwards
        # Newton's step on the root. Past a better maximum there is no root, so it is on the ratio.
        needed = jnp.where(ratio > 0, 2 * root * (bound - root), bound**2 - ratio)
        interior = (angle > 0) & (angle < jnp.pi / 2)
        step = side * jnp.where(rise > 0, needed / rise, _LONGEST_STEP)
        inside = root <= bound
        inner, outer = select(inside, (angle, state.outer), (state.inner, angle))
        # A bracket that closes far from the root has its outer end on a lesser mode: forget it.
        outer = jnp.where(inside & (jnp.abs(outer - inner) < jnp.abs(step) / 64), jnp.nan, outer)
        proposal = advance(angle, step)
        bracketed = jnp.isnan(outer) | (interior & ((proposal - inner) * (outer - proposal) > 0))
        met = interior & (rise > 0) & (jnp.abs(root - bound) < near) & (jnp.abs(step) < 1e-3)
        at_edge = inside & (angle == edge)
        proposal = jnp.where(
            at_edge, edge, jnp.where(bracketed | met, proposal, (inner + outer) / 2)
        )

        secant = jax.tree.map(lambda new, old: (new - old) / moved, point, base.point)
        here = base._replace(angle=angle, point=point, direction=secant)
        trusted = interior & (root < 1.5 * bound) & (moved != 0)
        base, reach = select(trusted, (here, jnp.abs(moved) / 2), (base, jnp.zeros_like(moved)))
        status = first_status(
            (at_edge, Status.BOUNDARY), (~(met & ascent.converged), Status.STEP_LIMIT)
        )
        end = Crossing(proposal, ascent.z, jnp.fmin(state.end.lowest, ratio), status)
        return _State(end, base, reach, inner, outer, state.solves + 1)

    def unfinished(state: _State) -> Array:
        return (state.end.status == Status.STEP_LIMIT) & (state.solves < _MAX_SOLVES)

    # No share is known better than if every unlabelled row showed its class.
    spread = jnp.maximum(first.standard_error, 0.5 * lax.rsqrt(design.unlabelled.sum()))
    zero = jnp.zeros_like(bound)
    status = first_status((line.movable, Status.STEP_LIMIT), (True, Status.BOUNDARY))
    angle = advance(first.angle, side * bound * spread)
    end = Crossing(angle, line.profile.encode(first.point), zero, status)
    state = _State(end, first, zero + jnp.inf, first.angle, zero + jnp.nan, jnp.int32(0))
    return lax.while_loop(unfinished, solve, state).end
