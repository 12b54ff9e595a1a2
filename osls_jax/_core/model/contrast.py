"""The problem in which a linear combination of the shares, or contrast, is held at a value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from osls_jax._core.model.design import Design
from osls_jax._core.model.implicit import LinearMap, implicit_root
from osls_jax._core.model.likelihood import SMALLEST_SHARE, Expansion, Shares
from osls_jax._core.model.numerics import epsilon, select
from osls_jax._core.model.problems import Point, Profile, expand_through, hold

_MAX_STEPS = 100  # enough for bisection alone to reach a float64's last digit


class Contrast(NamedTuple):
    """Σ weights · π, as a part of the range that the free shares can give it.

    Attributes:
        above: each free share's weight less its sample's least, in units of that range.
        below: the sample's greatest weight less the share's, likewise.
    """

    above: Shares
    below: Shares

    def odds(self, pi: Shares) -> tuple[Array, Array]:
        """How far the contrast is from each end. They sum to 1, and neither loses digits."""
        return (pi * self.above).sum() + 1e-30, (pi * self.below).sum() + 1e-30

    def angle(self, pi: Shares) -> Float[Array, ""]:
        """The angle whose sin² is that part."""
        return jnp.arctan2(*map(jnp.sqrt, self.odds(pi)))


class HeldContrast(NamedTuple):
    """`Profile`, with the contrast held at an angle.

    The shares go as u² exp(t · weights), with the one t that gives the contrast its value. That
    ties the samples together, so the Hessian has no blocks. z is (coefficients, u).
    """

    design: Design
    known: Shares
    contrast: Contrast
    angle: Float[Array, ""]
    blocks: tuple[int, ...] = ()

    @property
    def share_weights(self) -> Array:
        return self._profile.share_weights

    def encode(self, point: Point) -> Array:
        pi, _ = self._shares(jnp.sqrt(jnp.maximum(point.pi, SMALLEST_SHARE)))
        return self._profile.encode(point._replace(pi=pi))

    def decode(self, z: Array) -> Point:
        coefficients, roots = self._profile.parts(z)
        return Point(coefficients, self._shares(roots)[0])

    def value(self, z: Array) -> Array:
        coefficients, roots = self._profile.parts(z)
        pi, slack = self._shares(roots)
        return Point(coefficients, pi).objective(self.design) - slack

    def expand(self, z: Array) -> Expansion:
        return expand_through(lambda rest: self._shares(self._profile.roots(rest)), z, self.design)

    @property
    def _profile(self) -> Profile:
        """At an end of the range t would be infinite, so the shares that vanish are held at 0."""
        gone = ((self.angle <= 0) & (self.contrast.above > 0)) | (
            (self.angle >= jnp.pi / 2) & (self.contrast.below > 0)
        )
        return Profile(self.design, jnp.where(gone, 0, self.known))

    def _shares(self, roots: Shares) -> tuple[Shares, Float[Array, ""]]:
        """π, and a slack that is 0 where t is."""
        profile, interior = self._profile, (self.angle > 0) & (self.angle < jnp.pi / 2)
        angle = jnp.where(interior, self.angle, jnp.pi / 4)
        tilt = _Tilt(roots**2, profile.known, self.contrast, angle, interior)
        t = implicit_root(_excess, _inverse_slope, _solve(lax.stop_gradient(tilt)), tilt)
        gap = jnp.where(interior, self.contrast.angle(hold(tilt.amounts, tilt.known)) - angle, 0)
        return tilt.shares(t), profile.slack(roots) + self.design.samples.sizes.mean() * gap**2


class _Tilt(NamedTuple):
    amounts: Shares
    known: Shares
    contrast: Contrast
    angle: Float[Array, ""]
    interior: Array

    def shares(self, t: Array) -> Shares:
        exponents = jnp.where(jnp.isnan(self.known), t * self.contrast.above, -jnp.inf)
        top = lax.stop_gradient(jnp.nan_to_num(exponents.max(-1, keepdims=True), neginf=0))
        return hold(self.amounts * jnp.exp(exponents - top), self.known)


def _excess(t: Array, tilt: _Tilt) -> Array:
    """How far the contrast's log odds lie above their target. It rises with t, nearly straight."""
    above, below = (jnp.where(tilt.interior, a, 1) for a in tilt.contrast.odds(tilt.shares(t)))
    excess = jnp.log(above) - jnp.log(below) - 2 * jnp.log(jnp.tan(tilt.angle))
    return jnp.where(tilt.interior, excess, t)


def _slope(t: Array, tilt: _Tilt) -> tuple[Array, Array]:
    return jax.jvp(lambda t: _excess(t, tilt), (t,), (jnp.ones_like(t),))


def _inverse_slope(t: Array, tilt: _Tilt) -> LinearMap:
    slope = _slope(t, tilt)[1]
    return lambda b: -b / jnp.where(slope == 0, 1, slope)  # held shares may leave it no room


def _solve(tilt: _Tilt) -> Array:
    """Newton's method, with steps that at most quadruple, within a bracket."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, _, steps = state
        excess, slope = _slope(t, tilt)
        low, high = select(excess < 0, (t, high), (low, t))
        reach = 4 * (1 + jnp.abs(t))
        moved = t - jnp.clip(excess / jnp.maximum(slope, 1e-30), -reach, reach)
        moved = jnp.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
        return moved, low, high, jnp.abs(excess), steps + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        # The step that follows squares this error.
        return (state[3] > epsilon(zero.dtype) ** 0.6) & (state[4] < _MAX_STEPS)

    zero = jnp.zeros_like(tilt.angle)
    first: tuple[Array, ...] = zero, zero - jnp.inf, zero + jnp.inf, zero + 1, jnp.int32(0)
    return lax.while_loop(unfinished, step, first)[0]
