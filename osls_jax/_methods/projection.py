"""The one change of coordinates: standardise, clip, and keep some linear combinations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from osls_jax._core.model.data import Data, pooled_features, pooled_weights, sample_weights
from osls_jax._core.model.design import standardise
from osls_jax._core.model.factors import eigh, orthonormal
from osls_jax._core.model.numerics import dot
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

LEAST_VARIANCE = 1e-3  # within classes, of a standardised feature, so that none is blown up
_COMPONENTS = 100  # principal ones at the most, since the work grows with their number cubed
_ITERATIONS = 3  # as in a randomised SVD, a few are enough to find the directions that matter
_WIDTH = 15  # whitened coordinates at the most, unless the classes are more; 12 to 30 do as well
_SHRINKAGE = 0.1  # of the mean variance, added to each, so that no thin direction is blown up
_CLIP = 6.0  # standard deviations of a feature, so that no rare value outweighs all the rest
_FARTHEST = 1e3  # a row further out is moved in, so that its square keeps some digits


@pytree
class Projection(NamedTuple):
    """The map x → axes @ clip((x − mean) / scale)."""

    mean: Float[Array, "q"]
    scale: Float[Array, "q"]
    axes: Float[Array, "d q"]
    clip: Float[Array, ""] | float = float("inf")

    @classmethod
    def principal(cls, data: Data) -> tuple["Projection", Float[Array, "d N"]]:
        """Standardised features, or their leading principal components, and the pooled rows'."""
        shares = pooled_weights(data) / pooled_weights(data).sum()
        z, mean, scale = standardise(pooled_features(data).T, shares)
        z = jnp.clip(z, -_CLIP, _CLIP)
        axes = leading_subspace(z, shares, _COMPONENTS)
        return cls(mean, scale, axes, jnp.asarray(_CLIP, z.dtype)), dot(axes, z)

    @classmethod
    def whitened(cls, data: Data) -> "Projection":
        """Whiten the labelled classes, and take the principal components of both samples.

        The unit is then a class's usual standard deviation, and the first coordinates matter most.
        Labelled rows of several batches are spread along the directions of their drift, so those
        directions count for less.
        """
        (first, z), shares = cls.principal(data), pooled_weights(data) / pooled_weights(data).sum()
        members, _, residuals = within_classes(z, data)
        z -= dot(z, shares)[:, None]
        within = jnp.nan_to_num(dot(residuals * members.sum(0)[None], residuals.T))
        variances, turn = eigh(within)
        # With few rows for each feature, the thinnest directions are thin by chance.
        shrinkage = _SHRINKAGE + len(z) / (data.weights_train > 0).sum(dtype=z.dtype)
        variances = jnp.maximum(variances, 0) + shrinkage * variances.mean() + LEAST_VARIANCE
        axes = turn.T * lax.rsqrt(variances)[:, None]
        spread = dot(axes, dot(jnp.nan_to_num(dot(z * shares[None], z.T)), axes.T))
        width = max(_WIDTH, min(data.num_known, 2 * _WIDTH))
        axes = dot(eigh(spread)[1].T[::-1][:width], axes)
        unit = jnp.sqrt((dot(axes, within) * axes).sum(1).mean() + LEAST_VARIANCE)
        return first._replace(axes=dot(axes, first.axes) / unit)

    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "d rows"]:
        z = jnp.clip((x.T - self.mean[:, None]) / self.scale[:, None], -self.clip, self.clip)
        return jnp.clip(dot(self.axes, z), -_FARTHEST, _FARTHEST)


@jit
def projected(data: Data) -> Float[Array, "d N"]:
    """The pooled rows in their whitened coordinates."""
    return Projection.whitened(data)(pooled_features(data))


def within_classes(
    z: Float[Array, "d N"], data: Data
) -> tuple[Float[Array, "K N"], Float[Array, "d K"], Float[Array, "d N"]]:
    """Each row's part of the labelled weight by class, the centres, and the rows less their own."""
    members = sample_weights(data)[0][:-1] / data.weights_train.sum()
    centres = dot(z, members.T) / (members.sum(1)[None] + 1e-30)
    return members, centres, z - dot(centres, jnp.sign(members))


def leading_subspace(z: Float[Array, "q N"], weights: Float[Array, "N"], width: int) -> Array:
    """An orthonormal basis of nearly the leading components, or of all if they are no more."""
    if len(z) <= width:
        return jnp.eye(len(z), dtype=z.dtype)

    def improve(_: Array, basis: Array) -> Array:
        return orthonormal(dot(z, dot(z.T, basis) * weights[:, None]))

    start = np.random.default_rng(0).normal(size=(len(z), width))  # any in general position will do
    return lax.fori_loop(0, _ITERATIONS, improve, jnp.asarray(start, z.dtype)).T
