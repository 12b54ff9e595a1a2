"""The small network that PULSE trains: one trunk, and a last layer that holds both heads."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from osls_jax._core.model.numerics import dot

Network = list[tuple[Array, Array]]  # weights and biases, with a ReLU between layers
_DROPOUT = 0.2


class Trainee(NamedTuple):
    """A network whose hidden layers have batch normalisation, and so a gain for each unit."""

    layers: Network
    gains: list[Array]

    @classmethod
    def initial(cls, key: PRNGKeyArray, widths: Sequence[int], dtype: DTypeLike) -> "Trainee":
        """A network whose last layer is 0, so that it starts with equal logits."""
        *shapes, last = itertools.pairwise(widths)
        draw = jax.nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
        hidden = [draw(jax.random.fold_in(key, i), shape, dtype) for i, shape in enumerate(shapes)]
        layers = [(w, jnp.zeros_like(w[:1])) for w in [*hidden, jnp.zeros(last, dtype)]]
        return cls(layers, [jnp.ones_like(w[:1]) for w in hidden])

    def in_training(self, key: PRNGKeyArray, x: Float[Array, "rows q"]) -> Array:
        """The logits of one batch, normalised by its own moments, with dropout."""
        for index, ((weights, bias), gain) in enumerate(zip(self.layers, self.gains, strict=False)):
            centred = dot(x - x.mean(0, keepdims=True), weights)
            scale = gain * lax.rsqrt((centred**2).mean(0, keepdims=True) + 1e-5)
            bits = jax.random.bits(jax.random.fold_in(key, index), centred.shape, jnp.uint8)
            kept = bits >= round(256 * _DROPOUT)
            x = jnp.where(kept, jax.nn.relu(centred * scale + bias) / (1 - _DROPOUT), 0)
        return forward(self.layers[-1:], x)

    def settled(self, x: Float[Array, "rows q"], shares: Float[Array, "rows"]) -> Network:
        """A plain network, with the moments of all these rows folded into its weights."""
        network = []
        for (weights, bias), gain in zip(self.layers, self.gains, strict=False):
            mean = dot(shares[None], x)
            centred = dot(x - mean, weights)
            scale = gain * lax.rsqrt(dot(shares[None], centred**2) + 1e-5)
            network.append((weights * scale, bias - dot(mean, weights * scale)))
            x = jax.nn.relu(centred * scale + bias)
        return [*network, self.layers[-1]]


def forward(network: Network, x: Float[Array, "rows q"]) -> Float[Array, "rows outputs"]:
    """The network's logits."""
    for weights, bias in network[:-1]:
        x = jax.nn.relu(dot(x, weights) + bias)
    return dot(x, network[-1][0]) + network[-1][1]
