"""Summaries of a study, each with its Monte Carlo standard error."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from osls_jax._model.status import Status
from osls_jax._support.text import printable, table

_BY_CLASS = {
    "relative_bias": "rel. bias",
    "rmse": "RMSE",
    "coverage": "coverage",
    "length": "length",
}


class Measure(NamedTuple):
    """A mean over replicates, its Monte Carlo standard error, and how many were finite."""

    value: np.ndarray
    error: np.ndarray
    finite: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """The result of `Study.summary`. Printing it gives a table.

    Attributes:
        measures: by estimator, then by name, each with `.value`, `.error` (Monte Carlo) and
            `.finite`, a count. An estimate with `pi` has "bias", "relative_bias", "mae" and "rmse"
            for each class, over every replicate where it is finite, converged or not. `lower` and
            `upper` add "length", and "coverage", in which a missing interval is a miss. Any other
            result, such as "accuracy", has its mean under its own name.
        statuses: by estimator, how many replicates ended with each `Status`.
        failed: by estimator, how many did not converge, or gave a share or an end of NaN.
        truth: the true shares, averaged over the replicates, if the scenario gave them.
        replicates: how many were run.
    """

    measures: dict[str, dict[str, Measure]]
    statuses: dict[str, dict[str, int]]
    failed: dict[str, int]
    truth: np.ndarray | None
    replicates: int

    def __str__(self) -> str:
        return self.table()

    __repr__ = __str__

    def table(self, lengths: bool = True) -> str:
        """The measures and statuses as text, with or without the intervals' mean lengths."""
        present = {name for measures in self.measures.values() for name in measures}
        shown = [name for name in _BY_CLASS if name in present and (lengths or name != "length")]
        rows = [
            [estimator, f"pi_{k}", f"{100 * share:.1f}"]
            + [
                _cell(measures[name], (k,), 100, ".2f") if name in measures else ""
                for name in shown
            ]
            for estimator, measures in self.measures.items()
            if "rmse" in measures and self.truth is not None
            for k, share in enumerate(self.truth)
        ]
        lines = [f"{self.replicates} replicates; Monte Carlo standard errors in brackets."]
        if rows:
            header = ["estimator", "x100", "truth", *(_BY_CLASS[name] for name in shown)]
            lines += ["", table(header, rows, labels=2), ""]
        for estimator in self.measures:
            lines += [printable(f"{estimator}: {note}") for note in self._notes(estimator)]
        return "\n".join(lines)

    def _notes(self, estimator: str) -> list[str]:
        notes = []
        for name, measure in self.measures[estimator].items():
            if name not in (*_BY_CLASS, "bias", "mae") and measure.value.size <= 8:
                cells = (_cell(measure, i, 1, ".4g") for i in np.ndindex(measure.value.shape))
                lost = self.replicates - measure.finite.min(initial=self.replicates)
                notes.append(
                    f"{name} {', '.join(cells)}" + (f"; {lost} not finite" if lost else "")
                )
        counts = ", ".join(f"{count} {name}" for name, count in self.statuses[estimator].items())
        return [*notes, f"{self.failed[estimator]} failed" + (f"; {counts}" if counts else "")]


def summarise(results: Mapping[str, np.ndarray], estimators: Sequence[str]) -> Summary:
    """Summarise results that are named as `run` names them."""
    replicates = len(next(iter(results.values())))
    truth = results.get("truth.pi", results.get("truth"))
    truth = truth if truth is not None and truth.ndim == 2 else None
    fields: dict[str, dict[str, np.ndarray]] = {name: {} for name in estimators}
    for name, rows in results.items():
        owners = [e for e in estimators if name == e or name.startswith(e + ".")]
        if owners:
            owner = max(owners, key=len)
            fields[owner][name[len(owner) + 1 :] or "value"] = rows

    measures, statuses, failed = {}, {}, {}
    for estimator, own in fields.items():
        codes = own.pop("status").reshape(replicates, -1).max(1) if "status" in own else None
        counts = collections.Counter([] if codes is None else sorted(codes.tolist()))
        statuses[estimator] = {_status_name(code): count for code, count in counts.items()}
        bad = np.zeros(replicates, bool) if codes is None else codes > Status.BOUNDARY
        for name in {"pi", "params.pi", "value", "lower", "upper"} & set(own):
            bad |= ~np.isfinite(own[name]).reshape(replicates, -1).all(1)
        measures[estimator], failed[estimator] = _measures(own, truth), int(bad.sum())
    return Summary(measures, statuses, failed, None if truth is None else truth.mean(0), replicates)


def _measures(fields: dict[str, np.ndarray], truth: np.ndarray | None) -> dict[str, Measure]:
    measures = {}

    def scored(name: str) -> bool:
        return truth is not None and name in fields and fields[name].shape == truth.shape

    name = next(filter(scored, ("pi", "params.pi", "value")), None)
    if truth is not None and name is not None:
        errors = fields.pop(name).astype(float) - truth
        squared = _mean(errors**2)
        rmse = np.sqrt(squared.value)
        measures["bias"] = _mean(errors)
        measures["relative_bias"] = _mean(
            errors / np.where(truth.mean(0) != 0, truth.mean(0), np.nan)
        )
        measures["mae"] = _mean(np.abs(errors))
        # The delta method.
        measures["rmse"] = Measure(
            rmse, squared.error / np.where(rmse > 0, 2 * rmse, 1), squared.finite
        )
    if truth is not None and scored("lower") and scored("upper"):
        lower, upper = fields.pop("lower"), fields.pop("upper")
        measures["coverage"] = _mean((lower <= truth) & (truth <= upper))
        measures["length"] = _mean(upper - lower)
    return measures | {name: _mean(rows) for name, rows in fields.items() if name not in measures}


def _mean(rows: np.ndarray) -> Measure:
    finite = np.isfinite(rows)
    count, rows = finite.sum(0), np.where(finite, rows, 0).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = rows.sum(0) / count
        error = np.sqrt((np.where(finite, rows - mean, 0) ** 2).sum(0) / (count * (count - 1)))
    return Measure(np.asarray(mean), np.asarray(error), np.asarray(count))


def _cell(measure: Measure, index: tuple[int, ...], scale: float, style: str) -> str:
    value, error = scale * measure.value[index], scale * measure.error[index]
    if np.isnan(value):
        return "-"
    return f"{value:{style}} ({error:{style.replace('4g', '2g')}})"


def _status_name(code: int) -> str:
    return Status(code).name.lower() if code in list(Status) else f"status {code}"
