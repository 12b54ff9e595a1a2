"""Shares and intervals for when the sample is small or the model is wrong."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray

from osls_jax._estimates.held_out import cross_fit
from osls_jax._estimates.threshold import threshold_shares
from osls_jax._inference.goodness import goodness_of_fit
from osls_jax._inference.intervals import check_level, intervals, normal_quantile
from osls_jax._model import folds
from osls_jax._model.data import (
    Data,
    check_data,
    data_status,
    pooled_features,
    pooled_weights,
    sample_weights,
)
from osls_jax._model.estimate import Estimate
from osls_jax._model.numerics import dot, select, softmax, void_if
from osls_jax._model.params import Params, log_ratios
from osls_jax._model.status import Status, first_status, succeeded
from osls_jax._solvers.closed_set import closed_set
from osls_jax._solvers.fit import fit

ROWS_PER_COEFFICIENT = 10  # in every class: the usual rule of thumb for logistic regression
_LEAST_ROWS = 3
_FIT_RESAMPLES, _FIT_LEVEL = 99, 0.02


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RobustEstimate(Estimate):
    """The result of `robust_proportions`.

    Attributes:
        used_model: whether the MELE passed its checks and is the answer.
    """

    used_model: Bool[Array, ""] | None = None


def robust_proportions(key: PRNGKeyArray, data: Data, level: ArrayLike = 0.95) -> RobustEstimate:
    """The MELE where its conditions are seen to hold, and otherwise a count that needs no model.

    The MELE and its intervals are used if, for each of a class's q + 1 coefficients, every known
    class has 10 labelled rows and the novel class 10 rows' worth of overlap with the others; the
    novel class earns its parameters by the Hannan–Quinn criterion; and `goodness_of_fit` does not
    reject at 2%.

    Otherwise every row gets a cross-fitted novelty score, and the shares come from counting the
    rows that score low in each sample. That needs no density ratio model, and stays near 0 when
    there is no novel class. Its one assumption is that few novel rows score as low as most
    labelled ones do; where the classes overlap more, it understates the novel share.

    It is not differentiable. A row moves between folds whole, with its weight.

    Args:
        key: for the folds and the test of fit.
        data: from `make_data`, with at least 3 rows in each class and in the unlabelled sample.
        level: the intervals' confidence level.

    Returns:
        `.pi`, `.lower` and `.upper`, each (K+1,); `.used_model`; `.status`; and `.classify(x)`.
    """
    check_data(data)
    folds.require_rows(data, _LEAST_ROWS, "robust_proportions")
    return _robust(key, data, check_level(level, data))


@jax.jit
def _robust(key: Array, data: Data, level: Array) -> RobustEstimate:
    data, level = lax.stop_gradient((data, level))
    fold_key, test_key = jax.random.split(key)
    scores = cross_fit(fold_key, data)
    pi, lower, upper = threshold_shares(scores, data, normal_quantile(level))
    converged = jnp.int32(Status.CONVERGED)
    result = RobustEstimate(pi, converged, Params(scores.gamma, pi), lower, upper, jnp.bool_(False))

    (n, width), m = data.x_train.shape, len(data.x_test)
    needed = ROWS_PER_COEFFICIENT * (width + 1)
    if n >= needed * data.num_known and m >= needed:  # or else the MELE need not even be compiled
        enough = sample_weights(data)[0][:-1].sum(1).min() >= needed
        result = lax.cond(
            enough, lambda: _checked_mele(test_key, data, level, result), lambda: result
        )

    fault = first_status(
        (data_status(data) != Status.CONVERGED, data_status(data)),
        (
            (folds.smallest_sample(data) < _LEAST_ROWS) | ~((level > 0) & (level < 1)),
            Status.INVALID_INPUT,
        ),
        (~jnp.isfinite(upper.sum() + scores.novelty.sum()), Status.NON_FINITE),
    )
    failed = fault != Status.CONVERGED
    return dataclasses.replace(
        void_if(failed, result), status=jnp.where(failed, fault, result.status)
    )


def _checked_mele(key: Array, data: Data, level: Array, fallback: RobustEstimate) -> RobustEstimate:
    result, m, width = fit(data), data.weights_test.sum(), data.x_train.shape[1]
    gain = result.objective - closed_set(data).objective
    promising = (
        result.converged
        & (_overlap(result.params, data) >= ROWS_PER_COEFFICIENT * (width + 1))
        & (gain > (width + 2) * jnp.log(jnp.log(m)))
    )

    def tested() -> RobustEstimate:
        lower, upper, statuses = intervals(result, data, level)
        test = goodness_of_fit(key, result, data, resamples=_FIT_RESAMPLES)
        sound = succeeded(statuses).all() & (test.p_value > _FIT_LEVEL) & (test.failed == 0)
        mele = RobustEstimate(result.pi, statuses.max(), result.params, lower, upper, sound)
        return select(sound, mele, fallback)

    return lax.cond(promising, tested, lambda: fallback)


def _overlap(params: Params, data: Data) -> Array:
    """Σ_i r_i (1 − r_i), with r_i the chance that a row is novel: the rows that inform β_K."""
    sizes = sample_weights(data)[0].sum(1) + data.weights_test.sum() * params.pi
    novel = softmax(log_ratios(params.gamma, pooled_features(data)) + jnp.log(sizes)[:, None])[-1]
    return dot(novel * (1 - novel), pooled_weights(data))
