"""Summaries of a study, each with its Monte Carlo standard error."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._model import checks
from osls_jax._model.status import Status
from osls_jax._support.text import printable, table
from osls_jax.simulation import _export
from osls_jax.simulation._measures import Measure, terms_of

Fields = dict[str, np.ndarray]
_TABLED = ("relative_bias", "rmse", "coverage", "length")
_UNPRINTED = ("bias", "mae", "empirical_se")


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """The result of `Study.summary` or `Study.compare`. Printing it gives a table.

    Attributes:
        measures: by estimator, then by name, each with `.value`, `.error` (Monte Carlo) and
            `.finite`, a count. An estimate with `pi` has "bias", "relative_bias", "mae", "rmse" and
            "empirical_se" for each class, over every replicate where it is finite, converged or
            not. `lower` and `upper` add "length", and "coverage", in which a missing interval is a
            miss. A `p_value` adds "rejection", and named rows add "fdr" and "power". Any other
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
        shown = [name for name in _TABLED if name in present and (lengths or name != "length")]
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
            header = ["estimator", "x100", "truth", *(_export.TITLES[name] for name in shown)]
            lines += ["", table(header, rows, labels=2), ""]
        for estimator in self.measures:
            lines += [printable(f"{estimator}: {note}") for note in self._notes(estimator)]
        return "\n".join(lines)

    def to_frame(self) -> Any:
        """A tidy pandas DataFrame, with a row for each estimator, measure and class.

        The columns are "estimator", "measure", "class" (missing for a measure that is one number),
        "value", "error" (Monte Carlo), and the counts "finite", "failed" and "replicates".
        """
        return _export.frame([({}, self)])

    def to_latex(
        self, measures: Sequence[str] | None = None, *, k: int | None = None, digits: int = 3
    ) -> str:
        """A `tabular` for the package booktabs, with Monte Carlo errors in brackets.

        If any replicate failed, a last column counts those.

        Args:
            measures: the columns. By default they are the usual ones that there are.
            k: the one class to show, such as -1 for the novel one. By default each has a row.
            digits: after the decimal point.
        """
        return _export.latex_table([({}, self)], measures, k, digits)

    def _notes(self, estimator: str) -> list[str]:
        notes = []
        for name, measure in self.measures[estimator].items():
            if name not in (*_TABLED, *_UNPRINTED) and measure.value.size <= 8:
                cells = (_cell(measure, i, 1, ".4g") for i in np.ndindex(measure.value.shape))
                lost = self.replicates - measure.finite.min(initial=self.replicates)
                notes.append(
                    f"{name} {', '.join(cells)}" + (f"; {lost} not finite" if lost else "")
                )
        counts = ", ".join(f"{count} {name}" for name, count in self.statuses[estimator].items())
        return [*notes, f"{self.failed[estimator]} failed" + (f"; {counts}" if counts else "")]


def summarise(results: Fields, estimators: Sequence[str], alpha: float) -> Summary:
    """Summarise results that are named as `run` names them."""
    checks.scalar(alpha, "alpha", 0, 1, strict=True)
    replicates, (truth, fields) = _count(results), by_estimator(results, estimators)
    measures, statuses, failed = {}, {}, {}
    for name, own in fields.items():
        counts = collections.Counter(sorted(_codes(own).tolist()) if "status" in own else [])
        statuses[name] = {_status_name(code): count for code, count in counts.items()}
        measures[name] = {key: each.measure() for key, each in terms_of(own, truth, alpha).items()}
        failed[name] = int(np.sum(_failures(own)))
    return Summary(measures, statuses, failed, None if truth is None else truth.mean(0), replicates)


def compared(results: Fields, estimators: Sequence[str], a: str, b: str, alpha: float) -> Summary:
    """The paired differences of the measures that two estimators share."""
    checks.scalar(alpha, "alpha", 0, 1, strict=True)
    truth, fields = by_estimator(results, estimators)
    pair = [fields_of(fields, name) for name in (a, b)]
    first, second = (terms_of(own, truth, alpha) for own in pair)
    measures = {
        name: terms.less(second[name])
        for name, terms in first.items()
        if name in second and terms.rows.shape == second[name].rows.shape
    }
    if not measures:
        raise ValueError(f"{a!r} and {b!r} share no measure; give their results the same fields.")
    name, failed = f"{a} - {b}", int(np.sum(_failures(pair[0]) | _failures(pair[1])))
    shares = None if truth is None else truth.mean(0)
    return Summary({name: measures}, {name: {}}, {name: failed}, shares, _count(results))


def by_estimator(
    results: Mapping[str, np.ndarray], estimators: Sequence[str]
) -> tuple[np.ndarray | None, dict[str, Fields]]:
    """The true shares, if there are any, and each estimator's own results."""
    truth = results.get("truth.pi", results.get("truth"))
    fields: dict[str, Fields] = {name: {} for name in estimators}
    for name, rows in results.items():
        owners = [e for e in estimators if name == e or name.startswith(e + ".")]
        if owners:
            owner = max(owners, key=len)
            fields[owner][name[len(owner) + 1 :] or "value"] = rows
    return truth if truth is not None and truth.ndim == 2 else None, fields


def fields_of(fields: dict[str, Fields], estimator: str) -> Fields:
    """The results of the estimator that a user has named."""
    if estimator not in fields:
        raise ValueError(f"There is no estimator {estimator!r}; choose one of {list(fields)}.")
    return fields[estimator]


def _count(results: Fields) -> int:
    return len(next(iter(results.values())))


def _codes(own: Fields) -> np.ndarray:
    return own["status"].reshape(_count(own), -1).max(1)


def _failures(own: Fields) -> np.ndarray | bool:
    bad: Any = "status" in own and _codes(own) > Status.BOUNDARY
    for name in {"pi", "params.pi", "value", "lower", "upper"} & set(own):
        bad = bad | ~np.isfinite(own[name]).reshape(_count(own), -1).all(1)
    return bad


def _cell(measure: Measure, index: tuple[int, ...], scale: float, style: str) -> str:
    value, error = scale * measure.value[index], scale * measure.error[index]
    if np.isnan(value):
        return "-"
    return f"{value:{style}} ({error:{style.replace('4g', '2g')}})"


def _status_name(code: int) -> str:
    return Status(code).name.lower() if code in list(Status) else f"status {code}"
