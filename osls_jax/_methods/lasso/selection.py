"""Select features by a group lasso, whose penalty is chosen on held-out rows."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model import likelihood, membership
from osls_jax._core.model.data import Data, pooled_weights
from osls_jax._core.model.design import Design, make_design
from osls_jax._core.model.numerics import dot, select, softmax
from osls_jax._core.model.params import Params
from osls_jax._core.model.problems import FreeShares, Point
from osls_jax._core.solvers import proximal
from osls_jax._core.solvers.fit import fit

_MOST_FEATURES = 32
_PENALTIES, _STEPS = 10, 80  # along the path, and at each
_REFIT_STEPS = 25
_PATIENCE = 2  # sets of features in a row that may predict worse
_HELD_OUT = 4  # one row in so many
_LEAST_CHANCE = 0.005  # so that a few rows beyond a sharp boundary do not decide


class Subset(NamedTuple):
    """Some columns, in a list of fixed length of which only a part is `used`."""

    columns: Int[Array, "width"]
    used: Bool[Array, "width"]

    def of(self, data: Data) -> Data:
        """The data in these features. The rest of the list is columns of 0, which do nothing."""
        x, u = (
            jnp.where(self.used[None], x[:, self.columns], 0) for x in (data.x_train, data.x_test)
        )
        return dataclasses.replace(data, x_train=x, x_test=u)

    def mask(self, width: int) -> Bool[Array, "q"]:
        return jnp.zeros(width, bool).at[self.columns].set(self.used)

    def widened(self, params: Params, width: int) -> Params:
        """A fit to these features, as one to all of them."""
        slopes = jnp.zeros((len(params.gamma), width), params.gamma.dtype)
        slopes = slopes.at[:, self.columns].set(jnp.where(self.used[None], params.gamma[:, 1:], 0))
        return params._replace(gamma=jnp.column_stack([params.gamma[:, 0], slopes]))


class _State(NamedTuple):
    steps: Int[Array, ""]
    point: Point
    latest: Subset
    chosen: Subset
    best: Float[Array, "N"]  # the held-out rows' scores, of the features whose total is highest
    setbacks: Int[Array, ""]


def select_features(data: Data, ridge: Array) -> Subset:
    """The features at the least penalty whose held-out score is within an error of the best.

    To miss a feature costs more than to keep an idle one. What predicts is a refit with no lasso,
    since the lasso's own fit is shrunk.

    Args:
        data: with its rows in random order within each class.
    """
    taught, held = _weighted(data, held_out=False), _weighted(data, held_out=True)
    design, total = make_design(taught, ridge, jnp.zeros_like(ridge))[0], data.x_train.shape[1]
    penalties, width = _penalties(design, taught), min(total, _MOST_FEATURES)
    even = jnp.full_like(design.counts, 1 / len(design.counts))

    def judged(state: _State) -> _State:
        rough = fit(state.latest.of(taught), ridge, max_steps=_REFIT_STEPS, tol=0.05)
        scores = _log_scores(rough.params, state.latest.of(held))
        gains, weights = scores - state.best, pooled_weights(held)
        gain = dot(gains, weights)
        close = gain >= -jnp.sqrt(dot(gains**2, weights))
        return state._replace(
            chosen=select(close, state.latest, state.chosen),
            best=jnp.where(gain > 0, scores, state.best),
            setbacks=jnp.where(close, 0, state.setbacks + 1),
        )

    def relax(state: _State) -> _State:
        problem = FreeShares(design._replace(lasso=penalties[state.steps]))
        # A class whose share has fallen to 0 would never gain a feature.
        start = problem.encode(state.point._replace(pi=(state.point.pi + even) / 2))
        point = problem.decode(proximal.shrink(problem, start, _STEPS).z)
        spreads, columns = lax.top_k(likelihood.spreads(point.coefficients), width)
        features = Subset(columns, spreads > 0)
        changed = (features.mask(total) != state.latest.mask(total)).any()
        state = state._replace(steps=state.steps + 1, point=point, latest=features)
        return lax.cond(changed, judged, lambda same: same, state)

    def unfinished(state: _State) -> Array:
        return (state.steps < _PENALTIES) & (state.setbacks < _PATIENCE) & ~state.latest.used.all()

    flat = Params(jnp.zeros((data.num_known, total + 1), ridge.dtype), even)
    none, zero = Subset(jnp.arange(width, dtype=jnp.int32), jnp.zeros(width, bool)), jnp.int32(0)
    worst = jnp.full_like(design.weights, math.log(_LEAST_CHANCE))
    first = _State(zero, Point.near(flat, design), none, none, worst, zero)
    return lax.while_loop(unfinished, relax, first).chosen


def _penalties(design: Design, data: Data) -> Float[Array, "penalties"]:
    """The lasso's path of penalties, from one that keeps few features to one that keeps noise."""
    members = membership.observed(data)
    excess = members - members.sum(1, keepdims=True) / design.size * design.weights[None]
    largest = jnp.linalg.norm(design.moments(excess)[:, 1:], axis=0).max() + 1e-6
    least = jnp.minimum(0.4 * jnp.sqrt(design.size), largest / 4)
    steps = jnp.linspace(0, 1, _PENALTIES, dtype=largest.dtype)
    return (0.7 * largest) ** (1 - steps) * least**steps


def _weighted(data: Data, held_out: bool) -> Data:
    train, test = (
        jnp.where((jnp.arange(len(weights)) % _HELD_OUT == _HELD_OUT - 1) == held_out, weights, 0)
        for weights in (data.weights_train, data.weights_test)
    )
    return dataclasses.replace(data, weights_train=train, weights_test=test)


def _log_scores(params: Params, data: Data) -> Float[Array, "N"]:
    """Each row's log chance of being in the sample that it is in."""
    chances = jnp.nan_to_num(softmax(membership.logits(params, data)))
    return jnp.log((chances * jnp.sign(membership.observed(data))).sum(0) + _LEAST_CHANCE)
