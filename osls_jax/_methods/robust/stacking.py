"""Stacking: weigh several novelty scores by how well they tell the two samples apart.

This is the paper's model with scores s(x) for features. The odds that a row is unlabelled are

    Σ_k ρ_k P(k | x) + exp(w·s(x) + c),

where ρ_k is the number of unlabelled rows for each labelled one in known class k. So a shift
among the known classes is put down to ρ, and only what is left over counts for a score.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from osls_jax._core.model.numerics import dot
from osls_jax._methods import newton, weighted

_STEPS = 10  # of Fisher scoring, by when the weights have settled
# The spread of w·s among labelled rows. Were it let shrink, the novel class could copy the rest.
_LEAST_SPREAD, _USUAL_SPREAD = 2.0, 2.5
_KNOWN_AT_FIRST = 0.85  # the share of unlabelled rows that start as known
# The prior's precision. A few stray rows should not set w, but may set c and log ρ.
_PRECISION, _FREE_PRECISION = 3.0, 0.1


def stack(
    scores: Float[Array, "V N"],
    prior: Sequence[float],
    chances: Float[Array, "K N"],
    samples: Float[Array, "2 N"],
) -> Float[Array, "3 N"]:
    """Each row's w·s in labelled standard deviations, and the logs of its odds' two terms.

    No weight may be negative. A row that is left out of its own score lowers its neighbours', and
    a negative weight would learn to read that as a sign of its sample.

    Args:
        scores: each in standard deviations of the labelled rows.
        prior: the proportions that w keeps to when the rows say little.
        chances: P(k | x) among the labelled rows.
        samples: each row's weight as labelled and as unlabelled. Rows with none teach nothing.
    """
    (labelled, unlabelled), both, count = samples, samples.sum(0), len(scores)
    features = jnp.pad(scores, ((0, 1), (0, 0)), constant_values=1)
    centred = scores - weighted.mean(scores, labelled)[:, None]
    covariance = dot(centred * labelled[None], centred.T) / labelled.sum()

    def spread(w: Array) -> Array:
        return jnp.sqrt(jnp.maximum(dot(w, dot(covariance, w)), 1e-2))

    def odds(theta: Array) -> tuple[Array, Array]:
        """For θ = (w, c, log ρ): each known class's part, and the log of the novel one's."""
        return jnp.exp(theta[count + 1 :, None]) * chances, dot(theta[: count + 1], features)

    def derivatives(theta: Array) -> tuple[Array, Array]:
        known, novel = odds(theta)
        total = jnp.logaddexp(jnp.log(known.sum(0)), novel)
        parts = jnp.vstack([features * jnp.exp(novel - total)[None], known * jnp.exp(-total)[None]])
        fitted = jax.nn.sigmoid(total)
        slope = dot(parts, unlabelled - both * fitted) - precision * (theta - start)
        information = dot(parts * (both * fitted * (1 - fitted))[None], parts.T)
        return slope, information + jnp.diag(precision)

    def spread_out(theta: Array) -> Array:
        return theta.at[: count + 1].multiply(jnp.clip(_LEAST_SPREAD / spread(theta[:count]), 1, 2))

    w = jnp.asarray(prior, scores.dtype)
    w *= _USUAL_SPREAD / spread(w)
    cut = weighted.quantiles(dot(w, scores), unlabelled, _KNOWN_AT_FIRST)
    expected = dot(samples, chances.T) + 0.1  # rows, so that every class has a ratio
    start = jnp.hstack([w, -cut, jnp.log(_KNOWN_AT_FIRST * expected[1] / expected[0])])
    signs = (jnp.arange(len(start)) < count).astype(w.dtype)
    precision = _FREE_PRECISION + (_PRECISION - _FREE_PRECISION) * signs
    theta = newton.maximise(derivatives, start, _STEPS, reach=1, signs=signs, project=spread_out)
    known, novel = odds(theta)
    return jnp.vstack([weighted.standard(novel[None], labelled), jnp.log(known.sum(0)), novel])
