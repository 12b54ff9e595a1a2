"""Which sample each unlabelled row is in.

Shares have the shape (S, C) for S samples, and (C,) for data that names none. Code that goes
through this class serves both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from osls_jax._core.model.data import Data
from osls_jax._core.model.numerics import dot, folded

_CHUNK = 8  # rows of one sample that are added up before the sums are scattered, which is slow


class Samples(NamedTuple):
    """The unlabelled samples. All but `sizes` is None if the data names none.

    Attributes:
        sizes: m_s, the weight of each sample with its checked rows.
        of_row: each pooled row's sample, with 0 for the labelled ones.
        chunks: the unlabelled rows' places among those, each column from one sample. A column is
            filled up with row 0, which is labelled.
        of_chunk: that sample.
    """

    sizes: Float[Array, "*S"]
    of_row: Int[Array, "N"] | None = None
    chunks: Int[Array, "chunk chunks"] | None = None
    of_chunk: Int[Array, "chunks"] | None = None

    @classmethod
    def of(cls, data: Data) -> "Samples":
        if data.sample is None or (count := data.num_samples) is None:
            return cls(data.weights_test.sum())
        index, n = data.sample.clip(0, count - 1), len(data.x_train)  # padding may hold anything
        order, rows = jnp.argsort(index).astype(index.dtype), jnp.bincount(index, length=count)
        spare = (-rows % _CHUNK).astype(index.dtype)
        places = jnp.arange(len(index), dtype=index.dtype) + (spare.cumsum() - spare)[index[order]]
        blank = jnp.zeros((len(index) // _CHUNK + count) * _CHUNK, index.dtype)
        chunks, of_row = (
            blank.at[places].set(n + order).reshape(-1, _CHUNK).T,
            jnp.pad(index, (n, 0)),
        )
        sizes = jax.ops.segment_sum(data.weights_test, index, count)
        return cls(sizes, of_row, chunks, of_row[chunks[0]])

    def by_row(self, shares: Float[Array, "*S C"]) -> Float[Array, "C #N"]:
        """What each row's sample has. One row of shares serves for all."""
        return shares[:, None] if shares.ndim == 1 else shares.T[:, self.of_row]

    def totals(
        self, rows: Float[Array, "p N"], weights: Array | None = None
    ) -> Float[Array, "*S p"]:
        """The sum over each sample's rows, which must have no weight on the labelled ones."""
        if self.of_row is None:
            return rows.sum(-1) if weights is None else dot(rows, weights)
        return self.moments(rows, None if weights is None else weights[None])[..., 0]

    def moments(
        self, rows: Float[Array, "p N"], features: Float[Array, "d N"] | None
    ) -> Float[Array, "S p d"]:
        """`totals` of every row's product with every feature, for data that names samples."""
        assert self.of_chunk is not None
        own = rows.T[self.chunks][..., None]
        own = own if features is None else own * features.T[self.chunks][:, :, None]
        return jax.ops.segment_sum(folded(lax.add, own), self.of_chunk, len(self.sizes))

    def checked(self, labelled: Float[Array, "C N"], data: Data) -> Float[Array, "*S C"]:
        """The weight of each sample's checked rows in each class, from `sample_weights`."""
        return self.totals(labelled.at[:, : len(data.x_train)].set(0))

    def pooled(self, values: Float[Array, "..."]) -> Float[Array, "*p"]:
        """The sum over the samples."""
        return values if self.of_row is None else values.sum(0)

    def counts(self, shares: Float[Array, "*S C"]) -> Float[Array, "C"]:
        """Σ_s m_s π_sk, the rows that each class is expected to have."""
        return self.pooled(self.sizes[..., None] * shares)
