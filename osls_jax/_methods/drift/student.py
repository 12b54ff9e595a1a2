"""Student t classes. Their heavy tails keep stray rows from dragging a class about."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from osls_jax._core.model.factors import backward, cholesky, forward
from osls_jax._core.model.numerics import dot, log
from osls_jax._stored.schema import pytree

_FREEDOM = 6
_FLOOR = 0.1  # added to every variance, so that no class is far from a row for being thin


def products(z: Float[Array, "d N"]) -> Float[Array, "(d+1)² N"]:
    """All products of (1, z). Distances and moments are then one matrix product each."""
    extended = jnp.pad(z, ((1, 0), (0, 0)), constant_values=1)
    return (extended[:, None] * extended[None]).reshape(-1, z.shape[1])


@pytree
class Classes(NamedTuple):
    """Each class's centre and scatter matrix."""

    centres: Float[Array, "C d"]
    scatters: Float[Array, "C d d"]

    def roots(self) -> Float[Array, "C d d"]:
        """Each class's whitening matrix."""
        identity = jnp.eye(self.centres.shape[1], dtype=self.centres.dtype)[None]
        return inverse_roots(self.scatters + _FLOOR * identity)

    def log_densities(self, table: Array) -> tuple[Float[Array, "C N"], Float[Array, "C N"]]:
        """From rows' `products`: their log densities less a constant, and their weights in EM."""
        roots, width = self.roots(), self.centres.shape[1]
        affine = jnp.concatenate([-dot(roots, self.centres[:, :, None]), roots], 2)
        squares = jnp.maximum(dot(dot(affine.mT, affine).reshape(len(roots), -1), table), 0)
        pulls = (_FREEDOM + width) / (_FREEDOM + squares)
        return log_determinants(roots)[:, None] + (_FREEDOM + width) / 2 * log(pulls), pulls

    def stretch_from(self, other: "Classes") -> Float[Array, "C"]:
        """The Kullback–Leibler divergence that the scatters' difference would give normals."""
        roots, others = self.roots(), other.roots()
        ratio = backward(others, roots.mT)
        return ((ratio**2).sum((1, 2)) - roots.shape[1]) / 2 - log_determinants(ratio)


class Moments(NamedTuple):
    """What an M-step needs of the rows in each class."""

    sizes: Float[Array, "C"]
    sums: Float[Array, "C d+1 d+1"]

    @classmethod
    def of(
        cls, table: Array, members: Float[Array, "C N"], pulls: Float[Array, "C N"]
    ) -> "Moments":
        side = round(len(table) ** 0.5)
        return cls(members.sum(1) + 1e-6, dot(members * pulls, table.T).reshape(-1, side, side))

    @property
    def means(self) -> Float[Array, "C d"]:
        return self.sums[:, 0, 1:] / (self.sums[:, 0, :1] + 1e-12)

    def scatters(self, centres: Float[Array, "C d"]) -> Float[Array, "C d d"]:
        """The scatter matrices about these centres."""
        total, first, second = self.sums[:, :1, :1], self.sums[:, 1:, :1], self.sums[:, 1:, 1:]
        cross = (first - total * centres[:, :, None] / 2) * centres[:, None]
        return (second - cross - cross.mT) / self.sizes[:, None, None]


def lengths(roots: Float[Array, "C d d"], vectors: Float[Array, "C d"]) -> Float[Array, "C"]:
    """The Mahalanobis length of one vector for each class."""
    return jnp.sqrt(((roots * vectors[:, None]).sum(2) ** 2).sum(1))


def inverse_roots(covariances: Float[Array, "C d d"]) -> Float[Array, "C d d"]:
    """The inverses of their Cholesky factors."""
    factors = cholesky(covariances)
    identity = jnp.broadcast_to(jnp.eye(factors.shape[1], dtype=factors.dtype), factors.shape)
    return forward(factors, identity)


def log_determinants(triangles: Float[Array, "C d d"]) -> Float[Array, "C"]:
    """The log determinants of triangular matrices."""
    return jnp.log(triangles.reshape(len(triangles), -1)[:, :: triangles.shape[1] + 1]).sum(1)
