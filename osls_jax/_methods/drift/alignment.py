"""The move that all known classes share, however long, from mutual nearest neighbours.

Two rows of different samples that are each among the other's nearest are likely of one class
(Haghverdi and others, 2018). A novel class is in few such pairs, so it hardly sways their mean gap.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from osls_jax._methods import weighted
from osls_jax._methods.neighbours import nearest, squared_distances

_ROWS = 384  # of each sample, which are enough for one mean
_NEIGHBOURS = 5
# The first pairs lie on the facing sides of two classes, so a move longer than `_LONG` takes more
# rounds. Those would let a class slide onto another, where some are missing from a sample.
_ROUNDS, _MORE_ROUNDS, _LONG = 2, 3, 2.5
_BETTER = 0.15  # in log distance, by which a start from the samples' means must beat one from rest


def shared_move(
    x: Float[Array, "d n"], x_used: Bool[Array, "n"], u: Float[Array, "d m"], used: Bool[Array, "m"]
) -> Float[Array, "d"]:
    """From the labelled rows to the unlabelled ones. Both must be in random order."""
    x, u, allowed = x[:, :_ROWS], u[:, :_ROWS], x_used[:_ROWS, None] & used[None, :_ROWS]
    labelled, unlabelled = (each[:_ROWS].astype(x.dtype) for each in (x_used, used))

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        squares = squared_distances(x + state[1][:, None], u)
        pairs = nearest(squares, allowed, _NEIGHBOURS)
        pairs *= nearest(squares.T, allowed.T, _NEIGHBOURS).T
        return state[0] + 1, weighted.mean(u, pairs.sum(0)) - weighted.mean(x, pairs.sum(1))

    def unfinished(state: tuple[Array, Array]) -> Array:
        return state[0] < _ROUNDS + jnp.where(jnp.linalg.norm(state[1]) > _LONG, _MORE_ROUNDS, 0)

    def follow(start: Array) -> tuple[Array, Array]:
        """The move, and how far each sample's rows then lie from the other's."""
        move = lax.while_loop(unfinished, improve, (jnp.int32(0), start))[1]
        squares = jnp.where(allowed, squared_distances(x + move[:, None], u), 1e12)
        sides = (squares.min(1), labelled), (squares.min(0), unlabelled)
        return move, jnp.stack([weighted.mean(jnp.log1p(s) / 2, w) for s, w in sides])

    apart = weighted.mean(u, unlabelled) - weighted.mean(x, labelled)
    moves, gaps = lax.map(follow, jnp.stack([0 * apart, apart]))
    return jnp.where((gaps[1] + _BETTER < gaps[0]).all(), moves[1], moves[0])
