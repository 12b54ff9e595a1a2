"""Two sets of features for the rows, one linear and one through a kernel.

Both are made from the pooled rows, and know nothing of labels or samples. So they favour no row,
and every fold can share them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from osls_jax._methods import weighted
from osls_jax._methods.geometry import principal_subspace, squared_distances
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_features, pooled_weights
from osls_jax._model.design import standardise
from osls_jax._model.numerics import dot, epsilon
from osls_jax._runtime.compiling import compiled
from osls_jax._support.storing import pytree

_LANDMARKS, _FEWEST_LANDMARKS = 400, 128  # the time grows with their square
# Landmarks times the larger sample's rows, beyond which there are fewer, to save time and memory.
# The rows are rounded up to a power of 2, so that a little padding changes nothing.
_KERNEL_ENTRIES = 3 * 2**21
_COMPONENTS = 128  # the most features of the linear ones
_BULK = 100  # one value in so many lies beyond each end of a column's bulk
_WIDEST_RANGE = 10  # in units of a column's scale, so that a rare spike is not blown up
_FARTHEST = 20  # in those units; further out, a row's distance says no more


class Features(NamedTuple):
    """Some rows, as the scores and the classifier see them.

    Attributes:
        linear: standardised features, or their leading principal components if they are many.
        points: the coordinates in which neighbours are found. A far row stays far in them.
        kernel: Nyström features, whose inner products are nearly a Matérn kernel of the distances.
    """

    linear: Float[Array, "d rows"]
    points: Float[Array, "q rows"]
    kernel: Float[Array, "L rows"]

    @property
    def linear_width(self) -> int:
        """How many linear features there are, given rows enough to span them."""
        return min(len(self.points), _COMPONENTS)


@pytree
class FeatureMap(NamedTuple):
    """The map from the user's features to their `Features`.

    Attributes:
        fences: each column's least and greatest value in the linear and the kernel features.
        stretch: from standardised features to points, whose mean squared distance is 1.
        landmarks: the points, drawn at random, on which the kernel is centred.
    """

    fences: Float[Array, "2 q"]
    mean: Float[Array, "q"]
    scale: Float[Array, "q"]
    components: Float[Array, "d q"] | None
    stretch: Float[Array, "q"]
    landmarks: Float[Array, "q L"]
    whitening: Float[Array, "L L"]

    def __call__(self, x: Float[Array, "rows q"]) -> Features:
        z, fences = (
            (each.T - self.mean[:, None]) / self.scale[:, None] for each in (x, self.fences)
        )
        points = jnp.clip(z, -_FARTHEST, _FARTHEST) * self.stretch[:, None]
        z = jnp.clip(z, fences[:, :1], fences[:, 1:])
        linear = z if self.components is None else dot(self.components, z)
        kernel = dot(self.whitening, _matern(self.landmarks, z * self.stretch[:, None]))
        return Features(linear, points, kernel)


@compiled
def make_features(key: PRNGKeyArray, data: Data) -> tuple[FeatureMap, Features]:
    """The map that suits this data, and the features of its pooled rows."""
    x, weights = pooled_features(data), pooled_weights(data)
    used = weights > 0
    affordable = _KERNEL_ENTRIES >> (max(len(data.x_train), len(data.x_test)) - 1).bit_length()
    count = min(len(x), _LANDMARKS, max(affordable, _FEWEST_LANDMARKS))
    chosen = folds.shuffled_order(key, ~used, used)[:count]
    real = used[chosen]  # with few rows, some landmarks are padding
    x = jnp.where(used[:, None], x, x[chosen[:1]])

    fences = _fences(x, jnp.where(real[:, None], x[chosen], jnp.inf), real.sum())
    z, mean, scale = standardise(jnp.clip(x, fences[:1], fences[1:]).T, weights / weights.sum())
    spans = jnp.ptp(z, axis=1)
    damping = jnp.maximum(spans / _WIDEST_RANGE, 1)
    z, spans = z / damping[:, None], spans / damping
    stretch = _stretch(spans)
    stretch *= lax.rsqrt(2 * dot(stretch**2, weighted.mean(z**2, weights)) + 1e-12)

    marks, both = z[:, chosen], real[:, None] & real[None]
    landmarks, identity = marks * stretch[:, None], jnp.eye(count, dtype=x.dtype)
    jitter = max(1e-5, 10 * _LANDMARKS * epsilon(x.dtype))
    root = jnp.linalg.cholesky(
        jnp.where(both, _matern(landmarks, landmarks), 0) + jitter * identity
    )
    whitening = jnp.where(both, jax.scipy.linalg.solve_triangular(root, identity, lower=True), 0)
    components = (
        principal_subspace(z, weights, marks[:, :_COMPONENTS]) if len(z) > _COMPONENTS else None
    )
    feature_map = FeatureMap(
        fences, mean, scale * damping, components, stretch, landmarks, whitening
    )
    return feature_map, feature_map(x)


def _stretch(spans: Float[Array, "q"]) -> Float[Array, "q"]:
    """Of two standardised columns, the one with the shorter tails says more about a typical row."""
    return lax.rsqrt(jnp.where(spans > 0, spans, jnp.inf))


def _matern(a: Array, b: Array) -> Array:
    distance = jnp.sqrt(squared_distances(a, b) + 1e-12)
    return (1 + distance) * jnp.exp(-distance)


def _fences(x: Array, sample: Array, size: Array) -> Float[Array, "2 q"]:
    """Half as far again beyond each end of a column's bulk, so that no wild cell sets its scale."""
    ordered, spared = jnp.sort(sample, axis=0), jnp.maximum(size // _BULK, 2)
    low, high = ordered[spared], ordered[size - 1 - spared]
    # A column that seldom leaves one value has no bulk, and its rare values may be the signal.
    return jnp.where(
        (high > low)[None],
        jnp.stack([1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low]),
        jnp.stack([x.min(0), x.max(0)]),
    )
