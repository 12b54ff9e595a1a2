"""Linear discriminant analysis: a closed-form stand-in for the model, for starts and scores.

The design's ridge shrinks every covariance matrix here, as `ridge` more rows of uncorrelated
standardised features would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from osls_jax._core.model.design import Design
from osls_jax._core.model.numerics import class_max, class_sum, dot, softmax, solve_definite
from osls_jax._core.model.params import Params

_SEPARATED = 0.95  # the mean chance of a labelled row's own class
_LEAST_VARIANCE = 1e-4  # within classes, as a fraction of the pooled variance


class Discriminant(NamedTuple):
    """Normal classes with one covariance matrix, fitted to the labelled rows.

    Attributes:
        scores: each row's log density in each class, less a term that all classes share.
        chances: their softmax.
    """

    means: Float[Array, "K q"]
    precision: Float[Array, "q q"]
    scores: Float[Array, "K N"]
    chances: Float[Array, "K N"]

    @classmethod
    def of(cls, design: Design, known: int) -> "Discriminant":
        labelled, counts = design.labelled[:known], design.counts[:known]
        means = design.moments(labelled)[:, 1:] / counts[:, None]
        scatter = design.grams(class_sum(labelled)[None])[0, 1:, 1:]
        # One row's worth of the pooled covariance, which is I, keeps the matrix invertible.
        prior = design.ridge[1:] + jnp.maximum(1, _LEAST_VARIANCE * counts.sum())
        within = (scatter - dot(means.T * counts[None], means) + jnp.diag(prior)) / counts.sum()
        precision = solve_definite(within, jnp.eye(len(within), dtype=within.dtype))
        scores = dot(linear_scores(means, dot(means, precision)), design.features)
        return cls(means, precision, scores, softmax(scores))

    def separated(self, design: Design) -> Bool[Array, ""]:
        """Whether there are several classes, and nearly every labelled row is plainly in one."""
        own = class_sum(self.chances * design.labelled[: len(self.means)]).sum()
        return (own > _SEPARATED * design.counts[: len(self.means)].sum()) & (len(self.means) > 1)

    def squares(self, design: Design) -> Float[Array, "N"]:
        """Each row's squared Mahalanobis distance from the origin."""
        x = design.features[1:]
        return dot(jnp.ones_like(self.means[0]), dot(self.precision, x) * x)

    def novelty_scores(self, design: Design) -> Float[Array, "K+2 N"]:
        """How far each row lies beside its nearest class, from all classes, and beside each class.

        The unit is the standard deviation of the same score among labelled rows.
        """
        x, labelled = design.features[1:], design.labelled[:-1]
        best = class_max(self.scores)[None]
        nearest = self.scores == best
        # Within each class's territory, what direction tells unlabelled rows from labelled ones?
        moments = design.moments(jnp.where(nearest, design.unlabelled[None], 0))
        drift = moments[:, 1:] / jnp.where(moments[:, :1] > 0, moments[:, :1], 1) - self.means
        mahalanobis = self.squares(design)[None] - 2 * best
        scores = standard_scores(
            jnp.concatenate([mahalanobis, dot(dot(drift, self.precision), x)]),
            jnp.concatenate([class_sum(labelled)[None], labelled]),
        )
        beside = jnp.where(nearest, scores[1:], -jnp.inf)
        return jnp.concatenate([class_max(beside)[None], scores[:1], beside])

    def random_scores(self, design: Design, key: PRNGKeyArray, count: int) -> Float[Array, "S N"]:
        """How far each row lies out towards an unlabelled row that is drawn at random."""
        x, shares = design.features[1:], design.unlabelled
        rows = jax.random.choice(key, len(shares), (count,), p=shares / shares.sum())
        home = self.scores[:, rows].argmax(0)
        directions = dot(x[:, rows].T - self.means[home], self.precision)
        return standard_scores(dot(directions, x), design.labelled[home])

    def with_novel(self, design: Design, marked: Bool[Array, "N"]) -> Params:
        """θ, if the marked unlabelled rows are novel and the rest belong to the known classes."""
        novel = softened(marked, self.scores.dtype)
        return m_step(design, jnp.concatenate([self.chances * (1 - novel), novel]))


def m_step(design: Design, responsibilities: Float[Array, "C N"]) -> Params:
    """The M-step, with discriminant analysis standing in for the multinomial regression."""
    moments = design.moments(design.shared_out(responsibilities))
    sizes = jnp.maximum(moments[:, 0], 1e-9)
    means = moments[:, 1:] / sizes[:, None]
    # The within-class covariance is I less a matrix of rank C, so a C by C system inverts it.
    roots = jnp.sqrt(sizes / design.size)
    between = dot(means, means.T) * (roots[:, None] * roots[None])
    total = 1 + jnp.maximum(1 / design.size, _LEAST_VARIANCE)
    within = total * np.eye(len(sizes), dtype=sizes.dtype) - between
    scores = linear_scores(means, solve_definite(within, means * roots[:, None]) / roots[:, None])
    return Params(scores[1:] - scores[:1], design.mean_shares(responsibilities))


def softened(marked: Bool[Array, "N"], dtype: np.dtype) -> Float[Array, "1 N"]:
    """Marks as chances just short of 0 and 1, so that no class is empty."""
    return jnp.where(marked, 0.9995, 0.0005).astype(dtype)[None]


def standard_scores(scores: Float[Array, "S N"], reference: Float[Array, "S N"]) -> Array:
    """Scores in standard deviations of the rows that `reference` weighs."""
    shares = reference / reference.sum(1, keepdims=True)
    centred = scores - (scores * shares).sum(1, keepdims=True)
    return centred * lax.rsqrt((centred**2 * shares).sum(1, keepdims=True) + 1e-12)


def linear_scores(means: Array, slopes: Array) -> Array:
    """Each class's intercept and slopes, given its mean and the precision times that."""
    return jnp.column_stack([-0.5 * (slopes * means).sum(1), slopes])
