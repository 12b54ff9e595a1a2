"""Intervals for rows that come in clusters, or have survey weights."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._core.inference.anchor import Anchor, solver_of
from osls_jax._core.inference.intervals import (
    Intervals,
    check_level,
    intervals_within,
    normal_quantile,
)
from osls_jax._core.model import checks
from osls_jax._core.model.codes import group_codes, in_use
from osls_jax._core.model.data import Data, pooled_weights
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.model.design import make_design
from osls_jax._core.model.numerics import dot, select
from osls_jax._core.model.params import novel_classes
from osls_jax._core.solvers.ascent import gradient
from osls_jax._core.solvers.fit import Fit, check_fit, is_zero
from osls_jax._runtime.compiling import jit

_LARGEST_QUANTILE = 1e3  # which already makes any interval [0, 1]
_HALVINGS = 40


def sandwich_intervals(
    fit: Fit, data: Data, clusters: Any = None, level: ArrayLike = 0.95
) -> Intervals:
    """`intervals` for rows that are not independent, or whose weights are not counts.

    Each share's cut-off is multiplied by its design effect (Rao and Scott, 1984), which is its
    sandwich variance over the variance that `intervals` assumes. The sandwich takes each row's
    influence w_i ∂π̂/∂w_i, centres those within each labelled class and each sample, and sums them
    by cluster. Student's t stands in for the normal, with a degree of freedom for each cluster but
    one. A share that is estimated as 0 or 1 shows no variance, so there the rows of a cluster are
    taken to be all alike. It is not differentiable.

    Args:
        fit: from `fit`.
        data: the data that was fitted. A row is one draw, whatever its weight.
        clusters: the patient, household or other unit of each of the n + m rows, the labelled ones
            first, by any names or numbers; by integers if it is traced. Clusters are independent,
            and one may have rows in several samples. By default each row is its own.
        level: the confidence level.

    Returns:
        `.lower`, `.upper` and `.status`, as from `intervals`.

    Raises:
        ValueError: if a labelled class or a sample lies in a single cluster.
    """
    check_fit(fit, data, general=True)
    level = check_level(level, data)
    used = np.concatenate([in_use(data.weights_train), in_use(data.weights_test)])
    words = "clusters", "the data", "row its cluster, the labelled first"
    codes = np.arange(len(used)) if clusters is None else group_codes(clusters, used, *words)
    strata = _Strata.of(data, checks.cast(codes, np.int32))
    if not checks.is_traced(strata) and (single := np.asarray(strata.counts) <= 1).any():
        index, known = int(single.argmax()), data.num_known
        where = f"Labelled class {index}" if index < known else f"Sample {index - known}"
        raise ValueError(
            f"{where} lies in a single cluster, so how its clusters vary cannot be seen; it needs "
            "two at the least. To compare samples that are each one unit, take them as the units."
        )
    return without_derivative("sandwich_intervals", _sandwich, fit, data, strata, level)


class _Strata(NamedTuple):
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
    def of(data: Data, clusters: Array) -> "_Strata":
        weights, total = pooled_weights(data), data.num_known + (data.num_samples or 1)
        samples = jnp.zeros(len(data.x_test), jnp.int32) if data.sample is None else data.sample
        index = jnp.concatenate([data.y_train, data.num_known + samples]).clip(0, total - 1)
        cells = _numbered(jnp.stack([index, clusters], 1))
        own = jax.ops.segment_sum(weights, cells, len(cells))[cells]
        counts, squares, sizes = (
            jax.ops.segment_sum(weights * each, index, total)
            for each in (1 / jnp.where(own > 0, own, 1), own, 1)
        )
        return _Strata(index, _numbered(clusters[:, None]), jnp.round(counts), squares / sizes)

    def sums(self, rows: Array) -> Float[Array, "strata"]:
        return jax.ops.segment_sum(rows, self.of_row, len(self.counts))

    def variance(self, influence: Float[Array, "N"], weights: Float[Array, "N"]) -> Array:
        """The sandwich, from each row's ∂π̂/∂w."""
        centred = influence - (self.sums(weights * influence) / self.sums(weights))[self.of_row]
        scaled = weights * centred * jnp.sqrt(self.counts / (self.counts - 1))[self.of_row]
        totals = jax.ops.segment_sum(jnp.where(weights > 0, scaled, 0), self.clusters, len(weights))
        return (totals**2).sum()


def _numbered(keys: Int[Array, "N columns"]) -> Int[Array, "N"]:
    return jnp.unique(keys, return_inverse=True, axis=0, size=len(keys))[1].reshape(-1)


@jit(iterative=True)
def _sandwich(fit: Fit, data: Data, strata: _Strata, level: Array) -> Intervals:
    weights, known, n = pooled_weights(data), data.num_known, len(data.x_train)
    effects = _design_effects(fit, data, strata).reshape(-1, fit.pi.shape[-1])
    unseen = is_zero(jnp.minimum(fit.pi, 1 - fit.pi)).reshape(effects.shape) | ~(effects > 0)
    effects = jnp.where(unseen, strata.sizes[known:, None], effects)

    # Kish's effective number of clusters: the sample's own, or the labelled rows' if that is less.
    labelled = jax.ops.segment_sum(weights[:n], strata.clusters[:n], len(weights))
    own = (strata.sums(weights) / strata.sizes)[known:]
    freedom = jnp.minimum(own, labelled.sum() ** 2 / (labelled**2).sum()) - 1
    bounds = student_quantile(level, freedom)[:, None] * jnp.sqrt(effects)
    bounds = jnp.where(strata.counts.min() > 1, bounds, jnp.nan)
    z = normal_quantile(level)
    return intervals_within(fit, data, z, bounds.reshape(fit.pi.shape) / z, cutoff="auto")


def _design_effects(fit: Fit, data: Data, strata: _Strata) -> Float[Array, "shares"]:
    solver, weights = solver_of(fit, data), pooled_weights(data)
    anchor = Anchor.of(fit, data, solver)
    profile, z = anchor.profile, anchor.profile.encode(anchor.point)

    def score(weights: Array) -> Array:
        train, test = jnp.split(weights, [len(data.x_train)])
        other = dataclasses.replace(data, weights_train=train, weights_test=test)
        design, _ = make_design(other, fit.ridge, novel=novel_classes(fit.params.gamma, data))
        return gradient(z, profile._replace(design=design))

    inverse, by_weight = solver.inverse_curvature(z, profile), jax.vjp(score, weights)[1]

    def effect(index: Array) -> Array:
        slope = jax.grad(lambda z: profile.decode(z).pi.ravel()[index])(z)
        response = inverse(slope)
        return strata.variance(by_weight(response)[0], weights) / dot(slope, response)

    return lax.map(effect, jnp.arange(fit.pi.size))


def student_quantile(level: Array, freedom: Array) -> Array:
    """The t for which ±t holds this much of Student's distribution; NaN outside (0, 1)."""
    freedom = jnp.maximum(freedom, 1e-3)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        t = jnp.sqrt(bracket[0] * bracket[1])
        inside = betainc(jnp.full_like(t, 0.5), freedom / 2, t**2 / (freedom + t**2))
        return select(inside < level, (t, bracket[1]), (bracket[0], t))

    ends = (jnp.full_like(freedom, _LARGEST_QUANTILE**power) for power in (-2, 1))
    t = lax.fori_loop(0, _HALVINGS, halve, tuple(ends))[1]
    return jnp.where((level > 0) & (level < 1), t, jnp.nan)
