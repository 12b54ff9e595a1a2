"""Data-driven starts. On real data the likelihood has many modes, and the start picks one.

Each start marks some unlabelled rows as novel, leaves the others to the known classes, and turns
that labelling into parameters. Linear discriminant analysis does every part in closed form.

A round has K + 2 starts. They mark the rows that lie beside any known class, far from all of them,
and beside each one in turn. The second round draws the lines elsewhere, and is held in reserve
for when the first disagrees.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, PRNGKeyArray

from osls_jax._model.design import Design
from osls_jax._model.numerics import dot, select, softmax
from osls_jax._model.params import Params

# Thresholds, in standard deviations of the labelled rows, for (beside any, far, beside each).
_ROUNDS = ((0.0, 1.0, 0.5), (1.25, 0.0, 2.0))
_RANDOM_THRESHOLD = 1.0
_LEAST_VARIANCE = 1e-4  # within classes, as a fraction of the pooled variance


class Starts(NamedTuple):
    """A sequence of starts, each made on demand, with γ in the design's coordinates.

    Attributes:
        required: how many are always run. The rest run only if those disagree.
    """

    make: Callable[[Array], Params]
    total: int
    required: int


def plan(
    design: Design, init: Params | None, key: PRNGKeyArray | None, random_starts: int, rounds: int
) -> Starts:
    """`init` if there is one, then the random starts, then so many data-driven rounds."""
    if init is not None and not (random_starts or rounds):
        return Starts(lambda _: init, 1, 1)
    num_known, given = len(design.labelled) - 1, int(init is not None)
    model = _Discriminant.of(design)
    known, scores = softmax(model.scores), _novelty_scores(design, model)
    if key is not None:
        scores = jnp.concatenate([scores, _random_scores(design, model, key, random_starts)])
    rows = [0] * given + [num_known + 2 + r for r in range(random_starts)]
    thresholds = [_RANDOM_THRESHOLD] * len(rows)
    required = len(rows) + (num_known + 2 if rounds else 0)
    for beside_any, far, beside_each in _ROUNDS[:rounds]:
        rows += range(num_known + 2)
        thresholds += [beside_any, far] + [beside_each] * num_known

    def make(index: Array) -> Params:
        marked = scores[jnp.asarray(rows)[index]] > jnp.asarray(thresholds, known.dtype)[index]
        novel = jnp.where(marked, 0.9995, 0.0005).astype(known.dtype)[None]  # no class is empty
        start = from_responsibilities(design, jnp.concatenate([known * (1 - novel), novel]))
        return start if init is None else select(index == 0, init, start)

    return Starts(make, len(rows), required)


def from_responsibilities(design: Design, responsibilities: Float[Array, "C N"]) -> Params:
    """The M-step, with discriminant analysis standing in for the multinomial regression."""
    moments = design.moments(design.completed(responsibilities).labelled)
    sizes, means = moments[:, 0], moments[:, 1:] / moments[:, :1]
    # The within-class covariance is I less a matrix of rank C, so a C by C system inverts it.
    between = dot(means, means.T) * (sizes / design.size)[None]
    total = (1 + jnp.maximum(1 / design.size, _LEAST_VARIANCE)) * np.eye(
        len(sizes), dtype=sizes.dtype
    )
    scores = _linear_scores(means, jnp.linalg.solve(total - between, means))
    shares = jnp.maximum(sizes - design.counts, 0) / design.unlabelled.sum()
    return Params(scores[1:] - scores[:1], shares)


class _Discriminant(NamedTuple):
    """Normal classes with one covariance matrix, fitted to the labelled rows."""

    means: Float[Array, "K q"]
    precision: Float[Array, "q q"]
    scores: Float[Array, "K N"]  # log densities, less a term that all classes share

    @classmethod
    def of(cls, design: Design) -> "_Discriminant":
        labelled, counts = design.labelled[:-1], design.counts[:-1]
        means = design.moments(labelled)[:, 1:] / counts[:, None]
        scatter = design.grams(labelled.sum(0, keepdims=True))[0, 1:, 1:]
        within = (scatter - dot(means.T * counts[None], means)) / counts.sum()
        # One row's worth of the pooled covariance, which is I, keeps the matrix invertible.
        identity = np.eye(len(within), dtype=within.dtype)
        within = within + identity * jnp.maximum(1 / counts.sum(), _LEAST_VARIANCE)
        precision = cho_solve((lax.linalg.cholesky(within), True), identity)
        scores = dot(_linear_scores(means, dot(means, precision)), design.features)
        return cls(means, precision, scores)


def _linear_scores(means: Array, slopes: Array) -> Array:
    return jnp.column_stack([-0.5 * (slopes * means).sum(1), slopes])


def _novelty_scores(design: Design, model: _Discriminant) -> Float[Array, "K+2 N"]:
    """How far each row lies beside its nearest class, from all classes, and beside each class."""
    x, labelled = design.features[1:], design.labelled[:-1]
    best = model.scores.max(0, keepdims=True)
    nearest = model.scores == best
    # Within each class's territory, what direction tells unlabelled rows from labelled ones?
    moments = design.moments(jnp.where(nearest, design.unlabelled[None], 0))
    drift = moments[:, 1:] / jnp.where(moments[:, :1] > 0, moments[:, :1], 1) - model.means
    mahalanobis = (dot(model.precision, x) * x).sum(0, keepdims=True) - 2 * best
    scores = _standard(
        jnp.concatenate([mahalanobis, dot(dot(drift, model.precision), x)]),
        jnp.concatenate([labelled.sum(0, keepdims=True), labelled]),
    )
    beside = jnp.where(nearest, scores[1:], -jnp.inf)
    return jnp.concatenate([beside.max(0, keepdims=True), scores[:1], beside])


def _random_scores(design: Design, model: _Discriminant, key: PRNGKeyArray, count: int) -> Array:
    """How far each row lies out towards an unlabelled row that is drawn at random."""
    x, shares = design.features[1:], design.unlabelled / design.unlabelled.sum()
    rows = jax.random.choice(key, len(shares), (count,), p=shares)
    home = model.scores[:, rows].argmax(0)
    directions = dot(x[:, rows].T - model.means[home], model.precision)
    return _standard(dot(directions, x), design.labelled[home])


def _standard(scores: Float[Array, "S N"], reference: Float[Array, "S N"]) -> Float[Array, "S N"]:
    """Scores in standard deviations of the rows that `reference` weighs."""
    shares = reference / reference.sum(1, keepdims=True)
    centred = scores - (scores * shares).sum(1, keepdims=True)
    return centred * lax.rsqrt((centred**2 * shares).sum(1, keepdims=True) + 1e-12)
