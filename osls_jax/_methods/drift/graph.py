"""What a graph of neighbours says of each unlabelled row, once the samples are aligned.

Each labelled row points to its nearest unlabelled ones. A part of the sample to which few point is
novel, in any dimension and whatever the classes' shapes. Every score is averaged along the links
among the unlabelled rows, since single rows are noisy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from osls_jax._core.model.numerics import dot, transposed
from osls_jax._methods import weighted
from osls_jax._methods.neighbours import (
    CACHED_ROWS,
    in_blocks,
    nearest,
    reach,
    smoothed,
    squared_distances,
)

_NEIGHBOURS = 10  # of an unlabelled row, in each sample
_POINTED_TO = 3  # unlabelled rows, by each labelled one
_VOTE_STEPS, _STEPS = 2, 6  # of the random walk; more would blur a class of a few dozen rows
_CORE = 0.5  # the mean square within which rows are not pushed out to the sphere
# Added before a logarithm is taken, so that the extremes of a score do not outweigh the rest.
_LEAST_COUNT, _LEAST_DISTANCE, _LEAST_DOUBT = 0.02, 0.025, 0.05


class GraphScores(NamedTuple):
    """Each but the votes is high for a novel row.

    Attributes:
        unreached: minus the log of how many labelled rows point to it, relative to the mean.
        gap: the log of its distance to labelled rows, over that to unlabelled ones.
        doubt: the log of how far the votes are from being of one class.
        votes: each known class's share of its labelled neighbours.
    """

    unreached: Float[Array, "m"]
    gap: Float[Array, "m"]
    doubt: Float[Array, "m"]
    votes: Float[Array, "K m"]


def graph_scores(
    x: Float[Array, "d n"], members: Bool[Array, "K n"], u: Float[Array, "d m"], used: Array
) -> GraphScores:
    """The scores, for labelled rows that have already been moved."""
    labelled, unlabelled = members.any(0).astype(x.dtype), used.astype(x.dtype)
    centre = (weighted.mean(x, labelled) + weighted.mean(u, unlabelled)) / 2
    x, u = (_on_sphere(z - centre[:, None]) for z in (x, u))
    rows, taught = jnp.arange(len(used)), members.any(0)
    # The sample's shares are unknown, so they are taken half way from the labelled ones to equal.
    ballots = members.T.astype(x.dtype) / jnp.sqrt(members.sum(1, dtype=x.dtype) + 1e-9)[None]

    def of_labelled(block: Array) -> tuple[Array, Array]:
        """How far each points, and to how many."""
        squares, allowed = squared_distances(x[:, block], u), taught[block, None] & used[None]
        furthest = reach(squares, allowed, _POINTED_TO)
        return furthest, (allowed & (squares <= furthest[:, None])).sum(1, dtype=x.dtype)

    furthest, pointed_to = in_blocks(of_labelled, jnp.arange(len(taught)), CACHED_ROWS)

    def of_unlabelled(block: Array) -> tuple[Array, ...]:
        within, across = squared_distances(u[:, block], u), squared_distances(u[:, block], x)
        allowed = used[block, None] & taught[None]
        others = used[block, None] & used[None] & (block[:, None] != rows[None])
        links, to_labelled = (
            nearest(within, others, _NEIGHBOURS),
            nearest(across, allowed, _NEIGHBOURS),
        )
        pointing = (allowed & (across <= furthest[None])).astype(x.dtype)
        gap = _log_distance(to_labelled, across) - _log_distance(links, within)
        return links > 0, dot(to_labelled, ballots), dot(pointing, 1 / pointed_to.clip(1)), gap

    links, votes, *each = in_blocks(of_unlabelled, rows, CACHED_ROWS)
    walk = links.astype(x.dtype) + transposed(links).astype(x.dtype)
    votes = smoothed(walk, votes / (votes.sum(1, keepdims=True) + 1e-30), _VOTE_STEPS)
    each.append(-jnp.log(jnp.clip(votes.max(1), 1e-9, 1)))
    counts, gap, doubt = smoothed(walk, jnp.column_stack(each), _STEPS).T
    unreached = -jnp.log(counts / weighted.mean(counts, unlabelled) + _LEAST_COUNT)
    return GraphScores(unreached, gap, jnp.log(doubt + _LEAST_DOUBT), votes.T)


def _log_distance(links: Float[Array, "A B"], squares: Float[Array, "A B"]) -> Float[Array, "A"]:
    ones = jnp.ones_like(links[0])
    return jnp.log(
        dot(links * jnp.sqrt(squares), ones) / dot(links, ones).clip(1) + _LEAST_DISTANCE
    )


def _on_sphere(z: Float[Array, "d N"]) -> Float[Array, "d N"]:
    """As with cosine distance, a sample that has shrunk or swollen then looks much as it did."""
    return z / jnp.sqrt((z**2).mean(0, keepdims=True) + _CORE)
