"""Have the known classes moved between the samples?

Each row is given to its nearest labelled class, and each class's centre is then compared between
the samples. A novel class disturbs only the classes near it, while drift moves nearly all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from osls_jax._applied.analysis.contrast import LEAST_ROWS, Standardised
from osls_jax._core.model.data import Data, pooled_weights, sample_weights
from osls_jax._core.model.factors import eigh
from osls_jax._core.model.numerics import dot
from osls_jax._methods.drift.student import inverse_roots, lengths, log_determinants
from osls_jax._methods.projection import LEAST_VARIANCE, leading_subspace
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_WIDTH = 10  # principal components in which drift is looked for
_MOVED = 0.35  # standard deviations, which repeated measurements of one sample stay within
_STILL = 0.4  # the share of classes that need not have moved so far
_SHRINKAGE = 0.3  # of each class's covariance towards the pooled one
_REACH = 1.5  # mean squared distances of a class's rows, at which a row's weight is halved


@pytree
class DriftCheck(NamedTuple):
    """How the known classes differ between the samples, in their own standard deviations.

    Attributes:
        found: whether most have moved. It takes two classes that both samples have rows of.
        typical: the median class's move, less what chance explains.
        by_feature: its move along each feature.
    """

    found: Bool[Array, ""]
    typical: Float[Array, ""]
    by_feature: Float[Array, "q"]


@jit
def check_drift(data: Data) -> DriftCheck:
    """Compare each class's centre in one sample with that in the other."""
    weights, (labelled, unlabelled) = pooled_weights(data), sample_weights(data)
    samples, standard = jnp.stack([labelled.sum(0), unlabelled]), Standardised.of(data)
    x, axes = standard.z, _leading_axes(standard.z, weights)
    z, centres = dot(axes, x), dot(axes, standard.centres).T
    residuals, shares = dot(axes, standard.residuals), standard.members.sum(1)[:, None, None]
    scatters = lax.map(lambda own: dot(residuals * own[None], residuals.T), standard.members)
    own, pooled = scatters / shares, scatters.sum(0)
    pooled += LEAST_VARIANCE * jnp.eye(len(z), dtype=z.dtype)
    roots = inverse_roots((1 - _SHRINKAGE) * own + _SHRINKAGE * pooled[None])

    def whitened(k: Array) -> Float[Array, "d N"]:
        return dot(roots[k], z - centres[k][:, None])

    classes = jnp.arange(data.num_known)
    squares = lax.map(lambda k: (whitened(k) ** 2).sum(0), classes)
    nearest = (squares - 2 * log_determinants(roots)[:, None]).argmin(0)

    def compare(k: Array) -> tuple[Array, Array, Array]:
        """The class's shift in every feature, that shift's variance, and the fewer of its rows."""
        pulls = jnp.where(nearest == k, 1 / (1 + (squares[k] / (_REACH * len(z))) ** 2), 0)
        parts = samples * pulls[None]
        parts /= parts.sum(1, keepdims=True) + 1e-30
        points = whitened(k)
        scatter = ((points[None] - dot(parts, points.T)[:, :, None]) ** 2).sum(1)
        noise = (parts**2 * scatter).sum(0) / jnp.where(weights > 0, weights, 1)
        return dot(x, parts[1] - parts[0]), noise.sum(), dot(samples, jnp.sign(pulls)).min()

    shifts, noise, rows = lax.map(compare, classes)
    moves = jnp.sqrt(jnp.maximum(lengths(roots, dot(shifts, axes.T)) ** 2 - 2 * noise, 0))
    seen = rows >= LEAST_ROWS
    count, still = seen.sum(dtype=z.dtype), (seen & (moves <= _MOVED)).sum(dtype=z.dtype)
    found = (count > 1) & (still <= _STILL * (count - 1) + 1e-3) & jnp.isfinite(moves).all()
    # Classes that were not seen are sorted last.
    table = jnp.where(seen[:, None], jnp.column_stack([moves, jnp.abs(shifts)]), jnp.inf)
    middle = jnp.sort(table, 0)[jnp.stack([(seen.sum() - 1) // 2, seen.sum() // 2])].mean(0)
    medians = jnp.where(count > 0, middle, 0)
    return DriftCheck(found, medians[0], medians[1:] / standard.deviations)


def _leading_axes(x: Float[Array, "q N"], weights: Float[Array, "N"]) -> Float[Array, "d q"]:
    if len(x) <= _WIDTH:
        return jnp.eye(len(x), dtype=x.dtype)
    basis = leading_subspace(x, weights, 2 * _WIDTH)  # twice as many converge sooner
    z = dot(basis, x)
    turn = eigh(jnp.nan_to_num(dot(z * weights[None], z.T)))[1]
    return dot(turn[:, -_WIDTH:].T, basis)
