"""`osls fit`: from two files to shares, intervals, tests and warnings."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import osls_jax as osls
from osls_jax._estimates.answer import CHOICES, Answer
from osls_jax._frontends.report import Report, check_resamples
from osls_jax._model import checks
from osls_jax._support import extras, files
from osls_jax._support.text import printable
from osls_jax._tables import columns
from osls_jax._tables.labels import novel_name
from osls_jax._tables.reading import Table, fold, read_table

HELP = "Estimate the class shares of an unlabelled file, which may hold a novel class."
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument("train", type=Path, metavar="TRAIN", help="a CSV file of labelled rows")
    parser.add_argument("test", type=Path, metavar="TEST", help="a CSV file of unlabelled rows")
    add = parser.add_argument_group("columns").add_argument
    add("--label", required=True, metavar="COLUMN", help="TRAIN's column of classes")
    many = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    add("--features", **many, help="use only these (default: all of TRAIN's others)")  # type: ignore[arg-type]
    add("--drop", **many, help="leave these out, such as an id")  # type: ignore[arg-type]
    add("--novel-label", metavar="NAME", help="what to call the novel class (default: novel)")

    add = parser.add_argument_group("analysis").add_argument
    add(
        "--estimate",
        choices=CHOICES,
        default="auto",
        help="auto: the paper's MELE where its model is seen to hold, and otherwise a count that "
        "needs none; mele: the MELE regardless (default: auto)",
    )
    add("--robust", action="store_true", help="set auto's shares beside those of --estimate mele")
    add(
        "--fdr", type=float, metavar="RATE", help="name the novel rows at this false discovery rate"
    )
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--ridge", type=float, default=0.01, help="0 is the paper's exact MELE (default: 0.01)")
    add("--resamples", type=int, default=99, help="of the MELE's tests; 0 skips them (default: 99)")
    add("--seed", type=int, default=0, help="for the tests and the robust estimate (default: 0)")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--predictions", type=Path, metavar="CSV", help="write each TEST row's class and chances")
    add("--plot", type=Path, metavar="FILE", help="draw the shares to a .png, .pdf or .svg")

    add = parser.add_argument_group("file format, if it is not detected").add_argument
    add("--encoding", help="such as cp1250 or shift_jis")
    add("--delimiter", metavar="CHARACTER", help='between cells; "tab" for a tab')
    add("--decimal", choices=("point", "comma"), help="the decimal mark")


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, test and report."""
    _check_arguments(arguments)
    delimiter = "\t" if arguments.delimiter in ("tab", r"\t") else arguments.delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f'--delimiter is {delimiter!r}; give one character, or "tab".')
    train, test = (
        read_table(path, arguments.encoding, delimiter)
        for path in (arguments.train, arguments.test)
    )
    label = train.index(arguments.label, "name one of them with --label")
    names, notes = _feature_names(train, test, label, arguments)
    decimal = {"point": ".", "comma": ","}.get(arguments.decimal)
    features = columns.read_features(train, test, names, decimal)
    labels = columns.read_labels(train, label)
    known = sorted(set(labels), key=_natural_order)
    if len(known) > max(2, len(labels) // 2):
        raise ValueError(
            f"{train.path}, column {train.names[label]!r}: {len(known)} different labels in "
            f"{len(labels)} rows; --label should name a column of classes."
        )
    classes = [*known, novel_name(known, arguments.novel_label, "--novel-label")]
    notes = [*train.notes, *test.notes, *notes, *features.notes, *_identifiers(features)]
    for note in notes:
        print(f"osls: note: {printable(note)}", file=sys.stderr)

    jax.config.update("jax_enable_x64", True)
    data = osls.make_data(features.train, [known.index(each) for each in labels], features.test)
    level, ridge, seed = arguments.level, arguments.ridge, arguments.seed
    report = Report.of(
        classes,
        Answer.of(data, arguments.estimate, level=level, ridge=ridge, method="auto", seed=seed),
        level=level,
        resamples=arguments.resamples,
        robust=arguments.robust,
        fdr=arguments.fdr,
    )
    if arguments.json:
        text = files.to_json({**report.as_dict(), "features": features.names})
    else:
        text = report.text()
    try:
        print(text)
    finally:  # a closed pipe, as after `| head`, must not cost the files
        if arguments.predictions is not None:
            _write_predictions(arguments.predictions, report, test, arguments.drop)
        if arguments.plot is not None:
            _write_plot(arguments.plot, report)


def _check_arguments(arguments: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the work, or overwrite an input."""
    checks.scalar(arguments.level, "--level", 0, 1, strict=True)
    if arguments.fdr is not None:
        checks.scalar(arguments.fdr, "--fdr", 0, 1, strict=True)
    check_resamples(arguments.resamples)
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"The seed is {arguments.seed}; give an integer from 0 to 2**32 - 1.")
    taken = [arguments.train, arguments.test]
    for path in taken:
        if not path.exists() or path.is_dir():
            raise ValueError(f"{path} is not a file; check the path.")
    for output in filter(None, (arguments.predictions, arguments.plot)):
        for path in taken:
            both = output.exists() and path.exists()
            if output.resolve() == path.resolve() or (both and output.samefile(path)):
                raise ValueError(f"Writing {output} would overwrite {path}; choose another name.")
        files.check_writable(output)
        taken.append(output)
    if arguments.plot is not None:
        if arguments.plot.suffix.lower() not in _PLOT_FORMATS:
            raise ValueError(f"--plot is {arguments.plot}; end its name in .png, .pdf or .svg.")
        extras.require("matplotlib", "plot")


def _feature_names(
    train: Table, test: Table, label: int, arguments: argparse.Namespace
) -> tuple[list[str], list[str]]:
    """TRAIN's names for the columns to use, and notes on those of TEST that are passed over."""
    for name in arguments.drop:
        if test.find(name) is None:
            train.index(name, "check --drop")
    chosen = [train.index(name, "check --features") for name in arguments.features]
    if label in chosen:
        raise ValueError(f"{train.names[label]!r} is the label, so it cannot be among --features.")
    left_out = {label, *(train.find(name) for name in arguments.drop)}
    names = [
        train.names[i]
        for i in dict.fromkeys(chosen or range(len(train.names)))
        if i not in left_out
    ]
    expected = {fold(name) for name in (*train.names, *arguments.drop)}
    extra = [name for name in test.names if fold(name) not in expected and not chosen]
    return names, [f"Columns {extra} are only in {test.path}, and were ignored."] if extra else []


def _identifiers(features: columns.Features) -> list[str]:
    """A row number or id can tell the files apart, and so fake a novel class."""
    notes = []
    for name, column in zip(features.names, features.train.T, strict=True):
        distinct = len(np.unique(column)) == len(column) and np.all(column % 1 == 0)
        ordered = np.all(np.diff(column) > 0) or np.ptp(column) == len(column) - 1
        if distinct and (ordered or re.search(r"\bid\b|^column \d", fold(name))):
            notes.append(f"Column {name!r} looks like an id, yet is used as a feature; see --drop.")
    return notes


def _natural_order(label: str) -> tuple[float, str]:
    return (float(label) if re.fullmatch(r"-?\d+(\.\d*)?", label) else np.inf), label


def _write_predictions(path: Path, report: Report, test: Table, dropped: list[str]) -> None:
    """A line for each row of TEST. Dropped columns come along, so that an id can join it back."""
    chances = np.asarray(report.answer.posterior(report.answer.data.x_test))
    written: dict[str, Sequence[Any]] = {
        "row": test.lines,
        "predicted": [report.labels[k] for k in chances.argmax(1)],
        **{f"p({k})": p.tolist() for k, p in zip(report.labels, chances.T, strict=True)},
    }
    if (named := report.novel_rows()) is not None:
        written["novel_at_fdr"] = named.tolist()
    kept = [index for index in dict.fromkeys(map(test.find, dropped)) if index is not None]
    header = [*written, *(test.names[i] + " (input)" * (test.names[i] in written) for i in kept)]
    inputs = ([cells[i] for cells in test.rows] for i in kept)
    files.write_csv(path, header, zip(*written.values(), *inputs, strict=True))


def _write_plot(path: Path, report: Report) -> None:
    from matplotlib.figure import Figure

    from osls_jax import plots

    figure = Figure(figsize=(6.4, 1.6 + 0.45 * len(report.labels)), layout="constrained")
    estimates = report.estimates()
    ax = plots.shares(estimates, labels=report.labels, ax=figure.subplots())
    ax.set_title(f"Class shares with {100 * report.level:g}% intervals ({', '.join(estimates)})")
    with files.atomic(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150)
