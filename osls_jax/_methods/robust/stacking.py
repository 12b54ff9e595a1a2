"""Stacking: weigh several novelty scores by how well they tell the two samples apart.

This is the paper's model with scores s(x) for features. The odds that a row is unlabelled are

    Σ_k ρ_k P(k | x) + exp(w·s(x) + c),

where ρ_k is the number of unlabelled rows for each labelled one in known class k. So a shift
among the known classes is put down to ρ, and only what is left over counts for a score.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._methods import weighted
from osls_jax._model.numerics import dot, solve_definite

_STEPS = 8  # of Fisher scoring, by when the weights have settled
# The spread of w·s among labelled rows. Were it let shrink, the novel class could copy the rest.
_LEAST_SPREAD, _USUAL_SPREAD = 2.0, 2.5
_KNOWN_AT_FIRST = 0.85  # the share of unlabelled rows that start as known
# The prior's precision. A few stray rows should not set the weights, but may set the intercept.
_PRECISION, _INTERCEPT_PRECISION = 3.0, 0.01
_SMALL_SAMPLE = 500  # rows, over each sample's size, which is added to the first
_DAMPING = 0.5  # added to the curvature, which is nearly 0 where the samples are separable
_PSEUDOCOUNT = 0.1  # rows, so that a class that no row is nearest to has a ratio
_LARGEST_LOGIT = 30  # beyond which float32 would overflow


class Samples(NamedTuple):
    """Each row's weight in the two samples, and its chances of the known classes."""

    labelled: Float[Array, "N"]
    unlabelled: Float[Array, "N"]
    chances: Float[Array, "K N"]


class Stack(NamedTuple):
    """What the fitted model says of every row, whether or not it had weight.

    Attributes:
        score: w·s, in standard deviations of the labelled rows.
        log_odds: that the row is novel, if it is unlabelled.
    """

    score: Float[Array, "N"]
    log_odds: Float[Array, "N"]

    def share(self, samples: Samples) -> Float[Array, ""]:
        """A rough novel share, which errs on the high side."""
        return weighted.mean(jax.nn.sigmoid(self.log_odds), samples.unlabelled)


def stack(scores: Float[Array, "V N"], defaults: Sequence[float], samples: Samples) -> Stack:
    """Fit (w, c) by Fisher scoring and ρ by EM, with a normal prior on w.

    Args:
        scores: each in standard deviations of the labelled rows.
        defaults: the proportions that w keeps to when the rows say little.
    """
    labelled, unlabelled, chances = samples
    both, dtype = labelled + unlabelled, scores.dtype
    features = jnp.pad(scores, ((0, 1), (0, 0)), constant_values=1)

    def spread(values: Array, weights: Array = labelled) -> Array:
        centred = values - weighted.mean(values, weights)
        return jnp.sqrt(weighted.mean(centred**2, weights) + 1e-12)

    def novel_odds(theta: Array) -> Array:
        return jnp.exp(jnp.clip(dot(theta, features), -_LARGEST_LOGIT, _LARGEST_LOGIT))

    def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        theta, rho = state
        known, novel = dot(rho, chances), novel_odds(theta)
        if_unlabelled, overall = novel / (known + novel), novel / (1 + known + novel)
        slope = dot(features, unlabelled * if_unlabelled - both * overall)
        information = both * overall * if_unlabelled / (1 + known + novel)
        curvature = dot(features * information[None], features.T) + jnp.diag(precision + _DAMPING)
        step = solve_definite(curvature, slope - precision * (theta - prior))
        length = jnp.sqrt(weighted.mean(dot(step, features) ** 2, labelled))
        theta = theta + step / jnp.maximum(length, 1)
        theta *= jnp.clip(_LEAST_SPREAD / spread(dot(theta, features)), 1, 2)
        novel = novel_odds(theta)
        seen, expected = unlabelled / (known + novel), both / (1 + known + novel)
        return theta, rho * dot(chances, seen) / (dot(chances, expected) + 1e-12) + 1e-6

    weights = jnp.asarray(defaults, dtype)
    weights *= _USUAL_SPREAD / jnp.maximum(spread(dot(weights, scores)), 0.1)
    cut = weighted.quantiles(dot(weights, scores), unlabelled, _KNOWN_AT_FIRST)
    prior = jnp.append(weights, -cut)
    firmness = _PRECISION + _SMALL_SAMPLE * (1 / labelled.sum() + 1 / unlabelled.sum())
    precision = jnp.full_like(prior, firmness).at[-1].set(_INTERCEPT_PRECISION)
    rho = _KNOWN_AT_FIRST * (dot(chances, unlabelled) + _PSEUDOCOUNT)
    rho /= dot(chances, labelled) + _PSEUDOCOUNT
    theta, rho = lax.fori_loop(0, _STEPS, improve, (prior, rho))
    logits = dot(theta, features)
    return Stack(weighted.standard(logits, labelled), logits - jnp.log(dot(rho, chances)))
