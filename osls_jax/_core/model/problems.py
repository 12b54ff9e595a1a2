"""Smooth, unconstrained problems: the likelihood, with its shares stated in one way or another.

| problem | the shares are | its maximum is |
|---|---|---|
| `Profile` | free, but for any that are held | the MELE |
| `FreeShares` | all free, on the paper's kind of data | the same, for a third less work |
| `HeldContrast`, in `contrast` | free, but for one linear combination | a point of its profile |
| `ShareModel`, in `_solvers` | a function of the user's parameters | `fit_share_model` |
| `TiedShares` | given as π / S | Mul-PU, or with no unlabelled rows a multinomial regression |
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from osls_jax._core.model import likelihood
from osls_jax._core.model.arrow import Arrow, diagonal_matrices
from osls_jax._core.model.design import Design
from osls_jax._core.model.likelihood import (
    SMALLEST_SHARE,
    Coefficients,
    Expansion,
    RowTerms,
    Shares,
)
from osls_jax._core.model.numerics import class_sum, dot, small_dot, with_value
from osls_jax._core.model.params import Params, mixture_terms

_SMALLEST_ROOT = 1e-7  # see _off_zero


class Problem(Protocol):
    """A pytree that states a function to maximise over a flat vector z, the coefficients first."""

    @property
    def design(self) -> Design: ...

    @property
    def share_weights(self) -> Float[Array, "rest"]:
        """For each later entry of z, the part of the unlabelled rows that it bears on."""

    @property
    def blocks(self) -> tuple[int, ...]:
        """(S, C) if the Hessian is an `Arrow` with a block for each sample, and otherwise ()."""

    def _replace(self, *, design: Design) -> Self: ...

    def encode(self, point: "Point") -> Float[Array, "p"]: ...

    def decode(self, z: Float[Array, "p"]) -> "Point": ...

    def value(self, z: Float[Array, "p"]) -> Float[Array, ""]: ...

    def expand(self, z: Float[Array, "p"]) -> Expansion: ...


class Point(NamedTuple):
    """θ in the solvers' coordinates. Every point is feasible, and needs no λ-solver.

    Class k puts mass r_k(x_i) / (N S_k) on row i. Those masses have the paper's form
    p_i exp(γ_k·φ_e) with λ = S and meet its constraints, so they are the profile's own.
    """

    coefficients: Coefficients
    pi: Shares

    def responsibilities(self, design: Design) -> Float[Array, "C N"]:
        """The posterior class probabilities of every unlabelled row, were it not checked."""
        rows = RowTerms.of(self.coefficients, design)
        return rows.mixed(likelihood.mixing(self.pi, rows.sizes(design)), design)[0]

    def log_el(self, design: Design) -> Float[Array, ""]:
        """ℓ(θ)."""
        return likelihood.log_el(*self, design)

    def objective(self, design: Design) -> Float[Array, ""]:
        """ℓ(θ) less the penalty."""
        return self.log_el(design) - likelihood.penalty(self.coefficients, design)

    def to_params(self, design: Design) -> Params:
        """θ, with γ in the design's coordinates: α_k = c_k − log(S_k / S_0)."""
        sizes = RowTerms.of(self.coefficients, design).sizes(design)
        return Params(offset(self.coefficients, 1 / sizes), self.pi)

    @classmethod
    def near(cls, params: Params, design: Design) -> "Point":
        """A point near θ, by λ_k = (n_k + Σ_s m_s π_sk) / N. That is exact at the MELE."""
        return cls(offset(params.gamma, expected_sizes(params.pi, design)), params.pi)

    @classmethod
    def of_fit(cls, params: Params, design: Design) -> "Point":
        """The inverse of `to_params` at any maximum, whichever shares were held fixed."""
        shares = design.mean_shares(e_step(params, design))
        return cls.near(Params(params.gamma, shares), design)._replace(pi=params.pi)


def expected_sizes(pi: Shares, design: Design) -> Float[Array, "C"]:
    """n_k + Σ_s m_s π_sk, kept above 0. The checked rows are among the m_s."""
    expected = design.counts + design.samples.counts(jnp.maximum(pi, _SMALLEST_ROOT**2))
    if design.checked is None:
        return expected
    return jnp.maximum(expected - design.samples.pooled(design.checked), _SMALLEST_ROOT**2)


def offset(coefficients: Coefficients, factors: Float[Array, "C"]) -> Coefficients:
    """Multiply each class's odds against class 0."""
    shift = jnp.log(factors[1:] / factors[0])
    return coefficients + jnp.pad(shift[:, None], ((0, 0), (0, coefficients.shape[1] - 1)))


def e_step(params: Params, design: Design) -> Float[Array, "C N"]:
    """The paper's w_jk for any θ, feasible or not, with γ in the design's coordinates."""
    ratios = likelihood.logits(params.gamma, design)
    terms, _ = mixture_terms(design.samples.by_row(params.pi), ratios)
    return terms / class_sum(terms)[None]


class Profile(NamedTuple):
    """The penalised ℓ(θ), with the shares in `known` held fixed and the NaN ones free.

    In each sample the free shares divide what is left in proportion to u_k². That makes a share of
    0 an ordinary maximum at u_k = 0 rather than a limit at −inf. z is (coefficients, u).
    """

    design: Design
    known: Shares

    @property
    def share_weights(self) -> Array:
        sizes = self.design.samples.sizes
        return jnp.repeat(sizes / sizes.sum(), self.known.shape[-1])

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.known.shape if self.known.ndim > 1 else ()

    @property
    def moves(self) -> Bool[Array, "*S C"]:
        """The shares that are free, and have something to divide."""
        return jnp.isnan(self.known) & (jnp.nansum(self.known, -1, keepdims=True) < 1)

    def encode(self, point: Point) -> Array:
        free = jnp.where(self.moves, jnp.maximum(point.pi, SMALLEST_SHARE), 0)
        squares = free / jnp.maximum(free.sum(-1, keepdims=True), SMALLEST_SHARE)
        return jnp.concatenate([point.coefficients.ravel(), jnp.sqrt(squares).ravel()])

    def decode(self, z: Array) -> Point:
        coefficients, roots = self.parts(z)
        return Point(coefficients, hold(roots**2, self.known))

    def value(self, z: Array) -> Array:
        return self.decode(z).objective(self.design) - self.slack(self.parts(z)[1])

    def expand(self, z: Array) -> Expansion:
        return self.chained(z, likelihood.expand(*self.decode(z), self.design))

    def responsibilities(self, point: Point) -> Float[Array, "C N"]:
        return point.responsibilities(self.design)

    def chained(self, z: Array, derivatives: likelihood.Derivatives) -> Expansion:
        """The chain rule for log π_k = log u_k² − log Σ_j u_j² + constant, and then the slack."""
        u, moves = self.parts(z)[1], self.moves
        value, slope, counts, (top, side, blocks), squares = derivatives
        free, m = moves.astype(u.dtype), self.design.samples.sizes[..., None]
        if squares is None:
            blocks -= diagonal_matrices(counts)
        else:
            blocks = jnp.where(np.eye(u.shape[-1], dtype=bool)[None], -squares[..., None], blocks)
        counts, moving = free * counts, free * u
        total, radius = counts.sum(-1, keepdims=True), self._radii(moving)
        own, shared = 2 * free / u, 2 * moving / radius
        jacobian = diagonal_matrices(own) - shared[..., :, None] * free[..., None, :]  # transposed

        # The gradient in u is `rise` times u. The Hessian is diag(rise), and a part like u uᵀ.
        rise = own * counts / u - jnp.where(moves, 2 * total / radius + m * (radius - 1), 2 * m)
        outer = (total * shared - own * counts) * 2 / radius - m * moving
        outer = outer[..., None] * moving[..., None, :]
        blocks = small_dot(small_dot(jacobian, blocks), jacobian.mT) + outer + outer.mT
        gradient, side = rise * u, small_dot(jacobian, side)
        if squares is not None:
            stretch, rise = _along_secants(rise, blocks)
            gradient, side = stretch * gradient, stretch[..., None] * side
            blocks *= stretch[..., None] * stretch[..., None, :]
        hessian = Arrow(top, side, blocks + diagonal_matrices(rise)).simplest()
        return Expansion(value - self.slack(u), jnp.concatenate([slope, gradient.ravel()]), hessian)

    def parts(self, z: Array) -> tuple[Coefficients, Shares]:
        """The coefficients, and u."""
        coefficients, rest = split(z, self.design)
        return coefficients, self.roots(rest)

    def roots(self, rest: Array) -> Shares:
        """u, from what follows the coefficients."""
        return _off_zero(rest.reshape(self.known.shape))

    def slack(self, u: Shares) -> Float[Array, ""]:
        """A term that is 0 at the maximum, and pins what the shares leave free in u."""
        moving = jnp.where(self.moves, u, 0)
        each = (self._radii(moving)[..., 0] - 1) ** 2 / 4 + ((u - moving) ** 2).sum(-1)
        return (self.design.samples.sizes * each).sum()

    def _radii(self, moving: Shares) -> Float[Array, "*S 1"]:
        squares = (moving**2).sum(-1, keepdims=True)
        return jnp.where(squares > 0, squares, 1)


class FreeShares(NamedTuple):
    """`Profile` with nothing held, for one sample, one novel class and no checked rows.

    Then s = π / S can be a parameter of its own, which spares the derivatives of S: a row of
    labelled class k lands in the unlabelled sample with chance s_k = sin²(u_k), and a novel row
    always does. The likelihood of where each row lands has the same maxima. z is (coefficients, u).
    """

    design: Design
    blocks: tuple[int, ...] = ()

    @property
    def counts(self) -> Float[Array, "K"]:
        return self.design.counts[:-1]

    @property
    def share_weights(self) -> Array:
        return jnp.ones_like(self.counts)

    def encode(self, point: Point) -> Array:
        angles = jnp.arctan(jnp.sqrt(point.pi[:-1] * self.design.samples.sizes / self.counts))
        return jnp.concatenate([point.coefficients.ravel(), angles])

    def decode(self, z: Array) -> Point:
        coefficients, angles = split(z, self.design)
        return _with_mean_shares(coefficients, self._chances(angles), self.design)

    def value(self, z: Array) -> Array:
        coefficients, angles = split(z, self.design)
        inner = likelihood.tied_value(coefficients, self._chances(angles), self.design)
        return inner + self._stayed(angles)

    def expand(self, z: Array) -> Expansion:
        """The chain rule for log s = 2 log sin u, with the term n log cos² u added."""
        coefficients, angles = split(z, self.design)
        value, slope, counts, (top, side, blocks), _ = likelihood.expand_tied(
            coefficients, self._chances(angles), self.design
        )
        tangent = jnp.tan(_off_zero(angles))
        scale, counts = 2 / tangent, counts[:-1]
        bend = diagonal_matrices(2 * (1 + tangent**2) * (counts / tangent**2 + self.counts))
        blocks = scale[:, None] * blocks[:-1, :-1] * scale[None] - bend
        return Expansion(
            value + self._stayed(angles),
            jnp.concatenate([slope, scale * counts - 2 * self.counts * tangent]),
            Arrow(top, scale[:, None] * side[:-1], blocks).simplest(),
        )

    def _stayed(self, angles: Array) -> Array:
        return (self.counts * jnp.log(jnp.cos(angles) ** 2)).sum()

    def _chances(self, angles: Array) -> Array:
        return jnp.pad(jnp.sin(_off_zero(angles)) ** 2, (0, 1), constant_values=1)


class TiedShares(NamedTuple):
    """`likelihood.tied_value`, over the coefficients alone."""

    design: Design
    s: Float[Array, "C"]
    blocks: tuple[int, ...] = ()

    @classmethod
    def multinomial(cls, design: Design) -> "TiedShares":
        """Multinomial logistic regression, for a design that has no unlabelled rows."""
        return cls(design, jnp.ones_like(design.counts))

    @property
    def share_weights(self) -> Array:
        return jnp.zeros(0, self.s.dtype)

    def encode(self, point: Point) -> Array:
        return point.coefficients.ravel()

    def decode(self, z: Array) -> Point:
        return _with_mean_shares(split(z, self.design)[0], self.s, self.design)

    def value(self, z: Array) -> Array:
        return likelihood.tied_value(split(z, self.design)[0], self.s, self.design)

    def expand(self, z: Array) -> Expansion:
        found = likelihood.expand_tied(split(z, self.design)[0], self.s, self.design)
        return Expansion(found.value, found.slope, found.hessian.top)


def expand_through(
    shares: Callable[[Array], tuple[Shares, Float[Array, ""]]], z: Array, design: Design
) -> Expansion:
    """The expansion of ℓ − slack, where `shares(rest of z)` gives π and the slack. It is dense."""
    coefficients, rest = split(z, design)
    pi, slack = shares(rest)
    value, slope, counts, (top, side, blocks), _ = likelihood.expand(coefficients, pi, design)

    def first_order(rest: Array) -> tuple[Array, Array]:
        pi, slack = shares(rest)
        live = pi > SMALLEST_SHARE**0.75  # in float32 the logarithm's curvature would overflow
        logs = jnp.log(jnp.where(live, pi, 1))
        return (counts * logs).sum() - slack, logs

    def gradient(rest: Array) -> tuple[tuple[Array, Array], Array]:
        found = jax.grad(first_order, has_aux=True)(rest)
        return found, found[0]

    (bend, jacobian), own = jax.jacfwd(gradient, has_aux=True)(rest)
    flat = jacobian.reshape(-1, len(rest)).T
    corner = dot(flat, dot(blocks, jacobian).reshape(-1, len(rest))) + bend
    hessian = Arrow(top, dot(flat, side.reshape(-1, len(top))), corner)
    return Expansion(value - slack, jnp.concatenate([slope, own]), hessian.simplest())


def hold(amounts: Shares, known: Shares) -> Shares:
    """Shares that equal `known` where it is not NaN, and go as `amounts` elsewhere."""
    free = jnp.isnan(known)
    held, amounts = jnp.where(free, 0, known), jnp.where(free, amounts, 0)
    total, left = amounts.sum(-1, keepdims=True), 1 - held.sum(-1, keepdims=True)
    return held + jnp.maximum(left, 0) * (amounts / jnp.where(total > 0, total, 1))


def split(z: Array, design: Design) -> tuple[Coefficients, Array]:
    """The coefficients at the front of z, and whatever follows them."""
    shape = (len(design.labelled) - 1, len(design.features))
    return z[: shape[0] * shape[1]].reshape(shape), z[shape[0] * shape[1] :]


def is_share(z: Array, design: Design) -> np.ndarray:
    """Which entries of z follow the coefficients."""
    return np.arange(len(z)) >= (len(design.labelled) - 1) * len(design.features)


def _along_secants(rise: Shares, blocks: Float[Array, "S C C"]) -> tuple[Shares, Shares]:
    """Factors on u's derivatives, and `rise`, that give a growing share Newton's step in π.

    Near u = 0 such a share is at a saddle, which Newton's method in u leaves only slowly, and among
    many samples there is always one. So u² is replaced by its secant. At a maximum nothing changes.
    """
    curvature = jnp.maximum(-blocks.diagonal(0, 1, 2), SMALLEST_SHARE)
    return (1 + jnp.sqrt(1 + 2 * jnp.maximum(rise, 0) / curvature)) / 2, jnp.minimum(rise, 0)


def _with_mean_shares(coefficients: Coefficients, s: Array, design: Design) -> Point:
    w, _ = RowTerms.of(coefficients, design).mixed(s, design)
    return Point(coefficients, design.mean_shares(w))


def _off_zero(roots: Array) -> Array:
    """Keep a share's root just off 0, where its gradient vanishes and it could never return."""
    return with_value(jnp.where(jnp.abs(roots) < _SMALLEST_ROOT, _SMALLEST_ROOT, roots), roots)
