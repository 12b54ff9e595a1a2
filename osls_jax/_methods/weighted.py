"""Summaries of rows that carry weights."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from osls_jax._core.model.numerics import dot
from osls_jax._core.solvers.discriminant import standard_scores


def mean(values: Float[Array, "... N"], weights: Float[Array, "N"]) -> Float[Array, "..."]:
    """The weighted mean over the rows."""
    return dot(values, weights) / weights.sum()


def standard(scores: Float[Array, "V N"], weights: Float[Array, "N"]) -> Float[Array, "V N"]:
    """Scores in standard deviations of the rows that `weights` picks out."""
    return standard_scores(scores, weights[None])


def quantiles(values: Float[Array, "N"], weights: Float[Array, "N"], levels: ArrayLike) -> Array:
    """The least values at or below which lie these shares of the weight."""
    values, weights = lax.sort((values, weights), num_keys=1)
    cumulative = jnp.cumsum(weights)
    # Equal weights often sum to a level exactly, and rounding must not decide such a tie.
    wanted = jnp.asarray(levels, values.dtype) * cumulative[-1] * (1 - 1e-5)
    return values[jnp.searchsorted(cumulative, wanted, method="compare_all")]


def mid_ranks(values: Float[Array, "N"], weights: Float[Array, "G N"]) -> Float[Array, "G N"]:
    """By each group's weights, that of the rows below each row, and half of those tied with it."""
    order, places = jnp.argsort(values), jnp.arange(len(values) + 1)
    below = jnp.pad(jnp.cumsum(weights[:, order], 1), ((0, 0), (1, 0)))
    steps = jnp.pad(values[order][1:] != values[order][:-1], 1, constant_values=True)
    first = lax.cummax(jnp.where(steps, places, 0))[:-1]
    last = lax.cummin(jnp.where(steps, places, len(values)), reverse=True)[1:]
    return jnp.zeros_like(weights).at[:, order].set(below[:, first] + below[:, last]) / 2
