"""Common estimands, which are also short examples of `infer` and `equation_intervals`.

Each takes a fit and its data. A class is its number, with -1 for the novel one, and a column is a
feature's position.
"""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from osls_jax._core.inference.equation import EquationIntervals, check_class, equation_intervals
from osls_jax._core.inference.influence import Inference, Population, infer
from osls_jax._core.model import checks
from osls_jax._core.model.data import Data
from osls_jax._core.model.likelihood import SMALLEST_SHARE
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import dot
from osls_jax._core.model.samples import Samples
from osls_jax._core.solvers.fit import Fit

__all__ = ["auc", "mean", "mean_difference", "quantiles"]

_Of = int | Literal["unlabelled"]


def mean(
    fit: Fit, data: Data, column: int, of: _Of = -1, level: ArrayLike = 0.95
) -> EquationIntervals:
    """A feature's mean in one class, or in the unlabelled population."""
    j = _column(column, data)
    return equation_intervals(fit, data, lambda theta, row: row[j] - theta, 0.0, of, level=level)


def quantiles(
    fit: Fit,
    data: Data,
    column: int,
    probabilities: Any = 0.5,
    of: _Of = -1,
    level: ArrayLike = 0.95,
) -> EquationIntervals:
    """A feature's quantiles in one class, or in the unlabelled population."""
    j, p = _column(column, data), checks.numeric(probabilities, "probabilities")
    checks.require(p, (p > 0) & (p < 1), "probabilities", "give numbers between 0 and 1")

    def equation(theta: jax.Array, row: jax.Array) -> jax.Array:
        return (row[j] <= theta).astype(row.dtype) - p.astype(row.dtype)

    return equation_intervals(fit, data, equation, 0 * p, of, level=level)


def mean_difference(
    fit: Fit, data: Data, a: int = -1, b: int = 0, clusters: Any = None, level: ArrayLike = 0.95
) -> Inference:
    """Every feature's mean in class a, less that in class b."""

    def difference(population: Population) -> jax.Array:
        first, second = (population.masses[check_class(k, fit, "A class")] for k in (a, b))
        return dot(first - second, population.x)

    return infer(fit, data, difference, clusters, level)


def auc(fit: Fit, data: Data, clusters: Any = None, level: ArrayLike = 0.95) -> Inference:
    """The chance that the best score ranks a novel row of the sample above a known one.

    That score is the density ratio, so to first order its own error adds nothing. The interval is
    found on the logit scale, and so stays below 1.
    """
    known, sizes = data.num_known, None if data.sample is None else Samples.of(data).sizes

    def log_odds(population: Population) -> jax.Array:
        pi = population.pi if sizes is None else dot(sizes, population.pi)
        masses = (pi + SMALLEST_SHARE)[:, None] * population.masses
        rest, novel = masses[:known].sum(0), masses[known:].sum(0)
        order = jnp.argsort(novel / rest)
        rest, novel = rest[order] / rest.sum(), novel[order] / novel.sum()
        right, wrong = dot(novel, rest.cumsum() - rest / 2), dot(rest, novel.cumsum() - novel / 2)
        return jnp.log(right) - jnp.log(wrong)

    return _as_chance(infer(fit, data, log_odds, clusters, level))


@maskable
def _as_chance(found: Inference) -> Inference:
    estimate, lower, upper = map(jax.nn.sigmoid, found[:3])
    se = found.se * estimate * (1 - estimate)
    return Inference(estimate, lower, upper, found.status, se, se**2)


def _column(column: int, data: Data) -> int:
    width = data.x_train.shape[-1]
    if checks.count(column, "column", -width) >= width:
        raise ValueError(f"column is {column}; give a feature's position, in 0..{width - 1}.")
    return column
