"""A classifier: kernel ridge regression and linear discriminant analysis, weighed.

It gives log density ratios, as the paper's γ·φ(x) does, so any shares can serve as its prior.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float

from osls_jax._core.model.data import Data, sample_weights
from osls_jax._core.model.numerics import dot, softmax, solve_definite
from osls_jax._methods import newton
from osls_jax._methods.neighbours import in_blocks
from osls_jax._methods.projection import Projection
from osls_jax._methods.robust.features import Features, matern
from osls_jax._methods.robust.ridge import Regression
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_SLACK = 0.6  # rows by which a class's posterior total may miss its share, per unit of log odds
_TEMPERATURE_RIDGE = 0.05  # which keeps a temperature finite where the classes are separable
_TEMPERATURE_STEPS, _PRIOR_STEPS = 10, 40  # of Newton's method, enough for either to converge
_LEAST_SHARE = 0.01  # so that the log odds of a share are finite
_JITTER = 0.02  # of the mean variance, so that no thin direction between classes is blown up


@pytree
class KernelClassifier(NamedTuple):
    """A posterior whose logits are linear in the linear features and in the kernel's values.

    Attributes:
        left_out: what each labelled row's logits would gain, had it been left out.
    """

    projection: Projection
    landmarks: Float[Array, "d L"]
    linear: Float[Array, "K+1 d"]
    kernel: Float[Array, "K+1 L"]
    intercepts: Float[Array, "K+1"]
    left_out: Float[Array, "n K+1"] | None = None

    @property
    def num_features(self) -> int:
        return self.projection.mean.shape[0]

    @jit
    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "rows K+1"]:
        """Each class's probability for new rows."""

        def posterior(block: Array) -> Array:
            z = self.projection(block)
            slopes = dot(self.linear, z) + dot(self.kernel, matern(self.landmarks, z))
            return softmax(slopes + self.intercepts[:, None]).T

        return in_blocks(posterior, x)


@jit
def train(features: Features, scores: Any, data: Data, pi: Float[Array, "K+1"]) -> KernelClassifier:
    """Learn all K + 1 classes, so that the unlabelled rows' mean posterior is π."""
    members = responsibilities(scores, data, pi)
    kernel = features.kernel.fit(as_targets(members))
    linear = discriminant(features.linear.fit(as_targets(members)), members)[0]
    a, b = temperatures(jnp.stack([linear.left_out, kernel.left_out]), members)
    fitted = a * linear.fitted + b * kernel.fitted
    # The fit has learnt each unlabelled row's guessed class by heart, and is too sure of it there.
    # The left-out logits are calibrated, so the kernel is bent to pass through those.
    gaps = a * linear.left_out + b * kernel.left_out - fitted
    bend = features.kernel.fit(gaps, closely=True)
    prior = agreeing_prior((fitted + bend.fitted)[:, len(data.x_train) :], data.weights_test, pi)
    return KernelClassifier(
        features.projection,
        features.landmarks,
        a * linear.slopes,
        dot(b * kernel.slopes + bend.slopes, features.whitening),
        a * linear.intercepts + b * kernel.intercepts + bend.intercepts + prior,
        (gaps - bend.fitted)[:, : len(data.x_train)].T,
    )


@jit
def with_shares(model: KernelClassifier, data: Data, old: Array, new: Array) -> KernelClassifier:
    """The classifier whose mean posterior is `new`, in place of `old`."""
    prior = jnp.log(old + 1e-30)
    logits = jnp.log(model(data.x_test).T + 1e-30) - prior[:, None]
    shift = agreeing_prior(logits, data.weights_test, new) - prior
    return model._replace(intercepts=model.intercepts + shift)


def responsibilities(scores: Any, data: Data, pi: Float[Array, "K+1"]) -> Float[Array, "K+1 N"]:
    """Each pooled row's weight in each class: by its label, or by its `Scores` and the shares."""
    n, known = len(data.x_train), scores.chances + 1e-12
    # Log density ratios, each over the known classes' mixture.
    known /= dot((pi[:-1] + 1e-6) / (pi[:-1] + 1e-6).sum(), known)[None]
    novel = scores.log_odds - logit(jnp.clip(pi[-1], _LEAST_SHARE, 1 - _LEAST_SHARE))
    logits = jnp.vstack([jnp.log(known), novel])[:, n:]
    chances = softmax(logits + agreeing_prior(logits, data.weights_test, pi)[:, None])
    return sample_weights(data)[0].at[:, n:].set(chances * data.weights_test[None])


def as_targets(members: Float[Array, "C N"]) -> Float[Array, "C N"]:
    """How each row's weight is shared among the classes."""
    weights = members.sum(0, keepdims=True)
    return members / jnp.where(weights > 0, weights, 1)


def temperatures(logits: Float[Array, "V C N"], members: Float[Array, "C N"]) -> Float[Array, "V"]:
    """The multiples of several models' held-out logits whose sum best predicts the classes."""
    weights, ridge = members.sum(0), _TEMPERATURE_RIDGE * jnp.eye(len(logits), dtype=logits.dtype)
    absent = jnp.where(members.sum(1, keepdims=True) > 0, 0, -jnp.inf).astype(logits.dtype)
    logits = logits - logits.mean(1, keepdims=True)
    units = jnp.sqrt(dot((logits**2).mean(1), weights) / weights.sum() + 1e-12)
    logits = logits / units[:, None, None]

    def derivatives(multiples: Array) -> tuple[Array, Array]:
        chances = softmax((multiples[:, None, None] * logits).sum(0) + absent)
        centred = (logits - (logits * chances[None]).sum(1, keepdims=True)).reshape(len(logits), -1)
        curvature = dot(centred * (chances * weights[None]).reshape(1, -1), centred.T)
        return dot(centred, members.ravel()) - dot(ridge, multiples), curvature + ridge

    return newton.maximise(derivatives, jnp.zeros_like(units), _TEMPERATURE_STEPS) / units


def agreeing_prior(
    logits: Float[Array, "C rows"], weights: Float[Array, "rows"], pi: Float[Array, "C"]
) -> Float[Array, "C"]:
    """log π, moved until these rows' mean posterior is π too. A share of 0 gives −inf.

    A small pull back to log π leaves it short by a row or two, and so spares a small sample from
    having a plain row called by the wrong name to make up a number.
    """
    prior = jnp.log(pi)

    def derivatives(shift: Array) -> tuple[Array, Array]:
        chances = softmax(logits + (prior + shift)[:, None])
        totals = dot(chances, weights)
        curvature = jnp.diag(totals + _SLACK) - dot(chances * weights[None], chances.T)
        return weights.sum() * pi - totals - _SLACK * shift, curvature

    return prior + newton.maximise(derivatives, jnp.zeros_like(pi), _PRIOR_STEPS, reach=3)


def discriminant(
    regression: Regression, members: Float[Array, "C N"]
) -> tuple[Regression, Float[Array, "C N"]]:
    """Discriminant analysis of a regression's fitted values, in which no class masks another.

    It gives the logits, and each left-out row's squared Mahalanobis distance from each class.
    Reference: Hastie, Buja and Tibshirani (1995), "Penalized Discriminant Analysis".
    """
    fitted, sizes = regression.fitted, members.sum(1)
    centre = dot(fitted, members.sum(0)) / sizes.sum()
    fitted, held = fitted - centre[:, None], regression.left_out - centre[:, None]
    means = dot(members, fitted.T) / (sizes[:, None] + 1e-6)
    total = dot(fitted * members.sum(0)[None], fitted.T) / sizes.sum()
    within = total - dot(means.T * sizes[None], means) / sizes.sum()
    identity = jnp.eye(len(total), dtype=total.dtype)
    within += (_JITTER * jnp.diag(total).mean() + 1e-12) * identity
    precision = solve_definite(within, identity)
    slopes = dot(means, precision)
    offsets = -0.5 * (slopes * means).sum(1)
    logits = Regression(
        dot(slopes, regression.slopes),
        dot(slopes, regression.intercepts - centre) + offsets,
        *(dot(slopes, values) + offsets[:, None] for values in (fitted, held)),
    )
    return logits, (dot(precision, held) * held).sum(0, keepdims=True) - 2 * logits.left_out
