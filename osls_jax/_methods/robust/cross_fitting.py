"""Cross-fitted scores: how novel each row looks to models that never saw which sample it is in."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._methods import weighted
from osls_jax._methods.robust.features import Features
from osls_jax._methods.robust.flexible_scores import flexible_scores, neighbour_distances
from osls_jax._methods.robust.linear_scores import linear_scores
from osls_jax._methods.robust.stacking import Samples, stack
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_weights, sample_weights
from osls_jax._model.numerics import softmax
from osls_jax._runtime.compiling import compiled

FOLDS = 5
_NEAREST = 3  # folds, whose nearest labelled rows give the distance; one alone is noisy
# The scores use the kernel features of so many landmarks, which come first. With all 400 they take
# three times as long, and change the panel's error by 0.0002.
_LANDMARKS = 160
_SPREAD = 2  # normal scores of the pooled rows are too bunched to be in labelled deviations
# The weights that stacking starts from: the four linear scores', then the two flexible ones'.
_WEIGHTS = (0.2, 0.4, 0.3, 0.5, 1.0, 1.0)


class Scores(NamedTuple):
    """What the other rows say of each pooled row.

    A labelled row and an unlabelled row of one known class have the same distribution of these,
    however much the scoring overfits and whatever the true model is.

    Attributes:
        novelty: high for rows unlike the labelled ones.
        averaged: the same with the folds' stacks averaged. Its few weights have seen every row,
            which suits an estimate but not a guarantee.
        chances: of each known class, were their shares equal.
        distance: to the nearest labelled rows. It learns nothing, so it needs no number of novel
            rows. There is none beside a caller's own scores.
    """

    novelty: Float[Array, "N"]
    averaged: Float[Array, "N"]
    chances: Float[Array, "K N"]
    distance: Float[Array, "N"] | None = None


def assign_folds(key: PRNGKeyArray, data: Data) -> Int[Array, "N"]:
    """Each pooled row's fold. Every class, and the unlabelled sample, is spread evenly."""
    order = folds.shuffled_order(key, folds.sample_of(data), pooled_weights(data) > 0)
    turns = jnp.arange(len(order), dtype=jnp.int32) % FOLDS
    return jnp.zeros_like(turns).at[order].set(turns)


def samples_of(data: Data, chances: Float[Array, "K N"]) -> Samples:
    """The data as `stack` takes it, with chances for the labelled sample's own shares."""
    members, unlabelled = sample_weights(data)
    chances = chances * members[:-1].sum(1, keepdims=True)
    return Samples(members.sum(0), unlabelled, chances / chances.sum(0, keepdims=True))


@compiled
def from_scores(scores: Float[Array, "N"], data: Data, logits: Float[Array, "K+1 N"]) -> Scores:
    """Scores that the caller has held out. Only their order counts, so any scale will do."""
    weights, order = pooled_weights(data), jnp.argsort(scores)
    below = jnp.pad(jnp.cumsum(weights[order]), (1, 0)) / weights.sum()
    ranks = sum(below[jnp.searchsorted(scores[order], scores, side)] for side in ("left", "right"))
    normal = ndtri(jnp.clip(ranks / 2, 1e-6, 1 - 1e-6))
    normal = jnp.where(jnp.isnan(scores) & (weights > 0), jnp.nan, normal)
    return Scores(normal, _SPREAD * normal, softmax(logits[:-1]))


@compiled
def cross_fit(
    key: PRNGKeyArray, data: Data, features: Features, logits: Float[Array, "K+1 N"]
) -> Scores:
    """Score each fold's rows from the other folds of both samples, then stack the scores so too.

    Args:
        logits: left out, of a classifier that was trained on the labelled rows.
    """
    chances = softmax(logits[:-1])
    fold_key, neighbour_key = jax.random.split(key)
    fold, n = assign_folds(fold_key, data), len(data.x_train)
    neighbours = neighbour_distances(neighbour_key, features.points, data, fold, FOLDS)
    indices = jnp.arange(FOLDS, dtype=fold.dtype)

    def without(index: Array) -> Data:
        return dataclasses.replace(
            data,
            weights_train=jnp.where(fold[:n] == index, 0, data.weights_train),
            weights_test=jnp.where(fold[n:] == index, 0, data.weights_test),
        )

    def score(scores: Array, index: Array) -> tuple[Array, None]:
        rest = without(index)
        linear = linear_scores(features.linear, rest, features.linear_width)
        hint = weighted.standard(linear[0] + linear[1] + linear[3], sample_weights(rest)[0].sum(0))
        others = neighbours[:, (index + indices[1:]) % FOLDS]
        flexible = flexible_scores(features.kernel[:_LANDMARKS], others, hint, rest)
        return jnp.where((fold == index)[None], jnp.concatenate([linear, flexible]), scores), None

    scores = lax.scan(score, jnp.zeros((len(_WEIGHTS), len(fold)), chances.dtype), indices)[0]
    stacks = lax.map(
        lambda index: stack(scores, _WEIGHTS, samples_of(without(index), chances)).score, indices
    )
    distance = jnp.sort(neighbours[0], 0)[:_NEAREST].mean(0)
    return Scores(jnp.take_along_axis(stacks, fold[None], 0)[0], stacks.mean(0), chances, distance)
