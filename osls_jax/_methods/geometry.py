"""Distances, class centres and principal components, which several methods need."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from osls_jax._model.data import Data, pooled_features, pooled_weights, sample_weights
from osls_jax._model.design import standardise
from osls_jax._model.numerics import dot

_ITERATIONS = 3  # as in a randomised SVD, a few are enough to find the directions that matter
LEAST_VARIANCE = 1e-3  # within classes, of a standardised feature, so that none is blown up


class Standardised(NamedTuple):
    """The pooled rows z = (x − mean) / scale, and the labelled classes among them.

    Attributes:
        members: each row's share of the labelled weight, in each known class.
        residuals: each labelled row less its class's centre.
    """

    z: Float[Array, "q N"]
    mean: Float[Array, "q"]
    scale: Float[Array, "q"]
    members: Float[Array, "K N"]
    centres: Float[Array, "q K"]
    residuals: Float[Array, "q N"]

    @classmethod
    def of(cls, data: Data, clip: float = np.inf) -> "Standardised":
        weights = pooled_weights(data)
        z, mean, scale = standardise(pooled_features(data).T, weights / weights.sum())
        z = jnp.clip(z, -clip, clip)
        members = sample_weights(data)[0][:-1] / data.weights_train.sum()
        centres = dot(z, members.T) / (members.sum(1)[None] + 1e-30)
        return cls(z, mean, scale, members, centres, z - dot(centres, jnp.sign(members)))

    @property
    def deviations(self) -> Float[Array, "q"]:
        """Each feature's standard deviation within the classes."""
        return jnp.sqrt(dot(self.residuals**2, self.members.sum(0)) + LEAST_VARIANCE)


def squared_distances(a: Float[Array, "q A"], b: Float[Array, "q B"]) -> Float[Array, "A B"]:
    """Between every point of `a` and every point of `b`."""
    return jnp.maximum((a**2).sum(0)[:, None] + (b**2).sum(0)[None] - 2 * dot(a.T, b), 0)


def principal_subspace(
    z: Float[Array, "q N"], weights: Float[Array, "N"], start: Float[Array, "q d"]
) -> Float[Array, "d q"]:
    """An orthonormal basis of nearly the leading d components, by subspace iteration."""

    def improve(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(dot(z, dot(z.T, basis) * weights[:, None]))[0]

    return lax.fori_loop(0, _ITERATIONS, improve, start).T


def leading_subspace(z: Float[Array, "q N"], weights: Float[Array, "N"], width: int) -> Array:
    """`principal_subspace` with no key, or every axis if they are no more than `width`."""
    if len(z) <= width:
        return jnp.eye(len(z), dtype=z.dtype)
    start = np.random.default_rng(0).normal(size=(len(z), width))  # any in general position will do
    return principal_subspace(z, weights, jnp.asarray(start, z.dtype))
