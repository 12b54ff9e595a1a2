"""The files that `osls fit` writes: predictions and drawings."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from osls_jax._methods.drift.trials import Trials
from osls_jax._report import fonts, plots
from osls_jax._report.report import Report
from osls_jax._runtime.precision import float64
from osls_jax._support import extras, files
from osls_jax._support.text import note, printable

Estimates = Mapping[str, tuple[Any, Any, Any]]
_TALLEST = 60  # inches


def predictions(report: Report) -> dict[str, np.ndarray]:
    """Columns with an entry for each unlabelled row."""
    assert report.chances is not None
    columns = {
        "predicted": np.array(report.labels, object)[report.chances.argmax(1)],
        **{f"p({k})": p for k, p in zip(report.labels, report.chances.T, strict=True)},
    }
    named = report.novel_rows
    return columns if named is None else columns | {"novel_at_fdr": named}


def write_predictions(
    path: Path, lines: np.ndarray, found: Mapping[str, np.ndarray], kept: Mapping[str, np.ndarray]
) -> None:
    """Each row's number, its predictions, and the input's columns that are kept to join on."""
    own = {"row": lines, **found}
    header = [*own, *(name + " (input)" * (name in own) for name in kept)]
    columns = (column.tolist() for column in (*own.values(), *kept.values()))
    files.write_csv(path, header, zip(*columns, strict=True))


def plot_shares(path: Path, labels: Sequence[str], level: float, estimates: Estimates) -> None:
    """One sample's shares."""
    with _drawing(path, labels, 1.6 + 0.45 * len(labels)) as ax:
        plots.shares(estimates, labels=labels, ax=ax)
        ax.set_title(f"Class shares with {100 * level:g}% intervals ({', '.join(estimates)})")


def plot_groups(path: Path, labels: Sequence[str], level: float, estimates: Estimates) -> None:
    """Every group's shares."""
    height = 1.6 + 0.22 * max(len(estimates), min(len(labels), 20))
    with _drawing(path, [*labels, *estimates], min(height, _TALLEST)) as ax:
        plots.shares_by_sample(estimates, labels=labels, ax=ax)
        ax.set_title(f"Class shares, with the novel one's {100 * level:g}% interval")


def plot_samples(path: Path, report: Report) -> None:
    """The rows themselves."""
    assert report.chances is not None
    with float64(), _drawing(path, report.labels, 4.8) as ax:
        plots.samples(report.data, report.chances.argmax(1), labels=report.labels, ax=ax)
        ax.set_title(f"The two samples, as classified ({report.title})")


def plot_trials(path: Path, labels: Sequence[str], trials: Trials | None) -> None:
    """The trials on the labelled batches."""
    if trials is None or not trials.done.any():
        note(f"There were no trials, so {path} was not written.")
        return
    with _drawing(path, labels, 4.8) as ax:
        plots.draw_trials(trials, labels, ax)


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
