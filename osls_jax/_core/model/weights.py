"""Weights that count rows, and those that do not, such as a survey's."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from osls_jax._core.model import checks, folds
from osls_jax._core.model.data import Data, pooled_weights, with_weights

_ROUNDING = 1e-3  # within which a weight is a whole number; it allows finite differences too


def are_whole(data: Data) -> Bool[Array, ""]:
    """Whether every weight is a whole number."""
    weights = pooled_weights(data)
    return (jnp.abs(weights - jnp.round(weights)) <= _ROUNDING).all()


def are_counts(data: Data) -> Bool[Array, ""]:
    """Whether the weights are whole, or none is over 1. Read as counts, those only widen."""
    both = data.weights_train, data.weights_test
    arrays = jnp if checks.is_traced(both) else np
    weights = arrays.concatenate(both)
    fractional = abs(weights - arrays.round(weights)) > _ROUNDING
    return ~(fractional.any() & (weights > 1 + _ROUNDING).any())


def require_counts(data: Data) -> None:
    """Raise for concrete weights that cannot be read as counts of independent rows."""
    if not checks.is_traced((data.weights_train, data.weights_test)) and not are_counts(data):
        raise ValueError(
            "Some weights are fractional, so they are no counts of independent rows, and these "
            "intervals would be too short. For survey or importance weights, use "
            "osls_jax.sandwich_intervals, or osls_jax.infer for any other estimand."
        )


def as_counts(data: Data) -> Data:
    """The weights, scaled down to Kish's effective size in each class and sample.

    That goes for counts too, where a row is held out whole with its weight.
    """
    weights, samples = pooled_weights(data), folds.sample_of(data)
    total, squares = (
        jax.ops.segment_sum(each, samples, data.num_known + 2) for each in (weights, weights**2)
    )
    scale = jnp.where(squares > total, total / squares, 1)
    return with_weights(data, weights * scale[samples])
