"""Performance measures with their Monte Carlo errors (Morris, White and Crowther, 2019)."""

from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    """A mean over replicates, its Monte Carlo standard error, and how many were finite."""

    value: np.ndarray
    error: np.ndarray
    finite: np.ndarray


class Terms(NamedTuple):
    """A term for each replicate. The measure is the mean of the finite ones, or its root."""

    rows: np.ndarray
    root: bool = False

    def measure(self) -> Measure:
        value, influences = self._linearised(np.isfinite(self.rows))
        return _mean(influences)._replace(value=value)

    def less(self, other: "Terms") -> Measure:
        """The difference of two measures, over the replicates in which both are finite."""
        both = np.isfinite(self.rows) & np.isfinite(other.rows)
        (first, own), (second, others) = self._linearised(both), other._linearised(both)
        return _mean(own - others)._replace(value=np.asarray(first - second))

    def _linearised(self, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measure, and terms whose mean varies as it does: the delta method."""
        rows = np.where(used, self.rows.astype(float), np.nan)
        mean = _mean(rows).value
        if not self.root:
            return mean, rows
        return np.asarray(np.sqrt(mean)), rows / np.where(mean > 0, 2 * np.sqrt(mean), 1)


def terms_of(
    fields: dict[str, np.ndarray], truth: np.ndarray | None, alpha: float
) -> dict[str, Terms]:
    """Every measure that one estimator's results allow, by name."""
    fields, terms = {name: rows for name, rows in fields.items() if name != "status"}, {}
    if truth is not None and (name := estimate_name(fields, truth)) is not None:
        errors = fields.pop(name).astype(float) - truth
        bias = _mean(errors)
        sample = bias.finite / np.where(bias.finite > 1, bias.finite - 1, np.nan)
        terms = {
            "bias": Terms(errors),
            "relative_bias": Terms(errors / np.where(truth.mean(0) != 0, truth.mean(0), np.nan)),
            "mae": Terms(np.abs(errors)),
            "rmse": Terms(errors**2, root=True),
            "empirical_se": Terms((errors - bias.value) ** 2 * sample, root=True),
        }
    if truth is not None and has_intervals(fields, truth):
        lower, upper = fields.pop("lower"), fields.pop("upper")
        terms["coverage"] = Terms((lower <= truth) & (truth <= upper))
        terms["length"] = Terms(upper - lower)
    for name, rows in fields.items():
        terms.setdefault(name, Terms(rows))
        if name.rpartition(".")[2] == "p_value":
            rejected = np.where(np.isnan(rows), np.nan, rows <= alpha)
            if (rate := name.removesuffix("p_value") + "rejection") not in fields:
                terms[rate] = Terms(rejected)
    return terms


def estimate_name(fields: dict[str, np.ndarray], truth: np.ndarray) -> str | None:
    """The field that estimates the true shares."""
    shaped = [name for name in fields if fields[name].shape == truth.shape]
    return next((name for name in ("pi", "params.pi", "value") if name in shaped), None)


def has_intervals(fields: dict[str, np.ndarray], truth: np.ndarray) -> bool:
    """Whether there are ends for each of the true shares."""
    return all(name in fields and fields[name].shape == truth.shape for name in ("lower", "upper"))


def _mean(rows: np.ndarray) -> Measure:
    finite = np.isfinite(rows)
    count, rows = finite.sum(0), np.where(finite, rows, 0).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = rows.sum(0) / count
        error = np.sqrt((np.where(finite, rows - mean, 0) ** 2).sum(0) / (count * (count - 1)))
    return Measure(np.asarray(mean), np.asarray(error), np.asarray(count))
