"""How groups of the rows called novel differ from the known class that each lies nearest to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osls_jax._applied import padding
from osls_jax._applied.analysis.clusters import MOST_CLUSTERS
from osls_jax._core.model.data import Data, pooled_features, pooled_weights
from osls_jax._core.model.design import standardise
from osls_jax._core.model.numerics import dot
from osls_jax._methods.projection import LEAST_VARIANCE, within_classes
from osls_jax._runtime.compiling import jit

LEAST_ROWS = 8  # of a class in each sample, for its centre to be measured
_NAMED = 3  # features, in a sentence


class Standardised(NamedTuple):
    """The pooled rows' standardised features z, and `within_classes` of them."""

    z: Float[Array, "q N"]
    members: Float[Array, "K N"]
    centres: Float[Array, "q K"]
    residuals: Float[Array, "q N"]

    @classmethod
    def of(cls, data: Data) -> "Standardised":
        weights = pooled_weights(data)
        z = standardise(pooled_features(data).T, weights / weights.sum())[0]
        return cls(z, *within_classes(z, data))

    @property
    def deviations(self) -> Float[Array, "q"]:
        """Each feature's standard deviation within the classes."""
        return jnp.sqrt(dot(self.residuals**2, self.members.sum(0)) + LEAST_VARIANCE)


class Differences(NamedTuple):
    """The result of `novel_contrast`, with an entry for each group.

    Attributes:
        sizes: the weight of its rows.
        by_feature: their mean less that class's, in standard deviations within the known classes.
    """

    sizes: Float[Array, "G"]
    nearest: Int[Array, "G"]
    by_feature: Float[Array, "G q"]


@jit
def novel_contrast(
    data: Data, predicted: Int[Array, "m"], groups: Bool[Array, "m G"]
) -> Differences:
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
    return Differences(sizes[0, classes:], nearest, gaps[jnp.arange(len(gaps)), nearest])


def of_clusters(padded: Data, predicted: np.ndarray, clusters: np.ndarray) -> Differences:
    """Of all the rows called novel, and then of each cluster."""
    groups = np.column_stack([clusters >= 0, clusters[:, None] == np.arange(MOST_CLUSTERS)])
    rows = (padding.lengthened(each, len(padded.x_test)) for each in (predicted, groups))
    return jax.device_get(novel_contrast(padded, *rows))


def described(
    contrast: Differences, group: int, labels: Sequence[Any], features: Sequence[str]
) -> dict[str, Any]:
    """A group's nearest known class, and where it differs from that most."""
    differences = largest(contrast.by_feature[group], features)
    return {"nearest": labels[int(contrast.nearest[group])], "differences": differences}


def largest(values: Any, features: Sequence[str]) -> dict[str, float]:
    """The few features whose values are furthest from 0, with those values."""
    return {features[j]: float(values[j]) for j in np.argsort(-np.abs(values))[:_NAMED]}
