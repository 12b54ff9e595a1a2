"""The variance of a sum of influences, over independent clusters within strata of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osls_jax._core.model import checks
from osls_jax._core.model.codes import group_codes, in_use
from osls_jax._core.model.data import Data, pooled_weights
from osls_jax._runtime.compiling import jit


def strata_of(data: Data, clusters: Any) -> "Strata":
    """From the user's clusters, of which each stratum must have two."""
    used = np.concatenate([in_use(data.weights_train), in_use(data.weights_test)])
    words = "clusters", "the data", "row its cluster, the labelled first"
    codes = np.arange(len(used)) if clusters is None else group_codes(clusters, used, *words)
    strata = Strata.of(data, checks.cast(codes, np.int32))
    if not checks.is_traced(strata) and (single := np.asarray(strata.counts) <= 1).any():
        index, known = int(single.argmax()), data.num_known
        where = f"Labelled class {index}" if index < known else f"Sample {index - known}"
        raise ValueError(
            f"{where} lies in a single cluster, so how its clusters vary cannot be seen; it needs "
            "two at the least. To compare samples that are each one unit, take them as the units."
        )
    return strata


class Strata(NamedTuple):
    """The labelled classes and then the samples, whose sizes are fixed, with their clusters.

    Attributes:
        of_row: each row's stratum.
        clusters: each row's cluster, in 0..N-1.
        counts: how many clusters each stratum has.
        sizes: their mean weight, as a row sees it.
    """

    of_row: Int[Array, "N"]
    clusters: Int[Array, "N"]
    counts: Float[Array, "strata"]
    sizes: Float[Array, "strata"]

    @staticmethod
    @jit
    def of(data: Data, clusters: Array) -> "Strata":
        weights, (index, total) = pooled_weights(data), _stratum(data)
        cells = _numbered(jnp.stack([index, clusters], 1))
        own = jax.ops.segment_sum(weights, cells, len(cells))[cells]
        counts, squares, sizes = (
            jax.ops.segment_sum(weights * each, index, total)
            for each in (1 / jnp.where(own > 0, own, 1), own, 1)
        )
        return Strata(index, _numbered(clusters[:, None]), jnp.round(counts), squares / sizes)

    @staticmethod
    def unclustered(data: Data) -> "Strata":
        """Each row by itself, with no correction for few of them."""
        index, total = _stratum(data)
        ones = jnp.ones(total, data.x_train.dtype)
        return Strata(index, jnp.arange(len(index)), jnp.inf * ones, ones)

    def sums(self, rows: Array) -> Float[Array, "strata"]:
        return jax.ops.segment_sum(rows, self.of_row, len(self.counts))

    def totals(self, influence: Float[Array, "N"], weights: Float[Array, "N"]) -> Float[Array, "N"]:
        """Each cluster's, from each row's ∂/∂w. Their squares sum to the sandwich variance."""
        centred = influence - (self.sums(weights * influence) / self.sums(weights))[self.of_row]
        scaled = weights * centred * jax.lax.rsqrt(1 - 1 / self.counts)[self.of_row]
        return jax.ops.segment_sum(jnp.where(weights > 0, scaled, 0), self.clusters, len(weights))

    def freedom(self, data: Data) -> Float[Array, "S"]:
        """Kish's effective number of clusters, less 1: each sample's, or the labelled rows'."""
        weights, n = pooled_weights(data), len(data.x_train)
        labelled = jax.ops.segment_sum(weights[:n], self.clusters[:n], len(weights))
        own = (self.sums(weights) / self.sizes)[data.num_known :]
        return jnp.minimum(own, labelled.sum() ** 2 / (labelled**2).sum()) - 1


def _stratum(data: Data) -> tuple[Int[Array, "N"], int]:
    total = data.num_known + (data.num_samples or 1)
    samples = jnp.zeros(len(data.x_test), jnp.int32) if data.sample is None else data.sample
    return jnp.concatenate([data.y_train, data.num_known + samples]).clip(0, total - 1), total


def _numbered(keys: Int[Array, "N columns"]) -> Int[Array, "N"]:
    return jnp.unique(keys, return_inverse=True, axis=0, size=len(keys))[1].reshape(-1)
