"""Novelty scores from linear discriminant analysis, which needs few rows."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._methods import weighted
from osls_jax._model import likelihood
from osls_jax._model.data import Data, pooled_weights
from osls_jax._model.design import whitened_design
from osls_jax._model.numerics import dot, solve_definite
from osls_jax._model.params import Params
from osls_jax._model.problems import e_step
from osls_jax._solvers.discriminant import Discriminant, m_step

_EM_STEPS = 5  # enough to find the novel class's direction, and too few to overfit it
_LARGEST = 50  # standard deviations; a class whose few rows coincide has no spread to measure in
_JITTER = 0.02  # of the mean variance, since the classes' contrasts sum to 0
_TAIL = 1.645  # the normal distribution's 95% point


def linear_scores(features: Float[Array, "d N"], data: Data, width: int) -> Float[Array, "4 N"]:
    """Four scores that fail in different ways, each in labelled standard deviations.

    They are: beside the nearest class, far from every class, between the classes, and the log
    odds of a novel class that is fitted to the rows which those three mark.

    Args:
        features: the linear ones.
        data: for its labels and weights. Rows of weight 0 are scored, and teach nothing.
        width: shrinks every covariance matrix as so many rows of uncorrelated features would.
    """
    centred = features - weighted.mean(features, pooled_weights(data))[:, None]
    design = whitened_design(centred, data, jnp.asarray(width, features.dtype))[0]
    design = design._replace(tables=None)  # used once, they would not repay their making
    model, labelled = Discriminant.of(design), design.labelled.sum(0)
    beside, far = model.novelty_scores(design)[:2]
    between = weighted.standard(_between(model, design.features[1:]), labelled)

    def refine(_: Array, params: Params) -> Params:
        return m_step(design, e_step(params, design))

    start = model.with_novel(design, weighted.standard(beside + far + between, labelled) > _TAIL)
    ratios = likelihood.logits(lax.fori_loop(0, _EM_STEPS, refine, start).gamma, design)
    odds = ratios[-1] - jax.nn.logsumexp(ratios[:-1], axis=0)
    beside = jnp.clip(beside, -_LARGEST, _LARGEST)
    return jnp.stack([beside, far, between, weighted.standard(odds, labelled)])


def _between(model: Discriminant, x: Float[Array, "d N"]) -> Float[Array, "N"]:
    """The distance from the nearest class, in just those directions in which classes differ."""
    contrasts = model.means - model.means.mean(0, keepdims=True)
    directions = dot(contrasts, model.precision)
    gaps = dot(directions, x) - dot(directions, model.means.T)[:, model.scores.argmax(0)]
    covariance = dot(directions, contrasts.T)
    jitter = (_JITTER * jnp.diag(covariance).mean() + 1e-6) * jnp.eye(len(gaps), dtype=x.dtype)
    return jnp.sqrt(jnp.maximum((solve_definite(covariance + jitter, gaps) * gaps).sum(0), 0))
