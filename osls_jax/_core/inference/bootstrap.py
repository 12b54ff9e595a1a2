"""Monte Carlo p-values from resamples that keep the rows and redraw which sample each is in."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._core.model import checks
from osls_jax._core.model.data import Data, pooled_features, pooled_weights
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.model.numerics import select
from osls_jax._core.model.status import Status, first_status, reached_top
from osls_jax._core.solvers.fit import Fit, check_fit
from osls_jax._runtime import cores
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

D = TypeVar("D")
S = TypeVar("S")


@pytree
class BootstrapTest(NamedTuple):
    """The result of `novelty_test` or `goodness_of_fit`.

    Attributes:
        statistic: the observed statistic.
        p_value: NaN if the statistic is. It cannot be below 1 / (resamples + 1).
        resamples: how many were run. The test stops early once the p-value is surely above 0.1.
        failed: how many of them failed. Each counts against rejecting.
        status: a `Status` code for the observed statistic.
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    resamples: Int[Array, ""]
    failed: Int[Array, ""]
    status: Int[Array, ""]


class Exceedances(NamedTuple):
    """A test, and how many of its resamples reached the observed statistic."""

    test: BootstrapTest
    larger: Int[Array, ""]


Test = Callable[[PRNGKeyArray, Fit, Data, int], Exceedances]


def run_test(test: Test, key: PRNGKeyArray, fit: Fit, data: Data, resamples: int) -> Exceedances:
    """Check a test's arguments and run it: whole if they are traced, else piece by piece."""
    resamples = check_resampling(fit, data, resamples)
    if checks.is_traced((key, fit, data)):
        whole = functools.partial(_whole, test=test, resamples=resamples)
        return without_derivative(test.__name__.lstrip("_"), whole, key, fit, data)
    return test(key, fit, data, resamples)


def check_resampling(fit: Fit, data: Data, resamples: int) -> int:
    """Raise unless so many resamples can be drawn from this fit."""
    check_fit(fit, data)
    if fit.known_pi is not None:
        raise ValueError("This fit holds shares fixed; pass a fit made without known_pi.")
    return checks.count(resamples, "resamples", 1)


@jit
def _whole(key: Array, fit: Fit, data: Data, *, test: Test, resamples: int) -> Exceedances:
    return test(key, fit, data, resamples)


def sequential_test(
    key: PRNGKeyArray,
    statistic: Callable[[PRNGKeyArray, Array], tuple[Array, Array]],
    resamples: int,
    like: Array,
) -> Exceedances:
    """The sequential Monte Carlo test of Besag and Clifford (1991).

    Args:
        statistic: `statistic(key, observed)` gives a value and a status, for the data itself if
            `observed` is true and for a resample otherwise. One compiled copy serves both.
        like: a scalar of the statistic's dtype.
    """
    limits = np.array([resamples, max(2, (resamples + 1) // 10)], np.int32)

    def record(tally: Exceedances, drawn: tuple[Array, Array]) -> tuple[Exceedances, Array]:
        return _counted(tally, *drawn, limits)

    zero, nothing = np.int32(0), np.zeros((), like.dtype)
    blank = BootstrapTest(nothing, nothing, zero - 1, zero, zero)  # type: ignore[arg-type]
    start = Exceedances(blank, zero)  # type: ignore[arg-type]
    return accumulate(key, statistic, record, start, resamples + 1)


def accumulate(
    key: PRNGKeyArray,
    draw: Callable[[PRNGKeyArray, Array], D],
    record: Callable[[S, D], tuple[S, Array]],
    state: S,
    most: int,
) -> S:
    """Record independent draws in turn. An eager call runs on pieces that others share.

    Args:
        draw: of a key, and of whether this draw is the first.
        record: gives the next state, and whether to go on, which by draw `most` it must not.
    """

    def drawn(index: Any) -> D:
        return draw(*_turn(key, index))

    def step(carried: tuple[Array, S, Array]) -> tuple[Array, S, Array]:
        return carried[0] + 1, *record(carried[1], drawn(carried[0]))

    if checks.is_traced(_turn(key, np.int32(0))):
        first: Any = np.int32(0), state, np.True_
        return lax.while_loop(lambda carried: carried[2], step, first)[1]
    draws = cores.map_on_threads(drawn, np.arange(most, dtype=np.int32), cores.threads())
    with contextlib.closing(draws):
        for each in draws:
            state, unfinished = record(state, each)
            if not unfinished:
                break
    return state


@jit
def _turn(key: Array, index: Array) -> tuple[Array, Array]:
    return jax.random.fold_in(key, index), index == 0


@jit
def _counted(
    tally: Exceedances, value: Array, status: Array, limits: Array
) -> tuple[Exceedances, Array]:
    (test, larger), (most, enough) = tally, limits
    observed, value = test.resamples < 0, jnp.where(reached_top(status), value, jnp.nan)
    status = jnp.where(status == Status.TOO_FEW_ROWS, 0, status)  # resamples have as few
    statistic, status = select(observed, (value, status), (test.statistic, test.status))
    # Ties count, and a statistic that is 0 but for rounding ties with any other.
    larger += (~observed & ~(value < statistic - 1e-3)).astype(jnp.int32)
    failed = test.failed + (~observed & jnp.isnan(value)).astype(jnp.int32)
    resamples, lost = test.resamples + 1, jnp.isnan(statistic)
    hits, total = larger.astype(value.dtype), resamples.astype(value.dtype)
    p_value = jnp.where(larger == enough, hits / total, (hits + 1) / (total + 1))
    status = first_status((status != Status.CONVERGED, status), (lost, Status.NON_FINITE))
    test = BootstrapTest(statistic, jnp.where(lost, jnp.nan, p_value), resamples, failed, status)
    return Exceedances(test, larger), (resamples < most) & (larger < enough) & ~lost


def rearranged(data: Data, order: Int[Array, "N"], labels: Int[Array, "n"]) -> Data:
    """The data whose pooled rows are `order`, the first n of them with these labels."""
    x, weights, n = pooled_features(data)[order], pooled_weights(data)[order], len(labels)
    return dataclasses.replace(
        data,
        x_train=x[:n],
        y_train=labels,
        x_test=x[n:],
        weights_train=weights[:n],
        weights_test=weights[n:],
    )
