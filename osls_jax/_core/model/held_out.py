"""A score of θ on rows that it was not fitted to, for which no novel row needs a label."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from osls_jax._core.model.data import (
    Data,
    data_status,
    pooled_features,
    pooled_weights,
    sample_weights,
)
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import dot
from osls_jax._core.model.params import Params, check_params, log_ratios, mixture_terms
from osls_jax._core.model.status import Status
from osls_jax._runtime.compiling import jit


def held_out_log_likelihood(params: Params, data: Data) -> Float[Array, ""]:
    """The mean log probability that θ gives to each row's being in the sample where it is.

    Given its features, a row is in labelled class k with chance proportional to n_k f_k(x), and
    unlabelled with chance proportional to m Σ_k π_k f_k(x), where n_k and m are this data's sizes.
    Higher is better. Unlike `profile_log_el` it is finite for any θ, so it serves as a loss: to
    choose a ridge, or to train a feature map through `fit`.

    It is differentiable in θ, the features and the weights. Traced data that `make_data` would
    have refused, as when a known class has no row, gives NaN.

    Args:
        params: θ, from a fit to other rows.
        data: the held-out rows, from `make_data`.
    """
    return _held_out(check_params(params, data), data)


@maskable
@jit
def _held_out(params: Params, data: Data) -> Array:
    (labelled, unlabelled), weights = sample_weights(data), pooled_weights(data)
    ratios = log_ratios(params.gamma, pooled_features(data))

    def log_mixture(sizes: Array) -> Array:
        terms, shift = mixture_terms(sizes[:, None], ratios)
        return jnp.log(terms.sum(0)) + shift

    counts, expected = labelled.sum(1), unlabelled.sum() * params.pi
    pooled = log_mixture(counts + expected)
    total = (labelled[:-1] * (jnp.log(counts[:-1, None]) + ratios[:-1] - pooled[None])).sum()
    total += dot(unlabelled, log_mixture(expected) - pooled)
    return jnp.where(data_status(data) == Status.CONVERGED, total / weights.sum(), jnp.nan)
