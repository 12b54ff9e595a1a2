"""Monte Carlo p-values from resamples that keep the rows and redraw which sample each is in."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._model import checks
from osls_jax._model.data import Data, pooled_features, pooled_weights
from osls_jax._model.status import Status, first_status, reached_top
from osls_jax._solvers.fit import Fit, check_fit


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


def check_test(fit: Fit, data: Data, resamples: int) -> int:
    """Check a test's arguments, and return `resamples`."""
    check_fit(fit, data)
    if fit.known_pi is not None:
        raise ValueError("This fit holds shares fixed; test a fit made without known_pi.")
    return checks.count(resamples, "resamples", 1)


def sequential_test(
    key: PRNGKeyArray,
    statistic: Callable[[PRNGKeyArray, Array], tuple[Array, Array]],
    resamples: int,
    like: Array,
) -> BootstrapTest:
    """The sequential Monte Carlo test of Besag and Clifford (1991).

    Args:
        statistic: `statistic(key, observed)` gives a value and a status, for the data itself if
            `observed` is true and for a resample otherwise. One compiled copy serves both.
        like: a scalar of the statistic's dtype.
    """
    enough = max(2, (resamples + 1) // 10)

    def draw(state: tuple[BootstrapTest, Array]) -> tuple[BootstrapTest, Array]:
        test, larger = state
        observed = test.resamples < 0
        value, status = statistic(jax.random.fold_in(key, test.resamples + 1), observed)
        value = jnp.where(reached_top(status), value, jnp.nan)
        test = BootstrapTest(
            jnp.where(observed, value, test.statistic),
            test.p_value,
            test.resamples + 1,
            test.failed + (~observed & jnp.isnan(value)).astype(jnp.int32),
            jnp.where(observed, status, test.status),
        )
        # Ties count, and a statistic that is 0 but for rounding ties with any other.
        return test, larger + (~observed & ~(value < test.statistic - 1e-3)).astype(jnp.int32)

    def unfinished(state: tuple[BootstrapTest, Array]) -> Array:
        test, larger = state
        return (test.resamples < resamples) & (larger < enough) & ~jnp.isnan(test.statistic)

    zero = jnp.int32(0)
    start = BootstrapTest(jnp.zeros_like(like), jnp.zeros_like(like), zero - 1, zero, zero)
    test, larger = lax.while_loop(unfinished, draw, (start, zero))
    hits, total = larger.astype(like.dtype), test.resamples.astype(like.dtype)
    p_value = jnp.where(larger == enough, hits / total, (hits + 1) / (total + 1))
    lost = jnp.isnan(test.statistic)
    status = first_status((test.status != Status.CONVERGED, test.status), (lost, Status.NON_FINITE))
    return test._replace(p_value=jnp.where(lost, jnp.nan, p_value), status=status)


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
