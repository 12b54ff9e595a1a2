"""The files that `osls fit` writes: predictions and drawings."""

import argparse
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.report import fonts, page, plots, sentences
from osls_jax._applied.report.findings import Findings
from osls_jax._applied.running import running_on
from osls_jax._runtime import extras, files
from osls_jax._runtime.text import note, printable

_TALLEST = 60  # inches
_LAST = {"novel_cluster": 1, "set": 2}  # later releases' columns, so that no earlier one moves


def write(arguments: argparse.Namespace, analysis: Analysis, found: Findings, to_join: Any) -> None:
    """Those that were asked for.

    Args:
        to_join: the unlabelled rows' numbers, and the input's columns that go with the predictions.
    """
    if arguments.output is not None:
        files.write_csv(arguments.output, *_tidy(found))
    if arguments.predictions is not None:
        own = analysis.predictions(found["about"]["clusters"])
        labels, sets = np.array([*map(str, analysis.classes)]), found["about"]["sets"]
        own["set"] = np.array("" if sets is None else [" | ".join(labels[each]) for each in sets])
        _write_predictions(arguments.predictions, own, analysis.classified(), *to_join)
    if arguments.report is not None:
        page.write(arguments.report, found)
    with running_on(analysis.data):
        for flag, draw in (
            ("plot", _plot_shares),
            ("picture", _plot_samples),
            ("sensitivity", _plot_sensitivity),
            ("trials", _plot_trials),
        ):
            if (path := vars(arguments)[flag]) is not None:
                draw(path, analysis, found)


def _tidy(found: Findings) -> tuple[list[str], list[list[Any]]]:
    """A header, and a line for each group and class."""
    own = ["rows", "class", "share", "lower", "upper", "estimate", "status", "warnings"]
    lines = [
        [
            each["group"],
            each["rows"],
            label,
            *([None] * 3 if each["error"] else numbers),
            each.get("estimate"),
            each["status"],
            sentences.trouble(each),
        ]
        for each in found["groups"]
        for label, numbers in zip(
            found["classes"], sentences.ends(found, each).T.tolist(), strict=True
        )
    ]
    return [found["by"] + " (input)" * (found["by"] in own), *own], lines


def _write_predictions(
    path: Path, found: Mapping[str, Any], answered: Any, lines: Any, kept: Mapping[str, Any]
) -> None:
    """Each row's number, its predictions unless its sample failed, and the columns to join on."""
    own: dict[str, Any] = {"row": lines} | {
        k: np.where(answered, v.astype(object), None) for k, v in found.items()
    }
    table = [*own.items(), *((name + " (input)" * (name in own), kept[name]) for name in kept)]
    table.sort(key=lambda column: _LAST.get(column[0], 0))
    columns = (values.tolist() for _, values in table)
    files.write_csv(path, [name for name, _ in table], zip(*columns, strict=True))


def _plot_shares(path: Path, analysis: Analysis, found: Findings) -> None:
    labels, interval = found["classes"], sentences.interval(found["level"])
    if analysis.fits is not None:
        with _drawing(path, labels, 1.6 + 0.45 * len(labels)) as ax:
            plots.shares(own := sentences.estimates(found), labels=labels, ax=ax)  # type: ignore[arg-type]
            names = (name.partition(",")[0] for name in own if not name.startswith("if "))
            ax.set_title(f"Class shares with {interval}s ({', '.join(names)})")
        return
    height = 1.6 + 0.22 * max(len(analysis.answers), min(len(labels), 20))
    with _drawing(path, [*labels, *analysis.answers], min(height, _TALLEST)) as ax:
        plots.shares_by_sample(analysis.estimates(), labels=labels, ax=ax)  # type: ignore[arg-type]
        ax.set_title(f"Class shares, with the novel one's {interval}")


def _plot_samples(path: Path, analysis: Analysis, found: Findings) -> None:
    own, labels = (
        analysis.predictions(found["about"]["clusters"]),
        analysis.remarks.fitted(found["classes"]),
    )
    predicted = np.argmax([own[f"p({label})"] for label in labels], 0)
    with _drawing(path, labels, 4.8) as ax:
        plots.samples(analysis.data, predicted, clusters=own["novel_cluster"], labels=labels, ax=ax)
        title = analysis.alone().name.replace("mele", "MELE")
        ax.set_title(f"The two samples, as classified ({title})")


def _plot_sensitivity(path: Path, analysis: Analysis, found: Findings) -> None:
    if found["sensitivity"] is None:
        note(f"The rows are too few for a bound under drift, so {path} was not written.")
        return
    with _drawing(path, (), 4.0) as ax:
        plots.sensitivity(analysis.alone().guarantees(found["level"]), ax=ax)


def _plot_trials(path: Path, analysis: Analysis, found: Findings) -> None:
    if not found["trials"] or not found["trials"]["each"]:
        note(f"There were no trials, so {path} was not written.")
        return
    with _drawing(path, found["classes"], 4.8) as ax:
        plots.draw_trials(found["trials"], ax)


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
