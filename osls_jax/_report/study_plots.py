"""Plots of Monte Carlo studies. Error bars are two Monte Carlo standard errors."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from osls_jax._model import checks
from osls_jax._report.axes import axes_of, class_names, legend, offset
from osls_jax._support.text import brief, printable
from osls_jax.simulation import Grid, Study, Summary
from osls_jax.simulation._export import TITLES, check_measure, class_index
from osls_jax.simulation._grid import points_of
from osls_jax.simulation._measures import estimate_name, has_intervals
from osls_jax.simulation._summary import by_estimator, fields_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS, _DASHES = "os^Dv<>p", ("-", "--", ":", "-.")  # so that a print in grey still reads


def study(summary: Summary | Study, measure: str = "rmse", *, ax: "Axes | None" = None) -> "Axes":
    """One measure for every estimator and class, with bars of two Monte Carlo standard errors.

    Args:
        summary: a study, its summary, or a comparison.
        measure: a name in `summary.measures`, such as "rmse", "bias", "coverage" or "accuracy".
        ax: where to draw.
    """
    summary = summary.summary() if isinstance(summary, Study) else summary
    check_measure([summary], measure)
    found = {name: own[measure] for name, own in summary.measures.items() if measure in own}
    ax, handles = axes_of(ax), []
    size = max(each.value.size for each in found.values())
    for index, (value, error, _) in enumerate(found.values()):
        places = np.arange(value.size) + offset(index, len(found))
        handles.append(ax.errorbar(places, value.ravel(), 2 * error.ravel(), fmt="o", capsize=3))
    ax.set_xticks(range(size), class_names(None, size) if size > 1 else [""])
    ax.set_xlim(-0.5, size - 0.5)
    ax.set_ylabel(printable(measure), parse_math=False)
    ax.grid(axis="y", alpha=0.3)
    legend(ax, handles, list(found))
    return ax


def grid(
    studies: Grid,
    measure: str = "rmse",
    parameter: str | None = None,
    *,
    k: int = -1,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """One measure against a grid's parameter, with bars of two Monte Carlo standard errors.

    There is a line for each estimator, at each value of the other parameters.

    Args:
        studies: from `simulation.run_grid`.
        measure: a name in a summary's `measures`.
        parameter: the one along the axis; by default the first.
        k: the class, for a measure that each has; by default the novel one.
        alpha: as in `Study.summary`.
        ax: where to draw.
    """
    if not isinstance(studies, Grid):
        raise TypeError(f"Got a {type(studies).__name__}; pass the result of simulation.run_grid.")
    parameter = next(iter(studies.parameters), "") if parameter is None else parameter
    if parameter not in studies.parameters:
        raise ValueError(f"parameter is {parameter!r}; choose one of {list(studies.parameters)}.")
    points, title = points_of(studies, alpha), TITLES.get(measure, measure)
    check_measure([summary for _, summary in points], measure)
    values = list(dict.fromkeys(point[parameter] for point, _ in points))
    is_scale = all(isinstance(v, numbers.Real) and abs(float(v)) < np.inf for v in values)
    lines: dict[tuple[str, tuple[Any, ...]], list[tuple[float, ...]]] = {}
    for point, summary in points:
        place = point[parameter] if is_scale else values.index(point[parameter])
        rest = tuple(item for item in point.items() if item[0] != parameter)
        for name, own in summary.measures.items():
            if measure in own:
                value, error, _ = map(np.ravel, own[measure])
                index = class_index(k, len(value)) if own[measure].value.ndim else 0
                lines.setdefault((name, rest), []).append((place, value[index], 2 * error[index]))
                if own[measure].value.ndim:
                    title = (
                        f"{TITLES.get(measure, measure)}, {class_names(None, len(value))[index]}"
                    )

    ax, handles = axes_of(ax), []
    names, rests = (list(dict.fromkeys(part)) for part in zip(*lines, strict=True))
    for (name, rest), marks in lines.items():
        number, dashes = names.index(name), _DASHES[rests.index(rest) % len(_DASHES)]
        style = f"C{number % 10}{_MARKERS[number % len(_MARKERS)]}{dashes}"
        places, means, errors = np.array(sorted(marks), float).T
        handles.append(ax.errorbar(places, means, errors, fmt=style, ms=4, capsize=3))
    if not is_scale:
        ax.set_xticks(range(len(values)), [printable(brief(v)) for v in values], parse_math=False)
    ax.set_xlabel(printable(parameter), parse_math=False)
    ax.set_ylabel(printable(title), parse_math=False)
    ax.grid(axis="y", alpha=0.3)
    labels = ([name, *(f"{key}={brief(v)}" for key, v in rest)] for name, rest in lines)
    legend(ax, handles, [*map(", ".join, labels)])
    return ax


def zip_plot(
    study: Study,
    estimator: str | None = None,
    *,
    k: int = -1,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Every replicate's interval less the truth, ranked by how nearly it misses.

    Those that miss are at the top, and should begin at the line (Morris, White and Crowther, 2019).
    The rank is that of the error, over the interval's reach on the truth's side. A missing interval
    is a miss, and leaves its row blank.

    Args:
        study: from `simulation.run`.
        estimator: its name, if there are several.
        k: the class; by default the novel one.
        level: the intervals' confidence level, at which the line is drawn.
        ax: where to draw.
    """
    checks.scalar(level, "level", 0, 1, strict=True)
    truth, fields = by_estimator(study.results, study.estimators)
    estimator = study.estimators[0] if estimator is None and len(fields) == 1 else estimator
    own = fields_of(fields, estimator)  # type: ignore[arg-type]
    if truth is None or not has_intervals(own, truth):
        raise ValueError(
            f"There are no intervals of {estimator!r} to draw; its results need `lower` and "
            "`upper`, and the scenario a Truth."
        )
    k, name = class_index(k, truth.shape[1]), estimate_name(own, truth)
    lower, upper = ((own[end] - truth)[:, k] for end in ("lower", "upper"))
    error = (lower + upper) / 2 if name is None else (own[name] - truth)[:, k]
    covered = (lower <= 0) & (upper >= 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(error == 0, 0, error / (error - np.where(error > 0, lower, upper)))
    centiles = 100 * (1 + np.argsort(np.lexsort((np.abs(ratios), ~covered)))) / len(study)

    ax, width = axes_of(ax), np.clip(200 / len(study), 0.3, 2)
    handles = [
        ax.hlines(centiles[rows], lower[rows], upper[rows], color=colour, linewidth=width)
        for rows, colour in ((covered, "C0"), (~covered, "C1"))
    ]
    ax.axvline(0, color="black", linewidth=0.8)
    ax.axhline(100 * level, color="black", linewidth=0.8, linestyle="--")
    ax.set(ylabel="centile", ylim=(0, 101))
    ax.set_xlabel(f"interval less the true share, {class_names(None, truth.shape[1])[k]}")
    ax.set_title(printable(estimator), parse_math=False)
    legend(ax, handles, [f"covers: {covered.mean():.1%}", "misses"])
    return ax
