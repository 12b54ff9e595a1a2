"""The checks that the MELE must pass to replace the robust count."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from osls_jax._inference.bootstrap import BootstrapTest, Tally
from osls_jax._inference.goodness import goodness_tally
from osls_jax._methods.mele import Mele, MeleResult
from osls_jax._model import folds
from osls_jax._model.data import Data, pooled_features, pooled_weights, sample_sizes
from osls_jax._model.numerics import dot, optional, ramp, softmax
from osls_jax._model.params import log_ratios
from osls_jax._model.status import first_status, succeeded
from osls_jax._runtime.compiling import compiled
from osls_jax._solvers.closed_set import closed_set
from osls_jax._solvers.fit import Fit
from osls_jax._support.storing import pytree

RESAMPLES = 99  # of the test of fit
_FIT_LEVEL = 0.02  # low, so that a model that holds is seldom given up
_BY_CHANCE = (4.0, 2.5)  # z-scores, down through which a rejection at that level may be chance
_ROWS_PER_COEFFICIENT = 10  # in every class: the usual rule of thumb for logistic regression


class Check(enum.IntEnum):
    """The first check that the MELE failed. Pickles store these codes, so they stay."""

    PASSED = 0
    FEW_ROWS = 1
    NOT_CONVERGED = 2
    NO_CLEAR_CLASS = 3
    SEPARABLE = 4
    DISAGREES = 5
    POOR_FIT = 6
    CANNOT_COUNT = 7  # there are too few rows to check it, so it is used unchecked


@pytree
class Candidate(NamedTuple):
    """The MELE and how it fared. What an eager call had no need to compute is None.

    Attributes:
        borderline: from 0 to 1, how well chance explains it, if only the test of fit failed.
    """

    check: Int[Array, ""] | int
    result: MeleResult | None = None
    goodness: BootstrapTest | None = None
    borderline: Float[Array, ""] | None = None


def rows_needed(width: int) -> int:
    """How many rows the MELE needs in each sample, for so many features."""
    return _ROWS_PER_COEFFICIENT * (width + 1)


def fit_if_useful(key: PRNGKeyArray, data: Data, mele: Mele, fall_back: bool) -> Candidate:
    """The MELE with no intervals, if it has rows enough to pass, or must stand in for the count."""
    (n, width), m = data.x_train.shape, len(data.x_test)
    if not fall_back and min(n / data.num_known, m) < rows_needed(width):  # even under `jit`
        return Candidate(int(Check.FEW_ROWS))
    check = _check_rows(data, fall_back=fall_back)
    return Candidate(check, optional(check != Check.FEW_ROWS, lambda: mele._estimate(key, data)))


def checked(
    key: PRNGKeyArray, data: Data, mele: Mele, candidate: Candidate, bounds: Float[Array, "2"]
) -> Candidate:
    """Run the other checks, the cheapest first, and find the intervals of an MELE that may pass.

    Args:
        bounds: the least and the greatest novel share that the count allows.
    """
    if (fitted := candidate.result) is None:
        return candidate
    check = _check_fit(candidate.check, fitted.fit, data, bounds)
    closed = optional(check == Check.PASSED, lambda: closed_set(data, mele.ridge))
    whole = optional(is_used(check), lambda: mele._with_intervals(key, data, fitted))
    if closed is None or whole is None:
        return Candidate(check, fitted)
    check = _check_gain(check, fitted.fit, closed, data)
    tally = optional(
        check == Check.PASSED, lambda: goodness_tally(key, fitted.fit, data, RESAMPLES)
    )
    if tally is None:
        return Candidate(check, fitted)
    check, borderline = _check_test(check, tally, whole.status)
    return Candidate(check, whole, tally.test, borderline)


def is_used(check: Int[Array, ""] | int) -> Bool[Array, ""] | bool:
    """Whether the MELE is the answer."""
    return (check == Check.PASSED) | (check == Check.CANNOT_COUNT)


def _first(check: Array, *failures: tuple[Array, Check]) -> Array:
    return first_status((check != Check.PASSED, check), *failures)


@compiled
def _check_rows(data: Data, *, fall_back: bool) -> Int[Array, ""]:
    return first_status(
        (fall_back & (folds.smallest_sample(data) < folds.LEAST_ROWS), Check.CANNOT_COUNT),
        (sample_sizes(data).min() < rows_needed(data.x_train.shape[1]), Check.FEW_ROWS),
    )


@compiled
def _check_fit(check: Array, fit: Fit, data: Data, bounds: Array) -> Int[Array, ""]:
    sizes = sample_sizes(data).at[-1].set(0) + data.weights_test.sum() * fit.pi
    logits = log_ratios(fit.params.gamma, pooled_features(data)) + jnp.log(sizes)[:, None]
    novel = softmax(logits)[-1]
    overlap = dot(novel * (1 - novel), pooled_weights(data))  # the rows that inform β_K
    return _first(
        check,
        (~fit.converged, Check.NOT_CONVERGED),
        (overlap < rows_needed(data.x_train.shape[1]), Check.SEPARABLE),
        (~((bounds[0] <= fit.pi[-1]) & (fit.pi[-1] <= bounds[1])), Check.DISAGREES),
    )


@compiled
def _check_gain(check: Array, fit: Fit, closed: Fit, data: Data) -> Int[Array, ""]:
    """The Hannan–Quinn criterion, for the novel class's q + 2 parameters."""
    penalty = (data.x_train.shape[1] + 2) * jnp.log(jnp.log(data.weights_test.sum()))
    return _first(check, (~(fit.objective - closed.objective > penalty), Check.NO_CLEAR_CLASS))


@compiled
def _check_test(check: Array, tally: Tally, status: Array) -> tuple[Array, Array]:
    fits = (tally.test.p_value > _FIT_LEVEL) & (tally.test.failed == 0)
    check = _first(check, (~fits, Check.POOR_FIT), (~succeeded(status), Check.NOT_CONVERGED))
    rejected = (check == Check.POOR_FIT) & (tally.test.failed == 0)
    return check, jnp.where(rejected, ramp(tally.z_score, *_BY_CHANCE), 0)
