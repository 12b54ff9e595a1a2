"""Shares from counts of the rows whose held-out novelty score is low.

If no novel row scores below a threshold, then among the rows below it

    P(kept, nearest class j | unlabelled) = Σ_{k<K} π_k P(kept, nearest class j | labelled k),

which is K linear equations for the known shares; the novel share is what they leave. A novel row
that does score so low is counted as known, so overlap biases the novel share downwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from osls_jax._estimates.held_out import HeldOut
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_weights
from osls_jax._model.numerics import dot

# The shares of labelled rows to keep, closest together near 1, where the best usually lies.
_KEPT = 1 - np.linspace(0.97, 0, 128) ** 2
# Standard errors by which a stricter threshold must lower the known share to be preferred. The
# least of many noisy estimates is too low, so the estimate asks for more than one test would. The
# intervals also span the estimate at a lenient margin, as an allowance for overlap.
_MARGINS = (4.0, 1.5)


class Shares(NamedTuple):
    """Estimates and interval ends for classes 0..K."""

    pi: Float[Array, "K+1"]
    lower: Float[Array, "K+1"]
    upper: Float[Array, "K+1"]


def threshold_shares(scores: HeldOut, data: Data, z: Float[Array, ""]) -> Shares:
    """Estimate at the threshold with the least upper bound on the known classes' total share.

    Args:
        z: the intervals' normal quantile.
    """
    rates, sizes = _kept_rates(scores, data)
    n, m = sizes[:-1].sum(), sizes[-1]
    known, inverse = jax.vmap(_solve)(rates)
    # A threshold lies on a labelled row, so it keeps on average n/(n + 1) as much of other rows.
    known = known.at[:-1].multiply((n + 1) / n)
    # The variance that dropping rows adds to that of counting them all, were none novel. A kept
    # row counts for at least 1/P(kept), and for more where the classes are hard to tell apart.
    kept = rates[:, :-1].sum(2)
    worth = inverse.sum(1) ** 2
    second_moment = jnp.maximum(1 / kept, (rates[:, :-1] * worth[:, None]).sum(2))
    excess = dot(second_moment, sizes[:-1] / n) - 1 + worth.max(1) / n
    noise = jnp.sqrt((1 / n + 1 / m) * jnp.maximum(excess, 0))

    def at(margin: Array) -> tuple[Array, Array]:
        best = jnp.argmin(known.sum(1) + margin * noise)
        pi = _on_simplex(known[best])
        return pi, z * _standard_errors(pi, rates[best], inverse[best], sizes)

    pi, half = jax.vmap(at)(jnp.asarray(_MARGINS, z.dtype))
    return Shares(pi[0], jnp.clip((pi - half).min(0), 0, 1), jnp.clip((pi + half).max(0), 0, 1))


def _kept_rates(scores: HeldOut, data: Data) -> tuple[Float[Array, "thresholds K+1 K"], Array]:
    """P(kept, nearest class | sample) at each threshold, and the samples' sizes."""
    n, classes = len(data.x_train), data.num_known
    order = jnp.argsort(scores.novelty[:n])
    cumulative = jnp.cumsum(data.weights_train[order])
    ranks = jnp.searchsorted(cumulative, jnp.asarray(_KEPT, cumulative.dtype) * cumulative[-1])
    bins = jnp.searchsorted(scores.novelty[order[ranks]], scores.novelty)
    counts = jnp.zeros((len(_KEPT) + 1, classes + 1, classes), cumulative.dtype)
    counts = counts.at[bins, folds.sample_of(data), scores.nearest].add(
        pooled_weights(data), mode="drop"
    )
    sizes = counts.sum((0, 2))
    return jnp.cumsum(counts, 0) / sizes[None, :, None], sizes


def _solve(rates: Float[Array, "K+1 K"]) -> tuple[Float[Array, "K"], Float[Array, "K K"]]:
    """The known shares, and the linear map that gave them from the unlabelled sample's rates."""
    confusion = rates[:-1]
    normal = dot(confusion, confusion.T)
    # Classes that the scores cannot tell apart share their total equally.
    jitter = (1e-5 * jnp.diag(normal).max() + 1e-12) * jnp.eye(len(normal), dtype=normal.dtype)
    inverse = jnp.linalg.solve(normal + jitter, confusion)
    return dot(inverse, rates[-1]), inverse


def _on_simplex(known: Float[Array, "K"]) -> Float[Array, "K+1"]:
    total, positive = jnp.clip(known.sum(), 0, 1), jnp.maximum(known, 1e-30)
    return jnp.append(total * positive / positive.sum(), 1 - total)


def _standard_errors(pi: Array, rates: Array, inverse: Array, sizes: Array) -> Float[Array, "K+1"]:
    """The delta method, over the multinomial counts of each sample."""
    influence = jnp.concatenate([inverse, inverse.sum(0, keepdims=True)])
    spread = dot(influence**2, rates.T) - dot(influence, rates.T) ** 2
    # One more row of the most influential kind, so that a count of 0 has an error too.
    spread = jnp.maximum(spread, 0) + (influence**2).max(1, keepdims=True) / sizes[None]
    return jnp.sqrt(dot(spread, pi.at[-1].set(1) ** 2 / sizes))
