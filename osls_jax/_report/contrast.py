"""How groups of the rows called novel differ from the known class that each lies nearest to."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osls_jax._methods.projection import LEAST_VARIANCE, within_classes
from osls_jax._model.data import Data, pooled_features, pooled_weights
from osls_jax._model.design import standardise
from osls_jax._model.numerics import dot
from osls_jax._runtime.compiling import compiled
from osls_jax._support.text import quoted, share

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


def described(
    contrast: Contrast, group: int, labels: Sequence[Any], features: Sequence[str]
) -> dict[str, Any]:
    """A group's nearest known class, and where it differs from that most."""
    differences = largest(contrast.by_feature[group], features)
    return {"nearest": labels[int(contrast.nearest[group])], "differences": differences}


def gaps(found: Mapping[str, Any]) -> str:
    """The differences of `described`."""
    return ", ".join(f"{quoted(name)} ({gap:+.1f})" for name, gap in found["differences"].items())


def in_words(cluster: Mapping[str, Any]) -> str:
    """A cluster that has been `described`, with its share and its rows."""
    return (
        f"Cluster {cluster['cluster']}: share {share(cluster['share'])}, {cluster['rows']} rows, "
        f"nearest to class {cluster['nearest']}, differs most in {gaps(cluster)}."
    )


def largest(values: Any, features: Sequence[str]) -> dict[str, float]:
    """The few features whose values are furthest from 0, with those values."""
    return {features[j]: float(values[j]) for j in np.argsort(-np.abs(values))[:_NAMED]}
