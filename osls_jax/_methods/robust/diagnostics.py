"""Step 3: do the sample's least novel rows look like labelled ones, as the count assumes?

A novel class adds rows that score high, and leaves the known ones in place. So among the rows that
score low, each class's ranks are as uniform in the sample as among the labelled rows. Drift tilts
them upwards, or leaves no such rows at all, in any number of dimensions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osls_jax._methods import weighted
from osls_jax._methods.robust.count import ThresholdCount
from osls_jax._methods.robust.scores import Scores
from osls_jax._model.data import Data, sample_sizes, sample_weights
from osls_jax._model.numerics import dot
from osls_jax._support.storing import pytree

_LOW = 0.85  # the share of a class's labelled rows that score low; above, a novel class overlaps
_CRITICAL = 3.0  # standard errors, since drift that is wrongly found costs far more than 5% would
_LEAST_TILT = 0.02  # which a small overlapping class gives, however many the rows
# The density ratio model can fit classes that have all moved, but only by calling most rows novel.
MOST_OVERLAPPING = 0.55
_VANISHED = 0.15  # of their labelled share, below which the novel rows' neighbours have vanished


@pytree
class Diagnostics(NamedTuple):
    """What the count showed besides the shares. Each number is NaN if nothing could be counted.

    Attributes:
        drift: whether the test of drift rejects.
        tilt: among the rows that score low, the sample's mean rank less the labelled rows'.
        tilt_error: its standard error, if nothing has drifted.
        remaining: the estimated share of the known classes that the novel rows lie nearest to,
            over their labelled share. It is 1 if the novel class is small beside them.
        separation: the novel rows' median score, in standard deviations of the labelled rows'.
        overlap: the part of the count's novel share that scores below the top 3% of known rows.
        statistic: of the test of no novel class.
        detectable: the least novel share that this test would usually find.
        mele_check: a code for the first check that the MELE failed, or 0.
        fit_p_value: of the test of the MELE's model, if it had rows enough.
    """

    drift: Bool[Array, ""]
    tilt: Float[Array, ""]
    tilt_error: Float[Array, ""]
    remaining: Float[Array, ""]
    separation: Float[Array, ""]
    overlap: Float[Array, ""]
    statistic: Float[Array, ""]
    detectable: Float[Array, ""]
    mele_check: Int[Array, ""]
    fit_p_value: Float[Array, ""]

    @classmethod
    def unknown(cls, check: Any, like: Any) -> "Diagnostics":
        """With nothing but the MELE's check, in the shape and dtype of the scalar `like`."""
        blank: Any = np.full(like.shape, np.nan, like.dtype)
        return cls(np.zeros(like.shape, bool), *[blank] * 7, check, blank)  # type: ignore

    @property
    def is_tilted(self) -> Bool[Array, ""]:
        """Whether the tilt is significant."""
        return (self.tilt > _CRITICAL * self.tilt_error) & (self.tilt > _LEAST_TILT)


def finds_drift(found: Diagnostics, excused: Bool[Array, ""]) -> Bool[Array, ""]:
    """The test of drift.

    Args:
        excused: whether a novel class that overlaps the known ones could explain any tilt.
    """
    return (found.is_tilted & ~excused) | (found.remaining < _VANISHED)


def tilt(scores: Scores, data: Data) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The low rows' mean rank in the sample less that among labelled rows, and its standard error.

    Ranks run from 0 to 1 among the rows nearest to each class, as in van Elteren's test (1960).
    """
    members, unlabelled = sample_weights(data)
    samples = jnp.stack([members.sum(0), unlabelled])
    classes = jax.nn.one_hot(scores.chances.argmax(0), data.num_known, dtype=members.dtype, axis=0)
    below = (classes * weighted.mid_ranks(scores.novelty, classes * samples[:1])).sum(0)
    size = _LOW * dot(dot(classes, samples[0]), classes)
    ranks, low = below / (size + 1e-30), jnp.where((below < size)[None], samples, 0)
    (n, m), (old, new) = dot(low, classes.T), dot(low * ranks[None], classes.T)
    total = jnp.maximum(m.sum(), 1)
    variance = (1 / total + ((m / total) ** 2 / jnp.maximum(n, 1)).sum()) / 12  # of uniforms
    return (new - m * old / (n + 1e-30)).sum() / total, jnp.sqrt(variance)


def remaining(counted: ThresholdCount, data: Data) -> Float[Array, ""]:
    """What is left of the novel rows' neighbours. A class that has moved far leaves nothing."""
    labelled, pi = sample_sizes(data)[:-1], counted.pi
    before = dot(counted.nearest, labelled) / labelled.sum()
    return jnp.where(pi[-1] > before / 2, dot(counted.nearest, pi[:-1]) / before, 1)


def separation(scores: Scores, data: Data, novel: Array) -> Float[Array, ""]:
    """The novel rows' median score, were they the highest, in labelled standard deviations."""
    return weighted.quantiles(scores.novelty[len(data.x_train) :], data.weights_test, 1 - novel / 2)
