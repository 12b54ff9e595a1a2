"""Likelihood-ratio intervals whose cut-off comes from resamples, not from χ²."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from osls_jax._core.inference.anchor import locate
from osls_jax._core.inference.bootstrap import BootstrapTest, accumulate, check_resampling
from osls_jax._core.inference.intervals import (
    Intervals,
    check_level,
    intervals_within,
)
from osls_jax._core.inference.novelty import novelty_test
from osls_jax._core.model import checks
from osls_jax._core.model.data import Data, pooled_features, pooled_weights
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.model.design import make_design
from osls_jax._core.model.likelihood import RowTerms, mixing
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.problems import Profile
from osls_jax._core.model.status import Status, first_status, reached_top
from osls_jax._core.solvers.fit import Fit, check_fit, refit_from
from osls_jax._core.solvers.fit import fit as fit_afresh
from osls_jax._runtime.compiling import jit

_WIDEST = 1e3  # a bound that no ratio's root reaches


def calibrated_intervals(
    key: PRNGKeyArray,
    fit: Fit,
    data: Data,
    level: ArrayLike = 0.95,
    *,
    resamples: int | None = None,
) -> Intervals:
    """`intervals` that keep their level when the novel class is small, or absent.

    The smaller the novel share, the further the ratio exceeds χ². So the cut-off is the ratio's
    quantile in resamples of the model at the least share that the data allow. That is 0 unless
    `novelty_test` rejects at half the error rate, and otherwise the lower end from `intervals`.
    The cut-off serves for every class, and is never below χ²'s.

    Where that test does not reject, the novel share's interval reaches 0, and all are long: a
    novel class may then be a near copy of a known one. It takes up to twice `resamples` fits, and
    is not differentiable.

    Args:
        key: for the resamples.
        fit: from `fit`, with no known shares.
        data: the data that was fitted.
        level: the confidence level.
        resamples: by default 99, or more if the level needs it. One that fails counts as an
            infinite ratio.

    Returns:
        `.lower`, `.upper` and `.status`, as from `intervals`.
    """
    check_fit(fit, data)
    level = check_level(level, data)
    least = 1 if checks.is_traced(level) else math.ceil(2 / (1 - float(level)) - 1.01)
    resamples = check_resampling(fit, data, max(99, least) if resamples is None else resamples)
    if resamples < least:
        raise ValueError(
            f"{resamples} resamples are too few for a level of {level:g}; give at least {least}."
        )
    whole = _traced if checks.is_traced((key, fit, data, level)) else _calibrated
    run = functools.partial(whole, resamples=resamples)
    return without_derivative("calibrated_intervals", run, key, fit, data, level)


def _calibrated(key: Array, fit: Fit, data: Data, level: Any, *, resamples: int) -> Intervals:
    test_key, draw_key = jax.random.split(key)
    test = novelty_test(test_key, fit, data, resamples=resamples)
    plain = intervals_within(fit, data, normal_quantile(level), cutoff="chi2")
    least = _least_share(test, plain, level)
    known = jnp.full_like(fit.pi, jnp.nan).at[-1].set(least)
    held = refit_from(fit, data, known)
    cumulative = _cumulative_masses(held, data, known)

    def draw(key: Array, _: Array) -> Array:
        resample = _resample(key, cumulative, data)
        return _ratio(fit_afresh(resample, fit.ridge), refit_from(held, resample, known))

    start = jnp.int32(0), jnp.zeros(resamples, fit.pi.dtype)
    bound = _bound(accumulate(draw_key, draw, _recorded, start, resamples)[1], level)
    return _concluded(intervals_within(fit, data, bound, cutoff="chi2"), least, bound)


_traced = jit(_calibrated)


@jit
def _least_share(test: BootstrapTest, plain: Intervals, level: Array) -> Float[Array, ""]:
    # A false alarm is a miss that the cut-off's own misses add to, so it gets half the rate.
    return jnp.where(test.p_value <= (1 - level) / 2 + 1e-6, plain.lower[-1], 0)


@jit
def _bound(ratios: Float[Array, "resamples"], level: Array) -> Float[Array, ""]:
    index = (level * (len(ratios) + 1) - 1e-3).astype(jnp.int32)  # rounding must not move it on
    cutoff = jnp.sort(ratios).at[index].get(mode="fill", fill_value=jnp.nan)
    return jnp.clip(jnp.sqrt(jnp.maximum(cutoff, 0)), normal_quantile(level), _WIDEST)


@jit
def _concluded(ends: Intervals, least: Array, bound: Array) -> Intervals:
    open_below = (jnp.arange(len(ends.lower)) == len(ends.lower) - 1) & (least == 0)
    status = first_status(
        (ends.status > Status.BOUNDARY, ends.status),
        (bound == _WIDEST, Status.STEP_LIMIT),
        (open_below, Status.BOUNDARY),
        (True, ends.status),
    )
    return Intervals(jnp.where(open_below, 0 * ends.lower, ends.lower), ends.upper, status)


@jit
def _cumulative_masses(held: Fit, data: Data, known: Array) -> Float[Array, "K+1 N"]:
    """Each labelled class's fitted distribution over the rows, and then the mixture's."""
    design, basis = make_design(data, held.ridge)
    point = locate(held.params, Profile(design, known), basis)
    rows = RowTerms.of(point.coefficients, design)
    masses = rows.r.at[-1].set((mixing(point.pi, rows.sizes(design))[:, None] * rows.r).sum(0))
    cumulative = jnp.cumsum(masses * design.weights[None], 1)
    return cumulative / cumulative[:, -1:]


@jit
def _resample(key: Array, cumulative: Array, data: Data) -> Data:
    """Each row is replaced by a draw for its own sample. Padding takes no noise."""
    n, used = len(data.x_train), pooled_weights(data) > 0
    noise = jax.random.uniform(key, used.shape, cumulative.dtype)
    sample = jnp.pad(data.y_train, (0, len(data.x_test)), constant_values=data.num_known)
    draws = jax.vmap(jnp.searchsorted, (0, None))(cumulative, 1 - noise[jnp.cumsum(used) - 1])
    x = pooled_features(data)[draws[sample, jnp.arange(len(sample))]]
    return dataclasses.replace(data, x_train=x[:n], x_test=x[n:])


@jit
def _ratio(free: Fit, held: Fit) -> Float[Array, ""]:
    found = reached_top(free.status) & reached_top(held.status)
    return jnp.where(found, 2 * (free.objective - held.objective), jnp.inf)


@jit
def _recorded(state: tuple[Array, Array], ratio: Array) -> tuple[tuple[Array, Array], Array]:
    index, ratios = state
    return (index + 1, ratios.at[index].set(ratio)), index + 1 < len(ratios)
