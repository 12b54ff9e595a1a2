"""Statements about the novel class that need no model, and allow any shift among known classes.

All come from conformal p-values. An unlabelled row's is the probability that a known row of that
population scores as high, counted among held-out labelled rows with each class weighted by its
share. A known row's is at most α with probability at most α, so an excess of small ones is novel.

The excess is counted above several labelled rows, from the highest down. With classes in equal
shares, the count's tail is exactly binomial. With a shift, the labelled rows' weighted count is
taken as gamma distributed, with room for one more of the heaviest (Fay and Feuer, 1997).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, ndtr, ndtri
from jaxtyping import Array, Bool, Float

from osls_jax._methods import weighted
from osls_jax._methods.robust.cross_fitting import Scores
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_weights, sample_weights
from osls_jax._model.numerics import dot
from osls_jax._support.storing import pytree

# The cuts lie at labelled rows whose ranks rise geometrically, from the first to this share of
# them. They share the error rate equally. The distance has only the first few.
_CUTS, _DISTANCE_CUTS, _LAST_CUT = 8, 4, 0.4
_EM_STEPS = 100  # for the known shares; each is a K by K product
_PSEUDOCOUNT = 0.1  # rows, so that no rate is 0
_LEAST_TAIL, _MOST_TAIL = 1e-30, 0.1587  # what float32 holds; that beyond one standard error
_USUAL_SIZE, _USUAL_POWER = 0.05, 0.84  # the second is the normal quantile of a power of 80%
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


class Excess(NamedTuple):
    """Of the unlabelled rows above the labelled rows of some ranks; see `Conformal`."""

    excess: Float[Array, "cuts"]
    error: Float[Array, "cuts"]
    room: Float[Array, "cuts"]
    spread: Float[Array, "cuts"]

    @classmethod
    def of(cls, score: Array, ranks: Array, calibration: Calibration, data: Data) -> "Excess":
        n, (members, unlabelled) = len(data.x_train), sample_weights(data)
        m, levels = unlabelled.sum(), ranks / data.weights_train.sum()
        cuts = -weighted.quantiles(-score[:n], data.weights_train, levels)
        above = (score[:, None] > cuts[None]).astype(m.dtype)
        count, by_class = dot(unlabelled, above), dot(members[:-1], above)
        unit, heaviest = calibration.unit, calibration.unit.max()
        known, variance = dot(unit, by_class) + heaviest, dot(unit**2, by_class) + heaviest**2
        size = known / variance  # of a labelled sample of equal weights that would say as much
        tail = betainc(jnp.maximum(count, 1e-6), known * size, m / (m + size))
        excess = count / m - known
        # Where the tail underflows, or says little, the variance of the binomial will do.
        normal = jnp.sqrt((count + known * size) / (m * size))
        exact = (tail > _LEAST_TAIL) & (tail < _MOST_TAIL) & (excess > 0)
        error = jnp.where(exact, excess / -ndtri(jnp.where(exact, tail, 0.1)), normal)
        rate = (count + 1) / (m + 2)
        spread = jnp.sqrt(rate * (1 - rate) / m + variance * (1 - jnp.minimum(known, 1)))
        least = (by_class / members[:-1].sum(1, keepdims=True)).min(0)
        return cls(excess, error, 1 - least, spread)


@pytree
class Conformal(NamedTuple):
    """The unlabelled rows' p-values, and what counting the rows above each cut shows.

    Attributes:
        tails: by the novelty score, or by the distance if that shows the clearer excess.
        weights: the rows' own.
        excess: the share of unlabelled rows above the cut, less that of known ones.
        error: its standard error if none is novel, such that their ratio has a normal tail.
        room: the most of any known class that lies below the cut, which is 1 or a little less.
        spread: its standard error at the rates seen. Version 0.2.0 stored none.
    """

    tails: Float[Array, "m"]
    weights: Float[Array, "m"]
    excess: Float[Array, "cuts"]
    error: Float[Array, "cuts"]
    room: Float[Array, "cuts"]
    spread: Float[Array, "cuts"] | None = None

    @classmethod
    def of(cls, scores: Scores, calibration: Calibration, data: Data) -> "Conformal":
        n = len(data.x_train)
        rankings = jnp.stack([s for s in (scores.novelty, scores.distance) if s is not None])
        steps = jnp.asarray(np.linspace(0, 1, _CUTS), rankings.dtype)
        ranks = jnp.maximum(_LAST_CUT * data.weights_train.sum(), 1) ** steps
        own = dot(calibration.unit, scores.chances)[n:]  # a row counts itself: no p-value is 0

        def one(score: Array) -> tuple[Array, Excess]:
            order = jnp.argsort(score[:n])
            above = jnp.pad(lax.cumsum(calibration.weights[order], reverse=True), (0, 1))
            above = above[jnp.searchsorted(score[order], score[n:])]
            return (above + own) / (1 + own), Excess.of(score, ranks, calibration, data)

        tails, found = jax.vmap(one)(rankings)
        excess, error, room, spread = (each.ravel()[: _CUTS + _DISTANCE_CUTS] for each in found)
        best = (excess / error).argmax() // _CUTS
        return cls(tails[best], data.weights_test, excess, error, room, spread)

    @property
    def statistic(self) -> Float[Array, ""]:
        """The largest excess, in standard errors."""
        return (self.excess / self.error).max()

    @property
    def p_value(self) -> Float[Array, ""]:
        """Of "no novel class". It is below 1 − level just when `at_least(level)` is above 0."""
        return jnp.minimum(len(self.excess) * ndtr(-self.statistic), 1)

    @property
    def clearest(self) -> Float[Array, ""]:
        """The novel share above the cut that gives the test's statistic."""
        return (self.excess / self.room)[(self.excess / self.error).argmax()]

    def at_least(self, level: Float[Array, ""] | float) -> Float[Array, ""]:
        """A lower confidence bound on the novel share."""
        z = -ndtri(jnp.asarray((1 - level) / len(self.excess), self.error.dtype))
        bounds = self.excess - z * self.error
        if self.spread is not None:  # on the log scale, where a small count is less skewed
            excess = jnp.maximum(self.excess, 1e-12)
            bounds = jnp.minimum(
                bounds, excess * jnp.exp(-jnp.maximum(z, 0) * self.spread / excess)
            )
        return jnp.clip((bounds / self.room).max(), 0, 1)

    def detectable(self, calibration: Calibration) -> Float[Array, ""]:
        """The least share that the test would usually find, if it outscored every labelled row."""
        m = self.weights.sum()
        rows = jnp.log(len(self.excess) / _USUAL_SIZE) / jnp.log1p(1 / (m * calibration.unit.max()))
        return jnp.minimum((rows + _USUAL_POWER * jnp.sqrt(rows)) / m, 1)

    def discoveries(self, fdr: Float[Array, ""]) -> Bool[Array, "m"]:
        """Benjamini and Hochberg's procedure, allowing for the rows that are surely novel.

        No row is named unless the test rejects at that rate, so the two never disagree.
        """
        order = jnp.argsort(self.tails)
        tails, called = self.tails[order], jnp.cumsum(self.weights[order])
        expected_false = tails * self.weights.sum() * (1 - self.at_least(_SURELY))
        passes = (expected_false <= fdr * called) & (self.weights[order] > 0)
        if self.spread is not None:
            passes &= self.p_value <= fdr
        return (self.tails <= jnp.where(passes, tails, -1).max()) & (self.weights > 0)
