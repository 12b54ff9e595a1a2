"""A few coordinates that whiten the labelled classes, for models that need a covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._methods.geometry import LEAST_VARIANCE, Standardised
from osls_jax._model.data import Data, pooled_features, pooled_weights
from osls_jax._model.numerics import dot
from osls_jax._runtime.compiling import compiled
from osls_jax._support.storing import pytree

_WIDTH = 10  # coordinates at the most, unless the classes are more
_FARTHEST = 1e3  # a row further out is moved in, so that its square keeps some digits


@pytree
class Projection(NamedTuple):
    """The map x → axes @ (x − mean) / scale."""

    mean: Float[Array, "q"]
    scale: Float[Array, "q"]
    axes: Float[Array, "d q"]

    @classmethod
    def of(cls, data: Data) -> "Projection":
        """Of many features it keeps the directions in which rows, and above all classes, differ."""
        shares = pooled_weights(data) / pooled_weights(data).sum()
        z, mean, scale, members, centres, residuals = Standardised.of(data)
        within = dot(residuals * members.sum(0)[None], residuals.T)
        axes, width = jnp.eye(len(z), dtype=z.dtype), max(_WIDTH, min(data.num_known, 2 * _WIDTH))
        if len(z) > width:
            spread = dot(z * shares[None], z.T) + dot(centres, centres.T)
            axes = jnp.linalg.eigh(jnp.nan_to_num(spread))[1][:, -width:].T
        variances, turn = jnp.linalg.eigh(jnp.nan_to_num(dot(axes, dot(within, axes.T))))
        lengths = lax.rsqrt(jnp.maximum(variances, 0) + LEAST_VARIANCE)
        return cls(mean, scale, dot(turn.T * lengths[:, None], axes))

    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "d rows"]:
        z = dot(self.axes, (x.T - self.mean[:, None]) / self.scale[:, None])
        return jnp.clip(z, -_FARTHEST, _FARTHEST)


@compiled
def projected(data: Data) -> Float[Array, "d N"]:
    """The pooled rows in the coordinates of their `Projection`."""
    return Projection.of(data)(pooled_features(data))
