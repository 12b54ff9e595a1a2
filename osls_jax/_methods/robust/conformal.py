"""Statements about the novel class that need no model, and allow any shift among known classes.

All come from conformal p-values. An unlabelled row's is the probability that a known row of that
population scores as high, counted among held-out labelled rows with each class weighted by its
share. A known row's is at most α with probability at most α, so an excess of small ones is novel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from osls_jax._methods.robust.cross_fitting import Scores
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_weights, sample_weights
from osls_jax._model.numerics import dot
from osls_jax._support.storing import pytree

# The p-values at which to count. They are fixed in advance, and share the error rate equally.
_CUTS = (0.002, 0.008, 0.02, 0.04, 0.08, 0.15, 0.25, 0.4)
_EM_STEPS = 100  # for the known shares; each is a K by K product
_PSEUDOCOUNT = 0.1  # rows, so that no rate is 0
_SURELY = 0.95  # the level of the bound that `discoveries` takes for granted


class Calibration(NamedTuple):
    """The labelled rows, weighted to stand for the unlabelled sample if none of that were novel.

    A novel row swells the share of the class nearest to it, which only raises p-values.

    Attributes:
        shares: of the known classes.
        unit: the weight of one labelled row of each class.
        weights: of all the labelled rows; they sum to 1.
    """

    shares: Float[Array, "K"]
    unit: Float[Array, "K"]
    weights: Float[Array, "n"]

    @classmethod
    def of(cls, scores: Scores, data: Data) -> "Calibration":
        """The shares are those most likely to give the sample's counts by nearest class."""
        classes = data.num_known
        counts = jnp.zeros((classes + 1, classes), scores.chances.dtype)
        counts = counts.at[folds.sample_of(data), scores.chances.argmax(0)].add(
            pooled_weights(data), mode="drop"
        )
        rates = (counts + _PSEUDOCOUNT / classes) / (counts.sum(1, keepdims=True) + _PSEUDOCOUNT)

        def improve(_: Array, shares: Array) -> Array:
            return shares * dot(rates[:-1], rates[-1] / dot(shares, rates[:-1]))

        shares = lax.fori_loop(0, _EM_STEPS, improve, jnp.full_like(rates[0], 1 / classes))
        unit = shares / counts[:-1].sum(1)
        return cls(shares, unit, unit[data.y_train] * data.weights_train)

    @property
    def size(self) -> Float[Array, ""]:
        """How many rows of equal weight would be as informative."""
        return 1 / dot(self.shares, self.unit)


@pytree
class Conformal(NamedTuple):
    """The unlabelled rows' p-values, and what counting them at each cut shows.

    Attributes:
        weights: the rows' own.
        excess: the share of rows at or below the cut, less the cut.
        error: its standard error.
        room: the most of any known class that lies above the cut, which is 1 or a little less.
    """

    tails: Float[Array, "m"]
    weights: Float[Array, "m"]
    excess: Float[Array, "cuts"]
    error: Float[Array, "cuts"]
    room: Float[Array, "cuts"]

    @classmethod
    def of(cls, scores: Scores, calibration: Calibration, data: Data) -> "Conformal":
        n, m = len(data.x_train), data.weights_test.sum()
        order = jnp.argsort(scores.novelty[:n])
        above = jnp.pad(lax.cumsum(calibration.weights[order], reverse=True), (0, 1))
        above = above[jnp.searchsorted(scores.novelty[order], scores.novelty)]
        own = dot(calibration.unit, scores.chances)  # a row counts itself, so no p-value is 0
        tails = (above + own) / (1 + own)

        cuts = jnp.asarray(_CUTS, m.dtype)
        members, unlabelled = sample_weights(data)
        within = (tails[:, None] <= cuts[None]).astype(m.dtype)
        rate = dot(unlabelled, within) / m
        by_class = dot(members[:-1], within) / members[:-1].sum(1, keepdims=True)
        # The error if no row is novel, or if the rates are as seen, whichever is larger.
        pooled = (m * rate + calibration.size * cuts) / (m + calibration.size)
        smoothed = (m * rate + 1) / (m + 2)
        variance = jnp.maximum(
            pooled * (1 - pooled) * (1 / m + 1 / calibration.size),
            smoothed * (1 - smoothed) / m + cuts * (1 - cuts) / calibration.size,
        )
        # Each fold is scored by a model of the others, which can double the known rows' variance.
        variance += cuts * (1 - cuts) * (1 / m + 1 / calibration.size)
        room = 1 - jnp.minimum(by_class.min(0), cuts)
        return cls(tails[n:], data.weights_test, rate - cuts, jnp.sqrt(variance), room)

    @property
    def statistic(self) -> Float[Array, ""]:
        """The largest excess, in standard errors."""
        return (self.excess / self.error).max()

    @property
    def p_value(self) -> Float[Array, ""]:
        """Of "no novel class". It is below 1 − level just when `at_least(level)` is above 0."""
        return jnp.minimum(len(_CUTS) * ndtr(-self.statistic), 1)

    def at_least(self, level: Float[Array, ""] | float) -> Float[Array, ""]:
        """A lower confidence bound on the novel share."""
        z = -ndtri(jnp.asarray((1 - level) / len(_CUTS), self.error.dtype))
        return jnp.clip(((self.excess - z * self.error) / self.room).max(), 0, 1)

    def discoveries(self, fdr: Float[Array, ""]) -> Bool[Array, "m"]:
        """Benjamini and Hochberg's procedure, allowing for the rows that are surely novel."""
        order = jnp.argsort(self.tails)
        tails, called = self.tails[order], jnp.cumsum(self.weights[order])
        expected_false = tails * self.weights.sum() * (1 - self.at_least(_SURELY))
        passes = (expected_false <= fdr * called) & (self.weights[order] > 0)
        return (self.tails <= jnp.where(passes, tails, -1).max()) & (self.weights > 0)
