"""Intervals for rows that come in clusters, or have survey weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from osls_jax._core.inference.anchor import Anchor, solver_of
from osls_jax._core.inference.intervals import (
    Intervals,
    check_level,
    intervals_within,
)
from osls_jax._core.inference.strata import Strata, strata_of
from osls_jax._core.model.data import Data, pooled_weights, with_weights
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.model.design import make_design
from osls_jax._core.model.normal import normal_quantile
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
    strata = strata_of(data, clusters)
    return without_derivative("sandwich_intervals", _sandwich, fit, data, strata, level)


@jit(iterative=True)
def _sandwich(fit: Fit, data: Data, strata: Strata, level: Array) -> Intervals:
    effects = design_effects(fit, data, strata).reshape(-1, fit.pi.shape[-1])
    unseen = is_zero(jnp.minimum(fit.pi, 1 - fit.pi)).reshape(effects.shape) | ~(effects > 0)
    effects = jnp.where(unseen, strata.sizes[data.num_known :, None], effects)

    bounds = student_quantile(level, strata.freedom(data))[:, None] * jnp.sqrt(effects)
    bounds = jnp.where(strata.counts.min() > 1, bounds, jnp.nan)
    z = normal_quantile(level)
    return intervals_within(fit, data, z, bounds.reshape(fit.pi.shape) / z, cutoff="auto")


def design_effects(fit: Fit, data: Data, strata: Strata) -> Float[Array, "shares"]:
    """Each share's sandwich variance, over the variance that independent rows would give."""
    solver, weights = solver_of(fit, data), pooled_weights(data)
    anchor = Anchor.of(fit, data, solver)
    profile, z = anchor.profile, anchor.profile.encode(anchor.point)

    def score(weights: Array) -> Array:
        other = with_weights(data, weights)
        design, _ = make_design(other, fit.ridge, novel=novel_classes(fit.params.gamma, data))
        return gradient(z, profile._replace(design=design))

    inverse, by_weight = solver.inverse_curvature(z, profile), jax.vjp(score, weights)[1]

    def effect(index: Array) -> Array:
        slope = jax.grad(lambda z: profile.decode(z).pi.ravel()[index])(z)
        response = inverse(slope)
        return (strata.totals(by_weight(response)[0], weights) ** 2).sum() / dot(slope, response)

    return lax.map(effect, jnp.arange(fit.pi.size))


def student_quantile(level: Array, freedom: Array) -> Array:
    """The t for which ±t holds this much of Student's distribution; NaN outside (0, 1)."""
    freedom = jnp.maximum(freedom, 1e-3)
    return quantile(
        lambda t: betainc(jnp.full_like(t, 0.5), freedom / 2, t**2 / (freedom + t**2)),
        jnp.broadcast_to(level, freedom.shape),
    )


def quantile(cdf: Callable[[Array], Array], level: Array) -> Array:
    """Of a positive variable, by bisection; NaN outside (0, 1)."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        t = jnp.sqrt(bracket[0] * bracket[1])
        return select(cdf(t) < level, (t, bracket[1]), (bracket[0], t))

    ends = (jnp.full_like(level, _LARGEST_QUANTILE**power) for power in (-2, 1))
    t = lax.fori_loop(0, _HALVINGS, halve, tuple(ends))[1]
    return jnp.where((level > 0) & (level < 1), t, jnp.nan)
