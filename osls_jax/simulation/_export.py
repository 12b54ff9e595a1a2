"""Summaries as a tidy DataFrame, or as a LaTeX table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from osls_jax._model import checks
from osls_jax._support import extras
from osls_jax._support.text import brief, latex
from osls_jax.simulation._measures import Measure

if TYPE_CHECKING:
    from osls_jax.simulation._summary import Summary

Points = Sequence[tuple[Mapping[str, Any], "Summary"]]  # each with its parameters' values

TITLES = {
    "bias": "bias",
    "relative_bias": "rel. bias",
    "mae": "MAE",
    "empirical_se": "emp. SE",
    "rmse": "RMSE",
    "coverage": "coverage",
    "length": "length",
    "rejection": "rejection",
    "fdr": "FDR",
    "power": "power",
    "accuracy": "accuracy",
}
_UNUSUAL = ("relative_bias", "mae", "empirical_se")  # which a table has only on request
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
    """A row for each point, estimator and class, and a column for each measure."""
    names, digits = _chosen(points, measures), checks.count(digits, "digits", 0)
    failures = ["failed"] if any(any(summary.failed.values()) for _, summary in points) else []
    labels = [*map(latex, points[0][0]), "estimator", "share"]
    header = [*labels, *(latex(TITLES.get(name, name)) for name in names), *failures]
    blocks = []
    for point, summary in points:
        rows: list[list[str]] = []
        first = [latex(brief(value)) for value in point.values()]
        for estimator, own in summary.measures.items():
            shown = [own.get(name) for name in names]
            for place, index in enumerate(_classes(shown, k)):
                entry = str(index) if summary.truth is None else rf"$\pi_{{{index}}}$"
                share = "" if index is None else entry
                cells = [_cell(each, index, place == 0, digits) for each in shown]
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


def check_measure(summaries: Sequence["Summary"], name: str) -> None:
    """Raise unless some estimator has this measure."""
    if name not in (present := _present(summaries)):
        raise ValueError(f"No estimator has the measure {name!r}; choose one of {sorted(present)}.")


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
    if measures is None:
        present = _present(summaries)
        return [name for name in TITLES if name in present and name not in _UNUSUAL] or present
    names = [measures] if isinstance(measures, str) else list(measures)
    for name in names:
        check_measure(summaries, name)
    return names


def _entries(measure: Measure) -> Iterator[tuple[int | None, tuple[Any, ...]]]:
    cells = zip(*(np.ravel(part).tolist() for part in measure), strict=True)
    return ((k if np.ndim(measure.value) else None, cell) for k, cell in enumerate(cells))


def _classes(measures: list[Measure | None], k: int | None) -> Sequence[int | None]:
    size = max((each.value.size for each in measures if each and each.value.ndim), default=0)
    if not size:
        return [None]
    return range(size) if k is None else [class_index(k, size)]


def _cell(measure: Measure | None, k: int | None, first: bool, digits: int) -> str:
    """A measure that is of no one class stands in the estimator's first row."""
    entries = {} if measure is None else dict(_entries(measure))
    if (entry := entries.get(k, entries.get(None) if first else None)) is None:
        return ""
    value, error = (f"${part:z.{digits}f}$" if np.isfinite(part) else "--" for part in entry[:2])
    return f"{value} ({error})" if entry[2] else value
