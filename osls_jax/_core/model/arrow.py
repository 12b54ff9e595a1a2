"""The Hessian of many samples, and the solution of its linear systems.

Each sample's shares touch only its own rows. So the matrix is block diagonal but for the rows and
columns of the coefficients, and the work of solving with it is linear in the number of samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._core.model.factors import backward, cholesky, forward
from osls_jax._core.model.implicit import LinearMap
from osls_jax._core.model.numerics import dot


class Arrow(NamedTuple):
    """A symmetric matrix over p coefficients, and then C entries for each sample.

    Attributes:
        top: between the coefficients.
        side: between each sample's entries and the coefficients.
        blocks: within each sample.
    """

    top: Float[Array, "p p"]
    side: Float[Array, "*S C p"]
    blocks: Float[Array, "*S C C"]

    def simplest(self) -> "Arrow | Array":
        """A plain matrix if there is only one block."""
        if self.blocks.ndim > 2:
            return self
        rows = (self.top, self.side.T), (self.side, self.blocks)
        return jnp.concatenate([jnp.concatenate(row, 1) for row in rows])


def inverse(hessian: Arrow | Array, diagonal: Array) -> LinearMap:
    """Apply (diag(diagonal) − hessian)⁻¹. The result is NaN unless that is positive definite."""
    if not isinstance(hessian, Arrow):
        factor = _cholesky(hessian, diagonal)
        return lambda b: backward(factor, forward(factor, b[:, None]))[:, 0]

    size, shape = len(hessian.top), hessian.blocks.shape[:2]
    factors = _cholesky(hessian.blocks, diagonal[size:].reshape(shape))
    side = forward(factors, hessian.side).reshape(-1, size)
    schur = inverse(hessian.top + dot(side.T, side), diagonal[:size])

    def solve(b: Array) -> Array:
        own = forward(factors, b[size:].reshape(*shape, 1)).ravel()
        first = schur(b[:size] + dot(own, side))
        rest = backward(factors, (own + dot(side, first)).reshape(*shape, 1))
        return jnp.concatenate([first, rest.ravel()])

    return solve


def diagonal_matrices(diagonals: Float[Array, "*S C"]) -> Float[Array, "*S C C"]:
    """`jnp.diag` of each."""
    shape = (*diagonals.shape, diagonals.shape[-1])
    rows, columns = (lax.broadcasted_iota(jnp.int32, shape, len(shape) - k) for k in (2, 1))
    entries = lax.broadcast_in_dim(diagonals, shape, range(diagonals.ndim))
    return lax.select(rows == columns, entries, jnp.zeros_like(entries))


def _cholesky(hessians: Array, diagonals: Array) -> Array:
    return cholesky(diagonal_matrices(diagonals) - hessians)
