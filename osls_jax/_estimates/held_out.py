"""Cross-fitted scores: how novel each row looks to a model that never saw it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._model import folds, likelihood
from osls_jax._model.data import Data
from osls_jax._model.design import make_design
from osls_jax._model.numerics import select
from osls_jax._model.params import Params
from osls_jax._model.problems import e_step
from osls_jax._solvers.discriminant import Discriminant, m_step, standard_scores

_FOLDS = 10
_REFINEMENTS = 5
_TAIL = 1.645  # the normal distribution's 95% point


class HeldOut(NamedTuple):
    """What the other folds say of each pooled row.

    Attributes:
        novelty: high for rows unlike the labelled ones.
        nearest: the known class that the row is most like.
        gamma: the folds' mean discriminant of all K + 1 classes, in the user's units.
    """

    novelty: Float[Array, "N"]
    nearest: Int[Array, "N"]
    gamma: Float[Array, "K q+1"]


def cross_fit(key: PRNGKeyArray, data: Data) -> HeldOut:
    """Score every row from the other nine tenths of both samples.

    A held-out labelled row and a held-out unlabelled row of the same class then have the same
    distribution of scores, however much the scoring overfits and whatever the true model is.
    """
    n, width = data.x_train.shape
    fold = folds.ranks(key, data) % _FOLDS

    def add_fold(index: Array, total: HeldOut) -> HeldOut:
        held = fold == index
        rest = dataclasses.replace(
            data,
            weights_train=jnp.where(held[:n], 0, data.weights_train),
            weights_test=jnp.where(held[n:], 0, data.weights_test),
        )
        novelty, nearest, gamma = _score(rest)
        return HeldOut(*select(held, (novelty, nearest), total[:2]), total.gamma + gamma / _FOLDS)

    dtype = data.x_train.dtype
    blank = jnp.zeros(len(fold), dtype), jnp.zeros(len(fold), jnp.int32)
    gamma = jnp.zeros((data.num_known, width + 1), dtype)
    return lax.fori_loop(0, _FOLDS, add_fold, HeldOut(*blank, gamma))


def _score(data: Data) -> tuple[Array, Array, Array]:
    """Add three scores that fail in different ways, each in labelled standard deviations.

    They are: beside the nearest class, far from every class, and the log odds of a novel class
    that is fitted to the rows which those two mark.
    """
    # Shrinking by one row for each feature keeps a covariance from few rows well conditioned.
    design, basis = make_design(data, jnp.asarray(data.x_train.shape[1], data.x_train.dtype))
    model, labelled = Discriminant.of(design), design.labelled.sum(0, keepdims=True)
    simple = model.novelty_scores(design)[:2].sum(0, keepdims=True)

    def refine(_: Array, params: Params) -> Params:
        return m_step(design, e_step(params, design))

    start = model.with_novel(design, standard_scores(simple, labelled)[0] > _TAIL)
    params = lax.fori_loop(0, _REFINEMENTS, refine, start)
    ratios = likelihood.logits(params.gamma, design)
    odds = ratios[-1:] - jax.nn.logsumexp(ratios[:-1], axis=0, keepdims=True)
    novelty = (simple + standard_scores(odds, labelled))[0]
    return novelty, model.scores.argmax(0).astype(jnp.int32), basis.to_user(params).gamma
