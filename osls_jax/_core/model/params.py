"""The parameters θ = (γ, π), and the classifier that they define."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osls_jax._core.model import checks
from osls_jax._core.model.codes import whole_numbers
from osls_jax._core.model.data import Data, check_classes, check_data, shares_shape
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import class_max, class_sum, dot, transposed
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree


@pytree
class Params(NamedTuple):
    """The paper's θ, in the units of the user's features.

    Attributes:
        gamma: rows (α_k, β_k) for each class but 0, where log f_k(x)/f_0(x) = α_k + β_k·φ(x).
        pi: the shares of all C = K + M classes, the M novel ones last. There is a row for each
            sample if the data names samples.
    """

    gamma: Float[Array, "C-1 q+1"]
    pi: Float[Array, "*S C"]


def novel_classes(gamma: Any, data: Data) -> int:
    """M, from the shape of γ."""
    return len(gamma) + 1 - data.num_known


def check_gamma(gamma: Any, data: Data, *, general: bool = False) -> Any:
    """γ in the data's dtype, once its shape is seen to match.

    Args:
        general: whether the caller takes several samples, checked rows and several novel classes.
    """
    check_data(data, general=general)
    gamma = checks.numeric(gamma, "gamma")
    known, width = data.num_known, data.x_train.shape[1] + 1
    if gamma.ndim != 2 or gamma.shape[1] != width or len(gamma) < known:
        raise ValueError(
            f"gamma has shape {gamma.shape}; this data needs (K, q+1) = {known, width}, and a row "
            "more for each further novel class. Pass the data that was fitted, and for a batch "
            "use jax.vmap."
        )
    if len(gamma) > known and not general:
        raise ValueError(
            f"This takes one novel class, but gamma has rows for {novel_classes(gamma, data)}; "
            "fit with num_novel=1, and pass the data that was fitted."
        )
    check_classes(data, novel_classes(gamma, data))
    return gamma.astype(data.x_train.dtype)


def check_params(params: Any, data: Data | None = None, *, general: bool = False) -> Params:
    """`params` as arrays whose shapes agree with each other, and with `data` if it is given."""
    if not isinstance(params, Params):
        raise TypeError(f"Got a {type(params).__name__}; pass osls_jax.Params, like fit.params.")
    gamma, pi = checks.numeric(params.gamma, "gamma"), checks.numeric(params.pi, "pi")
    if gamma.ndim != 2 or pi.ndim not in (1, 2) or pi.shape[-1] != len(gamma) + 1:
        raise ValueError(
            f"gamma has shape {gamma.shape} and pi {pi.shape}; for C classes they must be "
            "(C-1, q+1) and (C,) or (samples, C), with π_0 included. For a batch, use jax.vmap."
        )
    if not checks.is_traced(pi) and (wrong := np.abs(pi.sum(-1) - 1) > 0.01).any():
        raise ValueError(f"pi sums to {pi.sum(-1)[wrong][0]:g}; a sample's shares must sum to 1.")
    if data is None:
        gamma = gamma.astype(checks.float_dtype(gamma))
    else:
        gamma = check_gamma(gamma, data, general=general)
        check_shape(pi, "pi", data, novel_classes(gamma, data))
    # `jit` takes NumPy's arrays as they are.
    return Params(cast(Array, gamma), cast(Array, pi.astype(gamma.dtype)))


def check_shape(shares: Any, name: str, data: Data, novel: int) -> None:
    """Raise unless there is a row of these for each of the data's samples."""
    if shares.shape != (expected := shares_shape(data, novel)):
        raise ValueError(
            f"{name} has shape {shares.shape}, but this data's shares have {expected}; pass the "
            "data that was fitted."
        )


def log_ratios(gamma: Float[Array, "K q+1"], x: Float[Array, "rows q"]) -> Float[Array, "K+1 rows"]:
    """log f_k(x)/f_0(x) = γ_k·φ_e(x) for k = 0..K: the density ratio model."""
    return jnp.pad(gamma[:, :1] + dot(gamma[:, 1:], transposed(x)), ((1, 0), (0, 0)))


def mixture_terms(
    pi: Float[Array, "C #rows"], ratios: Float[Array, "C rows"]
) -> tuple[Float[Array, "C rows"], Float[Array, "rows"]]:
    """π_k exp(ratios_k − shift), and the shift that keeps each row's sum in range.

    It is linear in π, so derivatives are right where a share is 0 too.
    """
    shift = class_max(jnp.where(pi > 0, ratios, -jnp.inf))
    cap = 0.45 * float(np.log(jnp.finfo(ratios.dtype).max))  # binds only where π_k is 0
    return pi * jnp.exp(jnp.minimum(ratios - shift[None], cap)), shift


def posterior(params: Params, x: Any, *, sample: Any = None) -> Float[Array, "rows C"]:
    """P(Y = k | x) = π_k exp(γ_k·φ_e(x)) / Σ_j π_j exp(γ_j·φ_e(x)) in the unlabelled population.

    It is from the features alone, whether or not a row was checked.

    Args:
        params: θ, usually `fit.params`.
        x: features, (rows, q), by position. The methods of a `Fit` match them by name.
        sample: if π has a row for each sample, the one that each row is in, or one for them all.

    Examples:
        >>> posterior(Params(gamma=[[0.0, 1.0]], pi=[0.25, 0.75]), [0.0]).tolist()
        [[0.25, 0.75]]
    """
    return _posterior(*_checked(params, x, sample))


def log_posterior(params: Params, x: Any, *, sample: Any = None) -> Float[Array, "rows C"]:
    """The logarithm of `posterior`. It stays finite far from the data, as do its derivatives.

    Only a class whose share is exactly 0 gets −inf.

    Args:
        params: θ, usually `fit.params`.
        x: features, (rows, q), by position.
        sample: as in `posterior`.

    Examples:
        >>> log_posterior(Params(gamma=[[0.0, 1.0]], pi=[0.5, 0.5]), [1000.0]).tolist()
        [[-1000.0, 0.0]]
    """
    return _log_posterior(*_checked(params, x, sample))


def _checked(params: Params, x: Any, sample: Any) -> tuple[Params, Array, Any]:
    params = check_params(params)
    x = checks.rows_to_score(x, params.gamma.shape[1] - 1, params.gamma.dtype)
    if (sample is None) != (params.pi.ndim == 1):
        raise ValueError(
            f"pi has shape {params.pi.shape}. If it has a row for each sample, pass sample= to say "
            "which each row of x is in; otherwise leave that out."
        )
    if sample is not None:
        count, rows = len(params.pi), np.ones(len(x) if np.ndim(sample) else 1)
        remedy = f"the samples are 0..{count - 1}"
        sample = whole_numbers(
            sample if np.ndim(sample) else [sample], rows, "sample", 0, count, remedy
        )
    return params, x, sample


def _of_rows(pi: Array, sample: Array | None) -> Float[Array, "C #rows"]:
    """Each row's shares; NaN if its sample is traced and out of range."""
    if sample is None:
        return pi[:, None]
    return jnp.where(((sample >= 0) & (sample < len(pi)))[None], pi.T[:, sample], jnp.nan)


@maskable
@jit
def _log_posterior(params: Params, x: Array, sample: Array | None) -> Array:
    pi = _of_rows(params.pi, sample)
    priors = jnp.where(pi == 0, -jnp.inf, jnp.log(jnp.where(pi == 0, 1, pi)))
    return jax.nn.log_softmax(priors + log_ratios(params.gamma, x), 0).T


@maskable
@jit
def _posterior(params: Params, x: Array, sample: Array | None) -> Array:
    terms, _ = mixture_terms(_of_rows(params.pi, sample), log_ratios(params.gamma, x))
    return (terms / class_sum(terms)[None]).T


def classify(params: Params, x: Any, cost: Any = None, *, sample: Any = None) -> Int[Array, "rows"]:
    """The class j with the least expected cost Σ_k cost[k, j] P(Y = k | x): the paper's Lemma 2.

    Args:
        params: θ, usually `fit.params`.
        x: features, (rows, q), by position. The methods of a `Fit` match them by name.
        cost: `cost[k, j]` is the price of deciding j when the truth is k: not negative, with a
            zero diagonal. By default all mistakes cost the same.
        sample: as in `posterior`.

    Returns:
        Classes from 0, where K is the first novel one. A row gets -1 if its posterior is NaN, as
        after a failed fit, or if a traced cost matrix is malformed.

    Examples:
        >>> params = Params(gamma=[[0.0, 1.0]], pi=[0.25, 0.75])
        >>> classify(params, [0.0]).tolist(), classify(params, [0.0], [[0, 9], [1, 0]]).tolist()
        ([1], [0])
    """
    return least_cost(posterior(params, x, sample=sample), cost)


def least_cost(probabilities: Float[Array, "rows K+1"], cost: Any) -> Int[Array, "rows"]:
    """Each row's class of least expected cost, given any posterior."""
    if cost is None:
        risk = -probabilities
    else:
        risk = dot(probabilities, check_cost(cost, probabilities.shape[1], probabilities.dtype))
    return _least(risk)


@jit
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
