"""The intervals of one sample among many, from its own rows alone.

Samples whose shares differ hold γ in place, so that to move one sample's share hardly moves it. The
other rows then enter only through a quadratic in γ: the Schur complement of the arrow-shaped
Hessian, found once. So the work for all samples grows with their number, and not with its square.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.inference.anchor import Anchor
from osls_jax._core.inference.crossing import Crossing, find_together, outwards, twice
from osls_jax._core.inference.lines import ShareLine
from osls_jax._core.model import factors, likelihood
from osls_jax._core.model.arrow import Arrow
from osls_jax._core.model.design import Design
from osls_jax._core.model.likelihood import SMALLEST_SHARE, Derivatives, Expansion, RowTerms
from osls_jax._core.model.numerics import dot
from osls_jax._core.model.problems import Point, Profile
from osls_jax._core.model.samples import Samples
from osls_jax._core.model.status import succeeded
from osls_jax._core.solvers import newton

LEAST_SAMPLES = 128  # with fewer, compiling this takes longer than it saves
_LARGEST = 4  # times the mean rows, which a sample may have: the shapes cannot depend on its own
_TOLERANCE = 1e-3  # on the foretold error in ℓ at an end, which is then right to about 1e-4


class _Own(NamedTuple):
    """A `Profile` in γ and one sample's shares, less its value at the fit.

    Attributes:
        design: of that sample's rows.
        curvature: of ℓ in γ, with this sample's shares held and the others' at their best.
    """

    design: Design
    known: Float[Array, "C"]
    fitted: Point
    curvature: Float[Array, "p p"]
    blocks: tuple[int, ...] = ()

    @property
    def share_weights(self) -> Array:
        return jnp.ones_like(self.known)

    def encode(self, point: Point) -> Array:
        return Profile(*self[:2]).encode(point)

    def decode(self, z: Array) -> Point:
        return Profile(*self[:2]).decode(z)

    def responsibilities(self, point: Point) -> Array:
        rows = RowTerms.of(point.coefficients, self.design)
        return rows.mixed(jnp.maximum(point.pi, SMALLEST_SHARE), self.design)[0]

    def expand(self, z: Array) -> Expansion:
        """The quadratic, and what the sample's rows gain by having other shares than the fit's."""
        design, (gamma, pi) = self.design, self.decode(z)
        both = jnp.maximum(jnp.stack([pi, self.fitted.pi]), SMALLEST_SHARE)
        values, slopes, counts, (tops, sides, blocks), _ = jax.vmap(
            lambda shares: likelihood.expand_tied(gamma, shares, design)
        )(both)
        if design.checked is not None:
            values += dot(jnp.log(both), design.checked)
        move = (gamma - self.fitted.coefficients).ravel()
        bend = dot(self.curvature, move)
        found = Derivatives(
            values[0] - values[1] + dot(bend, move) / 2,
            slopes[0] - slopes[1] + bend,
            design.with_checked(counts[0]),
            Arrow(tops[0] - tops[1] + self.curvature, sides[0], blocks[0]),
        )
        return Profile(*self[:2]).chained(z, found)


class Many(NamedTuple):
    """All that the samples' intervals share.

    Attributes:
        curvature: of ℓ in γ, with every share at its best.
        sides: each sample's part in that is sideᵀ side.
        order: the pooled rows, sample by sample.
        starts: where each sample's begin there, and where the last one's end.
    """

    anchor: Anchor
    gamma: Float[Array, "C-1 d"]
    curvature: Float[Array, "p p"]
    sides: Float[Array, "S C p"]
    order: Int[Array, "m"]
    starts: Int[Array, "S+1"]

    @classmethod
    def of(cls, anchor: Anchor, labelled: int) -> "Many":
        """For data with so many labelled rows."""
        profile, (coefficients, pi), design = anchor.profile, anchor.point, anchor.profile.design
        top, side, blocks = profile.expand(profile.encode(anchor.point)).hessian

        def gamma(coefficients: Array) -> Array:
            return Point(coefficients, pi).to_params(design).gamma

        # γ differs from the solvers' coefficients in its intercepts alone.
        rows = jax.jacrev(lambda own: gamma(own)[:, 0])(coefficients).reshape(-1, len(top))
        jacobian = jnp.eye(len(top), dtype=top.dtype).at[:: len(design.features)].set(rows)
        back = factors.inverse(jacobian)
        flat = dot(factors.forward(factors.cholesky(-blocks), side).reshape(-1, len(top)), back)
        curvature = dot(back.T, dot(top, back)) + dot(flat.T, flat)

        assert design.samples.of_row is not None
        samples = jnp.where(design.weights > 0, design.samples.of_row, len(pi))[labelled:]
        starts = jnp.pad(jnp.bincount(samples, length=len(pi)).cumsum(), (1, 0))
        order = labelled + jnp.argsort(samples)
        return cls(anchor, gamma(coefficients), curvature, flat.reshape(side.shape), order, starts)

    def crossings(self, index: Array, bounds: Array) -> tuple[Crossing, Bool[Array, ""]]:
        """A sample's ends, the lower first, and whether they are exact enough to serve."""
        profile, (design, is_whole) = self.anchor.profile, self._design(index)
        point = Point(self.gamma, self.anchor.point.pi[index])
        held = self.curvature - dot(self.sides[index].T, self.sides[index])
        own: Profile = _Own(design, profile.known[index], point, held)  # type: ignore[assignment]

        inverse = newton.inverse_curvature(own.encode(point), own)
        each = jnp.eye(len(bounds), dtype=bounds.dtype)
        lines = jax.vmap(lambda weights: ShareLine.of(own, weights))(each)
        firsts = jax.vmap(lambda line: line.tangent(own, point, inverse))(lines)
        found = find_together(own, outwards(lines, firsts, bounds))

        # The third derivative is at most about the second, times the change in a row's logits.
        moves = found.z[:, : len(held)] - self.gamma.reshape(1, -1)
        errors = jnp.abs((dot(moves, held) * moves).sum(1)) * jnp.linalg.norm(moves, axis=1) / 6
        is_exact = (errors < _TOLERANCE) | ~twice(lines.movable)
        is_exact &= succeeded(found.status) & (found.lowest > -self.anchor.noise)
        z = profile.encode(self.anchor.point)  # from which a derivative's own solve begins
        return found._replace(z=jnp.tile(z[None], (len(moves), 1))), is_whole & is_exact.all()

    def _design(self, index: Array) -> tuple[Design, Bool[Array, ""]]:
        """That of one sample's rows with no penalty, and whether it has room for them all."""
        design, total, end = self.anchor.profile.design, len(self.order), self.starts[index + 1]
        places = self.starts[index] + jnp.arange(_LARGEST * -(-total // len(self.sides)))
        rows, used = self.order[places.clip(max=total - 1)], places < end
        labelled = jnp.where(used[None], design.labelled[:, rows], 0)
        return Design(
            design.features[:, rows],
            labelled,
            jnp.where(used, design.unlabelled[rows], 0),
            design.is_unlabelled[rows],
            jnp.where(used, design.weights[rows], 0),
            counts=labelled.sum(1),
            size=design.samples.sizes[index],
            samples=Samples(design.samples.sizes[index]),
            checked=None if design.checked is None else design.checked[index],
            ridge=0 * design.ridge,
            tables=jax.tree.map(lambda table: table[rows], design.tables),
        ), places[-1] + 1 >= end
