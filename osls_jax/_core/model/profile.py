"""The paper's profile log empirical likelihood ℓ(θ), and the multiplier λ inside it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from osls_jax._core.model.data import (
    Data,
    data_status,
    pooled_features,
    pooled_weights,
    sample_weights,
)
from osls_jax._core.model.implicit import LinearMap, implicit_root
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import dot, epsilon, solve_definite, with_value
from osls_jax._core.model.params import Params, check_gamma, check_params, log_ratios, mixture_terms
from osls_jax._core.model.samples import Samples
from osls_jax._core.model.status import Status, first_status
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_MAX_STEPS = 300


@pytree
class Multiplier(NamedTuple):
    """The result of `solve_lambda`.

    Attributes:
        value: λ_k for each class but 0. It is a root only if the status is `CONVERGED`, and is
            never NaN.
        status: a `Status` code.
    """

    value: Float[Array, "C-1"]
    status: Int[Array, ""]


def solve_lambda(gamma: Any, data: Data) -> Multiplier:
    """Solve Σ_i Q_i / (1 + λ·Q_i) = 0 for λ, where Q_ik = exp(γ_k·φ_e(x_i)) − 1.

    There is no root when 0 lies outside the convex hull of the Q_i; the status is then
    `INFEASIBLE`. Derivatives of any order are implicit.

    Args:
        gamma: rows (α_k, β_k), (K, q+1), with one more for each further novel class.
        data: from `make_data`.
    """
    return _solve_lambda(check_gamma(gamma, data, general=True), data)


def profile_log_el(params: Params, data: Data) -> Float[Array, ""]:
    """ℓ(θ) = Σ_labelled γ_y·φ_e + Σ_unlabelled log(1 + π·Q_i) − Σ_all log(1 + λ·Q_i).

    Each unlabelled row has its own sample's π. A checked row counts as labelled, and adds log π_y.

    As in the paper, π_0 is taken to be 1 − Σ_{k≥1} π_k. The result is −inf where θ is
    infeasible or a share is negative, and NaN only for input that is itself faulty.

    Args:
        params: θ.
        data: from `make_data`.
    """
    return _profile_log_el(check_params(params, data, general=True), data)


@maskable
@jit(iterative=True)
def _solve_lambda(gamma: Array, data: Data) -> Multiplier:
    constraints = _Constraints.of(log_ratios(gamma, pooled_features(data)), data)
    return _solve(constraints, data)


@maskable
@jit(iterative=True)
def _profile_log_el(params: Params, data: Data) -> Array:
    ratios = log_ratios(params.gamma, pooled_features(data))
    return log_el_of_ratios(ratios, params.pi[..., 1:], data)


def log_el_of_ratios(ratios: Float[Array, "C N"], pi: Float[Array, "*S C-1"], data: Data) -> Array:
    """ℓ(θ) from the log density ratios of all rows, and every share but π_0."""
    labelled, unlabelled = sample_weights(data, len(ratios) - data.num_known)
    constraints, samples = _Constraints.of(ratios, data), Samples.of(data)
    multiplier, status = _solve(constraints, data)
    rest = 1 - pi.sum(-1, keepdims=True)
    shares = jnp.concatenate([with_value(jnp.maximum(rest, 0), rest), pi], -1)
    terms, shift = mixture_terms(samples.by_row(shares), ratios)
    # Each row's shift is taken out before summing: exponents in the hundreds would cost digits.
    mixed = jnp.log(jnp.abs(terms.sum(0))) + (shift - constraints.shift)
    value = (
        (labelled * (ratios - constraints.shift[None])).sum(0)
        + unlabelled * mixed
        - constraints.weights * jnp.log(constraints.denominators(multiplier))
    ).sum()
    if data.checked is not None:
        checked = samples.checked(labelled, data)
        value += (checked * jnp.log(jnp.where((checked > 0) | (shares > 0), shares, 1))).sum()
    negative = jnp.any(pi < 0) | jnp.any(rest < -len(ratios) * epsilon(pi.dtype))
    value = jnp.where(status == Status.CONVERGED, value, jnp.nan)
    return jnp.where((status == Status.INFEASIBLE) | negative, -jnp.inf, value)


def masses_of(gamma: Float[Array, "C-1 q+1"], data: Data) -> Float[Array, "C N"]:
    """p_i exp(γ_k·φ_e(x_i)), where p_i = 1 / (N (1 + λ·Q_i)); NaN if there is no λ."""
    ratios = log_ratios(gamma, pooled_features(data))
    constraints = _Constraints.of(ratios, data)
    multiplier, status = _solve(constraints, data)
    p = constraints.weights / constraints.weights.sum() / constraints.denominators(multiplier)
    masses = p[None] * jnp.exp(ratios - constraints.shift[None])
    return jnp.where(status == Status.CONVERGED, masses, jnp.nan)


class _Constraints(NamedTuple):
    """1 and Q_i, both divided by the row's largest density ratio so that nothing overflows."""

    one: Float[Array, "N"]
    q: Float[Array, "C-1 N"]
    shift: Float[Array, "N"]
    weights: Float[Array, "N"]

    @classmethod
    def of(cls, ratios: Array, data: Data) -> "_Constraints":
        shift = lax.stop_gradient(ratios.max(0))
        scaled = jnp.exp(ratios - shift[None])
        return cls(scaled[0], scaled[1:] - scaled[:1], shift, pooled_weights(data))

    def denominators(self, multiplier: Array) -> Array:
        """The scaled 1 + λ·Q_i. Only on padding can it fail to be positive."""
        value = self.one + dot(multiplier, self.q)
        return jnp.where((self.weights > 0) | (value > epsilon(value.dtype)), value, 1)


def _score(multiplier: Array, constraints: _Constraints) -> Array:
    return dot(constraints.q, constraints.weights / constraints.denominators(multiplier))


def _inverse_curvature(multiplier: Array, constraints: _Constraints) -> LinearMap:
    scaled = constraints.q / constraints.denominators(multiplier)[None]
    curvature = dot(scaled * constraints.weights[None], scaled.T)
    # Two equal classes, or γ_k = 0, leave λ undetermined in a direction that does not affect ℓ.
    diagonal = jnp.diag(curvature)
    jitter = jnp.where(diagonal > 0, 16 * len(diagonal) * epsilon(diagonal.dtype) * diagonal, 1)
    return lambda b: solve_definite(curvature + jnp.diag(jitter), b)


def _solve(constraints: _Constraints, data: Data) -> Multiplier:
    """Damped Newton on the concave Σ log(1 + λ·Q_i), from shares that are always feasible."""
    fixed = lax.stop_gradient(constraints)
    novel = len(fixed.q) + 1 - data.num_known
    labelled, unlabelled = lax.stop_gradient(sample_weights(data, novel))
    size, eps = fixed.weights.sum(), epsilon(fixed.weights.dtype)
    start = (labelled.sum(1) + unlabelled.sum() / len(labelled))[1:] / size

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multiplier, _, steps = state
        score = _score(multiplier, fixed)
        direction = _inverse_curvature(multiplier, fixed)(score)
        change = dot(direction, fixed.q) / fixed.denominators(multiplier)
        change = jnp.where(fixed.weights > 0, change, 0)
        # This length keeps every denominator positive, and always gains.
        shrinkage = jnp.maximum(-change.min(), 0)
        moved = multiplier + direction / (1 + shrinkage)
        # Along a direction that shrinks no denominator and grows some, the sum has no maximum.
        unbounded = (shrinkage <= eps * change.max()) & (change.max() > 0.5)
        status = first_status(
            (dot(score, direction) <= eps * size, Status.CONVERGED),
            (unbounded | ~(jnp.abs(moved).max() < 1 / eps), Status.INFEASIBLE),
            (True, Status.STEP_LIMIT),
        )
        return moved, status, steps + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] == Status.STEP_LIMIT) & (state[2] < _MAX_STEPS)

    fault = data_status(data, novel)
    status = first_status(
        (fault != Status.CONVERGED, fault),
        (~jnp.isfinite(fixed.q).all(), Status.NON_FINITE),
        (True, Status.STEP_LIMIT),
    )
    root, status, _ = lax.while_loop(unfinished, step, (start, status, jnp.int32(0)))
    root = jnp.where(status == Status.CONVERGED, root, jnp.nan_to_num(start))
    return Multiplier(implicit_root(_score, _inverse_curvature, root, constraints), status)
