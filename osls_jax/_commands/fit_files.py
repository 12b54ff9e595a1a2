"""The files that `osls fit` writes: predictions and drawings."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from osls_jax._methods.trials import Trials
from osls_jax._report import fonts, plots
from osls_jax._report.checked import Checked
from osls_jax._report.report import Report
from osls_jax._report.trials import as_dict
from osls_jax._runtime.precision import float64
from osls_jax._support import extras, files
from osls_jax._support.text import note, printable

Estimates = Mapping[str, Any]
_CLUSTER = "novel_cluster"
_TALLEST = 60  # inches


def predictions(
    classes: Sequence[Any], chances: Any, checked: Checked | None, named: Any, clusters: Any
) -> dict[str, np.ndarray]:
    """Columns with an entry for each unlabelled row.

    Args:
        named: which rows are novel at a false discovery rate, if that was asked.
    """
    chances = np.array(chances)
    if checked is not None:
        chances[checked.rows] = np.eye(chances.shape[1])[checked.classes]
    return {
        "predicted": np.array(classes, object)[chances.argmax(1)],
        **{f"p({k})": p for k, p in zip(classes, chances.T, strict=True)},
        **({} if named is None else {"novel_at_fdr": named}),
        _CLUSTER: np.asarray(clusters),
    }


def write_predictions(
    path: Path, lines: np.ndarray, found: Mapping[str, np.ndarray], kept: Mapping[str, np.ndarray]
) -> None:
    """Each row's number, its predictions, and the input's columns that are kept to join on."""
    own = {"row": lines, **found}
    table = [*own.items(), *((name + " (input)" * (name in own), kept[name]) for name in kept)]
    table.sort(key=lambda column: column[0] == _CLUSTER)  # last, so that no released column moves
    columns = (values.tolist() for _, values in table)
    files.write_csv(path, [name for name, _ in table], zip(*columns, strict=True))


def plot_shares(path: Path, labels: Sequence[str], level: float, estimates: Estimates) -> None:
    """One sample's shares."""
    with _drawing(path, labels, 1.6 + 0.45 * len(labels)) as ax:
        plots.shares(estimates, labels=labels, ax=ax)
        names = (name.partition(",")[0] for name in estimates if not name.startswith("if "))
        ax.set_title(f"Class shares with {100 * level:g}% intervals ({', '.join(names)})")


def plot_groups(path: Path, labels: Sequence[str], level: float, estimates: Estimates) -> None:
    """Every group's shares."""
    height = 1.6 + 0.22 * max(len(estimates), min(len(labels), 20))
    with _drawing(path, [*labels, *estimates], min(height, _TALLEST)) as ax:
        plots.shares_by_sample(estimates, labels=labels, ax=ax)
        ax.set_title(f"Class shares, with the novel one's {100 * level:g}% interval")


def plot_samples(path: Path, report: Report) -> None:
    """The rows themselves."""
    with float64(), _drawing(path, report.labels, 4.8) as ax:
        predicted, clusters, _ = report.by_row()
        plots.samples(report.data, predicted, clusters=clusters, labels=report.labels, ax=ax)
        ax.set_title(f"The two samples, as classified ({report.title})")


def plot_sensitivity(path: Path, report: Report) -> None:
    """The novel share's lower bound against the drift."""
    if report.curve is None:
        note(f"The rows are too few for a bound under drift, so {path} was not written.")
        return
    with float64(), _drawing(path, (), 4.0) as ax:
        plots.sensitivity(report.guarantees, ax=ax)


def plot_trials(path: Path, labels: Sequence[str], trials: Trials | None) -> None:
    """The trials on the labelled batches."""
    if trials is None or not trials.done.any():
        note(f"There were no trials, so {path} was not written.")
        return
    with _drawing(path, labels, 4.8) as ax:
        plots.draw_trials(as_dict(trials, labels), ax)


@contextlib.contextmanager
def _drawing(path: Path, texts: Sequence[str], height: float) -> Iterator[Any]:
    """Axes, which are saved when the block ends, in fonts that have these texts' characters."""
    kind, figures = path.suffix[1:].lower(), extras.require("matplotlib.figure", "plot")
    with fonts.covering("".join(map(printable, texts))) as lacking:
        figure = figures.Figure(figsize=(6.4, height), layout="constrained")
        yield figure.subplots()
        with files.atomic(path) as stream:
            figure.savefig(stream, format=kind, dpi=150)
    if lacking and kind != "svg":
        note(
            f"No font here has {''.join(sorted(lacking))[:10]}, so {path} shows boxes for them; "
            "install one that does, such as Noto Sans, or plot to an .svg."
        )
