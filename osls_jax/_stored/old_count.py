"""The robust count that versions 0.2.0 and 0.3.0 stored: its classifier, and its intervals.

A stored model keeps its numbers, so the constants here are those releases' and never change.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.numerics import dot, ramp, softmax
from osls_jax._methods.neighbours import in_blocks
from osls_jax._methods.robust.conformal import Conformal
from osls_jax._methods.robust.count import Shares
from osls_jax._methods.robust.features import matern
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

# Of the 47 thresholds, those with 97% of the labelled rows below them, and with all.
_CLEAR, _HIGHEST = int(np.searchsorted(1 - np.linspace(0.93, 0, 40) ** 2, 0.97)), 39


@pytree
class FeatureMap(NamedTuple):
    """From the user's features to the linear and the kernel ones."""

    fences: Array
    mean: Array
    scale: Array
    components: Array | None
    stretch: Array
    landmarks: Array
    whitening: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        z = (jnp.clip(x, self.fences[:1], self.fences[1:]) - self.mean[None]) / self.scale[None]
        kernel = dot(self.whitening, matern(self.landmarks, z.T * self.stretch[:, None]))
        return z.T if self.components is None else dot(self.components, z.T), kernel


@pytree
class Classifier(NamedTuple):
    """A posterior whose logits are linear in those features."""

    feature_map: FeatureMap
    linear: Array
    kernel: Array
    intercepts: Array

    @property
    def num_features(self) -> int:
        return self.feature_map.mean.shape[0]

    @jit
    def __call__(self, x: Array) -> Array:
        def posterior(block: Array) -> Array:
            linear, kernel = self.feature_map(block)
            slopes = dot(self.linear, linear) + dot(self.kernel, kernel)
            return softmax(slopes + self.intercepts[:, None]).T

        return in_blocks(posterior, x)


@pytree
class Thresholds(NamedTuple):
    """The known shares, their errors and the noise at each threshold."""

    known: Array
    errors: Array
    noise: Array
    unit: Array
    balance: Array

    def average(self, margin: Array, softness: Array | float) -> tuple[Array, Array, Array]:
        bounds = jnp.maximum(self.known.sum(1), 0) + margin * self.noise
        weights = jax.nn.softmax(-bounds / (softness * self.unit))
        known, errors, noise = (dot(weights, values) for values in self[:3])
        return _on_simplex(known), errors, noise

    def estimate(self) -> tuple[Array, Array]:
        caution = 3 + 7 * self.unit
        first = self.average(caution, 0.6)[0][-1]
        scale = jnp.sqrt(jnp.maximum((1 - first) * (1 - first * self.balance), 0.04))
        margin = caution + (4 - caution) * _beyond_doubt(first, self.unit)
        pi, errors, noise = self.average(scale * margin, scale * 0.6)
        bias = 1.5 * scale * noise * _beyond_doubt(pi[-1], scale * noise)
        return _with_novel(pi, pi[-1] + jnp.minimum(bias, 2 * self.missed(pi, _HIGHEST))), errors

    @property
    def overlap(self) -> Array:
        return self.missed(self.estimate()[0], _CLEAR)

    def missed(self, pi: Array, threshold: int) -> Array:
        return jnp.maximum(pi[-1] - _on_simplex(self.known[threshold])[-1], 0)

    def shares(self, z: Array, found: Array, buried: Array | float) -> Shares:
        pi, errors = self.estimate()
        strict, strict_errors, _ = self.average(0.2 + 5 * self.unit, 1.2)
        most = _with_novel(strict, strict[-1] + self.overlap + buried)
        least, sign = _on_simplex(self.known[-1]).at[-1].set(0), jnp.ones_like(pi).at[-1].set(-1)
        low = jnp.minimum(sign * pi - z * errors, sign * most - z * strict_errors)
        first, first_errors, noise = self.average(3 + 7 * self.unit, 0.6)
        first = _with_novel(first, first[-1] + noise * _beyond_doubt(first[-1], noise))
        high = jnp.maximum(sign * pi + z * errors, sign * first + z * first_errors)
        high = jnp.where(found, high, jnp.maximum(high, sign * least + z * self.errors[-1]))
        ends = jnp.clip(sign[None] * jnp.stack([low, high]), 0, 1)
        return Shares(pi, ends.min(0), ends.max(0))


@pytree
class Tail(NamedTuple):
    """The unlabelled rows that outscore all but a share `cut` of the known ones."""

    cut: Array
    excess: Array
    error: Array

    def sharpened(self, counted: Shares, own: Thresholds, test: Conformal, level: Array) -> Shares:
        z, count, found = normal_quantile(level), counted.pi[-1], ramp(test.statistic, 2.2, 3)
        top = found * jnp.maximum((test.excess / test.room)[(test.excess / test.error).argmax()], 0)
        believed = ramp((count + 3 * top) / jnp.maximum(own.unit, 0.03), 2, 4)
        seen = top + believed * jnp.maximum(count - top, 0)
        most = jnp.minimum(2 * (jnp.maximum(seen, self.excess) + z * self.error), 1)
        novel = found * seen + (1 - found) * jnp.clip(count, seen, most / 2)
        pi, errors = _with_novel(counted.pi, novel), own.estimate()[1]

        least = jnp.maximum(believed * counted.lower[-1], test.at_least((1 + level) / 2))
        lower = jnp.maximum(counted.lower, _with_novel(pi, most) - z * errors).at[-1].set(least)
        upper = jnp.maximum(counted.upper, _with_novel(pi, least)).at[-1].min(most)
        upper = upper.at[-1].max(novel + z * errors[-1] * believed)
        return Shares(pi, jnp.clip(lower, 0, pi), jnp.clip(upper, pi, 1))


@pytree
class StoredCount(NamedTuple):
    """It stands where today's `ThresholdCount` does. Version 0.2.0 had no `Tail`."""

    thresholds: Thresholds
    conformal: Conformal
    tail: Tail | None = None

    def shares(self, level: Array) -> Shares:
        own, test = self.thresholds, self.conformal
        buried: Any = jnp.minimum(0.02, own.unit / 2) if self.tail else 0.02
        counted = own.shares(normal_quantile(level), test.p_value < 1 - level, buried)
        return self.tail.sharpened(counted, own, test, level) if self.tail else counted


def _beyond_doubt(share: Array, noise: Array) -> Array:
    return share**2 / (share**2 + 4 * noise**2 + 1e-12)


def _on_simplex(known: Array) -> Array:
    total, positive = jnp.clip(known.sum(), 0, 1), jnp.maximum(known, 1e-30)
    return jnp.append(total * positive / positive.sum(), 1 - total)


def _with_novel(pi: Array, novel: Array) -> Array:
    return _on_simplex(pi[:-1] * (1 - novel) / (pi[:-1].sum() + 1e-12))
