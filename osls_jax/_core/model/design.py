"""The data as the solvers see it: pooled, standardised, whitened, with rows on the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from osls_jax._core.model.data import Data, pooled_features, pooled_weights, sample_weights
from osls_jax._core.model.factors import eigh
from osls_jax._core.model.numerics import dot, epsilon, transposed
from osls_jax._core.model.params import Params
from osls_jax._core.model.samples import Samples

_MAX_PRODUCTS = 2**23  # entries of φ_a·φ_b worth keeping for the whole fit
_MAX_TABLE_WIDTH = 100
_LANES = 8  # a matrix product is up to twice as fast when its columns fill whole vector registers
_CHUNK = 2**18  # entries formed at a time otherwise, so that they stay in the cache


class Basis(NamedTuple):
    """The change of features ψ = ((φ − mean) / scale) @ whitening.

    Standardising defines the penalty. Whitening changes nothing but the conditioning: it is what
    lets float32 and L-BFGS cope with correlated features.

    Attributes:
        redundant: the columns of ψ that are identically 0, from constant or duplicated features.
    """

    mean: Float[Array, "q"]
    scale: Float[Array, "q"]
    whitening: Float[Array, "q q"]
    redundant: Bool[Array, "q"]

    def to_user(self, params: Params) -> Params:
        """Turn coefficients of (1, ψ) into coefficients of (1, φ)."""
        slopes = dot(params.gamma[:, 1:], self.whitening.T) / self.scale[None]
        intercepts = params.gamma[:, 0] - dot(slopes, self.mean)
        return Params(jnp.column_stack([intercepts, slopes]), params.pi)

    def from_user(self, params: Params) -> Params:
        """The inverse of `to_user`. The whitening's columns are orthogonal."""
        inverse = self.whitening / (self.whitening**2).sum(0, keepdims=True)
        slopes = dot(params.gamma[:, 1:] * self.scale[None], inverse)
        intercepts = params.gamma[:, 0] + dot(params.gamma[:, 1:], self.mean)
        return Params(jnp.column_stack([intercepts, slopes]), params.pi)


class Design(NamedTuple):
    """All that the likelihood needs, for C classes and d = q + 1 coefficients each.

    Attributes:
        features: (1, ψ) for every row.
        labelled: each row's weight in each class, if it is labelled or checked. It may be
            fractional, as in an M-step.
        unlabelled: each row's weight, if it is neither.
        is_unlabelled: which rows are neither, whatever their weight.
        weights: each row's weight, of either kind.
        counts: n_k, the sum of `labelled` for each class.
        size: N, the total weight.
        checked: the weight of each sample's checked rows in each class, if any can be checked.
        ridge: the penalty's weight on each coefficient; 0 for the intercept.
        tables: `features` transposed, and the products ψ_a ψ_b for a ≤ b, if they are small enough
            to keep. Sums over rows are twice as fast from these.
        lasso: the group lasso's weight, if there is one. ψ is then standardised, but not whitened.
    """

    features: Float[Array, "d N"]
    labelled: Float[Array, "C N"]
    unlabelled: Float[Array, "N"]
    is_unlabelled: Bool[Array, "N"]
    weights: Float[Array, "N"]
    counts: Float[Array, "C"]
    size: Float[Array, ""]
    samples: Samples
    checked: Float[Array, "*S C"] | None
    ridge: Float[Array, "d"]
    tables: tuple[Float[Array, "N d"], Float[Array, "N pairs"]] | None
    lasso: Float[Array, ""] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the shares."""
        return (*self.samples.sizes.shape, len(self.labelled))

    @property
    def tolerance(self) -> Float[Array, ""]:
        """A gain in log-likelihood too small to pursue, or to tell from rounding."""
        return self.size * max(epsilon(self.features.dtype), 1e-11)

    def shared_out(self, responsibilities: Float[Array, "C N"]) -> Float[Array, "C N"]:
        """Each row's weight in each class, if the unlabelled ones are shared out like this."""
        return self.labelled + responsibilities * self.unlabelled[None]

    def with_checked(self, counts: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        """These counts, and the checked rows'."""
        return counts if self.checked is None else counts + self.checked

    def class_counts(self, responsibilities: Float[Array, "C N"]) -> Float[Array, "*S C"]:
        """The weight of each class in each sample, if its rows are shared out like this."""
        return self.with_checked(self.samples.totals(responsibilities, self.unlabelled))

    def mean_shares(self, responsibilities: Float[Array, "C N"]) -> Float[Array, "*S C"]:
        """`class_counts` as shares."""
        return self.class_counts(responsibilities) / self.samples.sizes[..., None]

    def completed(self, responsibilities: Float[Array, "C N"]) -> "Design":
        """The design with those rows `shared_out`, as if each had been checked."""
        labelled = self.shared_out(responsibilities)
        return self._replace(
            labelled=labelled,
            unlabelled=jnp.zeros_like(self.unlabelled),
            is_unlabelled=jnp.zeros_like(self.is_unlabelled),
            counts=labelled.sum(1),
            checked=self.class_counts(responsibilities),
        )

    def moments(self, weights: Float[Array, "p N"]) -> Float[Array, "p d"]:
        """Σ_i w_i ψ_i for each row w of `weights`."""
        if self.tables is None:
            return dot(weights, self.features.T)
        return dot(weights, self.tables[0])[:, : len(self.features)]

    def grams(self, weights: Float[Array, "p N"]) -> Float[Array, "p d d"]:
        """Σ_i w_i ψ_i ψ_iᵀ for each row w of `weights`: the bulk of a Newton step."""
        width, rows = self.features.shape
        if self.tables is not None:
            return dot(weights, self.tables[1])[:, pair_index(width)]

        def part(features: Array, weights: Array) -> Array:
            weighted = (weights[:, None] * features[None]).reshape(-1, features.shape[1])
            return dot(weighted, features.T).reshape(-1, width, width)

        def add_part(index: Array, total: Array) -> Array:
            arrays = (self.features, weights)
            return total + part(
                *(lax.dynamic_slice_in_dim(a, index * step, step, 1) for a in arrays)
            )

        step = min(rows, max(256, _CHUNK // (width * len(weights))))
        whole = rows // step * step
        remainder = part(self.features[:, whole:], weights[:, whole:]) if whole < rows else None
        start = jnp.zeros((len(weights), width, width), weights.dtype)
        return lax.fori_loop(0, rows // step, add_part, start if remainder is None else remainder)


def pair_index(size: int, offset: int = 0) -> np.ndarray:
    """Where entry (a, b) of a symmetric matrix lies among `np.triu_indices(size, offset)`."""
    first, second = np.triu_indices(size, offset)
    index = np.zeros((size, size), np.int32)
    index[first, second] = index[second, first] = np.arange(len(first))
    return index


def make_design(
    data: Data, ridge: Float[Array, ""], lasso: Float[Array, ""] | None = None, novel: int = 1
) -> tuple[Design, Basis]:
    """Pool, standardise and whiten the data, and state the ridge in the new coordinates.

    A lasso has to tell one feature from another, so under it they are not whitened.

    Args:
        novel: M, the number of novel classes.
    """
    weights = pooled_weights(data)
    shares = weights / weights.sum()
    standard, mean, scale = standardise(transposed(pooled_features(data)), shares)
    if lasso is None:
        whitening, penalty, redundant = _whitening(standard, weights, ridge)
        design = _design(dot(transposed(whitening), standard), data, penalty, novel)
        return design, Basis(mean, scale, whitening, redundant)
    design = _design(standard, data, jnp.full_like(mean, ridge), novel)
    design = design._replace(tables=None, lasso=lasso)
    return design, Basis(mean, scale, jnp.diag(jnp.ones_like(mean)), jnp.zeros(len(mean), bool))


def _whitening(
    standard: Float[Array, "q N"], weights: Float[Array, "N"], ridge: Float[Array, ""]
) -> tuple[Float[Array, "q q"], Float[Array, "q"], Bool[Array, "q"]]:
    """The whitening of centred features, the ridge on each new one, and which are redundant."""
    shares = weights / weights.sum()
    # Any invertible whitening gives the same fit, so no derivative need pass through this one.
    fixed = lax.stop_gradient(standard)
    correlations = dot(fixed, transposed(fixed * lax.stop_gradient(shares)[None]))
    variances, axes = eigh(jnp.nan_to_num(correlations))
    redundant = variances <= 8 * epsilon(variances.dtype) * variances[-1]
    # The penalty is curvature too; counting it keeps nearly redundant directions in scale.
    stiffness = jnp.where(redundant, 1, variances + lax.stop_gradient(ridge / weights.sum()))
    whitening = axes * lax.rsqrt(stiffness)[None]

    # With no ridge, nothing else would hold a redundant direction's coefficient at 0.
    penalty = jnp.where(redundant & (ridge == 0), 1, ridge / stiffness)
    return whitening, penalty, redundant


def _design(psi: Float[Array, "q N"], data: Data, ridge: Float[Array, "q"], novel: int) -> Design:
    features = jnp.pad(psi, ((1, 0), (0, 0)), constant_values=1)
    (labelled, unlabelled), samples = sample_weights(data, novel), Samples.of(data)
    weights = pooled_weights(data)
    unchecked = jnp.ones(len(data.x_test), bool) if data.checked is None else data.checked < 0
    return Design(
        features,
        labelled,
        unlabelled,
        jnp.pad(unchecked, (len(data.x_train), 0)),
        weights,
        counts=labelled.sum(1),
        size=weights.sum(),
        samples=samples,
        checked=None if data.checked is None else samples.checked(labelled, data),
        ridge=jnp.pad(ridge, (1, 0)),
        tables=_tables(features),
    )


def standardise(x: Float[Array, "q N"], shares: Float[Array, "N"]) -> tuple[Array, Array, Array]:
    """The features with pooled mean 0 and standard deviation 1, that mean, and that deviation."""
    used = (shares > 0)[None]
    # Measured from one of its own values, a constant column is exactly 0; measured in units of
    # its range, no square overflows.
    origin = lax.stop_gradient(x[:, jnp.where(shares > 0, jnp.arange(len(shares)), 0).max()])
    x = x - origin[:, None]
    unit = lax.stop_gradient(jnp.where(used, jnp.abs(x), 0).max(1))
    unit = jnp.where(unit > 0, unit, 1)
    x = jnp.clip(x / unit[:, None], -1e3, 1e3)  # only padding can lie beyond ±1
    mean = dot(x, shares)
    centred = x - mean[:, None]
    variance = dot(centred**2, shares)
    deviation = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    return centred / deviation[:, None], origin + unit * mean, unit * deviation


def _tables(features: Float[Array, "d N"]) -> tuple[Array, Array] | None:
    width, rows = features.shape
    if width > _MAX_TABLE_WIDTH or rows * width * (width + 1) // 2 > _MAX_PRODUCTS:
        return None
    first, second = np.triu_indices(width)
    fixed = lax.stop_gradient(features)

    def as_columns(rows: Array) -> Array:
        return transposed(jnp.pad(rows, ((0, -len(rows) % _LANES), (0, 0))))

    return as_columns(features), as_columns(fixed[first] * fixed[second])
