"""A joint confidence region for the shares."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.inference.anchor import close_modes, locate, solver_of
from osls_jax._core.inference.cutoff import Region, in_each_region
from osls_jax._core.inference.equation import check_class
from osls_jax._core.inference.intervals import check_level, checked_quantile, contrast_within
from osls_jax._core.inference.sandwich import quantile
from osls_jax._core.model import checks
from osls_jax._core.model.data import Data
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.solvers.arguments import SUM_TOLERANCE
from osls_jax._core.solvers.fit import Fit, check_fit
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_DIRECTIONS = 32  # a multiple of 4, so that the edges of the simplex are among the outline's sides


@pytree
@dataclasses.dataclass(frozen=True)
class ShareRegion:
    """The result of `share_region`: a pytree.

    Attributes:
        fit: the fit that it surrounds.
        data: the data that was fitted.
        bound: the root of χ²'s quantile.
        classes: those whose shares it is for.
    """

    fit: Fit = dataclasses.field(repr=False)
    data: Data = dataclasses.field(repr=False)
    bound: Float[Array, ""]
    classes: Int[Array, "k"]

    def contains(self, pi: Any) -> Bool[Array, ""]:
        """Whether it holds these shares of its classes. After a failed fit it holds none."""
        pi = checks.numeric(pi, "pi")
        if pi.shape != self.classes.shape:
            raise ValueError(f"pi has shape {pi.shape}; give {len(self.classes)} shares.")
        return without_derivative("contains", _contains, self, pi.astype(self.bound.dtype))

    def outline(self) -> Float[Array, "64 2"]:
        """The corners of a polygon close around it, in the shares of its first two classes.

        With more classes this is the region's shadow, which is larger than the region of those two.
        """
        return without_derivative("outline", _outline, self)


def share_region(
    fit: Fit, data: Data, classes: Sequence[int] | None = None, level: ArrayLike = 0.95
) -> ShareRegion:
    """The shares whose joint likelihood ratio is within a cut-off.

    That is χ²'s quantile, with a degree of freedom for each share that can vary by itself. It rises
    as that of `intervals` does, and assumes the same of the rows. It is not differentiable.
    `plots.region` draws it.

    Args:
        fit: from `fit`.
        data: the data that was fitted, with one unlabelled sample.
        classes: two or more, with -1 for the novel one. By default all.
        level: the confidence level.
    """
    check_fit(fit, data, general=True)
    if data.sample is not None:
        raise ValueError(
            "share_region takes one sample, but the data was made with sample=. For the joint "
            "covariance of several samples' shares, use osls_jax.infer."
        )
    given = range(len(fit.pi)) if classes is None else np.ravel(classes).tolist()
    chosen = np.array([check_class(k, fit, "A class") for k in given], np.int32)
    if not 2 <= len(chosen) == len(set(chosen)):
        raise ValueError(f"classes is {classes}; give two or more that differ, or use intervals.")
    free = np.ones(len(fit.pi), bool) if fit.known_pi is None else jnp.isnan(fit.known_pi)
    level = check_level(level, data) + 0 * checked_quantile(level, data)
    bound = without_derivative("share_region", _bound, level, free[chosen].sum(), free.sum())
    return ShareRegion(fit, data, bound, jnp.asarray(chosen))


@jit
def _bound(level: Array, chosen: Array, free: Array) -> Array:
    freedom = jnp.minimum(chosen, free - 1).clip(1).astype(level.dtype)
    return quantile(lambda root: gammainc(freedom / 2, root**2 / 2), level)


@jit(iterative=True)
def _contains(whole: ShareRegion, pi: Array) -> Array:
    solver = solver_of(whole.fit, whole.data)
    wanted = jnp.full_like(whole.fit.pi, jnp.nan).at[whole.classes].set(pi)

    def within(region: Region) -> Array:
        fit, anchor, bound, is_wanted = region
        profile, (count, mode) = anchor.profile, close_modes(fit, bound)
        problem = profile._replace(known=jnp.where(jnp.isnan(wanted), profile.known, wanted))
        left = 1 - jnp.nansum(problem.known)
        possible = (pi >= 0).all() & ~(jnp.abs(wanted - profile.known) > SUM_TOLERANCE).any()
        possible &= jnp.where(jnp.isnan(problem.known).any(), -left, abs(left)) < SUM_TOLERANCE

        def from_mode(index: Array, found: Array) -> Array:
            start = problem.encode(locate(mode(index), profile, anchor.basis))
            return found | (
                2 * (anchor.objective - solver.maximise(problem, start).value) <= bound**2
            )

        return lax.fori_loop(0, jnp.where(is_wanted & possible, count, 0), from_mode, False)

    one = jnp.ones_like(whole.bound)
    return in_each_region(within, whole.fit, whole.data, whole.bound, "auto", one)[0].any()


@jit(iterative=True)
def _outline(whole: ShareRegion) -> Array:
    angles = np.arange(2 * _DIRECTIONS) * np.pi / _DIRECTIONS
    normals = jnp.stack([np.cos(angles).round(15), np.sin(angles)], 1, dtype=whole.bound.dtype)

    def reach(normal: Array) -> Array:
        weights = jnp.zeros_like(whole.fit.pi).at[whole.classes[:2]].set(normal)
        ends = contrast_within(whole.fit, whole.data, weights, whole.bound, cutoff="auto")
        return jnp.stack([ends.upper, -ends.lower])

    heights = lax.map(reach, normals[:_DIRECTIONS]).T.reshape(-1, 1)
    # Where each side meets the next, by Cramer's rule.
    corners = heights * jnp.roll(normals, -1, 0) - jnp.roll(heights, -1, 0) * normals
    return (jnp.stack([corners[:, 1], -corners[:, 0]], 1) / float(np.sin(angles[1]))).clip(0, 1)
