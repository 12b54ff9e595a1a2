"""Summaries of a study, each with its Monte Carlo standard error."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from osls_jax._core.model import checks
from osls_jax._core.model.status import Status
from osls_jax._runtime.text import printable, table
from osls_jax._stored.schema import stored
from osls_jax.simulation import _export, _results
from osls_jax.simulation._estimands import MAIN, Estimated, Fields, matched, true_values
from osls_jax.simulation._measures import Measure, dotted, terms_of
from osls_jax.simulation._results import EXCEPTION

_TABLED = ("relative_bias", "rmse", "coverage", "length")
_OF_OTHERS = ("bias", "rmse", "empirical_se", "model_se", "coverage", "length")
_UNPRINTED = ("bias", "mae", "empirical_se", "model_se")


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """The result of `Study.summary` or `Study.compare`. Printing it gives a table.

    Attributes:
        measures: by estimator, then by name, each with `.value`, `.error` (Monte Carlo) and
            `.finite`, a count. An estimate with `pi` has "bias", "relative_bias", "mae", "rmse" and
            "empirical_se" for each class, over every replicate where it is finite, converged or
            not. `lower` and `upper` add "length", and "coverage", in which a missing interval is a
            miss. A `p_value` adds "rejection", and named rows add "fdr" and "power". Any other
            result, such as "accuracy", has its mean under its own name. Another estimand's
            measures follow its name, as in "gap.rmse".
        statuses: by estimator, how many replicates ended with each `Status` or kind of exception.
        failed: by estimator, how many raised, did not converge, or gave an estimate or an end of
            NaN.
        truth: the true shares, averaged over the replicates, if the scenario gave them.
        replicates: how many were run.
        estimands: the true values of any others that were estimated, averaged likewise.
    """

    measures: dict[str, dict[str, Measure]]
    statuses: dict[str, dict[str, int]]
    failed: dict[str, int]
    truth: np.ndarray | None
    replicates: int
    estimands: dict[str, np.ndarray] | None = None
    _remarks: dict[str, str] | None = None

    def __str__(self) -> str:
        return self.table()

    __repr__ = __str__

    def table(self, lengths: bool = True) -> str:
        """The measures and statuses as text, with or without the intervals' mean lengths."""
        lines = [f"{self.replicates} replicates; Monte Carlo standard errors in brackets."]
        truths = _export.truths_of(self)
        shares = {MAIN: truths.pop(MAIN)} if np.ndim(truths.get(MAIN, 0)) else {}
        for header, rows in (
            self._block(shares, "x100", _TABLED, lengths, 100, ".2f"),
            self._block(truths, "estimand", _OF_OTHERS, lengths, 1, ".4g"),
        ):
            lines += [*[""] * bool(lines[-1]), table(header, rows, labels=2), ""] if rows else []
        for estimator in self.measures:
            lines += [printable(f"{estimator}: {note}") for note in self._notes(estimator)]
        return "\n".join(lines)

    def to_frame(self) -> Any:
        """A tidy pandas DataFrame, with a row for each estimator, measure and class.

        The columns are "estimator", "measure", "class" (an entry's flat index, or missing for a
        measure that is one number), "value", "error" (Monte Carlo), and the counts "finite",
        "failed" and "replicates".
        """
        return _export.frame([({}, self)])

    def to_latex(
        self, measures: Sequence[str] | None = None, *, k: int | None = None, digits: int = 3
    ) -> str:
        """A `tabular` for the package booktabs, with Monte Carlo errors in brackets.

        If any replicate failed, a last column counts those.

        Args:
            measures: the columns. By default they are the usual ones that there are.
            k: the one class whose share to show, such as -1 for the novel one. By default each has
                a row, and so has each entry of the other estimands.
            digits: after the decimal point.
        """
        return _export.latex_table([({}, self)], measures, k, digits)

    def _block(
        self, truths: Fields, title: str, names: Sequence[str], lengths: bool, *style: Any
    ) -> tuple[list[str], list[list[str]]]:
        """A row for each estimator and each entry of these estimands."""
        found = [
            (estimator, estimand, own)
            for estimator, measures in self.measures.items()
            for estimand in truths
            if (own := {k: measures[d] for k in names if (d := dotted(estimand, k)) in measures})
        ]
        shown = [
            k for k in names if any(k in own for *_, own in found) and (lengths or k != "length")
        ]
        rows = [
            [
                estimator,
                _export.entry(estimand, index),
                f"{style[0] * truth:{style[1].replace('2', '1')}}",
            ]
            + [_cell(own[name], index, *style) if name in own else "" for name in shown]
            for estimator, estimand, own in found
            for index, truth in np.ndenumerate(truths[estimand])
        ]
        return ["estimator", title, "truth", *map(_export.TITLES.__getitem__, shown)], rows

    def _notes(self, estimator: str) -> list[str]:
        notes, scored = [], (*_TABLED, *_UNPRINTED, "estimate", "lower", "upper", "se", "status")
        tabled = {dotted(each, name) for each in (MAIN, *(self.estimands or ())) for name in scored}
        if self.truth is None or "coverage" not in self.measures[estimator]:
            tabled -= {"estimate", "lower", "upper", "se"}
        for name, measure in self.measures[estimator].items():
            if name not in {*tabled, *(self.estimands or ())} and measure.value.size <= 8:
                cells = (_cell(measure, i, 1, ".4g") for i in np.ndindex(measure.value.shape))
                lost = self.replicates - measure.finite.min(initial=self.replicates)
                notes.append(
                    f"{name} {', '.join(cells)}" + (f"; {lost} not finite" if lost else "")
                )
        notes += filter(None, [(self._remarks or {}).get(estimator)])
        counts = ", ".join(f"{count} {name}" for name, count in self.statuses[estimator].items())
        return [*notes, f"{self.failed[estimator]} failed" + (f"; {counts}" if counts else "")]


class Scored(NamedTuple):
    """One estimator's results, and what they estimate."""

    fields: Fields
    estimands: dict[str, Estimated]
    remark: str | None

    @classmethod
    def of(
        cls, results: Mapping[str, np.ndarray], estimators: Sequence[str], name: str
    ) -> "Scored":
        if name not in estimators:
            raise ValueError(f"There is no estimator {name!r}; choose one of {list(estimators)}.")
        own = _results.by_owner(results, estimators)[name]
        fields = {whole[len(name) + 1 :] or "value": rows for whole, rows in own.items()}
        return cls(fields, *matched(fields, true_values(results), "truth.pi" in results))

    def failures(self) -> Any:
        """Which replicates raised, did not converge, or lack an estimate or an end."""
        fields, bad = self.fields, self._raised() != ""
        for under in self._places():
            if f"{under}success" in fields:  # then any status is another library's
                bad = bad | _worst(fields[f"{under}success"] == 0)
            elif (status := fields.get(f"{under}status")) is not None and status.dtype.kind != "U":
                bad = bad | (_worst(status) > Status.BOUNDARY)
        estimated = (name for each in self.estimands.values() for name in each.fields())
        for name in {"pi", "params.pi", "value", "lower", "upper", *estimated} & set(fields):
            is_end = name.endswith(("lower", "upper"))  # which may be infinite
            bad = bad | _worst(np.isnan(fields[name]) if is_end else ~np.isfinite(fields[name]))
        return bad

    def statuses(self) -> dict[str, int]:
        """Each kind of exception stands under the words of its first."""
        under = next((k for k in self._places() if f"{k}status" in self.fields), "")
        codes = self.fields.get(f"{under}status", np.zeros((0, 1)))
        is_ours = f"{under}success" not in self.fields
        if codes.dtype.kind == "U":
            names = [f"status {each}" for each in sorted(codes.tolist()) if each != "nan"]
        else:
            codes = _worst(codes) if len(codes) else codes
            names = [_status_name(int(k), is_ours) for k in np.sort(codes[np.isfinite(codes)])]
        first: dict[str, str] = {}
        for text in filter(None, self._raised().tolist()):
            names.append(first.setdefault(text.partition(":")[0], text))
        return dict(collections.Counter(names))

    def _places(self) -> list[str]:
        """Where a status may stand: by itself, or under an estimand's name."""
        return ["", *(f"{each}." for each in self.estimands)]

    def _raised(self) -> np.ndarray:
        own = self.fields.get(EXCEPTION)
        return own if own is not None and own.dtype.kind == "U" else np.array([""])


def summarise(results: Fields, estimators: Sequence[str], alpha: float) -> Summary:
    """Summarise results that are named as `run` names them."""
    checks.scalar(alpha, "alpha", 0, 1, strict=True)
    every = {name: Scored.of(results, estimators, name) for name in estimators}
    measures = {
        name: {key: each.measure() for key, each in terms_of(*own[:2], alpha).items()}
        for name, own in every.items()
    }
    statuses = {name: own.statuses() for name, own in every.items()}
    failed = {name: int(np.sum(own.failures())) for name, own in every.items()}
    return Summary(measures, statuses, failed, *_of_truth(results, every))


def compared(results: Fields, estimators: Sequence[str], a: str, b: str, alpha: float) -> Summary:
    """The paired differences of the measures that two estimators share."""
    checks.scalar(alpha, "alpha", 0, 1, strict=True)
    pair = {name: Scored.of(results, estimators, name) for name in (a, b)}
    first, second = (terms_of(*pair[name][:2], alpha) for name in (a, b))
    measures = {
        name: terms.less(second[name])
        for name, terms in first.items()
        if name in second and terms.rows.shape == second[name].rows.shape
    }
    if not measures:
        raise ValueError(f"{a!r} and {b!r} share no measure; give their results the same fields.")
    name, failed = f"{a} - {b}", int(np.sum(pair[a].failures() | pair[b].failures()))
    *about, remarks = _of_truth(results, pair)
    about.append({name: "; ".join(f"{each}'s {text}" for each, text in remarks.items())})
    return Summary({name: measures}, {name: {}}, {name: failed}, *about)


def _of_truth(results: Fields, every: Mapping[str, Scored]) -> tuple[Any, ...]:
    """A summary's last fields."""
    used = {name for own in every.values() for name in own.estimands}
    means = {
        name: np.asarray(rows.mean(0))
        for name, rows in true_values(results).items()
        if name in used or (name == MAIN and rows.ndim == 2)
    }
    remarks = {name: own.remark for name, own in every.items() if own.remark}
    return means.pop(MAIN, None), _results.count(results), means, remarks


def _worst(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), -1).max(1)


def _cell(measure: Measure, index: tuple[int, ...], scale: float, style: str) -> str:
    value, error = scale * measure.value[index], scale * measure.error[index]
    if np.isnan(value):
        return "-"
    if np.isinf(value):
        return str(value)
    return f"{value:{style}} ({error:{style.replace('4g', '2g')}})"


def _status_name(code: int, is_ours: bool) -> str:
    return Status(code).name.lower() if is_ours and code in list(Status) else f"status {code}"
