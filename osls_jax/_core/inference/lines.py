"""The profile likelihood along one share or contrast."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from osls_jax._core.model.contrast import Contrast, HeldContrast
from osls_jax._core.model.implicit import LinearMap
from osls_jax._core.model.likelihood import Shares
from osls_jax._core.model.problems import Point, Problem, Profile


class Tangent(NamedTuple):
    """A point on the path of constrained maxima, the path's direction, and the angle's spread."""

    angle: Float[Array, ""]
    point: Point
    direction: Point
    standard_error: Float[Array, ""]


class Line(NamedTuple):
    """The problems in which Σ weights · π is held at sin²(angle) of the way through its range.

    In this angle the root of the ratio is nearly straight, also near the range's ends.

    Attributes:
        least: where the range begins.
        width: how long it is.
        rows: the weight of the samples that the contrast bears on.
    """

    contrast: Contrast
    least: Float[Array, ""]
    width: Float[Array, ""]
    rows: Float[Array, ""]

    @classmethod
    def of(cls, profile: Profile, weights: Shares) -> Self:
        free, held = jnp.isnan(profile.known), jnp.nan_to_num(profile.known)
        any_free, room = free.any(-1, keepdims=True), 1 - held.sum(-1, keepdims=True)
        low = jnp.where(any_free, jnp.where(free, weights, jnp.inf).min(-1, keepdims=True), 0)
        high = jnp.where(any_free, jnp.where(free, weights, -jnp.inf).max(-1, keepdims=True), 0)
        width = (room * (high - low)).sum()
        unit = jnp.where(width > 0, width, 1)
        contrast = Contrast(
            *(jnp.where(free, gap / unit, 0) for gap in (weights - low, high - weights))
        )
        rows = jnp.where((high > low)[..., 0], profile.design.samples.sizes, 0).sum()
        return cls(contrast, (weights * held).sum() + (room * low).sum(), width, rows)

    @property
    def movable(self) -> Array:
        return self.width > 0

    def value(self, angle: Array) -> Array:
        return self.least + self.width * jnp.sin(angle) ** 2

    def problem(self, profile: Profile, angle: Array) -> Problem:
        return HeldContrast(*profile, self.contrast, angle)

    def slope(self, profile: Profile, angle: Array, point: Point) -> Array:
        """The profile's derivative in the angle, from a constrained maximum's multiplier."""
        counts = profile.design.class_counts(profile.responsibilities(point))
        above, below = self.contrast
        up, down = ((point.pi * each).sum(-1, keepdims=True) for each in self.contrast)
        # Each weight less its sample's mean, in a form that loses no digits near either end.
        gaps = (above * down - below * up) / (up + down + 1e-30)
        return jnp.sin(2 * angle) * (counts * gaps).sum() / (point.pi * gaps**2).sum()

    def tangent(self, profile: Profile, point: Point, inverse_curvature: LinearMap) -> Tangent:
        """How the path leaves an unconstrained maximum, by its quadratic model."""
        z = profile.encode(point)
        angle, gradient = jax.value_and_grad(lambda z: self.contrast.angle(profile.decode(z).pi))(z)
        response = inverse_curvature(gradient)
        variance = jnp.maximum((gradient * response).sum(), 1e-12)
        _, direction = jax.jvp(profile.decode, (z,), (response / variance,))
        return Tangent(angle, point, direction, jnp.sqrt(variance))


class ShareLine(Line):
    """For weights that pick out one share. That is less work to hold, and keeps the blocks."""

    def problem(self, profile: Profile, angle: Array) -> Problem:
        chosen = (self.contrast.above > 0) & self.movable
        return profile._replace(known=jnp.where(chosen, self.value(angle), profile.known))
