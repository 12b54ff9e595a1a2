"""The checks that the MELE must pass to replace the robust count."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model import checks, folds, membership
from osls_jax._core.model.data import Data, pooled_features, pooled_weights, sample_sizes
from osls_jax._core.model.normal import ndtr
from osls_jax._core.model.numerics import dot, softmax
from osls_jax._core.model.params import log_ratios
from osls_jax._core.model.status import first_status
from osls_jax._core.solvers.fit import Fit, rows_needed
from osls_jax._methods.mele import MeleResult
from osls_jax._methods.robust.count import ThresholdCount
from osls_jax._methods.robust.scores import Scores
from osls_jax._runtime.compiling import jit

_FIT_LEVEL = 0.005  # low, since a model that is wrongly given up is then taken for drift
_SHARPER = 2  # the stack keeps its odds spread out, and so may show only half the MELE's overlap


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
    DRIFTED = 8
    IMITATED = 9  # for `Auto`: a known class that has moved could be its novel one


def is_used(check: Any) -> Bool[Array, ""]:
    """Whether the MELE is the answer."""
    check = check if checks.is_traced(check) else np.asarray(check)  # which compiles nothing
    return (check == Check.PASSED) | (check == Check.CANNOT_COUNT)


@jit
def check_rows(data: Data, *, fall_back: bool) -> Int[Array, ""]:
    """Whether there are rows enough for the MELE, or so few that it must stand in for the count."""
    return first_status(
        (fall_back & ~folds.can_hold_out(data), Check.CANNOT_COUNT),
        (sample_sizes(data).min() < rows_needed(data.x_train.shape[1]), Check.FEW_ROWS),
    )


@jit
def check_count(
    check: Array, data: Data, scores: Scores, count: ThresholdCount, drifted: Array
) -> Int[Array, ""]:
    """The checks that need no fit, so that none is made in vain."""
    novel = scores.samples[-1] * jax.nn.sigmoid(scores.log_odds)
    return first_status(
        (check != Check.PASSED, check),
        (drifted, Check.DRIFTED),
        (count.bounds[0] == 0, Check.NO_CLEAR_CLASS),
        (_is_separable(novel, data, _SHARPER), Check.SEPARABLE),
    )


@jit
def check_fit(
    check: Array, fit: Fit, data: Data, scores: Scores, count: ThresholdCount
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The other checks, and the p-value of the test of fit."""
    p_value, (least, most) = fit_p_value(fit, data, scores.samples), count.bounds
    return first_status(
        (check != Check.PASSED, check),
        (~fit.converged, Check.NOT_CONVERGED),
        (_is_separable(_classes(fit, data)[-1], data), Check.SEPARABLE),
        (~(p_value > _FIT_LEVEL), Check.POOR_FIT),
        ((fit.pi[-1] < least) | (fit.pi[-1] > most), Check.DISAGREES),
    ), jnp.where(check == Check.PASSED, p_value, jnp.nan)


def drift_to_explain(mele: MeleResult, data: Data) -> Float[Array, ""]:
    """How far a known class must have moved to be the MELE's novel one, in standard deviations.

    It is the root of Jeffreys's divergence from the nearest. If that class may be absent, the novel
    one may be it with other rows mixed in, and so any drift would do.
    """
    assert mele.lower is not None
    fit, lower = mele.fit, mele.lower
    ratios, masses = log_ratios(fit.params.gamma, pooled_features(data)), _classes(fit, data)
    masses *= pooled_weights(data)[None]
    masses /= masses.sum(1, keepdims=True)
    divergences = ((masses[-1:] - masses[:-1]) * (ratios[-1:] - ratios[:-1])).sum(1)
    return jnp.where(lower[divergences.argmin()] > 0, jnp.sqrt(divergences.min()), 0)


def _classes(fit: Fit, data: Data) -> Float[Array, "K+1 N"]:
    """Each class's probability for the pooled rows, were their samples unknown."""
    sizes = sample_sizes(data).at[-1].set(0) + data.weights_test.sum() * fit.pi
    return softmax(log_ratios(fit.params.gamma, pooled_features(data)) + jnp.log(sizes)[:, None])


def _is_separable(novel: Float[Array, "N"], data: Data, times: float = 1) -> Bool[Array, ""]:
    """Whether too few rows, by their chances of being novel, inform that class's coefficients."""
    overlap = times * dot(novel * (1 - novel), pooled_weights(data))
    return overlap < rows_needed(data.x_train.shape[1])


def fit_p_value(fit: Fit, data: Data, rival: Float[Array, "K+1 N"]) -> Float[Array, ""]:
    """A score test that a rival's held-out chances of each sample add nothing to the model's.

    It is conservative, since the model was fitted to these rows and the rival was not.
    Reference: Davidson and MacKinnon (1981), the J test.
    """
    members, fitted = membership.observed(data), softmax(membership.logits(fit.params, data))
    gaps = rival - fitted
    gaps -= (gaps * fitted).sum(0, keepdims=True)
    variance = dot((gaps**2 * fitted).sum(0), pooled_weights(data))
    return ndtr(-(members * gaps).sum() * lax.rsqrt(variance))
