"""A mixture for the unlabelled rows, in which each known class may move, under a penalty.

The penalty is paid for each row, since more rows do not make a move more likely. A move that all
classes share costs less. One more class is free to go anywhere, from each of several starts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from osls_jax._core.model import folds
from osls_jax._core.model.numerics import dot
from osls_jax._methods.drift.student import Classes, Moments, lengths, products
from osls_jax._methods.neighbours import squared_distances
from osls_jax._stored.schema import pytree

_STEPS, _RIGID_STEPS = 20, 3  # in the first few, the classes move only together
_MOVE_PENALTY, _SHARED_PENALTY = 0.1, 0.3
_PRIOR_ROWS = 5  # that hold a small class in place, besides the penalty
_MOST_CLUSTERS, _STARTS = 48, 6  # of the clusters, the extra class starts from the most novel few


@pytree
class Mixture(NamedTuple):
    """The K known classes as they have moved, and then the extra one.

    Attributes:
        shared: the move that the known classes have in common.
        score: the mean log-likelihood, less the penalties.
        blur: for each class, the share of rows that lie between it and another.
    """

    classes: Classes
    pi: Float[Array, "K+1"]
    shared: Float[Array, "d"]
    score: Float[Array, ""]
    blur: Float[Array, "K+1"]

    def chances(self, table: Array) -> tuple[Float[Array, "K+1 N"], Array, Array]:
        """The posterior of the rows whose `products` these are, their log density and t weights."""
        densities, pulls = self.classes.log_densities(table)
        terms = densities + jnp.log(self.pi)[:, None]
        total = jax.nn.logsumexp(terms, axis=0)
        return jnp.exp(terms - total[None]), total, pulls


def labelled_classes(z: Float[Array, "d n"], members: Float[Array, "K n"]) -> Classes:
    """The known classes as they were. A small one borrows its shape from the rest."""
    table, width = products(z), len(z)

    def improve(pulls: Array, _: None) -> tuple[Array, Classes]:
        moments = Moments.of(table, members, pulls)
        sizes = moments.sizes[:, None, None]
        own = sizes * moments.scatters(moments.means)
        pooled = own.sum(0, keepdims=True) / sizes.sum()
        classes = Classes(moments.means, (own + width * pooled) / (sizes + width))
        return classes.log_densities(table)[1], classes

    return Classes(*(path[-1] for path in lax.scan(improve, jnp.ones_like(members), length=5)[1]))


def candidates(
    key: PRNGKeyArray,
    known: Classes,
    present: Bool[Array, "K"],
    z: Float[Array, "d m"],
    weights: Float[Array, "m"],
    novelty: Float[Array, "m"],
) -> Mixture:
    """Fits, stacked: the first with no extra class, and then one from each start.

    Args:
        present: which of the known classes have labelled rows.
        novelty: a first guess, high for the rows from which the extra class should start.
    """
    count = min(2 * len(present) + 2, _MOST_CLUSTERS)
    centres, members = _clusters(key, z, weights, count)
    likeliest = jnp.argsort(-dot(members, novelty) / (members.sum(1) + 1))[:_STARTS]
    starts, table = centres[jnp.append(likeliest[0], likeliest)], products(z)
    taking_part = jnp.tile(jnp.append(present, True), (len(starts), 1)).at[0, -1].set(False)
    return lax.map(
        lambda each: _fit(known, each[0], each[1], table, weights), (starts, taking_part)
    )


def _fit(known: Classes, start: Array, taking_part: Array, table: Array, weights: Array) -> Mixture:
    """EM for the classes that take part, with the extra one starting at `start`."""
    usual = known.scatters.mean(0, keepdims=True)
    prior = Classes(jnp.vstack([known.centres, start]), jnp.concatenate([known.scatters, usual]))
    roots, size = known.roots(), weights.sum()

    def improve(step: Array, mixture: Mixture) -> Mixture:
        chances, densities, pulls = mixture.chances(table)
        moments = Moments.of(table, chances * weights[None], pulls)
        pi, held = dot(chances, weights) / size, _PRIOR_ROWS / moments.sizes[:, None]
        moves = moments.means[:-1] - known.centres
        shared = dot(pi[:-1], moves) / (pi[:-1].sum() + _SHARED_PENALTY)
        stiffness = held[:-1] + jnp.where(step < _RIGID_STEPS, 20, _MOVE_PENALTY)
        own = (moves - shared[None]) / (1 + stiffness)
        centres = jnp.vstack([known.centres + shared[None] + own, moments.means[-1]])
        seen = 1 / (2 + held[:, :, None])  # a class's shape is at least half what it was
        classes = Classes(centres, seen * moments.scatters(centres) + (1 - seen) * prior.scatters)
        score = dot(densities, weights) / size - _MOVE_PENALTY / 2 * dot(
            pi[:-1], lengths(roots, own) ** 2
        )
        return Mixture(classes, pi, shared, score, dot(chances * (1 - chances), weights) / size)

    pi = taking_part.astype(start.dtype)
    first = Mixture(prior, pi / pi.sum(), 0 * start, 0 * size, pi)
    last = lax.fori_loop(0, _STEPS, improve, first)
    return last._replace(score=last.score - dot(last.pi, last.classes.stretch_from(prior)))


def _clusters(key: PRNGKeyArray, z: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Centres by k-means, started from rows drawn at random, and each row's weight in each."""
    used = weights > 0
    rows = folds.shuffled_order(key, ~used, used)[jnp.arange(count) % jnp.maximum(used.sum(), 1)]

    def members_of(centres: Array) -> Array:
        nearest = squared_distances(centres.T, z).argmin(0)
        return jax.nn.one_hot(nearest, count, dtype=z.dtype, axis=0) * weights[None]

    def improve(_: Array, centres: Array) -> Array:
        members = members_of(centres)
        return (dot(members, z.T) + centres) / (members.sum(1, keepdims=True) + 1)

    centres = lax.fori_loop(0, 10, improve, z.T[rows])
    return centres, members_of(centres)
