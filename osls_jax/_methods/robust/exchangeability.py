"""Do the sample's least novel rows look like labelled ones, as the count assumes?

A novel class adds rows that score high, and leaves the known ones in place. So among the rows that
score low, each class's ranks are as uniform in the sample as among the labelled rows. Drift tilts
them upwards, or leaves no such rows at all, in any number of dimensions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from osls_jax._methods.robust.cross_fitting import Scores
from osls_jax._model.data import Data, sample_weights
from osls_jax._model.numerics import dot
from osls_jax._support.storing import pytree

_LOW = 0.8  # the share of a class's labelled rows that score low; above, a novel class overlaps
_FOUND = 0.25  # of its labelled share, with which among the low rows a class has been found again


@pytree
class Exchangeability(NamedTuple):
    """Of the rows that score low among those nearest to one class.

    Attributes:
        tilt: the unlabelled ones' mean rank less the labelled ones', where ranks run from 0 to 1.
        error: its standard error, if nothing has drifted.
        missing: the share of labelled rows whose class has few or no such unlabelled rows.
    """

    tilt: Float[Array, ""]
    error: Float[Array, ""]
    missing: Float[Array, ""]

    @classmethod
    def of(cls, scores: Scores, data: Data) -> "Exchangeability":
        order, (members, unlabelled) = jnp.argsort(scores.novelty), sample_weights(data)
        novelty, nearest = scores.novelty[order], scores.chances.argmax(0)[order]
        classes = (nearest[None] == jnp.arange(data.num_known)[:, None]).astype(novelty.dtype)
        samples = jnp.stack([members.sum(0), unlabelled])[:, order]
        below = jnp.pad(jnp.cumsum(classes * samples[:1], 1), ((0, 0), (1, 0)))
        sides = (jnp.searchsorted(novelty, novelty, side) for side in ("left", "right"))
        ranks = sum(below[nearest, side] for side in sides) / (
            2 * _LOW * below[nearest, -1] + 1e-30
        )
        low = jnp.where(((ranks < 1) & (below[nearest, -1] > 0))[None], samples, 0)
        (n, m), (old, new) = dot(low, classes.T), dot(low * ranks[None], classes.T)
        total = jnp.maximum(m.sum(), 1)
        variance = (1 / total + ((m / total) ** 2 / jnp.maximum(n, 1)).sum()) / 12  # of uniforms
        shares = below[:, -1] / below[:, -1].sum()
        found = jnp.minimum(m / (_FOUND * shares * total + 0.5), 1)
        tilt = (new - m * old / (n + 1e-30)).sum() / total
        return cls(tilt, jnp.sqrt(variance), 1 - dot(shares, found))
