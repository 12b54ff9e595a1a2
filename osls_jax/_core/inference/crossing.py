"""Follow the profile likelihood of a share or contrast outwards, until its ratio meets a bound."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from osls_jax._core.inference.lines import Line, ShareLine, Tangent
from osls_jax._core.model.numerics import select, while_loop
from osls_jax._core.model.problems import Profile
from osls_jax._core.model.status import Status, first_status, succeeded
from osls_jax._core.solvers import lockstep, newton
from osls_jax._core.solvers.ascent import Maximise, Solver

T = TypeVar("T")
_LONGEST_STEP = 0.15  # in radians; short steps keep to the mode that is being followed


class _Effort(NamedTuple):
    """When to stop. Each solve, and the search, ends with a Newton step that squares its error.

    Attributes:
        gain: what a solve may leave.
        gap: how far the root of the ratio may be from the bound.
        step: how long the last step in the angle may be.
        solves: the limit on those.
        steps: the limit on the steps of each.
    """

    gain: float
    gap: float
    step: float
    solves: int
    steps: int


# In float32: near enough that one exact step finishes. What needs more is left to the data's dtype.
_ROUGH = _Effort(0.3, 0.1, 5e-3, 20, 20)
_EXACT = _Effort(1e-4, 2e-3, 1e-3, 80, 20)
_BRIEF = _EXACT._replace(solves=8, steps=8)  # for a caller that has another way to fall back on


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


class End(NamedTuple):
    """What is sought: where the root of the ratio meets `bound`, on `side` −1 or +1 of `first`."""

    line: Line
    first: Tangent
    bound: Float[Array, ""]
    side: Float[Array, ""]


def outwards(lines: Line, firsts: Tangent, bounds: Array) -> End:
    """The lower end of each line, and then the upper."""
    sides = jnp.asarray(np.repeat([-1, 1], len(bounds)), bounds.dtype)
    return End(*twice((lines, firsts, bounds)), sides)


def twice(tree: T) -> T:
    """For the lower ends, and then the upper."""
    return jax.tree.map(lambda a: jnp.concatenate([a, a]), tree)


def find_together(profile: Profile, ends: End) -> Crossing:
    """`find_crossings` below a top of 0, for so few rows that float32 would gain nothing."""

    def exactly(end: End) -> Crossing:
        state, top = _begin(profile, end), jnp.zeros_like(end.bound)
        return _follow(profile, end, state, top, lockstep.maximise, _BRIEF, together=True).end

    return jax.vmap(exactly)(ends)


def find_crossings(profile: Profile, ends: End, top: Array, solver: Solver) -> Crossing:
    """A batch of ends, with ratios measured from `top`.

    Under Newton's method they are sought in lock-step in float32, and then finished one by one. One
    that float32 did not find begins again.
    """
    states = jax.vmap(lambda end: _begin(profile, end))(ends)
    if solver is newton.SOLVER and isinstance(ends.line, ShareLine):
        narrow, its_top = lockstep.rounded((profile, top))

        def roughly(pair: tuple[End, _State]) -> _State:
            return _follow(narrow, *pair, its_top, lockstep.maximise, _ROUGH, together=True)

        found = lockstep.together(roughly, lockstep.rounded((ends, states)), narrow.design)
        states = jax.vmap(_resumed)(ends, states, lockstep.rounded(found, top.dtype))

    exact = _EXACT._replace(steps=solver.max_steps)

    def exactly(pair: tuple[End, _State]) -> Crossing:
        return _follow(profile, *pair, top, solver.maximise, exact).end

    return lax.map(exactly, (ends, states))


def _begin(profile: Profile, end: End) -> _State:
    line, first, bound, side = end
    # No share is known better than if every unlabelled row showed its class.
    spread = jnp.maximum(first.standard_error, 0.5 * lax.rsqrt(line.rows))
    status = first_status((line.movable, Status.STEP_LIMIT), (True, Status.BOUNDARY))
    zero, angle = jnp.zeros_like(bound), _advance(first.angle, side * bound * spread)
    z = jnp.zeros(first.point.coefficients.size + profile.known.size, bound.dtype)
    crossing = Crossing(angle, z, zero, status)
    return _State(crossing, first, zero + jnp.inf, first.angle, zero + jnp.nan, jnp.int32(0))


def _resumed(end: End, fresh: _State, rough: _State) -> _State:
    """The search, about to try the end that float32 found, unless that met a better maximum."""
    found = succeeded(rough.end.status) & (rough.end.lowest >= 0)
    edge = rough.end.status == Status.BOUNDARY
    angle = jnp.where(edge, _edge(end.side), rough.end.angle.clip(0, jnp.pi / 2))
    resumed = fresh._replace(
        end=fresh.end._replace(angle=angle), base=rough.base, reach=rough.reach
    )
    return select(found, resumed, fresh)


def _advance(angle: Array, step: Array) -> Array:
    return jnp.clip(angle + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), 0, jnp.pi / 2)


def _edge(side: Array) -> Array:
    return (side + 1) * (jnp.pi / 4)


def _follow(
    profile: Profile,
    end: End,
    state: _State,
    top: Array,
    maximise: Maximise,
    effort: _Effort,
    together: bool = False,
) -> _State:
    """Solve √R = bound by Newton's method, with a bracket as safeguard."""
    (line, _, bound, side), noise = end, profile.design.tolerance
    unit = jnp.minimum(bound, 1)
    tolerance = jnp.maximum(effort.gain * unit**2, noise)
    near = jnp.maximum(effort.gap * unit, 10 * noise)
    edge = _edge(side)

    def solve(state: _State) -> _State:
        angle, base = state.end.angle, state.base
        problem, moved = line.problem(profile, angle), angle - base.angle
        ahead = jnp.where(jnp.abs(moved) <= state.reach, moved, 0)
        guess = jax.tree.map(lambda x, dx: x + ahead * dx, base.point, base.direction)
        guess = guess._replace(pi=jnp.maximum(guess.pi, base.point.pi / 4))
        ascent = maximise(problem, problem.encode(guess), effort.steps, tolerance, warm=True)
        point, ratio = problem.decode(ascent.z), 2 * (top - ascent.value)

        root = jnp.sqrt(jnp.maximum(ratio, 1e-6))
        rise = -2 * side * line.slope(profile, angle, point)  # of the ratio, going outwards
        # Newton's step on the root. Past a better maximum there is no root, so it is on the ratio.
        needed = jnp.where(ratio > 0, 2 * root * (bound - root), bound**2 - ratio)
        interior = (angle > 0) & (angle < jnp.pi / 2)
        step = side * jnp.where(rise > 0, needed / rise, _LONGEST_STEP)
        inside = root <= bound
        inner, outer = select(inside, (angle, state.outer), (state.inner, angle))
        # A bracket that closes far from the root has its outer end on a lesser mode: forget it.
        outer = jnp.where(inside & (jnp.abs(outer - inner) < jnp.abs(step) / 64), jnp.nan, outer)
        proposal = _advance(angle, step)
        bracketed = jnp.isnan(outer) | (interior & ((proposal - inner) * (outer - proposal) > 0))
        met = interior & (rise > 0) & (jnp.abs(root - bound) < near) & (jnp.abs(step) < effort.step)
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
        crossing = Crossing(proposal, ascent.z, jnp.fmin(state.end.lowest, ratio), status)
        return _State(crossing, base, reach, inner, outer, state.solves + 1)

    def unfinished(state: _State) -> Array:
        return (state.end.status == Status.STEP_LIMIT) & (state.solves < effort.solves)

    return while_loop(unfinished, solve, state, together)
