"""Statements about the novel class that need no model, and allow any shift among known classes.

All come from conformal p-values. An unlabelled row's is the probability that a known row of that
population scores as high, counted among held-out labelled rows with each class weighted by its
share. A known row's is at most α with probability at most α, so an excess of small ones is novel.

The excess is counted above several labelled rows, from the highest down. With classes in equal
shares, the count's tail is exactly binomial. With a shift, the labelled rows' weighted count is
taken as gamma distributed, with room for one more of the heaviest (Fay and Feuer, 1997).

The same counts bound the novel share under a drift of δ standard deviations: if no class is easier
to tell from its labelled rows than N(δ, 1) from N(0, 1), a tail p grows to Φ(Φ⁻¹(p) + δ) at most.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc
from jaxtyping import Array, Bool, Float

from osls_jax._core.model.data import Data, sample_weights
from osls_jax._core.model.normal import ndtr, ndtri
from osls_jax._core.model.numerics import computed_once, dot
from osls_jax._methods import weighted
from osls_jax._methods.robust.scores import Scores
from osls_jax._stored.schema import pytree

# The cuts lie at labelled rows whose ranks rise geometrically, from the first to this share of
# them. They share the error rate equally.
_CUTS, _LAST_CUT = 8, 0.4
_LEAST_TAIL, _MOST_TAIL = 1e-30, 0.1587  # what float32 holds; that beyond one standard error
_USUAL_SIZE, _USUAL_POWER = 0.05, 0.84  # the second is the normal quantile of a power of 80%
_SURELY = 0.95  # the level of the bound that `discoveries` takes for granted
# Ranks say nothing beyond the top labelled row, where a class that stands clear lies. So the bound
# under drift has further cuts, this many of the scores' standard deviations above that row. There
# the labelled tail is taken to fall by a factor e² in each; a normal one falls by over e³.
_BEYOND, _FALL = np.array([1, 2, 4]), 2


@pytree
class Conformal(NamedTuple):
    """The unlabelled rows' p-values, and what counting the rows above each cut shows.

    Attributes:
        tails: the p-values, which are infinite for padding.
        weights: the rows' own.
        excess: the share of unlabelled rows above the cut, less that of known ones.
        error: its standard error if none is novel, such that their ratio has a normal tail.
        room: the most of any known class that lies below the cut, which is 1 or a little less.
        spread: its standard error at the rates seen. Version 0.2.0 stored none.
        rates: at those cuts and the further ones, the share of the unlabelled rows above; that of
            known rows, and its variance; and the least of any known class. Version 0.4.0 had none.
    """

    tails: Float[Array, "m"]
    weights: Float[Array, "m"]
    excess: Float[Array, "cuts"]
    error: Float[Array, "cuts"]
    room: Float[Array, "cuts"]
    spread: Float[Array, "cuts"] | None = None
    rates: Float[Array, "4 cuts+3"] | None = None

    @classmethod
    def of(cls, scores: Scores, unit: Float[Array, "K"], data: Data) -> "Conformal":
        """The p-values and the counts.

        Args:
            unit: the share of the sample that one labelled row of each class would stand for, were
                no row novel. A novel row swells its nearest class's, which only raises p-values.
        """
        n, (members, unlabelled) = len(data.x_train), sample_weights(data)
        score, m, heaviest = scores.novelty, unlabelled.sum(), unit.max()
        order, weights = jnp.argsort(score[:n]), unit[data.y_train] * data.weights_train
        higher = jnp.pad(lax.cumsum(weights[order], reverse=True), (0, 1))
        own = dot(unit, scores.chances)[n:]  # a row counts itself, so no p-value is 0
        tails = (higher[jnp.searchsorted(score[order], score[n:])] + own) / (1 + own)

        total = data.weights_train.sum()
        ranks = jnp.maximum(_LAST_CUT * total, 1) ** jnp.asarray(np.linspace(0, 1, _CUTS), m.dtype)
        cuts = -weighted.quantiles(-score[:n], data.weights_train, ranks / total)
        above = (score[:, None] > cuts[None]).astype(m.dtype)
        count, by_class = dot(unlabelled, above), dot(members[:-1], above)
        known, variance = dot(unit, by_class) + heaviest, dot(unit**2, by_class) + heaviest**2
        rate, sizes = (count + 1) / (m + 2), members[:-1].sum(1, keepdims=True)
        least = jnp.where(sizes > 0, by_class / sizes, 1).min(0)
        rates = jnp.stack([count / m, known, variance * (1 - jnp.minimum(known, 1)), least])
        fall = np.exp(-_FALL * np.outer([0, 1, 2, 1], _BEYOND)).astype(m.dtype)
        far = score[:, None] > cuts[0] + _BEYOND[None].astype(m.dtype)
        return cls(
            jnp.where(data.weights_test > 0, tails, jnp.inf),
            data.weights_test,
            count / m - known,
            _null_error(count, m, known, known / variance),
            1 - least,
            jnp.sqrt(rate * (1 - rate) / m + rates[2]),
            jnp.hstack(
                [rates, (rates[:, :1] * fall).at[0].set(dot(unlabelled, far.astype(m.dtype)) / m)]
            ),
        )

    @property
    def statistic(self) -> Float[Array, ""]:
        """The largest excess, in standard errors."""
        return (self.excess / self.error).max()

    @property
    def p_value(self) -> Float[Array, ""]:
        """Of "no novel class". It is below 1 − level just when `at_least(level)` is above 0."""
        return jnp.minimum(len(self.excess) * ndtr(-self.statistic), 1)

    def at_least(self, level: Float[Array, ""] | float) -> Float[Array, ""]:
        """A lower confidence bound on the novel share."""
        z = self._quantile(level)
        bounds = self.excess - z * self.error
        if self.spread is not None:  # on the log scale, where a small count is less skewed
            excess = jnp.maximum(self.excess, 1e-12)
            bounds = jnp.minimum(
                bounds, excess * jnp.exp(-jnp.maximum(z, 0) * self.spread / excess)
            )
        return jnp.clip((bounds / self.room).max(), 0, 1)

    def under_drift(self, drift: Float[Array, ""], level: Array) -> Float[Array, ""]:
        """`at_least`, if each known class may have drifted so far.

        The unlabelled rate has Wilson's bound, and the known one a gamma's. Their errors are joined
        as in Newcombe's (1998) interval for a difference of proportions.
        """
        assert self.rates is not None
        (seen, known, variance, least), z, m = self.rates, self._quantile(level), self.weights.sum()
        half = z * jnp.sqrt((seen * (1 - seen)).clip(0) / m + (z / m) ** 2 / 4)
        fewest = (seen + z**2 / (2 * m) - half) / (1 + z**2 / m)
        most = known + z * jnp.sqrt(variance) + (z**2 - 1) / 3 * variance / known
        known, most, least = ndtr(ndtri(jnp.stack([known, most, least]).clip(0, 1)) + drift)
        excess = seen - known - jnp.hypot(seen - fewest, most - known)
        return jnp.clip((excess / (1 - least).clip(_LEAST_TAIL)).max(), 0, self.at_least(level))

    def _quantile(self, level: Float[Array, ""] | float) -> Float[Array, ""]:
        """The normal quantile of a bound at one cut."""
        tail = jnp.asarray((1 - level) / len(self.excess), self.error.dtype)
        # A tail may round to 0, where this is infinite and `normal_quantile` would be NaN.
        return computed_once(2**0.5 * lax.erf_inv(1 - 2 * tail))

    def detectable(self, unit: Float[Array, "K"]) -> Float[Array, ""]:
        """The least share that the test would usually find, if it outscored every labelled row."""
        m = self.weights.sum()
        rows = jnp.log(len(self.excess) / _USUAL_SIZE) / jnp.log1p(1 / (m * unit.max()))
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
        return self.tails <= jnp.where(passes, tails, -1).max()


def _null_error(count: Array, m: Array, known: Array, size: Array) -> Float[Array, "cuts"]:
    """The standard error that gives an excess the normal tail that its count has, if none is novel.

    Args:
        count: of the m unlabelled rows above each cut.
        known: the share of them that the labelled rows lead one to expect.
        size: of a labelled sample of equal weights that would say as much.
    """
    tail, excess = (
        betainc(jnp.maximum(count, 1e-6), known * size, m / (m + size)),
        count / m - known,
    )
    # Where the tail underflows, or says little, the variance of the binomial will do.
    normal = jnp.sqrt((count + known * size) / (m * size))
    exact = (tail > _LEAST_TAIL) & (tail < _MOST_TAIL) & (excess > 0)
    return jnp.where(exact, excess / -ndtri(jnp.where(exact, tail, 0.1)), normal)
