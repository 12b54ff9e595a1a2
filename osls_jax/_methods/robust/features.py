"""The linear and the kernel features, from which the scores and the classifier are both made."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from osls_jax._core.model import folds
from osls_jax._core.model.data import Data, pooled_weights
from osls_jax._core.model.factors import cholesky, forward
from osls_jax._core.model.numerics import dot, epsilon
from osls_jax._methods import weighted
from osls_jax._methods.neighbours import squared_distances
from osls_jax._methods.projection import Projection
from osls_jax._methods.robust.ridge import Ridge
from osls_jax._runtime.compiling import jit

_LANDMARKS, _FEWEST_LANDMARKS = 400, 128  # the time grows with their square
# Landmarks times the larger sample's rows, beyond which there are fewer, to save time and memory.
# The rows are rounded up to a power of 2, so that a little padding changes nothing.
_KERNEL_ENTRIES = 3 * 2**21


class Features(NamedTuple):
    """The pooled rows' features, with a ridge regression ready on each kind.

    The inner products of the kernel features, `whitening @ matern(landmarks, z)`, are nearly that
    kernel: Nyström's method (Williams and Seeger, 2001).

    Attributes:
        z: the linear features, whose mean squared distance is 1.
        projection: from the user's features to those.
        landmarks: those of some rows drawn at random.
    """

    z: Float[Array, "d N"]
    projection: Projection
    landmarks: Float[Array, "d L"]
    whitening: Float[Array, "L L"]
    linear: Ridge
    kernel: Ridge


@jit
def make_features(key: PRNGKeyArray, data: Data) -> Features:
    """They depend on the pooled rows alone, and not on which sample each is in."""
    (projection, z), weights = Projection.principal(data), pooled_weights(data)
    centred = z - weighted.mean(z, weights)[:, None]
    unit = lax.rsqrt(2 * weighted.mean(centred**2, weights).sum() + 1e-12)
    projection, z, used = projection._replace(axes=unit * projection.axes), unit * z, weights > 0

    affordable = _KERNEL_ENTRIES >> (max(len(data.x_train), len(data.x_test)) - 1).bit_length()
    count = min(len(used), _LANDMARKS, max(affordable, _FEWEST_LANDMARKS))
    chosen = folds.shuffled_order(key, ~used, used)[:count]
    both = used[chosen][:, None] & used[chosen][None]  # with few rows, some landmarks are padding
    landmarks, identity = z[:, chosen], jnp.eye(count, dtype=z.dtype)
    jitter = max(1e-5, 10 * _LANDMARKS * epsilon(z.dtype)) * identity
    root = cholesky(jnp.where(both, matern(landmarks, landmarks), 0) + jitter)
    whitening = jnp.where(both, forward(root, identity), 0)
    kernel = Ridge.of(dot(whitening, matern(landmarks, z)), weights)
    return Features(z, projection, landmarks, whitening, Ridge.of(z, weights), kernel)


def matern(a: Float[Array, "d A"], b: Float[Array, "d B"]) -> Float[Array, "A B"]:
    """The Matérn kernel of order 3/2."""
    distance = jnp.sqrt(squared_distances(a, b) + 1e-12)
    return (1 + distance) * jnp.exp(-distance)
