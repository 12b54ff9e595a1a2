"""Novelty scores that assume no shape for the classes: nearest neighbours, and a kernel."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._methods import weighted
from osls_jax._methods.geometry import squared_distances
from osls_jax._methods.robust.classifier import as_targets, balanced
from osls_jax._methods.robust.ridge import Ridge
from osls_jax._methods.robust.stacking import Samples, stack
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_weights, sample_weights
from osls_jax._model.numerics import dot

_NEIGHBOURS = 512  # the most candidates from one sample in one fold, which keeps the cost linear
_CHUNK = 512  # rows whose distances are held at a time
_FARTHEST = 4.0  # stands for a missing neighbour; the mean squared distance is 1
_ROUNDS = 3
_LEAST_MARKED = 0.04  # the share of unlabelled rows that self-training calls novel, at the least
_SHARPNESS = 3  # of the line between those and the rest, per labelled standard deviation


def neighbour_distances(
    key: PRNGKeyArray, points: Float[Array, "q N"], data: Data, fold: Int[Array, "N"], count: int
) -> Float[Array, "2 folds N"]:
    """Each row's log squared distance to the nearest other row of each sample in each fold."""
    n, m, used = len(data.x_train), len(data.x_test), pooled_weights(data) > 0
    rows = jnp.arange(n + m, dtype=fold.dtype)
    groups = jnp.where(used, jnp.where(rows < n, fold, count + fold), 2 * count)
    order, ids = folds.shuffled_order(key, groups, used), jnp.arange(2 * count, dtype=fold.dtype)
    places = jnp.arange(min(_NEIGHBOURS, max(n, m) // count + 1), dtype=jnp.int32)
    firsts = jnp.searchsorted(groups[order], ids)
    candidates = order[jnp.minimum(firsts[:, None] + places[None], n + m - 1)].astype(fold.dtype)
    belongs, others = groups[candidates] == ids[:, None], points[:, candidates.ravel()]

    def nearest(row: Array) -> Array:
        distances = squared_distances(points[:, row, None], others).reshape(candidates.shape)
        return jnp.where(belongs & (candidates != row), distances, _FARTHEST).min(1)

    padded = jnp.pad(rows, (0, -len(rows) % _CHUNK))  # whole chunks share one compiled loop
    found = lax.map(nearest, padded, batch_size=_CHUNK)[: len(rows)]
    return jnp.log(found.T + 1e-4).reshape(2, count, -1)


def flexible_scores(
    kernel: Float[Array, "L N"],
    neighbours: Float[Array, "2 others N"],
    hint: Float[Array, "N"],
    data: Data,
) -> Float[Array, "3 N"]:
    """Three scores, each in labelled standard deviations.

    They are: far from any labelled row; a blend of that with other signs that a row's
    surroundings are unlabelled; and the margin of a kernel classifier that is taught, round by
    round, that the highest-scoring unlabelled rows are novel.

    Args:
        kernel: the kernel view.
        neighbours: `neighbour_distances` to the folds that have weight.
        hint: another score, which helps to rank the unlabelled rows.
        data: for its labels and weights. Rows of weight 0 are scored, and teach nothing.
    """
    members, unlabelled = sample_weights(data)
    members, is_unlabelled = members[:-1], jnp.sign(unlabelled)
    labelled, classes = members.sum(0), len(members)
    weights, targets = as_targets(balanced(members))
    votes = Ridge.of(kernel, weights).fit(targets).left_out
    nearest = 0.98 * jax.nn.one_hot(votes.argmax(0), classes, dtype=votes.dtype, axis=0)
    samples = Samples(labelled, unlabelled, nearest + 0.02 / classes)
    ridge = Ridge.of(kernel, labelled + unlabelled)

    def standard(score: Array) -> Array:
        return weighted.standard(score, labelled)

    def beyond_class(score: Array, members: Array) -> Array:
        return score - dot(dot(members, score) / members.sum(1), samples.chances)

    excess = beyond_class(is_unlabelled, samples.chances * ridge.weights[None])
    raw = [
        ridge.fit(excess[None]).left_out[0],
        beyond_class(neighbours[0].min(0), members),
        beyond_class((neighbours[0] - neighbours[1]).mean(0), members),
        -votes.max(0) * float(classes > 1),
    ]
    signs = jax.vmap(standard)(jnp.stack(raw))
    first = stack(signs, (1, 0.7, 0.7, 0.3), samples).score
    known = jnp.where(labelled[None] > 0, targets, samples.chances)

    def teach(_: Array, margin: Array) -> Array:
        # The hint has seen these rows' samples, so it may rank them but not count them.
        share = stack(standard(first + margin)[None], (1,), samples).share(samples)
        score = standard(first + margin + 0.5 * hint)
        cut = weighted.quantiles(score, unlabelled, 1 - jnp.clip(share, _LEAST_MARKED, 0.99))
        novel = (is_unlabelled * jax.nn.sigmoid(_SHARPNESS * (score - cut)))[None]
        votes = ridge.fit(jnp.concatenate([known * (1 - novel), novel])).left_out
        return standard(votes[-1] - votes[:-1].max(0))

    return jnp.stack([signs[1], first, lax.fori_loop(0, _ROUNDS, teach, jnp.zeros_like(first))])
