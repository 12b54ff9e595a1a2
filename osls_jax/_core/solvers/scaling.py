"""A preconditioner for the matrix-free solvers, which saves them half their steps or more."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from osls_jax._core.model.factors import eigh
from osls_jax._core.model.implicit import LinearMap
from osls_jax._core.model.likelihood import RowTerms
from osls_jax._core.model.numerics import dot
from osls_jax._core.model.problems import Problem, split

_LEAST_CURVATURE = 1e-4  # as a fraction of N; classes that are separate at z may not stay so
_SHARE_CURVATURE = 4  # in their roots, likewise


def scaling(z: Array, problem: Problem) -> LinearMap:
    """A map into steps from z, from coordinates in which the curvature is near 1.

    The features are white, so each has about the same curvature across the classes,
    Σ_i diag(r_i) − r_i r_iᵀ, plus its ridge. One small eigendecomposition serves them all.
    """
    design = problem.design
    classes, r = len(design.labelled), RowTerms.of(split(z, design)[0], design).r
    curvature = jnp.diag(dot(r, design.weights)) - dot(r * design.weights[None], r.T)
    basis = contrasts(classes, z.dtype)
    values, vectors = eigh(jnp.nan_to_num(dot(basis.T, dot(curvature, basis))))
    modes = dot(basis[1:] - basis[:1], vectors)
    lengths = lax.rsqrt(values[:, None] + _LEAST_CURVATURE * design.size + design.ridge[None])

    def step(scaled: Array) -> Array:
        coefficients, shares = split(scaled, design)
        shares = shares * lax.rsqrt(_SHARE_CURVATURE * design.size * problem.share_weights)
        return jnp.concatenate([dot(modes, lengths * coefficients).ravel(), shares])

    return step


def contrasts(classes: int, dtype: DTypeLike) -> Array:
    """An orthonormal basis of the vectors that sum to 0. In it the penalties are plain lengths."""
    return jnp.asarray(np.linalg.eigh(np.eye(classes) - 1 / classes)[1][:, 1:], dtype)
