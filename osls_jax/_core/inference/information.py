"""The information matrix W_*, and the normal approximation that follows from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._core.inference.anchor import Anchor, solver_of
from osls_jax._core.inference.intervals import checked_quantile
from osls_jax._core.model import likelihood
from osls_jax._core.model.arrow import diagonal_matrices
from osls_jax._core.model.data import Data, pooled_features, pooled_weights
from osls_jax._core.model.factors import cholesky
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import differentiable_solve, dot
from osls_jax._core.model.params import Params, check_params, log_ratios, novel_classes
from osls_jax._core.model.profile import log_el_of_ratios
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.solvers import choice
from osls_jax._core.solvers.ascent import flatness
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.fit import Fit, check_fit
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_MAX_TANGENT_ENTRIES = 2**23  # rows × classes × Hessian columns to hold at once


@pytree
class Wald(NamedTuple):
    """The result of `wald_intervals`. Each `Params` has an entry for every γ and every share.

    Attributes:
        standard_error: NaN where the data does not determine the parameter.
        lower: the estimates less z standard errors; shares are kept in [0, 1].
        upper: the estimates plus z standard errors.
        status: a `Status` code: `SINGULAR` if W_* is, `BOUNDARY` if an end was kept in [0, 1].
    """

    standard_error: Params
    lower: Params
    upper: Params
    status: Int[Array, ""]


def information(params: Params, data: Data) -> Float[Array, "p p"]:
    """W_* = −∇²ℓ(θ) / N, by `jax.hessian` through the implicitly differentiated λ-solver.

    It is in the user's units, has no penalty, and is NaN where θ is infeasible.

    Args:
        params: θ.
        data: from `make_data`.

    Returns:
        A matrix in the order (γ_1, …, γ_K, π_1, …, π_K), with more of each if there are several
        novel classes. Several samples' shares follow each other, each without its π_0.
    """
    params = check_params(params, data, general=True)
    _require_dense(params, data, "information")
    return _information(params, data)


def covariance(fit: Fit, data: Data) -> Float[Array, "p p"]:
    """The covariance of θ̂: (N W_* + the penalty's Hessian)⁻¹, in the order of `information`.

    Shares that were held fixed have variance 0. A singular W_* gives NaN: in the rows and columns
    of constant or duplicated features if they are the only cause, and otherwise everywhere.
    `wald_intervals` names the status.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
    """
    check_fit(fit, data, general=True)
    _require_dense(fit.params, data, "covariance")
    return _covariance(fit, data)[1]


def wald_intervals(fit: Fit, data: Data, level: ArrayLike = 0.95) -> Wald:
    """Standard errors, and the intervals estimate ± z · standard error, for γ and π.

    For shares prefer `intervals`, which follows the likelihood's shape.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        level: the confidence level.
    """
    check_fit(fit, data, general=True)
    _require_dense(fit.params, data, "wald_intervals")
    return _wald(fit, data, checked_quantile(level, data))


def _require_dense(params: Params, data: Data, purpose: str) -> None:
    size = Size.of(data, novel_classes(params.gamma, data)).parameters
    choice.require_dense(size, purpose, "use osls_jax.intervals, which forms no such matrix")


@maskable
@jit
def _information(params: Params, data: Data) -> Array:
    return -_hessian(params, pooled_features(data), data) / pooled_weights(data).sum()


def _hessian(params: Params, x: Float[Array, "N q"], data: Data) -> Array:
    """∇²ℓ, where γ multiplies the features x."""

    def log_el(theta: Array) -> Array:
        gamma, pi = jnp.split(theta, [params.gamma.size])
        ratios = log_ratios(gamma.reshape(params.gamma.shape), x)
        return log_el_of_ratios(ratios, pi.reshape(shares.shape), data)

    shares = params.pi[..., 1:]
    theta = jnp.concatenate([params.gamma.ravel(), shares.ravel()])
    columns = _MAX_TANGENT_ENTRIES // (len(x) * params.pi.shape[-1])
    if columns >= len(theta):
        hessian = jax.hessian(log_el)(theta)
    else:
        hessian = _by_columns(jax.grad(log_el), theta, max(columns, 1))
    return jnp.where(jnp.isfinite(log_el(theta)), (hessian + hessian.T) / 2, jnp.nan)


def _by_columns(function: Callable[[Array], Array], x: Array, columns: int) -> Array:
    _, linear = jax.linearize(function, x)
    return lax.map(linear, jnp.eye(len(x), dtype=x.dtype), batch_size=columns)


@maskable
@jit
def _covariance(fit: Fit, data: Data) -> tuple[Params, Array, Array]:
    """θ̂, its covariance and a status. The inverse is taken in whitened coordinates."""
    anchor = Anchor.of(fit, data, solver_of(fit, data))
    design, basis = anchor.profile.design, anchor.basis
    params = anchor.point.to_params(design)
    others, shares = len(params.gamma), params.pi[..., 1:].size
    identity = jnp.eye(params.gamma.size, dtype=params.pi.dtype)
    penalty = jnp.pad(likelihood.penalty_hessian(params.gamma, design), (0, shares))
    curvature = penalty - _hessian(params, design.features[1:].T, data)

    # In each sample the shares can move only among the free ones, and keep their sum.
    free = jnp.isnan(anchor.profile.known).astype(identity.dtype).reshape(-1, others + 1)
    spread = free / jnp.maximum(free.sum(1, keepdims=True), 1)
    moves = diagonal_matrices(free) - free[:, :, None] * spread[:, None]
    lift = block_diag(identity, _along_diagonal(moves[:, 1:]))
    barred = block_diag(0 * identity, _along_diagonal(diagonal_matrices(1 + 0 * free) - moves))
    curvature = dot(lift.T, dot(curvature, lift)) + design.size * barred
    lowered = curvature - flatness(design) * jnp.eye(len(curvature), dtype=identity.dtype)
    singular = jnp.isnan(cholesky(lax.stop_gradient(lowered))).any()

    kept = basis._replace(whitening=jnp.where(basis.redundant[None], 0, basis.whitening))
    rows = kept.to_user(Params(identity[: len(design.ridge), : len(design.ridge)], free)).gamma
    lift = dot(block_diag(*[rows.T] * others, jnp.eye(shares, dtype=rows.dtype)), lift)
    matrix = dot(lift, differentiable_solve(curvature, lift.T))

    undetermined = (jnp.abs(basis.whitening - kept.whitening) > 1e-3).any(1)
    undetermined = jnp.pad(jnp.tile(jnp.pad(undetermined, (1, 0)), others), (0, shares))
    undetermined = undetermined | singular | anchor.unusable
    matrix = jnp.where(undetermined[:, None] | undetermined[None], jnp.nan, (matrix + matrix.T) / 2)
    status = first_status(
        (anchor.status != Status.CONVERGED, anchor.status),
        (undetermined.any(), Status.SINGULAR),
        (True, fit.status),
    )
    return basis.to_user(params), matrix, status


def _along_diagonal(blocks: Float[Array, "S a b"]) -> Float[Array, "S*a S*b"]:
    """`block_diag`, in as few operations for many blocks as for one."""
    same = jnp.eye(len(blocks), dtype=blocks.dtype)[:, None, :, None]
    return (same * blocks[:, :, None]).reshape(len(blocks) * blocks.shape[1], -1)


@maskable
@jit
def _wald(fit: Fit, data: Data, z: Array) -> Wald:
    estimate, matrix, status = _covariance(fit, data)
    size = estimate.gamma.size
    shape = (data.num_samples or 1, len(estimate.gamma))
    own = matrix[size:, size:].reshape(2 * shape).diagonal(0, 0, 2).transpose(2, 0, 1)
    shares = jnp.column_stack([own.sum((1, 2)), own.diagonal(0, 1, 2)])  # π_0 = 1 − Σ π_k
    variances = jnp.concatenate([jnp.diag(matrix)[:size], shares.ravel()])
    positive = variances > 0
    errors = jnp.where(positive, jnp.sqrt(jnp.where(positive, variances, 1)), 0 * variances)
    error = jax.tree.map(
        lambda e, like: e.reshape(like.shape),
        Params(errors[:size], jnp.abs(errors[size:])),
        estimate,
    )
    lower = jax.tree.map(lambda centre, e: centre - z * e, estimate, error)
    upper = jax.tree.map(lambda centre, e: centre + z * e, estimate, error)
    status = first_status(
        (jnp.isnan(z), Status.INVALID_INPUT),
        (status != Status.CONVERGED, status),
        (jnp.any((lower.pi < 0) | (upper.pi > 1)), Status.BOUNDARY),
    )
    lower, upper = (end._replace(pi=jnp.clip(end.pi, 0, 1)) for end in (lower, upper))
    return Wald(error, lower, upper, status)
