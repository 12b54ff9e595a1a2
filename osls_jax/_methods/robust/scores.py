"""Step 1: how novel each row looks, to models that never saw which sample it is in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._core.model import folds, membership
from osls_jax._core.model.data import Data, pooled_weights, sample_weights
from osls_jax._core.model.normal import ndtri
from osls_jax._core.model.numerics import softmax
from osls_jax._methods import weighted
from osls_jax._methods.neighbours import in_blocks, search, squared_distances
from osls_jax._methods.robust import classifier
from osls_jax._methods.robust.features import Features
from osls_jax._methods.robust.ridge import Ridge
from osls_jax._methods.robust.stacking import stack
from osls_jax._runtime.compiling import jit

FOLDS = 5
# The weights that stacking starts from, in the order that `score` lists them, by their usual worth.
_PRIOR = (1.2, 0.5, 0.7, 0.7, 0.4)
_NEAREST, _NEIGHBOURS = 3, 12  # that give the distance, and the ratio of distances
_CANDIDATES = 2560  # of each sample, among which neighbours are sought, so that the cost is linear
_LARGE, _FEWER = 2**15, 512  # in a sample beyond the first, those would take most of the time
_BLOCK = 256  # rows whose distances are held at a time
# Bounds on a squared distance, whose mean is 1. A copy has the first, a missing neighbour the last.
_TOUCHING, _FARTHEST = 1e-4, 1e3


class Scores(NamedTuple):
    """What the other rows say of each pooled row.

    A labelled row and an unlabelled row of one known class have nearly the same distribution of
    these, however much the scoring overfits and whatever the true model is.

    Attributes:
        novelty: high for rows unlike the labelled ones.
        chances: of each known class, were their shares equal.
        log_odds: that the row is novel, if it is unlabelled.
        samples: its chance of being in each labelled class, and then in the unlabelled sample.
    """

    novelty: Float[Array, "N"]
    chances: Float[Array, "K N"]
    log_odds: Float[Array, "N"]
    samples: Float[Array, "K+1 N"]


@jit
def score(key: PRNGKeyArray, data: Data, features: Features, given: Array | None = None) -> Scores:
    """The built-in scores, or the caller's own held-out ones, of which only the order counts."""
    members = sample_weights(data)[0][:-1]
    kernel = features.kernel.fit(classifier.as_targets(membership.observed(data))).left_out[:-1]
    regression = Ridge.of(features.z, members.sum(0)).fit(classifier.as_targets(members))
    linear, squares = classifier.discriminant(regression, members)
    a, b = classifier.temperatures(jnp.stack([linear.left_out, kernel]), members)
    logits = a * linear.left_out + b * kernel
    if given is not None:
        return from_scores(given, data, logits)

    ranks, present = folds.ranks(key, data), members.sum(1, keepdims=True) > 0
    to_labelled, to_unlabelled = log_distances(features.z, data, ranks)
    count = min(to_labelled.shape[1], to_unlabelled.shape[1])
    to_nearest = jnp.where(present, squares, jnp.inf).min(0).clip(0)
    base = [  # five signs that a row is novel, of which each fails in its own way
        -kernel.max(0),
        to_labelled[:, :_NEAREST].mean(1),
        (to_labelled[:, :count] - to_unlabelled[:, :count]).mean(1),
        jnp.where(present.sum() > 1, jnp.sqrt(to_nearest), 0),
        features.linear.distances,
    ]
    return cross_fitted(jnp.stack(base), ranks % FOLDS, data, logits)


def cross_fitted(
    base: Float[Array, "5 N"], fold: Int[Array, "N"], data: Data, logits: Float[Array, "K N"]
) -> Scores:
    """Each fold's rows, by a stack that was fitted to the other folds."""
    chances, among_labelled, samples = _known_classes(logits, data)
    base = weighted.standard(base, samples[0])
    stacks = lax.map(
        lambda index: stack(
            base, _PRIOR, among_labelled, jnp.where((fold != index)[None], samples, 0)
        ),
        jnp.arange(FOLDS, dtype=fold.dtype),
    )
    return _from_stack(jnp.take_along_axis(stacks, fold[None, None], 0)[0], chances, among_labelled)


def from_scores(given: Float[Array, "N"], data: Data, logits: Float[Array, "K N"]) -> Scores:
    """A caller's scores as normal quantiles, with held-out logits of the known classes."""
    weights = pooled_weights(data)
    ranks = weighted.mid_ranks(given, weights[None])[0] / weights.sum()
    normal = ndtri(jnp.clip(ranks, 1e-6, 1 - 1e-6))
    normal = jnp.where(jnp.isnan(given) & (weights > 0), jnp.nan, normal)
    chances, among_labelled, samples = _known_classes(logits, data)
    stacked = stack(normal[None], (1,), among_labelled, samples)
    return _from_stack(stacked.at[0].set(normal), chances, among_labelled)


def _from_stack(stacked: Float[Array, "3 N"], chances: Array, among_labelled: Array) -> Scores:
    novelty, known, novel = stacked
    unlabelled = jax.nn.sigmoid(jnp.logaddexp(known, novel))[None]
    samples = jnp.vstack([among_labelled * (1 - unlabelled), unlabelled])
    return Scores(novelty, chances, novel - known, samples)


def log_distances(z: Float[Array, "d N"], data: Data, ranks: Int[Array, "N"]) -> list[Array]:
    """For each sample, every row's log squared distances to the nearest others in it.

    Args:
        ranks: from `folds.ranks`. Of a large sample only some rows are candidates, drawn by these.
    """
    rows, used = jnp.arange(z.shape[1], dtype=jnp.int32), pooled_weights(data) > 0
    sizes = folds.sizes(data)[0][folds.sample_of(data)].astype(z.dtype)
    places = jnp.where(used, (ranks.astype(z.dtype) + 0.5) / sizes, 2)
    most = _FEWER if max(len(data.x_train), len(data.x_test)) > _LARGE else _CANDIDATES

    def to(sample: Int[Array, "n"]) -> Float[Array, "N neighbours"]:
        if len(sample) > most:
            sample = sample[jnp.argsort(places[sample])[:most]]

        def nearest(block: Int[Array, "B"]) -> Array:
            allowed = used[sample][None] & (sample[None] != block[:, None])
            return search(squared_distances(z[:, block], z[:, sample]), allowed, _NEIGHBOURS)[0]

        return jnp.log(jnp.clip(in_blocks(nearest, rows, _BLOCK), _TOUCHING, _FARTHEST))

    return [to(sample) for sample in jnp.split(rows, [len(data.x_train)])]


def _known_classes(logits: Array, data: Data) -> tuple[Array, Array, Float[Array, "2 N"]]:
    """Their chances at equal shares and at the labelled ones, and the two samples' weights."""
    members, unlabelled = sample_weights(data)
    sizes = members[:-1].sum(1, keepdims=True)
    chances = softmax(jnp.where(sizes > 0, logits, -jnp.inf))
    return chances, classifier.as_targets(chances * sizes), jnp.stack([members.sum(0), unlabelled])
