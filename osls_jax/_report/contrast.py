"""How groups of the rows called novel differ from the known class that each lies nearest to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from osls_jax._methods.drift.check import LEAST_ROWS
from osls_jax._methods.geometry import Standardised
from osls_jax._model.data import Data
from osls_jax._model.numerics import dot
from osls_jax._runtime.compiling import compiled


class Contrast(NamedTuple):
    """The result of `novel_contrast`, with an entry for each group.

    Attributes:
        sizes: the weight of its rows.
        by_feature: their mean less that class's, in standard deviations within the known classes.
    """

    sizes: Float[Array, "G"]
    nearest: Int[Array, "G"]
    by_feature: Float[Array, "G q"]


@compiled
def novel_contrast(data: Data, predicted: Int[Array, "m"], groups: Bool[Array, "m G"]) -> Contrast:
    """The contrasts, given each unlabelled row's class and the groups that it is in."""
    rows, classes = Standardised.of(data), data.num_known
    members = jnp.hstack([jax.nn.one_hot(predicted, classes, dtype=bool), groups])
    members = jnp.where(members, data.weights_test[:, None], 0)
    sizes = members.sum(0, keepdims=True)
    centres = dot(rows.z[:, len(data.x_train) :], members / (sizes + 1e-30))
    # A class may have drifted, so it is looked for in the same sample if it is there.
    known = jnp.where(sizes[:, :classes] >= LEAST_ROWS, centres[:, :classes], rows.centres)
    gaps = (centres.T[classes:, None] - known.T[None]) / rows.deviations[None, None]
    nearest = (gaps**2).sum(2).argmin(1)
    return Contrast(sizes[0, classes:], nearest, gaps[jnp.arange(len(gaps)), nearest])
