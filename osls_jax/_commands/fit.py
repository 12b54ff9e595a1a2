"""`osls fit`: from one or two files to shares, intervals, tests and warnings."""

import argparse
import os
from pathlib import Path
from typing import Any

from osls_jax import methods
from osls_jax._analysis import settings
from osls_jax._analysis.analysis import Analysis, running_on
from osls_jax._analysis.checking import CHECKS
from osls_jax._checked.shares import check_error_rate
from osls_jax._cohort import page as cohort_page
from osls_jax._cohort.analysis import CohortAnalysis
from osls_jax._cohort.answers import Machine, Question
from osls_jax._cohort.comparison import compare
from osls_jax._cohort.findings import Findings, notes_of
from osls_jax._cohort.monitoring import monitor
from osls_jax._commands import checked_files, fit_files, flags, groups
from osls_jax._commands.rounds import Rounds
from osls_jax._model import checks
from osls_jax._report import fields, page
from osls_jax._report.report import NO_GUARANTEES, check_resamples
from osls_jax._runtime import cores, devices, progress
from osls_jax._runtime.deferred import concrete
from osls_jax._runtime.precision import float64
from osls_jax._runtime.store import Store
from osls_jax._support import extras, files
from osls_jax._support.text import note
from osls_jax._tables import dates
from osls_jax._tables.annotated import Choice
from osls_jax._tables.labels import novel_name
from osls_jax._tables.reading import read_tables
from osls_jax._tables.selection import Selection

HELP = "Estimate the class shares of an unlabelled file, which may hold a novel class."
_PLOT_FORMATS = (".png", ".pdf", ".svg")
_RESAMPLES = 99


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    about = "labelled rows, as CSV (gzipped or not), .xlsx, Parquet or .h5ad"
    parser.add_argument("train", type=Path, metavar="TRAIN", help=about)
    about = "unlabelled rows; leave it out if they are the rows of TRAIN with an empty label"
    # With nargs="?", argparse would not find a TEST that comes after a flag.
    parser.add_argument("test", type=Path, metavar="[TEST]", help=about).required = False
    add = parser.add_argument_group("columns").add_argument
    add("--label", required=True, metavar="COLUMN", help="TRAIN's column of classes")
    many = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    add("--features", **many, help="use only these (default: all of TRAIN's others)")  # type: ignore[arg-type]
    add("--drop", **many, help="leave these out, such as an id")  # type: ignore[arg-type]
    add("--keep-row-numbers", action="store_true", help="use a column that only numbers the rows")
    about = "these are real measurements, whatever they look like; with no name, all are"
    add("--keep-columns", **many | {"nargs": "*", "default": None}, help=about)  # type: ignore[arg-type]
    about = "codes for a missing value, such as -9, or age=99 for one column"
    add("--missing", **many | {"metavar": "CODE"}, help=about)  # type: ignore[arg-type]
    add("--layer", metavar="NAME", help="of an .h5ad file, to use in place of X")
    add("--obsm", metavar="NAME", help="or an embedding there, such as X_pca")
    about = "the patient, site or other sample of each labelled row, to check the method on"
    add("--batch", metavar="COLUMN", help=about)
    add("--novel-label", metavar="NAME", help="what to call the novel class (default: novel)")
    add("--unlabeled-label", metavar="LABEL", help="with no TEST, it marks unlabelled rows too")

    add = parser.add_argument_group("analysis").add_argument
    about = "; ".join(f"{name}: {text}" for name, text in settings.DESCRIPTIONS.items())
    add("--estimate", choices=settings.BY_NAME, default="auto", help=f"{about} (default: auto)")
    add("--robust", action="store_true", help="set auto's shares beside those of --estimate mele")
    add(
        "--fdr", type=float, metavar="RATE", help="name the novel rows at this false discovery rate"
    )
    flags.add_settings(add)
    about = f"of the MELE's tests; 0 skips them (default: {_RESAMPLES})"
    add("--resamples", type=int, default=_RESAMPLES, help=about)
    add("--seed", type=int, default=0, help="for the tests and the robust estimate (default: 0)")

    add = parser.add_argument_group("many samples").add_argument
    add(
        "--by", metavar="COLUMN", help="the sample of each unlabelled row; each gets its own answer"
    )
    about = "compare the samples' shares by this grouping or quantity; repeat the flag for several"
    add("--compare", metavar="COLUMN", action="append", default=[], help=about)
    add("--pairs", metavar="COLUMN", help="compare within each patient, or other block of samples")
    about = "an alarm for a novel class, over the samples in order; it is false in 1 - level"
    add("--monitor", action="store_true", help=about)

    add = parser.add_argument_group("checked rows, which hold whatever has drifted").add_argument
    add("--to-check", type=Path, metavar="CSV", help="write rows for a person to label")
    add("--checks", type=int, metavar="N", help=f"how many (default: {CHECKS})")
    about = "that file with its labels, to take the shares from; repeat the flag for several"
    add("--checked", type=Path, metavar="FILE", action="append", default=[], help=about)
    about = "you drew the checked rows yourself, each with the same chance"
    add("--at-random", action="store_true", help=about)
    about = "the most of their labels that may be wrong, such as 0.05 (default: 0)"
    add("--error-rate", type=float, default=0.0, metavar="RATE", help=about)

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the table")
    add(
        "--predictions", type=Path, metavar="CSV", help="write unlabelled rows' classes and chances"
    )
    add("--report", type=Path, metavar="HTML", help="write a page to send, which needs no network")
    add("--plot", type=Path, metavar="FILE", help="draw the shares to a .png, .pdf or .svg")
    add(
        "--picture", type=Path, metavar="FILE", help="draw both samples in two dimensions, likewise"
    )
    about = "draw the novel share's lower bound against the drift, likewise"
    add("--sensitivity", type=Path, metavar="FILE", help=about)
    add("--trials", type=Path, metavar="FILE", help="with --batch, draw the trials, likewise")
    add("--output", type=Path, metavar="CSV", help="with --by, write the table of shares")

    add = parser.add_argument_group("file format, if it is not detected").add_argument
    add("--encoding", help="such as cp1250 or shift_jis")
    add("--delimiter", metavar="CHARACTER", help='between cells; or "tab" or "space"')
    add("--decimal", choices=("point", "comma"), help="the decimal mark")


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, test and report."""
    _check_arguments(arguments)
    given = flags.read_settings(arguments)
    method = settings.choose(arguments.estimate, given)
    _check_flags_are_used(arguments, given, method)
    devices.leave_those_without_float64()
    # JAX would take three quarters of a GPU's memory at once.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    (_answer_once if arguments.by is None else _answer_each)(arguments, method, given)


def _answer_once(arguments: argparse.Namespace, method: Any, given: dict[str, float]) -> None:
    with progress.shown(), progress.stage("reading"), float64():
        chosen, classes = _read(arguments, method)
        data, encoder, remarks, doubts = chosen.pool.prepare(arguments.seed)
        features = list(encoder.features)
    lines, dropped = chosen.to_join(
        (_dropped(arguments) + chosen.row_names) * bool(arguments.predictions)
    )
    rounds = Rounds.of(arguments, chosen, classes, data) if _has_checks(arguments) else None
    del chosen  # the tables can take more memory than the fit does
    for text in remarks.every_note():
        note(text)
    with running_on(data, Store.of_user()):
        analysis = Analysis.of(method, given, data, arguments.seed, doubts=doubts).run()
        wanted = {"robust": arguments.robust, "fdr": arguments.fdr, "with_mele": arguments.json}
        if rounds is not None:
            checking = rounds.begin(analysis, remarks.listed(analysis.posterior(data.x_test)))
            wanted["checked"] = checking and checking.answer(arguments.level)
        report = analysis.report(
            classes, features, remarks, arguments.level, arguments.resamples, **wanted
        )
    try:
        print(files.to_json(report.as_dict()) if arguments.json else report.text())
    finally:  # a closed pipe, as after `| head`, must not cost the files
        if rounds is not None:
            rounds.write()
        if arguments.predictions is not None:
            _, clusters, named = report.by_row()
            own = remarks.listed(report.chances), report.checked, named, clusters
            predictions = fit_files.predictions(classes, *own)
            fit_files.write_predictions(arguments.predictions, lines, predictions, dropped)
        if arguments.report is not None:
            page.write_report(arguments.report, report)
        if arguments.plot is not None:
            fit_files.plot_shares(arguments.plot, classes, arguments.level, report.estimates())
        if arguments.picture is not None:
            fit_files.plot_samples(arguments.picture, report)
        if arguments.sensitivity is not None:
            fit_files.plot_sensitivity(arguments.sensitivity, report)
        if arguments.trials is not None:
            fit_files.plot_trials(arguments.trials, report.labels, fields.trials_of(report.result))


def _answer_each(arguments: argparse.Namespace, method: Any, given: dict[str, float]) -> None:
    cores.use_threads()
    with progress.shown(), progress.stage("reading"), float64():
        chosen, classes = _read(arguments, method)
        data, encoder, *_ = chosen.pool.prepare(arguments.seed, many=True)
    members, store = groups.members(chosen, arguments.by), Store.of_user()
    if arguments.monitor:
        dates.in_time(list(members))  # what is to be refused is refused before the fit
    columns, pairs = groups.table(chosen, arguments, members)
    rounds = Rounds.of(arguments, chosen, classes, data) if _has_checks(arguments) else None
    asked = arguments.seed, classes, arguments.level, arguments.resamples, arguments.fdr
    cohort = CohortAnalysis.of(
        Question(method, given, *asked),
        chosen.pool,
        concrete(data),
        list(encoder.features),
        members,
        Machine(cores.threads(), store),
    )
    with running_on(data, store):
        if rounds and (checking := rounds.begin(cohort, cohort.remarks.listed(cohort.chances()))):
            cohort = cohort.with_checks(checking, arguments.level)
    found, refusal = Findings.of(cohort, arguments.by, store=store), None
    try:  # a group that has failed may spoil the comparison, but must not cost the other answers
        cohort.require_an_answer()
        if arguments.monitor:
            found = found._replace(monitor=monitor(cohort, 1 - arguments.level))
        if columns:
            found = found._replace(
                comparison=compare(cohort, columns, pairs, level=arguments.level)
            )
    except ValueError as error:
        refusal = error
    for text in notes_of(cohort):
        note(text)
    try:
        print(files.to_json(found.as_dict()) if arguments.json else found.text())
    finally:
        if rounds is not None:
            rounds.write()
        if arguments.output is not None:
            files.write_csv(arguments.output, *groups.tidy(found))
        if arguments.predictions is not None:
            lines, dropped = chosen.to_join(_dropped(arguments) + chosen.row_names)
            fit_files.write_predictions(
                arguments.predictions, lines, groups.predictions(found), dropped
            )
        if arguments.report is not None:
            cohort_page.write(arguments.report, found)
        if arguments.plot is not None:
            fit_files.plot_groups(arguments.plot, classes, arguments.level, cohort.estimates())
        if arguments.trials is not None:
            fit_files.plot_trials(arguments.trials, cohort.remarks.fitted(classes), cohort.trials)
    if refusal is not None:
        raise refusal


def _read(arguments: argparse.Namespace, method: Any) -> tuple[Selection, list[str]]:
    """The rows and columns to use, and the K + 1 classes' names."""
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(
        arguments.delimiter, arguments.delimiter
    )
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f'--delimiter is {delimiter!r}; give one character, "tab" or "space".')
    decimal = {"point": ".", "comma": ","}.get(arguments.decimal)
    as_text = [arguments.label, *_dropped(arguments)]
    form = arguments.encoding, delimiter, decimal, as_text, Choice(arguments.layer, arguments.obsm)
    missing: dict[str | None, list[str]] = {}
    for column, _, code in (each.rpartition("=") for each in arguments.missing):
        missing.setdefault(column or None, []).append(code)
    chosen = Selection.of(
        read_tables(_inputs(arguments), *form, arguments.seed),
        arguments.label,
        arguments.features,
        arguments.drop,
        arguments.unlabeled_label,
        arguments.by,
        arguments.batch,
        _of_samples(arguments),
        keep_row_numbers=arguments.keep_row_numbers,
        keep_columns=arguments.keep_columns == [] or arguments.keep_columns,
        least_rows=settings.least_rows(method),
        missing=missing,
    )
    return chosen, [*chosen.known, novel_name(chosen.known, arguments.novel_label, "--novel-label")]


def _dropped(arguments: argparse.Namespace) -> list[str]:
    """The columns that are no features, and that predictions are joined on."""
    return list(
        filter(None, [arguments.by, arguments.batch, *arguments.drop, *_of_samples(arguments)])
    )


def _of_samples(arguments: argparse.Namespace) -> list[str]:
    """The columns that describe whole samples."""
    return list(filter(None, [*arguments.compare, arguments.pairs]))


def _inputs(arguments: argparse.Namespace) -> list[Path]:
    return [path for path in (arguments.train, arguments.test) if path is not None]


def _has_checks(arguments: argparse.Namespace) -> bool:
    return bool(arguments.to_check or arguments.checked)


def _check_flags_are_used(
    arguments: argparse.Namespace, given: dict[str, float], method: Any
) -> None:
    if arguments.fdr is not None and isinstance(method, methods.Drift):
        raise ValueError(f"Leave out --fdr. {NO_GUARANTEES}")
    if arguments.batch is not None and not settings.uses_batches(method):
        raise ValueError(
            f"--estimate {arguments.estimate} cannot use --batch; leave that column out by --drop."
        )
    for flag in ("monitor", "sensitivity"):
        if vars(arguments)[flag] and not isinstance(method, methods.Auto | methods.Robust):
            raise ValueError(f"--estimate {arguments.estimate} cannot use --{flag}; leave one out.")
    beside = [methods.Robust()] if arguments.robust or arguments.fdr is not None else []
    unused = settings.unused(given, method, *beside)
    if arguments.resamples not in (0, _RESAMPLES) and not hasattr(method, "method"):
        unused.append("resamples")  # only a method with the MELE's solver has its tests
    flags.refuse(unused, f"--estimate {arguments.estimate}")


def _check_arguments(arguments: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the work, or overwrite an input."""
    if arguments.fdr is not None:
        checks.scalar(arguments.fdr, "--fdr", 0, 1, strict=True)
    check_resamples(arguments.resamples)
    if arguments.by is None and arguments.output is not None:
        raise ValueError("--output goes with --by; for one sample, use --json or --predictions.")
    if arguments.by is not None and (arguments.picture is not None or arguments.robust):
        raise ValueError("--picture and --robust are for one sample; leave them out, or --by.")
    if arguments.by is not None and arguments.sensitivity is not None:
        raise ValueError("--sensitivity is for one sample; --json has each one's tipping_point.")
    if arguments.trials is not None and arguments.batch is None:
        raise ValueError("--trials goes with --batch; name the labelled rows' column of batches.")
    if arguments.by is None and (arguments.compare or arguments.monitor):
        raise ValueError("--compare and --monitor go with --by; name the column of samples.")
    if arguments.pairs is not None and not arguments.compare:
        raise ValueError("--pairs goes with --compare; name the column that differs within a pair.")
    if arguments.report is not None and arguments.report.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report is {arguments.report}; end its name in .html.")
    if arguments.checks is not None and arguments.to_check is None:
        raise ValueError("--checks goes with --to-check; name the file to write the rows to.")
    if arguments.at_random and not arguments.checked:
        raise ValueError("--at-random goes with --checked; name the file of rows that you drew.")
    if check_error_rate(arguments.error_rate, "--error-rate") and not _has_checks(arguments):
        raise ValueError("--error-rate goes with --checked; name the file of checked rows.")
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"The seed is {arguments.seed}; give an integer from 0 to 2**32 - 1.")
    if arguments.unlabeled_label is not None and arguments.test is not None:
        raise ValueError("--unlabeled-label is for one file; leave it out, or leave out TEST.")
    taken = [*_inputs(arguments), *arguments.checked]
    for path in taken:
        if not path.exists() or path.is_dir():
            raise ValueError(f"{path} is not a file; check the path.")
    drawings = {
        "--plot": arguments.plot,
        "--picture": arguments.picture,
        "--sensitivity": arguments.sensitivity,
        "--trials": arguments.trials,
    }
    tables = arguments.predictions, arguments.output, arguments.to_check, arguments.report
    for output in filter(None, (*tables, *drawings.values())):
        for path in taken:
            both = output.exists() and path.exists()
            if output.resolve() == path.resolve() or (both and output.samefile(path)):
                raise ValueError(f"Writing {output} would overwrite {path}; choose another name.")
        files.check_writable(output)
        taken.append(output)
    if arguments.to_check is not None:
        checked_files.check_target(arguments.to_check, arguments.label)
    for flag, path in drawings.items():
        if path is not None:
            if path.suffix.lower() not in _PLOT_FORMATS:
                raise ValueError(f"{flag} is {path}; end its name in .png, .pdf or .svg.")
            extras.require("matplotlib", "plot")
