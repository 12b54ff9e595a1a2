"""The small networks that PULSE trains."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from osls_jax._model.numerics import dot

Network = list[tuple[Array, Array]]


def initialise(key: PRNGKeyArray, widths: Sequence[int], dtype: DTypeLike) -> Network:
    """A ReLU network whose last layer is 0, so that it starts with no opinion."""
    shapes = list(itertools.pairwise(widths))
    draw = jax.nn.initializers.lecun_uniform()
    hidden = [draw(jax.random.fold_in(key, i), shape, dtype) for i, shape in enumerate(shapes[:-1])]
    return [(w, jnp.zeros((1, w.shape[1]), dtype)) for w in [*hidden, jnp.zeros(shapes[-1], dtype)]]


def forward(network: Network, x: Float[Array, "rows q"]) -> Float[Array, "rows outputs"]:
    """The network's logits."""
    for weights, bias in network[:-1]:
        x = jax.nn.relu(dot(x, weights) + bias)
    return dot(x, network[-1][0]) + network[-1][1]
