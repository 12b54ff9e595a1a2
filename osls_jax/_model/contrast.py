"""The shares for which a linear combination, or contrast, has a given value."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class HeldContrast(NamedTuple):
    """Σ_k weights_k p_k = value, for shares p that sum to 1. All these numbers lie in [0, 1].

    The classes whose weight is above the value form one group, and the rest another. Whatever the
    shares within each group, just one mixture of the two has that value.
    """

    weights: Float[Array, "C"]
    value: Float[Array, ""]

    @property
    def groups(self) -> Bool[Array, "2 C"]:
        """The lower group, and the upper."""
        upper = (self.weights > self.value) | (self.weights == 1)
        return jnp.stack([~upper, upper])

    def factors(self, amounts: Float[Array, "C"], groups: Bool[Array, "2 C"]) -> Float[Array, "C"]:
        """What turns these amounts into such shares, among the classes of `groups`."""
        own, both = jnp.where(groups, amounts[None], 0), groups.any(1).all()
        totals = jnp.where(groups.any(1), own.sum(1), 1)
        low, high = (own * self.weights[None]).sum(1) / totals
        upper = jnp.where(both, self.value - low, 0) / jnp.where(both, high - low, 1)
        parts = jnp.maximum(jnp.stack([1 - upper, upper]), 0) / totals
        return jnp.where(groups, parts[:, None], 0).sum(0)
