"""The one likelihood that every solver maximises, with its gradient and structured Hessian.

Let r_k(x) = softmax_k(c_k + β_k·ψ(x)) be the chance that a pooled row is of class k, and S_k the
weighted mean of r_k over all rows. Class k puts mass r_k(x_i) / (N S_k) on row i, so

    ℓ = Σ_i w_i log Σ_k L_ik π_k(i) r_k(x_i) / S_k,

where L_i marks the classes that row i may have and π(i) is the shares of its sample. A labelled row
has one class and no factor π. A checked row has one class, and keeps it.

Its Hessian in the coefficients is one weighted Gram matrix for each pair of classes. Class 0 is the
reference: `coefficients` holds the rows (c_k, β_k) of the others.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from osls_jax._core.model.arrow import Arrow, diagonal_matrices
from osls_jax._core.model.design import Design, pair_index
from osls_jax._core.model.numerics import class_max, class_sum, dot, small_dot

Coefficients = Float[Array, "C-1 d"]
Shares = Float[Array, "*S C"]
SMALLEST_SHARE = 1e-24  # stands in for a share of 0, to keep its logarithm finite
_FEW_PAIRS = 15  # of classes


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian at one point."""

    value: Float[Array, ""]
    gradient: Float[Array, "p"]
    hessian: Float[Array, "p p"] | Arrow


class Derivatives(NamedTuple):
    """The penalised ℓ to second order in (flattened coefficients, log π).

    Attributes:
        slope: the gradient in the coefficients.
        counts: the gradient in log π, which is the rows that each class has in each sample.
        squares: for several samples, `counts` less the blocks' diagonal, with no loss of digits.
    """

    value: Float[Array, ""]
    slope: Float[Array, "p"]
    counts: Shares
    hessian: Arrow
    squares: Shares | None = None


class RowTerms(NamedTuple):
    """What the coefficients say of each row.

    Attributes:
        r: the chance of each class, which is `factor` times the exponential of `scores`.
    """

    r: Float[Array, "C N"]
    scores: Float[Array, "C N"]
    factor: Float[Array, "N"]

    @classmethod
    def of(cls, coefficients: Coefficients, design: Design) -> "RowTerms":
        scores = logits(coefficients, design)
        scores = scores - class_max(scores)[None]
        scaled = jnp.exp(scores)
        inverse = 1 / class_sum(scaled)
        return cls(scaled * inverse[None], scores, inverse)

    def sizes(self, design: Design) -> Float[Array, "C"]:
        """S_k, which is the paper's λ_k."""
        return dot(self.r, design.weights) / design.size

    def mixed(self, s: Shares, design: Design) -> tuple[Float[Array, "C N"], Float[Array, ""]]:
        """The posterior w_ik ∝ s_k r_k, and Σ_labelled log r_y + Σ_unlabelled log Σ_k s_k r_k."""
        terms = design.samples.by_row(s) * self.r
        mixture = class_sum(terms)
        # A row is labelled or unlabelled, never both, so one logarithm a row serves both terms.
        logs = jnp.log(jnp.where(design.is_unlabelled, mixture, self.factor))
        logs, own = design.weights * logs, class_sum(design.labelled * self.scores)
        # `own` is 0 for an unlabelled row. The choice keeps XLA from a far slower fused sum.
        by_row = jnp.where(design.is_unlabelled, logs, logs + own)
        return terms * (1 / mixture)[None], by_row.sum()


def logits(coefficients: Coefficients, design: Design) -> Float[Array, "C N"]:
    """c_k + β_k·ψ for every class and row."""
    return dot(jnp.pad(coefficients, ((1, 0), (0, 0))), design.features)


def mixing(pi: Shares, sizes: Float[Array, "C"]) -> Shares:
    """π_k / S_k."""
    return jnp.maximum(pi, SMALLEST_SHARE) / jnp.broadcast_to(sizes, pi.shape)


def log_el(coefficients: Coefficients, pi: Shares, design: Design) -> Float[Array, ""]:
    """ℓ."""
    return _log_el(RowTerms.of(coefficients, design), pi, design)[0]


def tilted_log_el(
    coefficients: Coefficients, pi: Shares, design: Design, tilt: Float[Array, "N"]
) -> tuple[Float[Array, ""], Float[Array, "C N"]]:
    """ℓ and each class's masses, if each row has exp(tilt) times its pooled mass.

    Only a further constraint on the classes' distributions makes any tilt but 0 worth having.
    """
    rows = RowTerms.of(coefficients, design)
    masses = rows.r * (design.weights * jnp.exp(tilt))[None]
    value, _, sizes = _log_el(rows, pi, design, masses.sum(1) / design.size)
    return value + dot(design.weights, tilt), masses / (sizes * design.size)[:, None]


def _log_el(
    rows: RowTerms, pi: Shares, design: Design, sizes: Array | None = None
) -> tuple[Array, Array, Array]:
    """ℓ, the unlabelled rows' posterior, and S."""
    sizes = rows.sizes(design) if sizes is None else sizes
    w, value = rows.mixed(mixing(pi, sizes), design)
    value -= dot(design.counts, jnp.log(sizes))
    if design.checked is not None:
        value += (design.checked * jnp.log(jnp.maximum(pi, SMALLEST_SHARE))).sum()
    return value, w, sizes


def expand(coefficients: Coefficients, pi: Shares, design: Design) -> Derivatives:
    """ℓ less the ridge, with its derivatives."""
    rows, samples, classes = RowTerms.of(coefficients, design), design.samples, pi.shape[-1]
    value, w, sizes = _log_el(rows, pi, design)
    expected = samples.totals(w, design.unlabelled)
    totals, sizes = design.counts + samples.pooled(expected), sizes * design.size

    # Through log S_k, each row's curvature is stretched. At a maximum every factor is 1.
    factors = (totals / sizes)[:, None]
    stretch = 1 - 2 * class_sum(factors * rows.r)[None]
    pooled, hidden = _edges(rows.r, design.weights), _edges(w, design.unlabelled)
    edges = [
        own - shared * (stretch + (factors[j] + factors[k]))
        for own, shared, (j, k) in zip(hidden, pooled, _pairs(classes), strict=True)
    ]
    top = _curvature(coefficients, edges, design)
    moments = design.moments(jnp.concatenate([_residuals(rows.r, w, design), *pooled, *hidden]))
    slope, of_pooled, of_hidden = jnp.split(moments, [classes - 1, math.comb(classes + 1, 2) - 1])
    if samples.of_row is not None:
        of_hidden = samples.moments(jnp.concatenate(hidden), design.features).swapaxes(0, 1)

    # The derivatives of log S, and of the expected counts, in the coefficients and in log π.
    jacobian = _beside(_laplacian(of_pooled, classes))[0] / sizes[:, None]
    side, blocks = _beside(_laplacian(of_hidden, classes))
    moved = side - small_dot(blocks, jacobian)
    half = samples.pooled(side + moved) - totals[:, None] * jacobian
    across = small_dot(jacobian.T, half / 2)
    top -= across + across.T
    return Derivatives(
        value - penalty(coefficients, design),
        (slope - _penalty_gradient(coefficients, design)).ravel() - dot(totals, jacobian),
        design.with_checked(expected),
        Arrow(top, moved, blocks),
        None
        if samples.of_row is None
        else design.with_checked(samples.totals(w**2, design.unlabelled)),
    )


def tied_value(
    coefficients: Coefficients, s: Float[Array, "C"], design: Design
) -> Float[Array, ""]:
    """The penalised ℓ with weights s in place of π / S, less a constant."""
    return RowTerms.of(coefficients, design).mixed(s, design)[1] - penalty(coefficients, design)


def expand_tied(coefficients: Coefficients, s: Float[Array, "C"], design: Design) -> Derivatives:
    """`tied_value` for one sample, with its derivatives in the coefficients and log s."""
    rows, classes = RowTerms.of(coefficients, design), len(s)
    w, value = rows.mixed(s, design)
    hidden = _edges(w, design.unlabelled)
    edges = list(map(jnp.subtract, hidden, _edges(rows.r, design.weights)))
    moments = design.moments(jnp.concatenate([_residuals(rows.r, w, design), *hidden]))
    side, blocks = _beside(_laplacian(moments[classes - 1 :], classes))
    return Derivatives(
        value - penalty(coefficients, design),
        (moments[: classes - 1] - _penalty_gradient(coefficients, design)).ravel(),
        dot(w, design.unlabelled),
        Arrow(_curvature(coefficients, edges, design), side, blocks),
    )


def penalty(coefficients: Coefficients, design: Design) -> Float[Array, ""]:
    """ridge/2 · Σ_k ‖β_k − mean β‖² + lasso · Σ_j `spreads`_j. Both treat all classes alike."""
    squares = 0.5 * (coefficients * _penalty_gradient(coefficients, design)).sum()
    return squares if design.lasso is None else squares + design.lasso * spreads(coefficients).sum()


def spreads(coefficients: Coefficients) -> Float[Array, "q"]:
    """‖β_·j − mean β_·j‖ over the classes, for each feature j. At 0 its derivative is 0."""
    slopes = jnp.pad(coefficients[:, 1:], ((1, 0), (0, 0)))
    squares = ((slopes - slopes.mean(0, keepdims=True)) ** 2).sum(0)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def penalty_hessian(coefficients: Coefficients, design: Design) -> Float[Array, "p p"]:
    """The Hessian of the ridge in the flattened coefficients."""
    others = len(coefficients)
    centring = (np.eye(others) - 1 / (others + 1)).astype(coefficients.dtype)
    blocks = centring[:, None, :, None] * diagonal_matrices(design.ridge)[None, :, None]
    return blocks.reshape(coefficients.size, -1)


def _residuals(r: Array, w: Array, design: Design) -> Float[Array, "C-1 N"]:
    return design.labelled[1:] + design.unlabelled[None] * w[1:] - design.weights[None] * r[1:]


def _curvature(coefficients: Coefficients, edges: list[Array], design: Design) -> Array:
    """The penalised Hessian in the flattened coefficients that these edges make."""
    blocks = _laplacian(design.grams(jnp.concatenate(edges)), len(coefficients) + 1)
    top = blocks[1:, 1:].transpose(0, 2, 1, 3).reshape(coefficients.size, -1)
    return top - penalty_hessian(coefficients, design)


def _beside(moments: Float[Array, "C C *S d"]) -> tuple[Array, Array]:
    """These as the derivatives of C counts in the flattened coefficients, and in C intercepts."""
    moments = moments if moments.ndim == 3 else moments.transpose(2, 0, 1, 3)
    return moments[..., 1:, :].reshape(*moments.shape[:-2], -1), moments[..., 0]


def _penalty_gradient(coefficients: Coefficients, design: Design) -> Coefficients:
    mean = coefficients.sum(0, keepdims=True) / (len(coefficients) + 1)
    return design.ridge[None] * (coefficients - mean)


# diag(r) − r rᵀ is the Laplacian of the graph whose edges weigh r_j r_k. Built from its edges it
# needs half the products, and loses no digits where r_k is near 1.
def _edges(p: Float[Array, "C N"], weights: Float[Array, "N"]) -> list[Array]:
    return [weights[None] * p[j] * p[k] for j, k in _pairs(len(p))]


def _pairs(classes: int) -> list[tuple[Any, Any]]:
    """Indices of all j < k, in parts. Slices are twice as fast, but each must be compiled."""
    if math.comb(classes, 2) > _FEW_PAIRS:
        return [np.triu_indices(classes, 1)]
    return [(slice(j, j + 1), slice(j + 1, None)) for j in range(classes - 1)]


def _laplacian(edges: Float[Array, "pairs ..."], classes: int) -> Float[Array, "C C ..."]:
    first, second = np.triu_indices(classes, 1)
    identity = np.eye(classes, dtype=edges.dtype)
    if len(first) > _FEW_PAIRS:  # the product below grows as the fourth power of the classes
        identity = np.expand_dims(identity, tuple(range(2, edges.ndim + 1)))
        links = (1 - identity) * edges[pair_index(classes, 1)]
        return identity * links.sum(1, keepdims=True) - links
    incidence = identity[:, first] - identity[:, second]
    return jnp.tensordot(incidence[:, None] * incidence[None], edges, 1, precision="highest")
