"""Which of the K + 1 samples a row is in: each labelled class, and then the unlabelled sample."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from osls_jax._core.model.data import Data, pooled_features, sample_weights
from osls_jax._core.model.params import Params, log_ratios, mixture_terms


def observed(data: Data) -> Float[Array, "K+1 N"]:
    """Each row's weight in each sample."""
    labelled, unlabelled = sample_weights(data)
    return labelled.at[-1].set(unlabelled)


def logits(params: Params, data: Data) -> Float[Array, "K+1 N"]:
    """The model's log chance that a row is in each sample, up to a constant for the row."""
    ratios = log_ratios(params.gamma, pooled_features(data))
    terms, shift = mixture_terms(params.pi[:, None], ratios)
    densities = ratios.at[-1].set(jnp.log(terms.sum(0)) + shift)
    return densities + jnp.log(observed(data).sum(1, keepdims=True))
