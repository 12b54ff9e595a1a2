"""The fitted class distributions F̂_k, which show what the novel class looks like.

Each is discrete, on the N pooled rows. All results are NaN where θ is infeasible.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._core.model import checks
from osls_jax._core.model.data import Data, pooled_features
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import dot, epsilon
from osls_jax._core.model.params import Params, check_params
from osls_jax._core.model.profile import masses_of
from osls_jax._runtime.compiling import jit

_MAX_COMPARISONS = 2**22  # rows × features × points to compare at once


def masses(params: Params, data: Data) -> Float[Array, "C N"]:
    """The mass p̂_i exp(γ_k·φ_e(x_i)) that class k puts on row i, the labelled rows first.

    Row 0 holds the paper's weights p̂_i. Every row sums to 1.
    """
    return _masses(check_params(params, data, general=True).gamma, data)


def means(params: Params, data: Data) -> Float[Array, "C q"]:
    """The mean of every feature in every class."""
    return _means(masses(params, data), pooled_features(data))


def cdf(params: Params, data: Data, points: Any) -> Float[Array, "C points"]:
    """F̂_k(t) = Σ_i p̂_i exp(γ_k·φ_e(x_i)) I(x_i ≤ t), with ≤ in every feature.

    Args:
        params: θ, usually `fit.params`.
        data: the data that was fitted.
        points: (points, q). For a marginal distribution, set the other features to inf.
    """
    weights = masses(params, data)
    points = checks.features(points, "points", data.x_train.shape[1])
    checks.require(points, points == points, "points", "use inf to leave a feature out")
    return _cdf(weights, pooled_features(data), checks.cast(points, weights.dtype))


def quantiles(params: Params, data: Data, levels: Any) -> Float[Array, "C levels q"]:
    """Marginal quantiles: the least value of each feature at which F̂_k reaches each level.

    Args:
        params: θ, usually `fit.params`.
        data: the data that was fitted.
        levels: numbers in [0, 1].
    """
    weights = masses(params, data)
    levels = checks.numeric(levels, "levels").reshape(-1)
    checks.require(levels, (levels >= 0) & (levels <= 1), "levels", "give numbers in [0, 1]")
    return _quantiles(weights, pooled_features(data), checks.cast(levels, weights.dtype))


_masses = maskable(jit(masses_of))


@maskable
@jit
def _means(weights: Array, x: Array) -> Array:
    return dot(weights, x)


@maskable
@jit
def _cdf(weights: Array, x: Array, points: Array) -> Array:
    def at(point: Array) -> Array:
        value = dot(weights, (x <= point[None]).all(1).astype(weights.dtype))
        return jnp.where(jnp.isnan(point).any(), jnp.nan, jnp.minimum(value, 1))

    return lax.map(at, points, batch_size=max(1, _MAX_COMPARISONS // x.size)).T


@jit
def _quantiles(weights: Array, x: Array, levels: Array) -> Array:
    def of_feature(column: Array) -> Array:
        order = jnp.argsort(column)
        cumulative = jnp.cumsum(weights[:, order], 1)
        # The margins keep rounding, and padding at either end, from being chosen.
        targets = jnp.maximum(levels * (1 - 16 * epsilon(x.dtype)), jnp.finfo(x.dtype).tiny)
        ranks = jax.vmap(lambda c: jnp.searchsorted(c, targets * c[-1]))(cumulative)
        valid = jnp.isfinite(cumulative[:, -1:]) & ((levels >= 0) & (levels <= 1))[None]
        return jnp.where(valid, column[order][ranks], jnp.nan)

    return lax.map(of_feature, x.T).transpose(1, 2, 0)
