"""A few coordinates in which the labelled classes are round, and the rows differ most."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._methods.geometry import LEAST_VARIANCE, Standardised, leading_subspace
from osls_jax._model.data import Data, pooled_features, pooled_weights
from osls_jax._model.numerics import dot
from osls_jax._runtime.compiling import compiled
from osls_jax._support.storing import pytree

_WIDTH = 15  # coordinates at the most, unless the classes are more; from 12 to 30 do as well
_WHITENED = 100  # principal components at the most, since whitening costs their number cubed
_SHRINKAGE = 0.1  # of the mean variance, added to each, so that no thin direction is blown up
_CLIP = 6.0  # standard deviations of a feature, so that no rare value outweighs all the rest
_FARTHEST = 1e3  # a row further out is moved in, so that its square keeps some digits


@pytree
class Projection(NamedTuple):
    """The map x → axes @ clip((x − mean) / scale). Its first coordinates matter most."""

    mean: Float[Array, "q"]
    scale: Float[Array, "q"]
    axes: Float[Array, "d q"]
    clip: Float[Array, ""] | float = float("inf")

    @classmethod
    def of(cls, data: Data) -> "Projection":
        """Whiten the labelled classes, and take the principal components of both samples.

        The unit is then a class's usual standard deviation. Labelled rows of several batches are
        spread along the directions of their drift, so those directions count for less.
        """
        shares = pooled_weights(data) / pooled_weights(data).sum()
        z, mean, scale, members, _, residuals = Standardised.of(data, _CLIP)
        basis = leading_subspace(z, shares, _WHITENED)
        z, residuals = dot(basis, z - dot(z, shares)[:, None]), dot(basis, residuals)
        within = jnp.nan_to_num(dot(residuals * members.sum(0)[None], residuals.T))
        variances, turn = jnp.linalg.eigh(within)
        # With few rows for each feature, the thinnest directions are thin by chance.
        shrinkage = _SHRINKAGE + len(z) / (data.weights_train > 0).sum(dtype=z.dtype)
        variances = jnp.maximum(variances, 0) + shrinkage * variances.mean() + LEAST_VARIANCE
        axes = turn.T * lax.rsqrt(variances)[:, None]
        spread = dot(axes, dot(jnp.nan_to_num(dot(z * shares[None], z.T)), axes.T))
        width = max(_WIDTH, min(data.num_known, 2 * _WIDTH))
        axes = dot(jnp.linalg.eigh(spread)[1].T[::-1][:width], axes)
        unit = jnp.sqrt((dot(axes, within) * axes).sum(1).mean() + LEAST_VARIANCE)
        return cls(mean, scale, dot(axes, basis) / unit, jnp.asarray(_CLIP, z.dtype))

    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "d rows"]:
        z = jnp.clip((x.T - self.mean[:, None]) / self.scale[:, None], -self.clip, self.clip)
        return jnp.clip(dot(self.axes, z), -_FARTHEST, _FARTHEST)


@compiled
def projected(data: Data) -> Float[Array, "d N"]:
    """The pooled rows in the coordinates of their `Projection`."""
    return Projection.of(data)(pooled_features(data))
