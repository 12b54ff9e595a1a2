"""Plots of Monte Carlo studies. Error bars are two Monte Carlo standard errors."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from osls_jax._applied.report.axes import axes_of, class_names, legend, offset, shortened
from osls_jax._core.model import checks
from osls_jax._runtime.text import brief, printable
from osls_jax.simulation import Grid, Study, Summary
from osls_jax.simulation._estimands import MAIN
from osls_jax.simulation._export import TITLES, class_index, entry, measure_named
from osls_jax.simulation._grid import points_of
from osls_jax.simulation._summary import Scored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS, _DASHES = "os^Dv<>p", ("-", "--", ":", "-.")  # so that a print in grey still reads


def study(summary: Summary | Study, measure: str = "rmse", *, ax: "Axes | None" = None) -> "Axes":
    """One measure for every estimator and class, with bars of two Monte Carlo standard errors.

    Args:
        summary: a study, its summary, or a comparison.
        measure: a name in `summary.measures`, such as "rmse", "accuracy" or "gap.coverage".
        ax: where to draw.
    """
    summary = summary.summary() if isinstance(summary, Study) else summary
    estimand, measure = measure_named([summary], measure)
    found = {name: own[measure] for name, own in summary.measures.items() if measure in own}
    ax, handles = axes_of(ax), []
    names = _entries(estimand, max((each.value for each in found.values()), key=np.size).shape)
    for index, (value, error, _) in enumerate(found.values()):
        places = np.arange(value.size) + offset(index, len(found))
        handles.append(ax.errorbar(places, value.ravel(), 2 * error.ravel(), fmt="o", capsize=3))
    ax.set_xticks(range(len(names)), names, parse_math=False)
    ax.set_xlim(-0.5, len(names) - 0.5)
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
        studies: from `simulation.run_grid`, or its comparison.
        measure: a name in a summary's `measures`.
        parameter: the one along the axis; by default the first.
        k: the class, or the estimand's entry, for a measure that each has; by default the last.
        alpha: as in `Study.summary`.
        ax: where to draw.
    """
    if not isinstance(studies, Grid):
        raise TypeError(f"Got a {type(studies).__name__}; pass the result of simulation.run_grid.")
    parameter = next(iter(studies.parameters), "") if parameter is None else parameter
    if parameter not in studies.parameters:
        raise ValueError(f"parameter is {parameter!r}; choose one of {list(studies.parameters)}.")
    points = points_of(studies, alpha)
    estimand, measure = measure_named([summary for _, summary in points], measure)
    title, of = measure.removeprefix(f"{estimand}."), ""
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
                of = _entries(estimand, own[measure].value.shape)[index]

    ax, handles = axes_of(ax), []
    names, rests = (list(dict.fromkeys(part)) for part in zip(*lines, strict=True))
    for (name, rest), marks in lines.items():
        number, dashes = names.index(name), _DASHES[rests.index(rest) % len(_DASHES)]
        style = f"C{number % 10}{_MARKERS[number % len(_MARKERS)]}{dashes}"
        places, means, errors = np.array(sorted(marks), float).T
        handles.append(ax.errorbar(places, means, errors, fmt=style, ms=4, capsize=3))
    if not is_scale:
        ax.set_xticks(range(len(values)), shortened(map(brief, values)), parse_math=False)
    ax.set_xlabel(printable(parameter), parse_math=False)
    ax.set_ylabel(printable(TITLES.get(title, title)) + f", {of}" * bool(of), parse_math=False)
    ax.grid(axis="y", alpha=0.3)
    labels = ([name, *(f"{key}={brief(v)}" for key, v in rest)] for name, rest in lines)
    legend(ax, handles, [*map(", ".join, labels)])
    return ax


def zip_plot(
    study: Study,
    estimator: str | None = None,
    *,
    estimand: str | None = None,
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
        estimand: its name, unless it is the shares or the only one with intervals.
        k: the class, or the estimand's entry; by default the last.
        level: the intervals' confidence level, at which the line is drawn.
        ax: where to draw.
    """
    checks.scalar(level, "level", 0, 1, strict=True)
    estimator = (
        study.estimators[0] if estimator is None and len(study.estimators) == 1 else estimator
    )
    own = Scored.of(study.results, study.estimators, estimator)  # type: ignore[arg-type]
    having = [name for name, each in own.estimands.items() if each.ends]
    if estimand is None and (MAIN in having or len(having) == 1):
        estimand = having[0]
    if estimand is None or estimand not in having:
        raise ValueError(
            f"There are no such intervals of {estimator!r} to draw; "
            + (
                f"choose the estimand from {having}."
                if having
                else "its results need `lower` and `upper`, and the scenario a Truth."
            )
        )
    truth, name, ends, _ = own.estimands[estimand]
    k = class_index(k, truth[0].size)

    def less_truth(field: str) -> np.ndarray:
        return (own.fields[field] - truth).reshape(len(study), -1)[:, k]

    lower, upper = map(less_truth, ends or ())
    error = (lower + upper) / 2 if name is None else less_truth(name)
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
    of = _entries(estimand, truth.shape[1:])[k]
    is_share = estimand == MAIN and truth.ndim > 1
    label = f"interval less the true {'share' if is_share else 'value'}" + f", {of}" * bool(of)
    ax.set_xlabel(label, parse_math=False)
    ax.set_title(shortened([estimator])[0], parse_math=False)
    legend(ax, handles, [f"covers: {covered.mean():.1%}", "misses"])
    return ax


def _entries(estimand: str, shape: tuple[int, ...]) -> list[str]:
    """The name of each of a measure's numbers."""
    if estimand == MAIN and len(shape) == 1:
        return class_names(None, shape[0]) if shape[0] > 1 else [""]
    return shortened(entry(estimand, index) for index in np.ndindex(shape))
