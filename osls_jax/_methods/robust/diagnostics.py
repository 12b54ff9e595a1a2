"""Step 3: do the sample's least novel rows look like labelled ones, as the count assumes?

A novel class adds rows that score high, and leaves the known ones in place. So among the rows that
score low, each class's ranks are as uniform in the sample as among the labelled rows. Drift tilts
them upwards, in any number of dimensions, and the tilt says by how much.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtr, ndtri

from osls_jax._core.model.data import Data, sample_sizes, sample_weights
from osls_jax._core.model.numerics import dot, ramp
from osls_jax._methods import weighted
from osls_jax._methods.robust.count import ThresholdCount
from osls_jax._methods.robust.scores import Scores
from osls_jax._stored.schema import pytree

_LOW = 0.85  # the share of a class's labelled rows that score low; above, a novel class overlaps
_CRITICAL = 3.0  # standard errors, since drift that is wrongly found costs far more than 5% would
# Drifts, in standard deviations: one that samples often show, and the most that a count allows for.
MAX_DRIFT, MOST_COUNTED = 1.0, 0.5
# The novel rows' neighbours have vanished if they keep less than this of their labelled share: in
# the sample, and among its known rows, which a large novel class leaves in proportion.
_VANISHED, _VANISHED_AMONG_KNOWN = 0.15, 0.4
_ALL_NOVEL = 0.95  # the count from which no known row is left, since it errs by as much as the rest
# The tilt of the low rows if the scores' normal quantiles have all risen by so much.
_SIZES = np.linspace(-2, 6, 161)[:, None]
_BELOW = ndtr(ndtri(_LOW * (np.arange(400) + 0.5) / 400) - _SIZES) / ndtr(ndtri(_LOW) - _SIZES)
_TILTS = 0.5 - _BELOW.mean(1)


@pytree
class Diagnostics(NamedTuple):
    """What the count showed besides the shares. Each number is NaN if nothing could be counted.

    Attributes:
        drift: whether the known classes have moved too far to count them.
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
        return self.tilt > _CRITICAL * self.tilt_error

    def drift_size(self, errors: float = 0) -> Float[Array, ""]:
        """The drift, in standard deviations, that gives the tilt plus so many standard errors."""
        # This is `jnp.interp`, without its search, which is slow to compile.
        tilt = (self.tilt + errors * self.tilt_error)[..., None]
        tilts = jnp.broadcast_to(_TILTS.astype(tilt.dtype), (*tilt.shape[:-1], len(_TILTS)))
        least, second = _SIZES[:2, 0].tolist()
        return least + (second - least) * ramp(tilt, tilts[..., :-1], tilts[..., 1:]).sum(-1)


def finds_drift(found: Diagnostics, pi: Float[Array, "K+1"], errors: float = 0) -> Bool[Array, ""]:
    """Whether the drift is large, a class has vanished, or no known row is left.

    With one known class, a tilt is just what a novel class that overlaps it gives.

    Args:
        errors: as in `drift_size`.
    """
    large = (found.drift_size(errors) > MOST_COUNTED) & found.is_tilted
    vanished = found.remaining < jnp.minimum(_VANISHED, _VANISHED_AMONG_KNOWN * (1 - pi[-1]))
    return large & (len(pi) > 2) | vanished | (pi[-1] > _ALL_NOVEL)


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
