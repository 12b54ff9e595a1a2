"""Many ascents at once in float32, so that each sum over rows is one matrix product for them all.

Only the search is done so: whoever calls this finishes in the data's own dtype. The features are
whitened before they are rounded, so neither their units nor their correlations cost any digits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model.design import Design
from osls_jax._core.model.problems import Point, Problem, is_share
from osls_jax._core.solvers import newton
from osls_jax._core.solvers.starts import Starts

T = TypeVar("T")

_TOLERANCE = 0.01  # of a gain. The step that follows squares it, which leaves one step to finish
_MAX_STEPS = 100  # an ascent that needs more is crawling through rounding error
_MAX_ENTRIES = 2**23  # members × pairs of classes × rows: wider batches only cost memory
_NEAR = 0.1  # in every coefficient and share's root, for two ends to be one maximum


class Ends(NamedTuple):
    """Where the starts' ascents ended.

    Attributes:
        z: the end; or the start, if float32 did not reach a clear maximum.
        reached: whether it did.
        twin: of the starts that ended at the same place, the quickest of the earliest round.
        run: how many starts were run.
    """

    z: Float[Array, "starts p"]
    reached: Bool[Array, "starts"]
    steps: Int[Array, "starts"]
    twin: Int[Array, "starts"]
    run: Int[Array, ""]


class _Member(NamedTuple):
    start: Array
    end: Array
    reached: Array
    steps: Array


class _State(NamedTuple):
    run: Array
    members: _Member
    agree: Array


def rounded(tree: T, dtype: DTypeLike = jnp.float32) -> T:
    """A pytree with its floats in another dtype."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)


maximise = functools.partial(newton.maximise, lockstep=True)  # for use within `together`


def together(function: Callable[[Any], T], batch: Any, design: Design) -> T:
    """`jax.vmap(function)(batch)`, in parts if the rows are too many for that."""
    count, mapped = len(jax.tree.leaves(batch)[0]), jax.vmap(function)
    fitting = _MAX_ENTRIES // (math.comb(len(design.labelled), 2) * len(design.weights))
    if fitting >= count:
        return mapped(batch)
    parts = -(-count // max(fitting, 1))
    width = -(-count // parts)
    index = jnp.arange(parts * width).reshape(parts, width).clip(max=count - 1)
    found = lax.map(mapped, jax.tree.map(lambda a: a[index], batch))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], found)


def climb(problem: Problem, starts: Starts, max_steps: int) -> Ends:
    """Climb from the required starts, and from the rest if those disagree.

    Where the known classes are almost separated the likelihood has many maxima, and rounding
    decides which one a start reaches. So there float32 takes no step.
    """
    narrow, width = rounded(problem), starts.required
    design, rounds = narrow.design, -(-starts.total // starts.required)
    tolerance = jnp.maximum(_TOLERANCE, design.tolerance)
    allowed = jnp.where(starts.separated, 0, min(max_steps, _MAX_STEPS))

    def joins(z: Array, converged: Array) -> Array:
        return _is_found(_signless(z, design), converged)

    def next_round(state: _State) -> _State:
        def one(index: Array) -> _Member:
            z = problem.encode(Point.near(starts.make(index), problem.design))
            found = maximise(narrow, rounded(z), allowed, tolerance, joins=joins)
            return _Member(z, found.z, found.converged & ~found.flat & (allowed > 0), found.steps)

        indices = jnp.minimum(state.run + jnp.arange(width, dtype=jnp.int32), starts.total - 1)
        found = together(one, indices, design)
        agree = _same(found.end, found.reached, design).all(1).any()
        members = jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, state.run, 0), state.members, found
        )
        return _State(state.run + width, members, agree)

    size = (len(design.labelled) - 1) * len(design.features) + len(problem.share_weights)
    count, dtype = rounds * width, problem.design.size.dtype
    blank = _Member(
        *(jnp.zeros((count, size), each) for each in (dtype, jnp.float32)),
        *(jnp.zeros(count, each) for each in (bool, jnp.int32)),
    )
    first = _State(jnp.int32(0), blank, jnp.bool_(False))
    last = lax.while_loop(lambda s: ~s.agree & (s.run < starts.total), next_round, first)
    start, end, reached, steps = (each[: starts.total] for each in last.members)
    own = jnp.arange(starts.total, dtype=jnp.int32)
    rank = steps + _MAX_STEPS * (own // width)
    twin = jnp.where(_same(end, reached, design), rank[None], np.iinfo(np.int32).max).argmin(1)
    twin = jnp.where(reached & (twin[twin] == twin), twin.astype(jnp.int32), own)
    z, steps = jnp.where(reached[:, None], end.astype(dtype), start), jnp.where(reached, steps, 0)
    return Ends(z, reached, steps, twin, jnp.minimum(last.run, starts.total))


def _same(z: Array, reached: Array, design: Design) -> Bool[Array, "starts starts"]:
    """Which ends are one maximum."""
    return _near(jax.vmap(lambda own: _signless(own, design))(z)) & reached[:, None] & reached[None]


def _signless(z: Float[Array, "p"], design: Design) -> Float[Array, "p"]:
    """A share's root may have either sign."""
    return jnp.where(is_share(z, design), jnp.abs(z), z)


def _near(z: Float[Array, "starts p"]) -> Bool[Array, "starts starts"]:
    return jnp.abs(z[:, None] - z[None]).max(2) < _NEAR


@jax.custom_batching.custom_vmap
def _is_found(z: Array, converged: Array) -> Array:
    """Whether some member of the nearest `vmap` has converged near this one's point."""
    return converged


_is_found.def_vmap(lambda _, __, z, found: (jnp.any(_near(z) & found.reshape(1, -1), 1), True))
