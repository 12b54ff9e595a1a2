"""Climb from each start in turn, and keep the best."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from osls_jax._model.data import Data
from osls_jax._model.numerics import select
from osls_jax._model.params import Params
from osls_jax._model.problems import Point, Problem
from osls_jax._solvers import choice
from osls_jax._solvers.ascent import Ascent, Trace
from osls_jax._solvers.starts import Starts
from osls_jax._support.storing import pytree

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


def shortlist(problem: Problem, starts: Starts, data: Data) -> Starts:
    """The starts worth finishing: all, or where they are dear the leader after a short race."""
    if not choice.races(data):
        return starts
    solver = choice.solver(data, "lbfgs", problem.design.lasso)

    def climb(start: Params, _: Ascent) -> Ascent:
        return solver.maximise(problem, problem.encode(Point.near(start, problem.design)), _HEAT)

    winner = search(problem, climb, starts)[1].to_params(problem.design)
    return Starts(lambda _: winner, 1, 1)


def search(
    problem: Problem,
    climb: Callable[[Params, Ascent], Ascent],
    starts: Starts,
    trace_length: int = 0,
) -> tuple[Ascent, Point, Modes]:
    """The best ascent, the point where it ended, and where they all did.

    Args:
        climb: `climb(start, leader)` runs one ascent; `leader` is the best so far.
        trace_length: the length of the trace that `climb` records, if it records one.
    """
    design = problem.design
    same = jnp.maximum(1e-3, 10 * design.tolerance)  # objectives this close are one mode's
    classes, width = len(design.labelled), len(design.features)
    zeros = jnp.zeros((classes - 1, width), same.dtype), jnp.zeros(classes, same.dtype)
    State = tuple[Array, Ascent, Point, Params, Array]

    def next_start(state: State) -> State:
        index, leader, best, ends, values = state
        ascent = climb(starts.make(index), leader)
        point = problem.decode(ascent.z)
        ends = jax.tree.map(lambda a, b: a.at[index].set(b), ends, point.to_params(design))
        value = jnp.where(jnp.isnan(ascent.value), -jnp.inf, ascent.value)
        # Within one mode, an ascent that converged beats one that did not.
        margin = jnp.where(ascent.converged & ~leader.converged, -same, same / 100)
        wins = (index == 0) | (value > leader.value + margin)
        leader, best = select(wins, (ascent._replace(value=value), point), (leader, best))
        return index + 1, leader, best, ends, values.at[index].set(value)

    def unfinished(state: State) -> Array:
        index, leader, *_, values = state
        disagree = jnp.any(values[: starts.required] < leader.value - same)
        return index < jnp.where(disagree, starts.total, starts.required)

    z, no = jnp.zeros_like(problem.encode(Point(*zeros))), jnp.bool_(False)
    trace = Trace(*jnp.zeros((2, trace_length), z.dtype)) if trace_length else None
    state = (
        jnp.int32(0),
        Ascent(z, jnp.full((), -jnp.inf, z.dtype), jnp.int32(0), no, no, trace),
        Point(*zeros),
        Params(*(jnp.zeros((starts.total, *a.shape), a.dtype) for a in zeros)),
        jnp.full(starts.total, -jnp.inf, same.dtype),
    )
    run, leader, best, ends, values = lax.while_loop(unfinished, next_start, state)
    deficit = jnp.nan_to_num(leader.value - values, nan=jnp.inf, posinf=jnp.inf)
    return leader, best, Modes(ends, jnp.where(deficit < same, 0, deficit), run)
