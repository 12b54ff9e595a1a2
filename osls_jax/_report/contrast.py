"""How the rows called novel differ from the known class that they lie nearest to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from osls_jax._methods.drift.check import LEAST_ROWS
from osls_jax._methods.geometry import Standardised
from osls_jax._model import folds
from osls_jax._model.data import Data
from osls_jax._model.numerics import dot
from osls_jax._runtime.compiling import compiled


class Contrast(NamedTuple):
    """The result of `novel_contrast`.

    Attributes:
        found: whether enough rows are called novel for the rest to mean anything.
        by_feature: their mean less that class's, in standard deviations within the known classes.
    """

    found: Bool[Array, ""]
    nearest: Int[Array, ""]
    by_feature: Float[Array, "q"]


@compiled
def novel_contrast(data: Data, predicted: Int[Array, "m"]) -> Contrast:
    """The contrast, given each unlabelled row's class."""
    rows = Standardised.of(data)
    members = jax.nn.one_hot(predicted, data.num_known + 1, dtype=rows.z.dtype)
    members *= data.weights_test[:, None]
    sizes = members.sum(0, keepdims=True)
    centres = dot(rows.z[:, len(data.x_train) :], members / (sizes + 1e-30))
    # A class may have drifted, so it is looked for in the same sample if it is there.
    known = jnp.where(sizes[:, :-1] >= LEAST_ROWS, centres[:, :-1], rows.centres)
    gaps = (centres[:, -1:] - known) / rows.deviations[:, None]
    nearest = (gaps**2).sum(0).argmin()
    return Contrast(sizes[0, -1] >= folds.LEAST_ROWS, nearest, gaps[:, nearest])
