"""Shares from counts of the rows whose held-out novelty score is low.

If no novel row scores below a threshold, then among the rows below it

    P(kept, nearest class j | unlabelled) = Σ_{k<K} π_k P(kept, nearest class j | labelled k),

which is K linear equations for the known shares; the novel share is what they leave. A novel row
that does score so low is counted as known, so a lenient threshold understates the novel share,
while a strict one is noisy. The estimate is an average over thresholds that weighs the two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from osls_jax._methods import weighted
from osls_jax._methods.robust.conformal import Calibration
from osls_jax._methods.robust.cross_fitting import Scores
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_weights
from osls_jax._model.numerics import dot, solve_definite
from osls_jax._support.storing import pytree

# The shares of labelled rows to keep, closest together near 1, where the best usually lies.
_KEPT = 1 - np.linspace(0.93, 0, 40) ** 2
_CLEAR = int(np.searchsorted(_KEPT, 0.97))  # a row above this threshold stands clear of the known
# Further thresholds, in standard deviations above every labelled row. With few rows, a novel class
# that stands well clear is best counted across the gap.
_BEYOND = np.array([0.3, 0.6, 1.0, 1.5, 2.2, 3.0])
# Roughly, how many rows in n + 1 of a known class lie above each threshold without a labelled one.
_UNSEEN = np.concatenate([np.ones_like(_KEPT), np.exp(-1.5 * _BEYOND), [0]])

# A margin is in multiples of the noise: so many, and so many more for each `unit`, since the best
# of many noisy bounds is too good, most so in a small sample. A softness is in `unit`.
_MARGIN, _SOFTNESS = (3, 7), 0.6  # wide, so that noise seldom passes for a novel class
_CLEAR_MARGIN = 4  # which is enough once a novel class is beyond doubt
_STRICT_MARGIN, _STRICT_SOFTNESS = (0.2, 5), 1.2  # narrow, so that the upper end misses few rows
_LEAST_VARIANCE = 0.04  # as a part of that with no novel class, so that some margin remains
_BIAS = 1.5  # times the noise, by which a threshold that balances the two understates the share
_MOST_BIAS = 2  # times the novel share that scores no higher than some labelled row
_OVERLAP = 1.0  # hidden novel rows allowed for, for each that is seen among the known ones
_JITTER = 1e-5  # so that classes which the scores cannot tell apart share their total equally
# A novel share that the intervals allow for though no threshold would show it. From a few thousand
# rows it is half of `unit`, since larger samples would show less.
_BURIED = 0.02


class Shares(NamedTuple):
    """Estimates and interval ends for classes 0..K."""

    pi: Float[Array, "K+1"]
    lower: Float[Array, "K+1"]
    upper: Float[Array, "K+1"]


@pytree
class Thresholds(NamedTuple):
    """What each threshold says, from the strictest to one that keeps every row.

    Attributes:
        known: the known shares that solve the equations.
        errors: the standard errors of all K + 1 shares.
        noise: the error that dropping rows would add to the known shares' total, were none novel.
        unit: the scale of a difference between two samples of these sizes.
        balance: the labelled sample's part of that variance.
    """

    known: Float[Array, "thresholds K"]
    errors: Float[Array, "thresholds K+1"]
    noise: Float[Array, "thresholds"]
    unit: Float[Array, ""]
    balance: Float[Array, ""]

    @classmethod
    def of(cls, scores: Scores, calibration: Calibration, data: Data) -> "Thresholds":
        rates, sizes = _kept_rates(scores, calibration, data)
        known, inverse = jax.vmap(_solve)(rates)
        n, unit = calibration.size, jnp.sqrt(1 / calibration.size + 1 / sizes[-1])
        unseen = jnp.asarray(_UNSEEN, n.dtype) / n
        known = known * (1 + unseen[:, None])
        # A kept row counts for at least 1/P(kept), and more where classes are hard to tell apart.
        kept, worth = rates[:, :-1].sum(2), inverse.sum(1) ** 2
        second_moment = jnp.maximum(
            1 / jnp.maximum(kept, 1e-6), (rates[:, :-1] * worth[:, None]).sum(2)
        )
        excess = dot(second_moment, calibration.shares) - 1 + jnp.maximum(worth.max(1), 1) * unseen
        noise = unit * jnp.sqrt(jnp.maximum(excess, 0)).at[-1].set(0)
        errors = jax.vmap(_standard_errors, (0, 0, 0, None))(known, rates, inverse, sizes)
        noise = lax.cummax(noise, reverse=True)
        return cls(known, errors, noise, unit, 1 / (n * unit**2))

    def average(self, margin: Array, softness: Array | float) -> tuple[Array, Array, Array]:
        """The shares, errors and noise, averaged over the thresholds with the best lower bounds.

        Args:
            margin: the bound is the novel share less so many times the noise.
            softness: how far, in `unit`, a bound may fall short of the best and still count.
        """
        # Nearly singular equations can give a total far below 0, which would outbid any margin.
        bounds = jnp.maximum(self.known.sum(1), 0) + margin * self.noise
        weights = jax.nn.softmax(-bounds / (softness * self.unit))
        known, errors, noise = (dot(weights, values) for values in self[:3])
        return _on_simplex(known), errors, noise

    @property
    def caution(self) -> Float[Array, ""]:
        """The margin for a novel class that may not exist."""
        return _MARGIN[0] + _MARGIN[1] * self.unit

    @property
    def cautious(self) -> tuple[Array, Array, Array]:
        """The shares, errors and noise at the cautious margin."""
        return self.average(self.caution, _SOFTNESS)

    def estimate(self) -> tuple[Float[Array, "K+1"], Float[Array, "K+1"]]:
        """The shares and their standard errors."""
        first = self.cautious[0][-1]
        # Only known rows add noise, so a large novel share can afford a stricter threshold.
        scale = jnp.sqrt(jnp.maximum((1 - first) * (1 - first * self.balance), _LEAST_VARIANCE))
        margin = self.caution + (_CLEAR_MARGIN - self.caution) * _beyond_doubt(first, self.unit)
        pi, errors, noise = self.average(scale * margin, scale * _SOFTNESS)
        # Where bias and noise balance, a real novel class is understated by about the noise,
        # unless all of it scores above every labelled row.
        noise, among = scale * noise, self._part_below(pi, len(_KEPT) - 1)
        hidden = jnp.minimum(_BIAS * noise * _beyond_doubt(pi[-1], noise), _MOST_BIAS * among)
        return with_novel(pi, pi[-1] + hidden), errors

    def strict(self) -> tuple[Array, Array, Array]:
        """The shares, errors and noise at stricter thresholds: noisier, but less biased."""
        return self.average(_STRICT_MARGIN[0] + _STRICT_MARGIN[1] * self.unit, _STRICT_SOFTNESS)

    def _part_below(self, pi: Array, threshold: int) -> Float[Array, ""]:
        """How much of this novel share a threshold misses."""
        return jnp.maximum(pi[-1] - _on_simplex(self.known[threshold])[-1], 0)

    @property
    def overlap(self) -> Float[Array, ""]:
        """The part of the novel share that scores no higher than some 3% of labelled rows do."""
        return self._part_below(self.estimate()[0], _CLEAR)

    def shares(self, z: Float[Array, ""], found: Bool[Array, ""], fixed: bool = False) -> Shares:
        """The estimate, and intervals that reach further on the side where overlap would hide.

        Args:
            z: the intervals' normal quantile.
            found: whether a novel class has been shown. If not, its interval reaches 0.
            fixed: whether the allowance stays as in version 0.2.0, however large the samples.
        """
        pi, errors = self.estimate()
        strict, strict_errors, _ = self.strict()
        buried = _BURIED if fixed else jnp.minimum(_BURIED, self.unit / 2)
        most = with_novel(strict, strict[-1] + _OVERLAP * self.overlap + buried)
        least = _on_simplex(self.known[-1]).at[-1].set(0)
        sign = jnp.ones_like(pi).at[-1].set(-1)  # the way that each share moves as the novel falls
        low = jnp.minimum(sign * pi - z * errors, sign * most - z * strict_errors)
        first, first_errors, noise = self.cautious
        first = with_novel(first, first[-1] + noise * _beyond_doubt(first[-1], noise))
        high = jnp.maximum(sign * pi + z * errors, sign * first + z * first_errors)
        high = jnp.where(found, high, jnp.maximum(high, sign * least + z * self.errors[-1]))
        ends = jnp.clip(sign[None] * jnp.stack([low, high]), 0, 1)
        return Shares(pi, ends.min(0), ends.max(0))


def _beyond_doubt(share: Array, noise: Array) -> Array:
    """From 0 to 1, how clearly a share exceeds twice the noise."""
    return share**2 / (share**2 + 4 * noise**2 + 1e-12)


def _kept_rates(
    scores: Scores, calibration: Calibration, data: Data
) -> tuple[Float[Array, "thresholds K+1 K"], Float[Array, "K+1"]]:
    """P(kept, nearest class | sample) at each threshold, and the samples' sizes."""
    score, classes = scores.averaged, data.num_known
    thresholds = weighted.quantiles(score[: len(data.x_train)], calibration.weights, _KEPT)
    thresholds = jnp.append(thresholds, thresholds[-1] + jnp.asarray(_BEYOND, score.dtype))
    below = jnp.searchsorted(thresholds, score, method="compare_all")
    cells = below, folds.sample_of(data), scores.chances.argmax(0)
    counts = jnp.zeros((len(_UNSEEN), classes + 1, classes), thresholds.dtype)
    counts = counts.at[cells].add(pooled_weights(data), mode="drop")
    sizes = counts.sum((0, 2))
    return jnp.cumsum(counts, 0) / sizes[None, :, None], sizes


def _solve(rates: Float[Array, "K+1 K"]) -> tuple[Float[Array, "K"], Float[Array, "K K"]]:
    """The known shares, and the linear map that gave them from the unlabelled sample's rates."""
    confusion = rates[:-1]
    normal = dot(confusion, confusion.T)
    jitter = (_JITTER * jnp.diag(normal).max() + 1e-12) * jnp.eye(len(normal), dtype=normal.dtype)
    inverse = solve_definite(normal + jitter, confusion)
    return dot(inverse, rates[-1]), inverse


def _on_simplex(known: Float[Array, "K"]) -> Float[Array, "K+1"]:
    total, positive = jnp.clip(known.sum(), 0, 1), jnp.maximum(known, 1e-30)
    return jnp.append(total * positive / positive.sum(), 1 - total)


def with_novel(pi: Float[Array, "K+1"], novel: Array) -> Float[Array, "K+1"]:
    """The shares with another novel share, and the known ones in the same proportions."""
    return _on_simplex(pi[:-1] * (1 - novel) / (pi[:-1].sum() + 1e-12))


def _standard_errors(
    known: Array, rates: Array, inverse: Array, sizes: Array
) -> Float[Array, "K+1"]:
    """The delta method, over the multinomial counts of each sample."""
    influence = jnp.concatenate([inverse, inverse.sum(0, keepdims=True)])
    spread = dot(influence**2, rates.T) - dot(influence, rates.T) ** 2
    # One more row of the most influential kind, so that a count of 0 has an error too.
    spread = jnp.maximum(spread, 0) + (influence**2).max(1, keepdims=True) / sizes[None]
    return jnp.sqrt(dot(spread, _on_simplex(known).at[-1].set(1) ** 2 / sizes))
