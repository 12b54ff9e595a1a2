"""Starts for several novel classes, and the order that the classes are given in.

A start adds the classes one by one to a normal mixture with the labelled rows' covariance. Each
grows from a row that the mixture so far fits badly, much as in k-means++. That row may lie beside a
known class or in a novel one, so the one rule both finds a new class and splits a merged pair.
"""

from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model.design import Design
from osls_jax._core.model.numerics import class_max, dot, softmax
from osls_jax._core.model.params import Params
from osls_jax._core.model.problems import Point
from osls_jax._core.solvers.discriminant import Discriminant, linear_scores, m_step, softened

P = TypeVar("P", Params, Point)

_EM_STEPS = 5  # after each class is added, for it to gather its rows
_MARGIN = 1.0  # standard deviations towards the row, beyond which others join it


def start(model: Discriminant, design: Design, draws: Float[Array, "M"]) -> Params:
    """θ, given a number in (0, 1) for each novel class, which picks the row that it grows from.

    A class that has checked rows grows from those, and is added before the others.
    """
    known, features = len(model.means), design.features
    x, classes = features[1:], jnp.arange(len(design.labelled))
    squares = model.squares(design)
    order = known + jnp.argsort(design.counts[known:] == 0, stable=True)
    own = design.moments(design.labelled)

    def fitted(w: Array, present: Array) -> tuple[Array, Array]:
        """The classes' means, and each row's log density in each but for a shared term."""
        moments = design.moments(design.shared_out(w))
        means = moments[:, 1:] / jnp.maximum(moments[:, :1], 1e-9)
        scores = dot(linear_scores(means, dot(means, model.precision)), features)
        return means, jnp.where(present[:, None], scores, -jnp.inf)

    def add(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (w, present), new = state, order[turn]
        means, scores = fitted(w, present)
        drawn = x[:, _far_row(squares - 2 * class_max(scores), design, draws[turn])]
        seed = jnp.where(own[new, 0] > 0, own[new, 1:] / jnp.maximum(own[new, 0], 1e-9), drawn)
        gaps = seed[None] - means
        lengths = jnp.where(present, (dot(gaps, model.precision) * gaps).sum(1), jnp.inf)
        home = lengths.argmin()
        along = dot(dot(gaps[home], model.precision), x - means[home][:, None])
        marked = (along > _MARGIN * jnp.sqrt(lengths[home])) & (scores.argmax(0) == home)
        joined = softened(marked, w.dtype)
        w, present = (
            jnp.where((classes == new)[:, None], joined, w * (1 - joined)),
            present | (classes == new),
        )

        def em_step(_: Array, w: Array) -> Array:
            priors = jnp.log(dot(w, design.unlabelled) + 1)  # a row more keeps a share off 0
            return softmax(fitted(w, present)[1] + priors[:, None])

        return lax.fori_loop(0, _EM_STEPS, em_step, w), present

    w = jnp.pad(model.chances, ((0, len(draws)), (0, 0)))
    return m_step(design, lax.fori_loop(0, len(draws), add, (w, classes < known))[0])


def _far_row(distances: Float[Array, "N"], design: Design, draw: Float[Array, ""]) -> Array:
    """A row, with a chance that is the square of its squared distance's excess over the mean.

    The draw is a quantile, so neither the rows' order nor padding changes it.
    """
    order, weights = jnp.argsort(distances), design.unlabelled
    excess = jnp.maximum(distances - dot(distances, weights) / jnp.maximum(weights.sum(), 1e-9), 0)
    cumulative = jnp.cumsum((weights * excess**2)[order])
    return order[jnp.argmax(cumulative >= draw * cumulative[-1])]


def ordered(theta: P, named: Bool[Array, "M"], design: Design) -> P:
    """The novel classes from the largest to the smallest, but for those that are `named`."""
    places = jnp.argsort(named, stable=True)
    sizes = jnp.where(named, -1, design.samples.counts(theta.pi)[-len(named) :])
    return permuted(theta, jnp.zeros_like(places).at[places].set(jnp.argsort(-sizes, stable=True)))


def permuted(theta: P, novel: Int[Array, "M"]) -> P:
    """θ, with the novel classes in this order."""
    rows, pi = theta
    known = pi.shape[-1] - len(novel)
    order = jnp.concatenate([jnp.arange(known, dtype=novel.dtype), known + novel])
    return type(theta)(rows[order[1:] - 1], pi[..., order])
