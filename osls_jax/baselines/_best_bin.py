"""The best-bin estimator (BBE) of Garg, Wu, Smola, Balakrishnan and Lipton (2021)."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._core.model import checks
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._runtime.compiling import jit

_DELTA, _GAMMA = 0.1, 0.01


def best_bin(pure: Any, mixed: Any) -> Float[Array, ""]:
    """The share of a mixture that comes from a pure class, from scores that are high for it.

    With q_p and q_u the shares of each sample at or above a threshold, this is q_u/q_p, clipped
    to [0, 1], at the threshold among `mixed` that minimises an upper confidence bound on it.

    Args:
        pure: scores of rows from the pure class.
        mixed: scores of rows from the mixture.

    Examples:
        >>> round(float(best_bin([0.8, 0.9] * 50, [0.1, 0.8, 0.9, 0.2] * 50)), 3)
        0.5
    """
    samples = {"pure": checks.numeric(pure, "pure"), "mixed": checks.numeric(mixed, "mixed")}
    for name, scores in samples.items():
        if scores.ndim != 1 or not scores.size:
            raise ValueError(f"{name} has shape {scores.shape}; give a vector of scores.")
        checks.require(scores, scores == scores, name, "drop the missing scores")
    dtype = checks.float_dtype(*samples.values())
    pure, mixed = (checks.cast(scores, dtype) for scores in samples.values())
    weighted = pure, jnp.ones_like(pure), mixed, jnp.ones_like(mixed)
    return without_derivative("best_bin", weighted_best_bin, *weighted)


@jit
def weighted_best_bin(
    pure: Array, pure_weights: Array, mixed: Array, mixed_weights: Array
) -> Array:
    """`best_bin` for rows with frequency weights."""
    negated, in_pure, in_mixed = lax.sort(
        (
            -jnp.concatenate([pure, mixed]),
            jnp.pad(pure_weights, (0, len(mixed))),
            jnp.pad(mixed_weights, (len(pure), 0)),
        ),
        is_stable=False,
    )
    n, m = in_pure.sum(), in_mixed.sum()
    # A threshold lets in every row that ties with it, so it is read at the last of them.
    is_last = jnp.append(negated[1:] != negated[:-1], True)
    last = lax.cummin(jnp.where(is_last, jnp.arange(len(negated)), len(negated)), reverse=True)
    q_pure, q_mixed = jnp.cumsum(in_pure)[last] / n, jnp.cumsum(in_mixed)[last] / m
    slack = (1 + _GAMMA) * math.sqrt(math.log(1 / _DELTA) / 2) * (lax.rsqrt(n) + lax.rsqrt(m))
    bound = jnp.where(in_mixed > 0, (q_mixed + slack) / q_pure, jnp.inf)
    best = jnp.argmin(bound)
    # With no finite bound, every mixed score is above every pure one, and the ratio is infinite.
    share = jnp.where(bound[best] < jnp.inf, jnp.clip(q_mixed[best] / q_pure[best], 0, 1), 1)
    return jnp.where((n > 0) & (m > 0) & ~jnp.isnan(negated).any(), share, jnp.nan)
