"""Summaries as a tidy DataFrame, or as a LaTeX table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from osls_jax._core.model import checks
from osls_jax._runtime import extras
from osls_jax._runtime.text import brief, latex
from osls_jax.simulation._estimands import MAIN
from osls_jax.simulation._measures import Measure, dotted

if TYPE_CHECKING:
    from osls_jax.simulation._summary import Summary

Points = Sequence[tuple[Mapping[str, Any], "Summary"]]  # each with its parameters' values

TITLES = {
    "bias": "bias",
    "relative_bias": "rel. bias",
    "mae": "MAE",
    "empirical_se": "emp. SE",
    "model_se": "model SE",
    "rmse": "RMSE",
    "coverage": "coverage",
    "length": "length",
    "rejection": "rejection",
    "fdr": "FDR",
    "power": "power",
    "accuracy": "accuracy",
}
_UNUSUAL = ("relative_bias", "mae", "empirical_se", "model_se")  # which a table has only on request
_COLUMNS = ("estimator", "measure", "class", "value", "error", "finite", "failed", "replicates")


def frame(points: Points) -> Any:
    """A row for each point, estimator, measure and class."""
    records = [
        (*point.values(), estimator, name, k, *cell, summary.failed[estimator], summary.replicates)
        for point, summary in points
        for estimator, measures in summary.measures.items()
        for name, measure in measures.items()
        for k, cell in _entries(measure)
    ]
    parameters = [f"grid.{n}" if n in _COLUMNS else n for point, _ in points[:1] for n in point]
    table = extras.require("pandas", "pandas").DataFrame(records, columns=[*parameters, *_COLUMNS])
    return table.astype({"class": "Int64"})


def latex_table(
    points: Points, measures: Sequence[str] | str | None, k: int | None, digits: int
) -> str:
    """A row for each point, estimator and estimand's entry, and a column for each measure."""
    names, digits = _chosen(points, measures), checks.count(digits, "digits", 0)
    failures = ["failed"] if any(any(summary.failed.values()) for _, summary in points) else []
    others = any(summary.estimands for _, summary in points)
    labels = [*map(latex, points[0][0]), "estimator", "estimand" if others else "share"]
    header = [*labels, *(latex(TITLES.get(name, name)) for name in names), *failures]
    blocks = []
    for point, summary in points:
        rows: list[list[str]] = []
        first = [latex(brief(value)) for value in point.values()]
        for estimator, own in summary.measures.items():
            for place, (share, cells) in enumerate(_lines(summary, own, names, k, digits)):
                named, failed = latex(estimator), [str(summary.failed[estimator])] * len(failures)
                if place:
                    named, failed = "", [""] * len(failures)
                rows.append(
                    [*([""] * len(first) if rows else first), named, share, *cells, *failed]
                )
        blocks.append(rows)
    kept = [i for i in range(len(header)) if any(row[i] for rows in blocks for row in rows)]

    def lines(rows: list[list[str]]) -> str:
        return "\n".join(" & ".join(row[i] for i in kept) + r" \\" for row in rows)

    return "\n".join(
        [
            f"% {points[0][1].replicates} replicates; Monte Carlo standard errors in brackets.",
            r"% It needs \usepackage{booktabs}.",
            rf"\begin{{tabular}}{{{''.join('l' if i < len(labels) else 'r' for i in kept)}}}",
            r"\toprule",
            "\n\\midrule\n".join(map(lines, [[header], *blocks])),
            r"\bottomrule",
            r"\end{tabular}",
        ]
    )


def truths_of(summary: "Summary") -> dict[str, np.ndarray]:
    """By the estimands' names."""
    return ({} if summary.truth is None else {MAIN: summary.truth}) | (summary.estimands or {})


def entry(estimand: str, index: tuple[int, ...]) -> str:
    """The name of one of an estimand's numbers."""
    places = ",".join(map(str, index))
    if estimand == MAIN:
        return f"pi_{places}" if index else ""
    return f"{estimand}[{places}]" if index else estimand


def measure_named(summaries: Sequence["Summary"], name: str) -> tuple[str, str]:
    """A measure's estimand and whole name. The estimand may be left out if only one has it."""
    present, every = _present(summaries), {k for each in summaries for k in each.estimands or ()}
    if name in present:
        return next((each for each in every if name.rpartition(".")[0] == each), MAIN), name
    if len(having := [each for each in every if dotted(each, name) in present]) != 1:
        raise ValueError(f"No estimator has the measure {name!r}; choose one of {sorted(present)}.")
    return having[0], dotted(having[0], name)


def class_index(k: int, classes: int) -> int:
    """The class k, which counts from the end if it is negative."""
    if checks.count(k, "k", -classes) >= classes:
        raise ValueError(f"k is {k}; give a class in 0..{classes - 1}, or -1 for the novel one.")
    return k % classes


def _present(summaries: Sequence["Summary"]) -> list[str]:
    names = (name for each in summaries for own in each.measures.values() for name in own)
    return list(dict.fromkeys(names))


def _chosen(points: Points, measures: Sequence[str] | str | None) -> list[str]:
    summaries = [summary for _, summary in points]
    if not summaries:
        raise ValueError("The grid has no point, so there is no table to write.")
    present, every = _present(summaries), [k for each in summaries for k in each.estimands or ()]
    titled = [k for k in TITLES if any(dotted(each, k) in present for each in (MAIN, *every))]
    if measures is None:
        return [name for name in titled if name not in _UNUSUAL] or present
    names = [measures] if isinstance(measures, str) else list(measures)
    return [name if name in titled else measure_named(summaries, name)[1] for name in names]


def _lines(
    summary: "Summary", own: Mapping[str, Measure], names: list[str], k: int | None, digits: int
) -> list[tuple[str, list[str]]]:
    """One estimator's: each with its entry's name, and its cells."""
    lines, others = [], summary.estimands or {}
    for estimand in (MAIN, *others):
        shown = [own.get(_whole_name(name, estimand, others)) for name in names]
        shape = max((each.value.shape for each in shown if each), key=_size, default=None)
        for place, (flat, index) in enumerate(_places(shape, k if estimand == MAIN else None)):
            name, places = entry(latex(estimand), index), ",".join(map(str, index))
            if estimand == MAIN and index:
                name = places if summary.truth is None else rf"$\pi_{{{places}}}$"
            lines.append((name, [_cell(each, flat, place == 0, digits) for each in shown]))
    return lines or [("", [""] * len(names))]


def _entries(measure: Measure) -> Iterator[tuple[int | None, tuple[Any, ...]]]:
    cells = zip(*(np.ravel(part).tolist() for part in measure), strict=True)
    return ((k if np.ndim(measure.value) else None, cell) for k, cell in enumerate(cells))


def _whole_name(column: str, estimand: str, others: Mapping[str, Any]) -> str:
    """Of the measure in an estimand's rows. A column that names one is empty in the others'."""
    if (named := column.rpartition(".")[0]) in others:
        return column * (named == estimand)
    return dotted(estimand, column)


def _size(shape: tuple[int, ...]) -> tuple[float, int]:
    return float(np.prod(shape)), len(shape)


def _places(shape: tuple[int, ...] | None, k: int | None) -> list[tuple[int | None, Any]]:
    """The entries to show, each by its flat index and its own."""
    if not shape:
        return [] if shape is None else [(None, ())]
    every = enumerate(np.ndindex(shape))
    return [each for each in every if k is None or each[1][-1] == class_index(k, shape[-1])]


def _cell(measure: Measure | None, k: int | None, first: bool, digits: int) -> str:
    """A measure that is of no one class stands in the estimator's first row."""
    entries = {} if measure is None else dict(_entries(measure))
    if (entry := entries.get(k, entries.get(None) if first else None)) is None:
        return ""
    value, error = (f"${part:z.{digits}f}$" if np.isfinite(part) else "--" for part in entry[:2])
    return f"{value} ({error})" if entry[2] else value
