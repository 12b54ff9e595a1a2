"""Performance measures with their Monte Carlo errors (Morris, White and Crowther, 2019)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from osls_jax._stored.schema import stored
from osls_jax.simulation._estimands import MAIN, Estimated, Fields


@stored
class Measure(NamedTuple):
    """A mean over replicates, its Monte Carlo standard error, and how many were finite."""

    value: np.ndarray
    error: np.ndarray
    finite: np.ndarray


class Terms(NamedTuple):
    """A term for each replicate. The measure is the mean of the finite ones, or its root.

    Attributes:
        unbounded: whether an infinite term is no failure, and makes the mean infinite too.
    """

    rows: np.ndarray
    root: bool = False
    unbounded: bool = False

    def measure(self) -> Measure:
        value, influences = self._linearised(np.isfinite(self.rows))
        return self._with_infinities(_mean(influences)._replace(value=value))

    def less(self, other: "Terms") -> Measure:
        """The difference of two measures, over the replicates in which both are finite."""
        both = np.isfinite(self.rows) & np.isfinite(other.rows)
        (first, own), (second, others) = self._linearised(both), other._linearised(both)
        found = _mean(own - others)._replace(value=np.asarray(first - second))
        return other._with_infinities(self._with_infinities(found), -1)

    def _with_infinities(self, found: Measure, sign: int = 1) -> Measure:
        endless = np.isposinf(self.rows).any(0) & self.unbounded
        value = np.where(np.isinf(found.value), np.nan, sign * np.inf)
        value, error = np.where(endless, value, found.value), np.where(endless, np.nan, found.error)
        return Measure(value, error, found.finite)

    def _linearised(self, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measure, and terms whose mean varies as it does: the delta method."""
        rows = np.where(used, self.rows.astype(float), np.nan)
        mean = _mean(rows).value
        if not self.root:
            return mean, rows
        return np.asarray(np.sqrt(mean)), rows / np.where(mean > 0, 2 * np.sqrt(mean), 1)


def terms_of(fields: Fields, estimands: Mapping[str, Estimated], alpha: float) -> dict[str, Terms]:
    """Every measure that one estimator's results allow, by name."""
    terms = {
        dotted(name, measure): each
        for name, own in estimands.items()
        for measure, each in _against_truth(fields, own).items()
    }
    main = estimands.get(MAIN)
    of_shares = main.fields() if main and main.truth.ndim == 2 else []
    for name, rows in fields.items():
        if name in ("status", *of_shares) or rows.dtype.kind == "U":
            continue
        terms.setdefault(name, Terms(rows))
        if name.rpartition(".")[2] == "p_value":
            rejected = np.where(np.isnan(rows), np.nan, rows <= alpha)
            if (rate := name.removesuffix("p_value") + "rejection") not in fields:
                terms[rate] = Terms(rejected)
    return terms


def dotted(estimand: str, measure: str) -> str:
    """The name of an estimand's measure."""
    return measure if estimand == MAIN else f"{estimand}.{measure}"


def _against_truth(fields: Fields, own: Estimated) -> dict[str, Terms]:
    truth, terms = own.truth.astype(float), {}
    fields = {name: fields[name].reshape(truth.shape).astype(float) for name in own.fields()}
    if own.estimate is not None:
        errors = fields[own.estimate] - truth
        bias, mean = _mean(errors), _mean(truth).value
        sample = bias.finite / np.where(bias.finite > 1, bias.finite - 1, np.nan)
        terms = {
            "bias": Terms(errors),
            "relative_bias": Terms(errors / np.where(mean != 0, mean, np.nan)),
            "mae": Terms(np.abs(errors)),
            "rmse": Terms(errors**2, root=True),
            "empirical_se": Terms((errors - bias.value) ** 2 * sample, root=True),
        }
    if own.se is not None:
        terms["model_se"] = Terms(fields[own.se] ** 2, root=True)
    if own.ends is not None:
        lower, upper = (fields[name] for name in own.ends)
        covered = (lower <= truth) & (truth <= upper)
        terms["coverage"] = Terms(np.where(np.isnan(truth), np.nan, covered))
        with np.errstate(invalid="ignore"):
            terms["length"] = Terms(upper - lower, unbounded=True)
    return terms


def _mean(rows: np.ndarray) -> Measure:
    finite = np.isfinite(rows)
    count, rows = finite.sum(0), np.where(finite, rows, 0).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = rows.sum(0) / count
        error = np.sqrt((np.where(finite, rows - mean, 0) ** 2).sum(0) / (count * (count - 1)))
    return Measure(np.asarray(mean), np.asarray(error), np.asarray(count))
