"""A classifier: kernel ridge regression and linear discriminant analysis, weighed.

It gives log density ratios, as the paper's γ·φ(x) does, so any shares can serve as its prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._methods.neighbours import in_blocks
from osls_jax._methods.robust.features import FeatureMap, Features
from osls_jax._methods.robust.ridge import Regression, Ridge
from osls_jax._model.numerics import dot, softmax, solve_definite
from osls_jax._runtime.compiling import compiled
from osls_jax._support.storing import pytree

_SLACK = 0.6  # rows by which a class's posterior total may miss its share, per unit of log odds
_TEMPERATURE_RIDGE = 0.05  # which keeps a temperature finite where the classes are separable
_TEMPERATURE_STEPS, _PRIOR_STEPS = 10, 40  # of Newton's method, enough for either to converge
_FIRST_REACH, _SHRINKING = 3, 0.9  # the longest step in a log prior, and its factor at each
_JITTER = 1e-3  # of the mean variance, since the classes' fitted values sum to 1


@pytree
class Classifier(NamedTuple):
    """A posterior whose logits are linear in the linear and the kernel features."""

    feature_map: FeatureMap
    linear: Float[Array, "K+1 d"]
    kernel: Float[Array, "K+1 L"]
    intercepts: Float[Array, "K+1"]

    def logits(self, features: Features) -> Float[Array, "K+1 rows"]:
        slopes = dot(self.linear, features.linear) + dot(self.kernel, features.kernel)
        return slopes + self.intercepts[:, None]

    @property
    def num_features(self) -> int:
        return self.feature_map.mean.shape[0]

    @compiled
    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "rows K+1"]:
        """Each class's probability for new rows."""
        return in_blocks(lambda block: softmax(self.logits(self.feature_map(block))).T, x)


@compiled
def train(
    feature_map: FeatureMap, features: Features, members: Float[Array, "K+1 N"]
) -> tuple[Classifier, Float[Array, "K+1 N"]]:
    """The classifier for equal shares, and each row's logits as if it had been left out.

    Args:
        members: each row's weight in each class. A class may be empty.
    """
    weights, targets = as_targets(members)
    kernel = Ridge.of(features.kernel, weights).fit(targets)
    linear = _discriminant(Ridge.of(features.linear, weights).fit(targets), members)
    a, b = temperatures(jnp.stack([linear.left_out, kernel.left_out]), members)
    intercepts = a * linear.intercepts + b * kernel.intercepts
    classifier = Classifier(feature_map, a * linear.slopes, b * kernel.slopes, intercepts)
    return classifier, a * linear.left_out + b * kernel.left_out


def as_targets(members: Float[Array, "C N"]) -> tuple[Float[Array, "N"], Float[Array, "C N"]]:
    """Each row's weight, and how it is shared among the classes."""
    weights = members.sum(0)
    return weights, members / jnp.where(weights > 0, weights, 1)[None]


def temperatures(logits: Float[Array, "V C N"], members: Float[Array, "C N"]) -> Float[Array, "V"]:
    """The multiples of several models' held-out logits whose sum best predicts the classes."""
    weights, ridge = members.sum(0), _TEMPERATURE_RIDGE
    absent = jnp.where(members.sum(1, keepdims=True) > 0, 0, -jnp.inf).astype(logits.dtype)
    logits = logits - logits.mean(1, keepdims=True)
    units = jnp.sqrt(dot((logits**2).mean(1), weights) / weights.sum() + 1e-12)
    logits = logits / units[:, None, None]

    def newton(_: Array, multiples: Array) -> Array:
        chances = softmax((multiples[:, None, None] * logits).sum(0) + absent)
        centred = (logits - (logits * chances[None]).sum(1, keepdims=True)).reshape(len(logits), -1)
        slope = dot(centred, members.ravel()) - ridge * multiples
        curvature = dot(centred * (chances * weights[None]).reshape(1, -1), centred.T)
        curvature += ridge * jnp.eye(len(logits), dtype=logits.dtype)
        step = solve_definite(curvature, slope)
        return multiples + step / jnp.maximum(jnp.abs(step).max(), 1)

    return lax.fori_loop(0, _TEMPERATURE_STEPS, newton, jnp.zeros_like(units)) / units


def agreeing_prior(
    logits: Float[Array, "C rows"], weights: Float[Array, "rows"], pi: Float[Array, "C"]
) -> Float[Array, "C"]:
    """log π, moved until these rows' mean posterior is π too. A share of 0 gives −inf.

    A small pull back to log π leaves it short by a row or two, and so spares a small sample from
    having a plain row called by the wrong name to make up a number.
    """
    prior = jnp.log(pi)

    def newton(index: Array, shift: Array) -> Array:
        chances = softmax(logits + (prior + shift)[:, None])
        totals = dot(chances, weights)
        curvature = jnp.diag(totals + _SLACK) - dot(chances * weights[None], chances.T)
        step = solve_definite(curvature, weights.sum() * pi - totals - _SLACK * shift)
        # Between well-separated classes the slope is flat, and a full step would overshoot.
        reach = _FIRST_REACH * _SHRINKING ** jnp.asarray(index, pi.dtype)
        return shift + step / jnp.maximum(jnp.abs(step).max() / reach, 1)

    return prior + lax.fori_loop(0, _PRIOR_STEPS, newton, jnp.zeros_like(pi))


def _discriminant(regression: Regression, members: Array) -> Regression:
    """Discriminant analysis of a regression's fitted values, in which no class masks another.

    Reference: Hastie, Buja and Tibshirani (1995), "Penalized Discriminant Analysis".
    """
    fitted, sizes = regression.fitted, members.sum(1)
    centre = dot(fitted, members.sum(0)) / sizes.sum()
    fitted = fitted - centre[:, None]
    means = dot(members, fitted.T) / (sizes[:, None] + 1e-6)
    total = dot(fitted * members.sum(0)[None], fitted.T) / sizes.sum()
    within = total - dot(means.T * sizes[None], means) / sizes.sum()
    jitter = (_JITTER * jnp.diag(total).mean() + 1e-12) * jnp.eye(len(total), dtype=total.dtype)
    slopes = solve_definite(within + jitter, means.T).T
    offsets = -0.5 * (slopes * means).sum(1) - dot(slopes, centre)
    return Regression(
        dot(slopes, regression.slopes),
        dot(slopes, regression.intercepts) + offsets,
        *(dot(slopes, values) + offsets[:, None] for values in regression[2:]),
    )
