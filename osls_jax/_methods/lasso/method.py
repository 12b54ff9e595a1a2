"""Shares from many features: one half of the rows selects some, and the other half estimates."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from osls_jax._core.inference.intervals import check_level, intervals_within
from osls_jax._core.model import folds
from osls_jax._core.model.data import Data, data_status
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.numerics import nan_if, take
from osls_jax._core.model.params import Params
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.model.weights import as_counts
from osls_jax._core.solvers import arguments
from osls_jax._core.solvers.fit import fit
from osls_jax._methods.lasso.selection import select_features
from osls_jax._methods.method import Method
from osls_jax._methods.result import Result
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_LEAST_ROWS = 4  # in each sample, so that each half has one to fit and one to hold out


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class LassoResult(Result):
    """The result of `Lasso`. Its status is the worse of the two halves'.

    Attributes:
        selected: for each feature, whether either half kept it. No other has any effect.
        halves: the shares that each half found. If they differ widely, trust neither.
    """

    selected: Bool[Array, "q"]
    halves: Float[Array, "2 K+1"]


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Lasso(Method[LassoResult]):
    """The MELE on features that a group lasso selects, with intervals that allow for selecting.

    The rows are split into two halves. Each selects up to 32 features, at the penalty that best
    predicts a held-out quarter of its own rows. The other half, which had no say in that, gives
    the MELE and its intervals with no lasso. The two answers are averaged.

    Like `Mele`, it assumes the density ratio model, and overstates a small novel share. It needs 4
    rows in each class and in the unlabelled sample. It is not differentiable; `fit(lasso=...)` is.

    Args:
        level: the confidence level.
        ridge: as in `fit`.
    """

    ridge: ArrayLike = 0.01

    _description = "the MELE on features that a lasso selects"
    _least_rows = _LEAST_ROWS

    def _estimate(self, key: PRNGKeyArray, data: Data) -> LassoResult:
        ridge = arguments.check_ridge(self.ridge, data)
        return _lasso_fit(key, data, check_level(self.level, data), ridge)


def lasso_fit(
    key: PRNGKeyArray, data: Data, level: ArrayLike = 0.95, *, ridge: ArrayLike = 0.01
) -> LassoResult:
    """`methods.Lasso(level=level, ridge=ridge)(key, data)`."""
    return Lasso(level=level, ridge=ridge)._run(key, data, "lasso_fit")


class _Half(NamedTuple):
    params: Params
    reach: Float[Array, "2 K+1"]  # from the shares to their intervals' ends
    status: Int[Array, ""]
    selected: Bool[Array, "q"]


@jit(iterative=True)
def _lasso_fit(key: Array, data: Data, level: Array, ridge: Array) -> LassoResult:
    halves, width = folds.halves(key, as_counts(data)), data.x_train.shape[1]
    z = normal_quantile(level)

    def across(index: Array) -> _Half:
        features = select_features(take(halves, index), ridge)
        other = features.of(take(halves, 1 - index))
        result = fit(other, ridge)
        lower, upper, statuses = intervals_within(result, other, z, cutoff="auto")
        reach = jnp.stack([result.pi - lower, upper - result.pi])
        status = jnp.maximum(result.status, statuses.max())
        return _Half(features.widened(result.params, width), reach, status, features.mask(width))

    found = lax.map(across, jnp.arange(2))
    gamma, pi = (each.mean(0) for each in found.params)
    # The halves' errors are independent, once both select alike.
    below, above = jnp.sqrt((found.reach**2).sum(0)) / 2
    # Where neither shows a novel class they err alike, so each end is then the mean of theirs.
    unseen = (found.params.pi - found.reach[:, 0])[:, -1].max() <= 0
    below, above = jnp.where(unseen, found.reach.mean(0), jnp.stack([below, above]))
    lower, upper = jnp.maximum(pi - below, 0), jnp.minimum(pi + above, 1)
    valid = (folds.smallest_sample(data) >= _LEAST_ROWS) & (ridge >= 0)
    fault = first_status(
        (data_status(data) != Status.CONVERGED, data_status(data)),
        (~valid | jnp.isnan(z), Status.INVALID_INPUT),
    )
    failed = fault != Status.CONVERGED
    status = jnp.where(failed, fault, found.status.max())
    selected = found.selected.any(0) & ~failed
    own = {"selected": selected, "halves": found.params.pi}
    return nan_if(failed, LassoResult(pi, lower, upper, status, Params(gamma, pi), **own))
