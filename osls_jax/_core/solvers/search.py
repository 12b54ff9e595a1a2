"""Climb from every start, and keep the best."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model.numerics import select, take
from osls_jax._core.model.params import Params
from osls_jax._core.model.problems import Point, Problem
from osls_jax._core.solvers import lbfgs, lockstep, newton, proximal
from osls_jax._core.solvers.ascent import Ascent, Solver, Trace, same_mode
from osls_jax._core.solvers.starts import Starts
from osls_jax._stored.schema import pytree

_HEAT = 40  # steps from each start in a race


@pytree
class Modes(NamedTuple):
    """Where each start ended.

    Attributes:
        params: θ, stacked over the starts.
        deficit: how far the penalised objective fell short of the best. It is 0 for a start that
            reached the best, and inf for one that failed or was not run.
        run: how many starts were run; they come first.
    """

    params: Params
    deficit: Float[Array, "starts"]
    run: Int[Array, ""]

    @property
    def distinct(self) -> Bool[Array, "starts"]:
        """The first start that ended at each maximum."""
        gaps = jnp.abs(self.deficit[:, None] - self.deficit[None])
        return ~jnp.tril(gaps < 1e-3, -1).any(1) & (self.deficit < jnp.inf)


Found = tuple[Ascent, Point, Modes]  # the best ascent, where it ended, and where they all did


def race(problem: Problem, starts: Starts) -> Starts:
    """The leader after a few cheap steps from each start, for when finishing all costs too much."""
    solver = lbfgs.SOLVER if problem.design.lasso is None else proximal.SOLVER
    winner = search(problem, starts, solver, _HEAT)[1].to_params(problem.design)
    return Starts(lambda _: winner, 1, 1)


def search(
    problem: Problem, starts: Starts, solver: Solver, max_steps: int, tolerance: Array | None = None
) -> Found:
    """Under Newton's method the starts climb in lock-step, and each distinct end is finished.

    A start that float32 did not take to a clear maximum begins again in the problem's dtype.
    """
    design = problem.design
    if solver is not newton.SOLVER or starts.total == 1:

        def climb(start: Params) -> Ascent:
            z = problem.encode(Point.near(start, design))
            return solver.maximise(problem, z, max_steps, tolerance)

        return each_start(problem, starts, climb)

    ends = lockstep.climb(problem, starts, max_steps)
    indices = jnp.arange(starts.total, dtype=jnp.int32)
    distinct = (ends.twin == indices) & (indices < ends.run)

    def finish(index: Array) -> Ascent:
        z, warm, steps = take(ends[:3], index)
        found = solver.maximise(problem, z, max_steps - steps, tolerance, warm=warm)
        return found._replace(steps=steps + found.steps)

    best, point, modes = each_marked(problem, finish, distinct, starts.required)
    params, deficit = take(modes[:2], ends.twin)
    run = jnp.minimum(modes.run, ends.run)
    return best, point, Modes(params, jnp.where(indices < run, deficit, jnp.inf), run)


def each_marked(
    problem: Problem,
    climb: Callable[[Array], Ascent],
    marked: Bool[Array, "starts"],
    required: int,
    trace_length: int = 0,
) -> Found:
    """The best of `climb(index)` over the marked indices.

    Args:
        required: the indices from here on are run only if those before disagree.
        trace_length: the length of the trace that `climb` records, if it records one.
    """
    design, total = problem.design, len(marked)
    same, dtype, indices = same_mode(design), design.size.dtype, np.arange(total, dtype=np.int32)
    shapes = (len(design.labelled) - 1, len(design.features)), design.shape
    first = marked.argmax().astype(jnp.int32)

    def disagree(lesser: Array) -> Array:
        return jnp.any((lesser & marked)[:required])

    def following(index: Array, lesser: Array) -> Array:
        wanted = marked & (indices > index) & ((indices < required) | disagree(lesser))
        return jnp.where(wanted, indices, total).min()

    State = tuple[Array, Ascent, Point, Params, Array]

    def next_start(state: State) -> State:
        index, leader, best, ends, values = state
        ascent = climb(index)
        point = problem.decode(ascent.z)
        value = jnp.where(jnp.isnan(ascent.value), -jnp.inf, ascent.value)
        ends, values = jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0),
            (ends, values),
            (point.to_params(design), value),
        )
        # Within one mode, an ascent that converged beats one that did not.
        margin = jnp.where(ascent.converged & ~leader.converged, -same, same / 100)
        wins = (index == first) | (value > leader.value + margin)
        leader, best = select(wins, (ascent._replace(value=value), point), (leader, best))
        return following(index, values < leader.value - same), leader, best, ends, values

    z = jnp.zeros(shapes[0][0] * shapes[0][1] + len(problem.share_weights), dtype)
    trace = Trace(*jnp.zeros((2, trace_length), dtype)) if trace_length else None
    zero, no = jnp.int32(0), jnp.bool_(False)
    state: State = (
        first,
        Ascent(z, jnp.full((), -jnp.inf, dtype), zero, no, no, trace),
        Point(*(jnp.zeros(shape, dtype) for shape in shapes)),
        Params(*(jnp.zeros((total, *shape), dtype) for shape in shapes)),
        jnp.full(total, -jnp.inf, dtype),
    )
    state = (
        next_start(state)
        if total == 1
        else lax.while_loop(lambda s: s[0] < total, next_start, state)
    )
    _, leader, best, ends, values = state
    deficit = jnp.where(values > -jnp.inf, leader.value - values, jnp.inf)
    run = jnp.where(disagree(deficit >= same), total, required).astype(jnp.int32)
    return leader, best, Modes(ends, jnp.where(deficit < same, 0, deficit), run)


def each_start(
    problem: Problem, starts: Starts, climb: Callable[[Params], Ascent], trace_length: int = 0
) -> Found:
    """`search`, one start at a time and by any `climb`."""
    every = jnp.ones(starts.total, bool)
    return each_marked(
        problem, lambda i: climb(starts.make(i)), every, starts.required, trace_length
    )
