"""Smooth, unconstrained problems, each a choice of the weights s in `likelihood`.

| problem | s_k | its maximum is |
|---|---|---|
| `FreeShares` | free for each known class | the MELE |
| `Profile` | π_k / S_k | the MELE with any shares, or a contrast of them, held fixed |
| `TiedShares` | given | Mul-PU, or with no unlabelled rows a multinomial regression |
"""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from osls_jax._model import likelihood
from osls_jax._model.contrast import HeldContrast
from osls_jax._model.design import Design
from osls_jax._model.likelihood import Coefficients, Expansion
from osls_jax._model.numerics import dot, with_value
from osls_jax._model.params import Params, mixture_terms

_SMALLEST_ROOT = 1e-7  # see _off_zero
_SMALLEST_SHARE = 1e-24  # stands in for a share held at 0, to keep its logarithm finite


class Problem(Protocol):
    """A pytree that states a function to maximise over a flat vector z."""

    @property
    def design(self) -> Design: ...

    def _replace(self, *, design: Design) -> Self: ...

    def encode(self, point: "Point") -> Float[Array, "p"]: ...

    def decode(self, z: Float[Array, "p"]) -> "Point": ...

    def value(self, z: Float[Array, "p"]) -> Float[Array, ""]: ...

    def expand(self, z: Float[Array, "p"]) -> Expansion: ...


class Point(NamedTuple):
    """θ in the solvers' coordinates. Every point is feasible, and needs no λ-solver.

    Class k puts mass r_k(x_i) / S_k on row i. Those masses have the paper's form
    p_i exp(γ_k·φ_e) with λ = S / N and meet its constraints, so they are the profile's own.
    """

    coefficients: Coefficients
    pi: Float[Array, "C"]

    def mixing(self, design: Design) -> Float[Array, "C"]:
        """The weights s for which Σ_k s_k r_k(x_i) is N times the mixture's mass on row i."""
        sizes = likelihood.class_sizes(self.coefficients, design)
        return jnp.maximum(self.pi, _SMALLEST_SHARE) * design.size / sizes

    def responsibilities(self, design: Design) -> Float[Array, "C N"]:
        """The posterior class probabilities of every row, were it unlabelled."""
        return likelihood.responsibilities(self.coefficients, self.mixing(design), design)

    def objective(self, design: Design) -> Float[Array, ""]:
        """ℓ(θ) less the penalty."""
        value = likelihood.value(self.coefficients, self.mixing(design), design)
        return value + _labelled_normaliser(self.coefficients, design)

    def log_el(self, design: Design) -> Float[Array, ""]:
        """ℓ(θ)."""
        return self.objective(design) + likelihood.penalty(self.coefficients, design)

    def to_params(self, design: Design) -> Params:
        """θ, with γ in the design's coordinates: α_k = c_k − log(S_k / S_0)."""
        sizes = likelihood.class_sizes(self.coefficients, design)
        return Params(offset(self.coefficients, 1 / sizes), self.pi)

    @classmethod
    def near(cls, params: Params, design: Design) -> "Point":
        """A point near θ, by λ_k = (n_k + m π_k) / N. That is exact at the MELE."""
        return cls(offset(params.gamma, expected_sizes(params.pi, design)), params.pi)

    @classmethod
    def of_fit(cls, params: Params, design: Design) -> "Point":
        """The inverse of `to_params` at any maximum, whichever shares were held fixed."""
        shares = dot(e_step(params, design), design.unlabelled) / design.unlabelled.sum()
        return cls.near(Params(params.gamma, shares), design)._replace(pi=params.pi)


def expected_sizes(pi: Float[Array, "C"], design: Design) -> Float[Array, "C"]:
    """n_k + m π_k, kept above 0."""
    return design.counts + design.unlabelled.sum() * jnp.maximum(pi, _SMALLEST_ROOT**2)


def offset(coefficients: Coefficients, factors: Float[Array, "C"]) -> Coefficients:
    """Multiply each class's odds against class 0."""
    shift = jnp.log(factors[1:] / factors[0])
    return coefficients + jnp.pad(shift[:, None], ((0, 0), (0, coefficients.shape[1] - 1)))


def e_step(params: Params, design: Design) -> Float[Array, "C N"]:
    """The paper's w_jk for any θ, feasible or not, with γ in the design's coordinates."""
    terms, _ = mixture_terms(params.pi, likelihood.logits(params.gamma, design))
    return terms / terms.sum(0, keepdims=True)


class TiedShares(NamedTuple):
    """G over the coefficients alone."""

    design: Design
    s: Float[Array, "C"]

    @classmethod
    def multinomial(cls, design: Design) -> "TiedShares":
        """Multinomial logistic regression, for a design that has no unlabelled rows."""
        return cls(design, jnp.ones_like(design.counts))

    def encode(self, point: Point) -> Array:
        return point.coefficients.ravel()

    def decode(self, z: Array) -> Point:
        return _with_mean_shares(split(z, self.design)[0], self.s, self.design)

    def value(self, z: Array) -> Array:
        return likelihood.value(split(z, self.design)[0], self.s, self.design)

    def expand(self, z: Array) -> Expansion:
        (value, gradient, hessian), _ = likelihood.expand(
            split(z, self.design)[0], self.s, self.design
        )
        return Expansion(value, gradient[: z.size], hessian[: z.size, : z.size])


class FreeShares(NamedTuple):
    """The likelihood of which sample a row is in. Its maximum is the MELE.

    A row of labelled class k lands in the unlabelled sample with chance s_k = sin²(u_k), and a
    novel row always does. The angle has constant curvature, and makes a share of 0 an ordinary
    maximum at u_k = 0 rather than a limit at −inf. z is (coefficients, u).
    """

    design: Design

    @property
    def counts(self) -> Float[Array, "K"]:
        return self.design.counts[:-1]

    def encode(self, point: Point) -> Array:
        expected = point.pi[:-1] * self.design.unlabelled.sum()
        angles = jnp.arctan(jnp.sqrt(expected / self.counts))
        return jnp.concatenate([point.coefficients.ravel(), angles])

    def decode(self, z: Array) -> Point:
        coefficients, angles = split(z, self.design)
        return _with_mean_shares(coefficients, self._chances(angles), self.design)

    def value(self, z: Array) -> Array:
        coefficients, angles = split(z, self.design)
        inner = likelihood.value(coefficients, self._chances(angles), self.design)
        return inner + self._stayed(angles)

    def expand(self, z: Array) -> Expansion:
        coefficients, angles = split(z, self.design)
        inner, _ = likelihood.expand(coefficients, self._chances(angles), self.design)
        size, tangent = coefficients.size, jnp.tan(_off_zero(angles))
        # The chain rule for log s = 2 log sin u, with the term n log cos² u added.
        scale = jnp.pad(2 / tangent, (size, 0), constant_values=1)
        pull = jnp.pad(2 * self.counts * tangent, (size, 0))
        bend = 2 * (1 + tangent**2) * (inner.gradient[size : len(z)] / tangent**2 + self.counts)
        hessian = scale[:, None] * inner.hessian[: len(z), : len(z)] * scale[None]
        return Expansion(
            inner.value + self._stayed(angles),
            scale * inner.gradient[: len(z)] - pull,
            hessian - jnp.diag(jnp.pad(bend, (size, 0))),
        )

    def _stayed(self, angles: Array) -> Array:
        return (self.counts * jnp.log(jnp.cos(angles) ** 2)).sum()

    def _chances(self, angles: Array) -> Array:
        return jnp.pad(jnp.sin(_off_zero(angles)) ** 2, (0, 1), constant_values=1)


class Profile(NamedTuple):
    """The penalised ℓ(θ) itself, with the shares in `known` held fixed and the NaN ones free.

    The free shares divide what is left in proportion to u_k², within each of a contrast's two
    groups if one is held. z is (coefficients, u).
    """

    design: Design
    known: Float[Array, "C"]
    contrast: HeldContrast | None = None

    def encode(self, point: Point) -> Array:
        groups = self._groups()
        free = jnp.where(groups, jnp.maximum(point.pi, _SMALLEST_SHARE)[None], 0)
        squares = (free / jnp.maximum(free.sum(1, keepdims=True), _SMALLEST_SHARE)).sum(0)
        return jnp.concatenate([point.coefficients.ravel(), jnp.sqrt(squares)])

    def decode(self, z: Array) -> Point:
        coefficients, roots = split(z, self.design)
        amounts = _off_zero(roots) ** 2
        if self.contrast is not None:
            amounts *= self.contrast.factors(amounts, self._groups())
        return Point(coefficients, hold(amounts, self.known))

    def value(self, z: Array) -> Array:
        return self.decode(z).objective(self.design) - self._slack(split(z, self.design)[1])

    def expand(self, z: Array) -> Expansion:
        inner, roots = self._expand_in_shares(z), split(z, self.design)[1]
        size, moves = len(z) - len(roots), jnp.isnan(self.known) & (jnp.nansum(self.known) < 1)

        def log_shares(u: Array) -> Array:
            """Less constants, since in float32 the logarithm's curvature at a held 0 overflows."""
            squares = _off_zero(u) ** 2
            if self.contrast is not None:
                factors = self.contrast.factors(squares, self._groups())
                live = moves & (factors > _SMALLEST_ROOT)
                return jnp.where(live, jnp.log(squares) + jnp.log(jnp.where(live, factors, 1)), 0)
            total = jnp.where(moves.any(), jnp.where(moves, squares, 0).sum(), 1)
            return jnp.where(moves, jnp.log(squares) - jnp.log(total), 0)

        def first_order(u: Array) -> Array:
            return (inner.gradient[size:] * log_shares(u)).sum() - self._slack(u)

        jacobian = jax.jacfwd(log_shares)(roots)
        cross = dot(inner.hessian[:size, size:], jacobian)
        corner = dot(jacobian.T, dot(inner.hessian[size:, size:], jacobian))
        corner = corner + jax.hessian(first_order)(roots)
        return Expansion(
            inner.value - self._slack(roots),
            jnp.concatenate([inner.gradient[:size], jax.grad(first_order)(roots)]),
            jnp.block([[inner.hessian[:size, :size], cross], [cross.T, corner]]),
        )

    def _expand_in_shares(self, z: Array) -> Expansion:
        """The objective to second order in (coefficients, log π)."""
        point, design = self.decode(z), self.design
        size = point.coefficients.size
        inner, jacobian = likelihood.expand(point.coefficients, point.mixing(design), design)
        # log s = log π − log S + constant, and the labelled rows add −Σ n_k log S_k.
        sizes = likelihood.class_sizes(point.coefficients, design)
        log_jacobian = jnp.pad(jacobian / sizes[:, None], ((0, 0), (0, len(point.pi))))
        counts = design.counts + inner.gradient[size:]
        hessian = inner.hessian - dot(inner.hessian[:, size:], log_jacobian)
        hessian = hessian - dot(log_jacobian.T, hessian[size:] - counts[:, None] * log_jacobian)
        bend = likelihood.sizes_hessian(point.coefficients, counts / sizes, design)
        return Expansion(
            inner.value + _labelled_normaliser(point.coefficients, design),
            inner.gradient - dot(counts, log_jacobian),
            hessian - jnp.pad(bend, (0, len(sizes))),
        )

    def _groups(self) -> Bool[Array, "groups C"]:
        """The free classes, in groups within which only the ratios of u count."""
        free = jnp.isnan(self.known)[None]
        return free if self.contrast is None else free & self.contrast.groups

    def _slack(self, roots: Array) -> Array:
        """A term that is 0 at the maximum, and pins what the shares leave free in u."""
        groups = self._groups()
        radii = jnp.where(groups.any(1), jnp.where(groups, roots[None] ** 2, 0).sum(1), 1)
        slack = ((radii - 1) ** 2).sum() / 4 + jnp.where(groups.any(0), 0, roots**2).sum()
        return self.design.unlabelled.sum() * slack


def hold(amounts: Float[Array, "C"], known: Float[Array, "C"]) -> Float[Array, "C"]:
    """Shares that equal `known` where it is not NaN, and go as `amounts` elsewhere."""
    free = jnp.isnan(known)
    held, amounts = jnp.where(free, 0, known), jnp.where(free, amounts, 0)
    total = amounts.sum()
    return held + jnp.maximum(1 - held.sum(), 0) * (amounts / jnp.where(total > 0, total, 1))


def split(z: Array, design: Design) -> tuple[Coefficients, Array]:
    """The coefficients at the front of z, and whatever follows them."""
    shape = (len(design.labelled) - 1, len(design.features))
    return z[: shape[0] * shape[1]].reshape(shape), z[shape[0] * shape[1] :]


def is_share(z: Array, design: Design) -> np.ndarray:
    """Which entries of z follow the coefficients."""
    return np.arange(len(z)) >= (len(design.labelled) - 1) * len(design.features)


def _with_mean_shares(coefficients: Coefficients, s: Array, design: Design) -> Point:
    counts = dot(likelihood.responsibilities(coefficients, s, design), design.unlabelled)
    return Point(coefficients, counts / counts.sum())


def _labelled_normaliser(coefficients: Coefficients, design: Design) -> Array:
    sizes = likelihood.class_sizes(coefficients, design)
    return -(design.counts * jnp.log(sizes / design.size)).sum()


def _off_zero(roots: Array) -> Array:
    """Keep a share's root just off 0, where its gradient vanishes and it could never return."""
    return with_value(jnp.where(jnp.abs(roots) < _SMALLEST_ROOT, _SMALLEST_ROOT, roots), roots)
