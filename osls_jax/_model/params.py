"""The parameters θ = (γ, π), and the classifier that they define."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osls_jax._model import checks
from osls_jax._model.data import Data, check_data
from osls_jax._model.numerics import dot
from osls_jax._runtime.compiling import compiled
from osls_jax._support.storing import pytree


@pytree
class Params(NamedTuple):
    """The paper's θ, in the units of the user's features.

    Attributes:
        gamma: rows (α_k, β_k) for k = 1..K, where log f_k(x)/f_0(x) = α_k + β_k·φ(x).
        pi: the shares of classes 0..K in the unlabelled sample; the last is the novel class's.
    """

    gamma: Float[Array, "K q+1"]
    pi: Float[Array, "K+1"]


def check_gamma(gamma: Any, data: Data) -> Any:
    """γ in the data's dtype, once its shape is seen to match."""
    check_data(data)
    gamma = checks.numeric(gamma, "gamma")
    expected = (data.num_known, data.x_train.shape[1] + 1)
    if gamma.shape != expected:
        raise ValueError(f"gamma has shape {gamma.shape}; this data needs (K, q+1) = {expected}.")
    return gamma.astype(data.x_train.dtype)


def check_params(params: Any, data: Data | None = None) -> Params:
    """`params` as arrays whose shapes agree with each other, and with `data` if it is given."""
    if not isinstance(params, Params):
        raise TypeError(f"Got a {type(params).__name__}; pass osls_jax.Params, like fit.params.")
    gamma, pi = checks.numeric(params.gamma, "gamma"), checks.numeric(params.pi, "pi")
    if gamma.ndim != 2 or pi.shape != (len(gamma) + 1,):
        raise ValueError(
            f"gamma has shape {gamma.shape} and pi {pi.shape}; they must be (K, q+1) and (K+1,), "
            "with π_0 included. For a batch, use jax.vmap."
        )
    if not checks.is_traced(pi) and abs(pi.sum() - 1) > 0.01:
        raise ValueError(f"pi sums to {pi.sum():g}; the shares of classes 0..K must sum to 1.")
    gamma = gamma.astype(checks.float_dtype(gamma)) if data is None else check_gamma(gamma, data)
    # `jit` takes NumPy's arrays as they are.
    return Params(cast(Array, gamma), cast(Array, pi.astype(gamma.dtype)))


def log_ratios(gamma: Float[Array, "K q+1"], x: Float[Array, "rows q"]) -> Float[Array, "K+1 rows"]:
    """log f_k(x)/f_0(x) = γ_k·φ_e(x) for k = 0..K: the density ratio model."""
    return jnp.pad(gamma[:, :1] + dot(gamma[:, 1:], x.T), ((1, 0), (0, 0)))


def mixture_terms(
    pi: Float[Array, "K+1"], ratios: Float[Array, "K+1 rows"]
) -> tuple[Float[Array, "K+1 rows"], Float[Array, "rows"]]:
    """π_k exp(ratios_k − shift), and the shift that keeps each row's sum in range.

    It is linear in π, so derivatives are right where a share is 0 too.
    """
    shift = jax.lax.stop_gradient(jnp.where(pi[:, None] > 0, ratios, -jnp.inf).max(0))
    cap = 0.45 * float(np.log(jnp.finfo(ratios.dtype).max))  # binds only where π_k is 0
    return pi[:, None] * jnp.exp(jnp.minimum(ratios - shift[None], cap)), shift


def posterior(params: Params, x: Any) -> Float[Array, "rows K+1"]:
    """P(Y = k | x) = π_k exp(γ_k·φ_e(x)) / Σ_j π_j exp(γ_j·φ_e(x)) in the unlabelled population.

    Args:
        params: θ, usually `fit.params`.
        x: features, (rows, q), by position. The methods of a `Fit` match them by name.

    Examples:
        >>> posterior(Params(gamma=[[0.0, 1.0]], pi=[0.25, 0.75]), [0.0]).tolist()
        [[0.25, 0.75]]
    """
    return _posterior(*_checked(params, x))


def log_posterior(params: Params, x: Any) -> Float[Array, "rows K+1"]:
    """The logarithm of `posterior`. It stays finite far from the data, as do its derivatives.

    Only a class whose share is exactly 0 gets −inf.

    Args:
        params: θ, usually `fit.params`.
        x: features, (rows, q), by position.

    Examples:
        >>> log_posterior(Params(gamma=[[0.0, 1.0]], pi=[0.5, 0.5]), [1000.0]).tolist()
        [[-1000.0, 0.0]]
    """
    return _log_posterior(*_checked(params, x))


def _checked(params: Params, x: Any) -> tuple[Params, Array]:
    params = check_params(params)
    return params, checks.rows_to_score(x, params.gamma.shape[1] - 1, params.gamma.dtype)


@compiled
def _log_posterior(params: Params, x: Array) -> Array:
    absent = params.pi == 0
    priors = jnp.where(absent, -jnp.inf, jnp.log(jnp.where(absent, 1, params.pi)))
    return jax.nn.log_softmax(priors[:, None] + log_ratios(params.gamma, x), 0).T


@compiled
def _posterior(params: Params, x: Array) -> Array:
    terms, _ = mixture_terms(params.pi, log_ratios(params.gamma, x))
    return (terms / terms.sum(0, keepdims=True)).T


def classify(params: Params, x: Any, cost: Any = None) -> Int[Array, "rows"]:
    """The class j with the least expected cost Σ_k cost[k, j] P(Y = k | x): the paper's Lemma 2.

    Args:
        params: θ, usually `fit.params`.
        x: features, (rows, q), by position. The methods of a `Fit` match them by name.
        cost: `cost[k, j]` is the price of deciding j when the truth is k: not negative, with a
            zero diagonal. By default all mistakes cost the same.

    Returns:
        Classes in 0..K, where K is the novel one. A row gets -1 if its posterior is NaN, as
        after a failed fit, or if a traced cost matrix is malformed.

    Examples:
        >>> params = Params(gamma=[[0.0, 1.0]], pi=[0.25, 0.75])
        >>> classify(params, [0.0]).tolist(), classify(params, [0.0], [[0, 9], [1, 0]]).tolist()
        ([1], [0])
    """
    return least_cost(posterior(params, x), cost)


def least_cost(probabilities: Float[Array, "rows K+1"], cost: Any) -> Int[Array, "rows"]:
    """Each row's class of least expected cost, given any posterior."""
    if cost is None:
        risk = -probabilities
    else:
        risk = dot(probabilities, check_cost(cost, probabilities.shape[1], probabilities.dtype))
    return _least(risk)


@compiled
def _least(risk: Float[Array, "rows K+1"]) -> Int[Array, "rows"]:
    return jnp.where(jnp.isfinite(risk).all(1), risk.argmin(1), -1)


def check_cost(value: Any, classes: int, dtype: np.dtype) -> Float[Array, "K+1 K+1"]:
    """The cost matrix; all NaN if it is traced and malformed."""
    cost = checks.numeric(value, "cost")
    if cost.shape != (classes, classes):
        raise ValueError(
            f"cost has shape {cost.shape}; give a {classes} by {classes} matrix, with a row and "
            "a column for each known class and then the novel one."
        )
    good = checks.finite(cost) & (cost >= 0) & ((cost == 0) | ~np.eye(classes, dtype=bool))
    checks.require(cost, good, "cost", "costs must be finite, not negative, and 0 on the diagonal")
    if not checks.is_traced(cost) and not cost.any():
        raise ValueError("cost is all zero, so every decision ties; give mistakes a price.")
    return jnp.where(good.all() & cost.any(), checks.cast(cost, dtype), jnp.nan)
