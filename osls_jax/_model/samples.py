"""Which sample each unlabelled row is in.

Shares have the shape (S, C) for S samples, and (C,) for data that names none. Code that goes
through this class serves both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from osls_jax._model.data import Data
from osls_jax._model.numerics import dot


class Samples(NamedTuple):
    """The unlabelled samples.

    Attributes:
        of_row: each pooled row's sample, with 0 for the labelled ones, or None if the data
            names none.
        sizes: m_s, the weight of each sample with its checked rows.
    """

    of_row: Int[Array, "N"] | None
    sizes: Float[Array, "*S"]

    @classmethod
    def of(cls, data: Data) -> "Samples":
        if data.sample is None or data.num_samples is None:
            return cls(None, data.weights_test.sum())
        index = data.sample.clip(0, data.num_samples - 1)  # padding may hold anything
        every = jnp.pad(index, (len(data.x_train), 0))
        return cls(every, jax.ops.segment_sum(data.weights_test, index, data.num_samples))

    def by_row(self, shares: Float[Array, "*S C"]) -> Float[Array, "C #N"]:
        """What each row's sample has. One row of shares serves for all."""
        return shares[:, None] if shares.ndim == 1 else shares.T[:, self.of_row]

    def totals(self, rows: Float[Array, "*p N"], weights: Array | None = None) -> Array:
        """The sum over each sample's rows, which must have no weight on the labelled ones."""
        if self.of_row is None:
            return rows.sum(-1) if weights is None else dot(rows, weights)
        rows = rows if weights is None else rows * weights[None]
        return jax.ops.segment_sum(jnp.moveaxis(rows, -1, 0), self.of_row, len(self.sizes))

    def checked(self, labelled: Float[Array, "C N"], data: Data) -> Float[Array, "*S C"]:
        """The weight of each sample's checked rows in each class, from `sample_weights`."""
        return self.totals(labelled.at[:, : len(data.x_train)].set(0))

    def pooled(self, values: Float[Array, "..."]) -> Float[Array, "*p"]:
        """The sum over the samples."""
        return values if self.of_row is None else values.sum(0)

    def counts(self, shares: Float[Array, "*S C"]) -> Float[Array, "C"]:
        """Σ_s m_s π_sk, the rows that each class is expected to have."""
        return self.pooled(self.sizes[..., None] * shares)
