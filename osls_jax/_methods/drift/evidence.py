"""All that is learnt of one sample without knowing its answer, from a limited number of rows.

The labelled rows are first moved onto the sample as a whole. Two kinds of evidence follow, which
fail on different data: a graph of neighbours, and a mixture whose classes move one by one.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._core.model import folds
from osls_jax._core.model.data import Data, pooled_features, sample_weights
from osls_jax._core.model.numerics import dot, ramp, take
from osls_jax._methods import weighted
from osls_jax._methods.drift import mixture
from osls_jax._methods.drift.alignment import shared_move
from osls_jax._methods.drift.graph import graph_scores
from osls_jax._methods.drift.student import lengths, products
from osls_jax._methods.projection import Projection
from osls_jax._runtime.compiling import jit

_LABELLED_ROWS = 1536  # at the most, since every pair of rows is measured
_CLASS_ROWS = 20  # that each class keeps if it has them, however rare it is
_MIXTURE_WIDTH = 10  # coordinates, unless the classes are more; each class needs a covariance
_USUAL = 0.3  # the quantile of a score that stands for the known rows
_LEAST_MOVE = 0.3  # standard deviations, which sampling noise alone gives
# The mixture counts in full, for and against, as three things fall through these ranges: the rows
# between its classes, their moves, and the graph's doubt of its known rows.
_CLEAN, _SHORT, _AGREED = (0.08, 0.04), (2.5, 1.5), (-1.2, -1.7)
# It has one extra class, so it takes a second novel one for known. Its rows are those that the
# graph finds this unusual, and that lie so many times the limit from every known class.
_UNREACHED, _BEYOND = (2.5, 3.5), (1, 1.5)


class Evidence(NamedTuple):
    """For some of the unlabelled rows. Distances are in the classes' own standard deviations.

    Attributes:
        scores: the terms of a logistic regression for being novel.
        known: each known class's probability, if the row is of one.
        too_near: the probability of being in an extra class that is too near to count as novel.
        rows: their positions in the sample.
        shared_move: the length of the move that was made first.
        own_move: the mean length of the classes' further moves.
        displacement: each class's whole move.
        distance: of the mixture's novel class from the nearest known one, or 0 if it has none.
    """

    scores: Float[Array, "S m"]
    known: Float[Array, "K m"]
    too_near: Float[Array, "m"]
    weights: Float[Array, "m"]
    rows: Int[Array, "m"]
    shared_move: Float[Array, ""]
    own_move: Float[Array, ""]
    displacement: Float[Array, "K"]
    distance: Float[Array, ""]


def gather(key: PRNGKeyArray, data: Data, limit: Array, most: int) -> tuple[Evidence, Projection]:
    """The evidence for `most` unlabelled rows at the most. A class may have no labelled row.

    Args:
        limit: the distance from which an extra class of the mixture is novel.
    """
    row_key, start_key = jax.random.split(key)
    data, rows = subsample(row_key, data, most=most)
    projection, n, weights = Projection.whitened(data), len(data.x_train), data.weights_test
    x, u = jnp.split(projection(pooled_features(data)), [n], 1)
    members, used = sample_weights(data)[0][:-1, :n], weights > 0
    move = shared_move(x, data.weights_train > 0, u, used)
    x, present = x + move[:, None], members.sum(1) > 0
    graph = graph_scores(x, members > 0, u, used)
    usual = weighted.quantiles(graph.unreached, weights, _USUAL)
    unusual = graph.unreached - usual

    width = max(_MIXTURE_WIDTH, min(data.num_known, 2 * _MIXTURE_WIDTH))
    x, u, move = x[:width], u[:width], move[:width]
    known = mixture.labelled_classes(x, members)
    fits, roots = mixture.candidates(start_key, known, present, u, weights, unusual), known.roots()
    apart = fits.classes.centres[:, -1:] - known.centres[None] - fits.shared[:, None]
    distances = jax.vmap(lengths, (None, 0))(roots, apart)
    distances = jnp.where(present[None], distances, jnp.inf).min(1).at[0].set(jnp.inf)
    # An extra class must earn its centre and its share, as by Akaike's criterion.
    merits = jnp.nan_to_num(fits.score.at[0].add((len(u) + 2) / weights.sum()), nan=-jnp.inf)
    index, best = jnp.where(distances > limit, merits, -jnp.inf).argmax(), merits.argmax()
    both = take(fits, jnp.stack([index, best]))
    chances, nearer = jax.vmap(lambda each: each.chances(products(u))[0])(both)
    chosen, novel = take(fits, index), chances[-1]

    moves = chosen.classes.centres[:-1] - known.centres
    shares = jnp.where(present, chosen.pi[:-1] + 1e-9, 0)
    own_move = weighted.mean(lengths(roots, moves), shares)
    doubt = weighted.mean(graph.doubt, weights * (1 - novel) + 1e-9 * weights)
    trust = ramp(chosen.blur.sum(), *_CLEAN) * ramp(own_move, *_SHORT) * ramp(doubt, *_AGREED)
    gaps = jax.vmap(lengths, (None, 0))(roots, u.T[:, None] - chosen.classes.centres[None, :-1])
    beyond = jnp.sqrt(jnp.maximum(jnp.where(present[None], gaps, jnp.inf).min(1) ** 2 - len(u), 0))
    second = ramp(unusual, *_UNREACHED) * ramp(beyond / limit, *_BEYOND)
    scores = (
        jnp.ones_like(novel),
        graph.unreached,
        usual + 0 * novel,
        graph.gap,
        graph.doubt,
        # The mixture's class counts as far as the graph bears it out, and the others have stayed.
        novel * dot(novel * weights, unusual) / (dot(novel, weights) + 1),
        novel * jnp.log(own_move + _LEAST_MOVE),
        (2 * jnp.maximum(novel, second) - 1) * trust,
    )
    among_known = (
        jnp.where(present[:, None], chances[:-1] + 1e-6, 0) / (chances[:-1].sum(0) + 1e-6)[None]
    )
    votes = among_known + (1 - trust) * graph.votes
    evidence = Evidence(
        jnp.where(used[None], jnp.stack(scores), 0),
        votes / votes.sum(0, keepdims=True),
        jnp.where(best == index, 0, nearer[-1]),
        weights,
        rows,
        weighted.mean(lengths(roots, move[None]), shares),
        own_move,
        lengths(roots, moves + move[None]),
        jnp.where(index > 0, distances[index], 0),
    )
    return evidence, projection


@jit
def subsample(key: PRNGKeyArray, data: Data, *, most: int) -> tuple[Data, Int[Array, "m"]]:
    """Random rows of each sample, in random order with padding last, and the unlabelled ones'."""
    train, test = (
        folds.shuffled_order(each, weights <= 0, weights > 0).astype(jnp.int32)
        for each, weights in zip(
            jax.random.split(key), (data.weights_train, data.weights_test), strict=True
        )
    )
    if len(train) > _LABELLED_ROWS:
        classes, used = data.y_train[train], data.weights_train[train] > 0
        members = jax.nn.one_hot(jnp.where(used, classes, -1), data.num_known, dtype=jnp.int32)
        ranks, sizes = (members * jnp.cumsum(members, 0)).sum(1), members.sum(0)[classes]
        turns = jnp.maximum(ranks - _CLASS_ROWS, 0).astype(jnp.float32) / sizes.astype(jnp.float32)
        train = train[jnp.sort(jnp.argsort(jnp.where(used, turns, 2))[:_LABELLED_ROWS])]
    test = test[:most]
    fewer = dataclasses.replace(
        data,
        x_train=data.x_train[train],
        y_train=data.y_train[train],
        x_test=data.x_test[test],
        weights_train=data.weights_train[train],
        weights_test=data.weights_test[test],
        batch=None,
    )
    return fewer, test
