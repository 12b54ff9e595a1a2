"""What the very top of the ranking adds to the count, when the novel class is rare or absent.

The count averages thresholds that drop many known rows, so its noise is of the order of the
difference between two samples. Few known rows reach the top, so a count there is far more precise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from osls_jax._inference.intervals import normal_quantile
from osls_jax._methods.robust.conformal import Calibration, Conformal, Excess
from osls_jax._methods.robust.cross_fitting import Scores
from osls_jax._methods.robust.threshold import Shares, Thresholds, with_novel
from osls_jax._model.data import Data
from osls_jax._model.numerics import ramp
from osls_jax._support.storing import pytree

# The upper end assumes that this part of the novel rows outscores all but a few known ones.
_ASSUMED = 0.5
# Those few are this share, and far more unless the labelled rows are several times so many. With
# a thousand, a novel class that overlaps, as the paper's does, must still be allowed for.
_LEAST_CUT, _FEW_ROWS = 0.005, 1000
_SIGNIFICANT = (2.2, 3.0)  # the test's statistic, over which the top comes to be believed
# The count is believed as it, and so many times the top's share, rise through this range of its
# noise. Less than that is mostly the noise itself, which under a shift does not fall below a floor.
_TOP_WEIGHT, _BEYOND_NOISE, _LEAST_NOISE = 3, (2.0, 4.0), 0.03


@pytree
class Tail(NamedTuple):
    """The unlabelled rows that outscore all but a share `cut` of the known ones.

    Attributes:
        excess: their share, less what known rows explain.
        error: its standard error.
    """

    cut: Float[Array, ""]
    excess: Float[Array, ""]
    error: Float[Array, ""]

    @classmethod
    def of(cls, scores: Scores, calibration: Calibration, data: Data) -> "Tail":
        cut = jnp.minimum(_LEAST_CUT + (_FEW_ROWS / calibration.size) ** 3, 0.5)
        found = Excess.of(scores.novelty, cut[None] * data.weights_train.sum(), calibration, data)
        return cls(cut, found.excess[0] / found.room[0], found.spread[0])

    def sharpened(
        self, counted: Shares, thresholds: Thresholds, conformal: Conformal, level: Array
    ) -> Shares:
        """The count's shares, raised or lowered to the top's where that is the better evidence."""
        z, count = normal_quantile(level), counted.pi[-1]
        found = ramp(conformal.statistic, *_SIGNIFICANT)
        top = found * jnp.maximum(conformal.clearest, 0)
        noise = jnp.maximum(thresholds.unit, _LEAST_NOISE)
        believed = ramp((count + _TOP_WEIGHT * top) / noise, *_BEYOND_NOISE)
        seen = top + believed * jnp.maximum(count - top, 0)
        most = jnp.minimum((jnp.maximum(seen, self.excess) + z * self.error) / _ASSUMED, 1)
        novel = found * seen + (1 - found) * jnp.clip(count, seen, most * _ASSUMED)
        pi, errors = with_novel(counted.pi, novel), thresholds.estimate()[1]

        least = jnp.maximum(believed * counted.lower[-1], conformal.at_least((1 + level) / 2))
        lower = jnp.maximum(counted.lower, with_novel(pi, most) - z * errors).at[-1].set(least)
        upper = jnp.maximum(counted.upper, with_novel(pi, least)).at[-1].min(most)
        upper = upper.at[-1].max(novel + z * errors[-1] * believed)
        return Shares(pi, jnp.clip(lower, 0, pi), jnp.clip(upper, pi, 1))
