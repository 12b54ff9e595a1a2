"""Novelty scores that assume no shape for the classes: nearest neighbours, and a kernel."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._methods import weighted
from osls_jax._methods.geometry import squared_distances
from osls_jax._methods.neighbours import in_blocks
from osls_jax._methods.robust.classifier import as_targets
from osls_jax._methods.robust.ridge import Ridge
from osls_jax._methods.robust.stacking import Samples, stack
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_weights, sample_weights
from osls_jax._model.numerics import dot

_NEIGHBOURS = 512  # the most candidates from one sample in one fold, which keeps the cost linear
_CHUNK = 512  # rows whose distances are held at a time
_FARTHEST = 4.0  # stands for a missing neighbour; the mean squared distance is 1
_NEAREST = 1e-4  # added to a squared distance, so that a row's copy has a finite logarithm
_SMOOTHING = 0.02  # of each row's nearest class, so that no class is ruled out
_ROUNDS = 2  # of self-training; a third changes nothing that can be measured
_HINT = 0.5  # its weight beside the flexible score, which is usually the better
_SHARPNESS = 3  # of self-training's line between novel and known, per labelled standard deviation
_WEIGHTS = (1, 0.7, 0.7, 0.3)  # that stacking starts from: `_base_scores`, by their usual worth


def neighbour_distances(
    key: PRNGKeyArray, points: Float[Array, "q N"], data: Data, fold: Int[Array, "N"], count: int
) -> Float[Array, "2 folds N"]:
    """Each row's log squared distance to the nearest other row of each sample in each fold."""
    n, m, used = len(data.x_train), len(data.x_test), pooled_weights(data) > 0
    rows = jnp.arange(n + m, dtype=fold.dtype)
    groups = jnp.where(used, jnp.where(rows < n, fold, count + fold), 2 * count)
    order, ids = folds.shuffled_order(key, groups, used), jnp.arange(2 * count, dtype=fold.dtype)
    places = jnp.arange(min(_NEIGHBOURS, max(n, m) // count + 1), dtype=jnp.int32)
    firsts = jnp.searchsorted(groups[order], ids, method="compare_all")
    candidates = order[jnp.minimum(firsts[:, None] + places[None], n + m - 1)].astype(fold.dtype)
    belongs, others = groups[candidates] == ids[:, None], points[:, candidates.ravel()]

    def nearest(block: Int[Array, "B"]) -> Float[Array, "B groups"]:
        distances = squared_distances(points[:, block], others).reshape(-1, *candidates.shape)
        allowed = belongs[None] & (candidates[None] != block[:, None, None])
        least = jnp.where(allowed, distances, jnp.inf).min(2)
        return jnp.where(jnp.isinf(least), _FARTHEST, least)

    found = in_blocks(nearest, rows, _CHUNK)
    return jnp.log(found.T + _NEAREST).reshape(2, count, -1)


def flexible_scores(
    kernel: Float[Array, "L N"],
    neighbours: Float[Array, "2 others N"],
    hint: Float[Array, "N"],
    data: Data,
) -> Float[Array, "2 N"]:
    """Two scores, in labelled standard deviations: `_base_scores` stacked, and `_self_trained`.

    Args:
        kernel: the kernel features.
        neighbours: `neighbour_distances` to the folds that have weight.
        hint: another score, which helps self-training to rank the unlabelled rows.
        data: for its labels and weights. Rows of weight 0 are scored, and teach nothing.
    """
    members, unlabelled = sample_weights(data)
    labelled, targets = as_targets(members[:-1])
    votes = Ridge.of(kernel, labelled).fit(targets).left_out
    nearest = jax.nn.one_hot(votes.argmax(0), len(votes), dtype=votes.dtype, axis=0)
    samples = Samples(labelled, unlabelled, (1 - _SMOOTHING) * nearest + _SMOOTHING / len(votes))
    ridge = Ridge.of(kernel, labelled + unlabelled)
    first = stack(_base_scores(ridge, neighbours, votes, samples), _WEIGHTS, samples)
    known = jnp.where(labelled[None] > 0, targets, samples.chances)
    return jnp.stack([first.score, _self_trained(ridge, first.score, hint, known, samples)])


def _base_scores(
    ridge: Ridge, neighbours: Array, votes: Float[Array, "K N"], samples: Samples
) -> Float[Array, "4 N"]:
    """Signs that a row is novel, of which each fails in its own way.

    They are a kernel regression of which sample a row is in, beyond what its class explains; the
    distance to the labelled rows; that distance over the one to the unlabelled rows; and how weak
    its nearest class's vote is.
    """
    is_unlabelled, members = jnp.sign(samples.unlabelled), samples.chances * ridge.weights[None]
    excess = is_unlabelled - dot(dot(members, is_unlabelled) / members.sum(1), samples.chances)
    raw = [
        ridge.fit(excess[None]).left_out[0],
        neighbours[0].min(0),
        (neighbours[0] - neighbours[1]).mean(0),
        -votes.max(0) * float(len(votes) > 1),
    ]
    return jax.vmap(weighted.standard, (0, None))(jnp.stack(raw), samples.labelled)


def _self_trained(
    ridge: Ridge,
    score: Float[Array, "N"],
    hint: Array,
    known: Float[Array, "K N"],
    samples: Samples,
) -> Float[Array, "N"]:
    """The margin of a kernel classifier, taught that the top-scoring unlabelled rows are novel."""

    def standard(values: Array) -> Array:
        return weighted.standard(values, samples.labelled)

    def teach(_: Array, margin: Array) -> Array:
        # The hint has seen these rows' samples, so it may rank them but not count them.
        share = stack(standard(score + margin)[None], (1,), samples).share(samples)
        ranked = standard(score + margin + _HINT * hint)
        cut = weighted.quantiles(ranked, samples.unlabelled, 1 - share)
        novel = (jnp.sign(samples.unlabelled) * jax.nn.sigmoid(_SHARPNESS * (ranked - cut)))[None]
        votes = ridge.fit(jnp.concatenate([known * (1 - novel), novel])).left_out
        return standard(votes[-1] - votes[:-1].max(0))

    return lax.fori_loop(0, _ROUNDS, teach, jnp.zeros_like(score))
