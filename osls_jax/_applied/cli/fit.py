"""`osls fit`: from one or two files to shares, intervals, tests and warnings."""

import argparse
import os
from typing import Any

from osls_jax._applied import progress
from osls_jax._applied.analysis import settings
from osls_jax._applied.analysis.analyse import analyse
from osls_jax._applied.analysis.answers import Question
from osls_jax._applied.analysis.comparison import compare
from osls_jax._applied.analysis.monitoring import monitor
from osls_jax._applied.cli import cache, fit_files, fit_flags, flags, groups
from osls_jax._applied.cli.rounds import Rounds
from osls_jax._applied.report.findings import findings, to_json
from osls_jax._applied.report.text import to_text
from osls_jax._applied.tables import dates
from osls_jax._applied.tables.annotated import Choice
from osls_jax._applied.tables.labels import novel_name
from osls_jax._applied.tables.prepared import Prepared, Roles, prepare
from osls_jax._applied.tables.reading import read_tables
from osls_jax._applied.tables.selection import Selection
from osls_jax._runtime import cores, devices
from osls_jax._runtime.text import note

HELP = "Estimate the class shares of an unlabelled file, which may hold a novel class."
add_arguments = fit_flags.add_arguments


def run(arguments: argparse.Namespace) -> None:
    """Read, analyse and report."""
    fit_flags.check_arguments(arguments)
    given, level = flags.read_settings(arguments), arguments.level
    method = settings.choose(arguments.estimate, given)
    fit_flags.check_flags_are_used(arguments, given, method)
    _start_jax(arguments)
    with progress.shown(), progress.stage("reading"):
        chosen = _read(arguments)
        classes = [*chosen.known, novel_name(chosen.known, arguments.novel_label, "--novel-label")]
        prepared = _prepared(chosen, arguments, method)
    if arguments.monitor:
        dates.in_time(list(prepared.samples or ()))  # what is to be refused is refused early
    columns, pairs = groups.table(chosen, arguments, prepared.samples or {})
    to_join = chosen.to_join((_dropped(arguments) + chosen.row_names) * bool(arguments.predictions))
    rounds = None
    if fit_flags.has_checks(arguments):
        rounds = Rounds.of(arguments, chosen, classes, prepared.whole.data)
    del chosen  # the tables can take more memory than the fit does
    for text in (early := prepared.remarks.every_note()):
        note(text)
    asked = level, arguments.resamples, arguments.fdr, arguments.robust
    question = Question(method, given, arguments.seed, classes, *asked)
    analysis = analyse(prepared, question, threads=cores.threads())
    analysis = analysis if rounds is None else rounds.begin(analysis)
    compared, watch, refusal = None, None, None
    try:  # a group that has failed may spoil the comparison, but must not cost the other answers
        analysis.require_an_answer()
        watch = monitor(analysis, 1 - level) if arguments.monitor else None
        compared = compare(analysis, columns, pairs, level=level) if columns else None
    except ValueError as error:
        refusal = error
    found = findings(
        analysis,
        arguments.by,
        compared,
        watch,
        with_mele=arguments.json,
        set_level=arguments.set_level,
    )
    for text in found["about"]["notes"][len(early) :]:
        note(text)
    try:
        print(to_json(found) if arguments.json else to_text(found))
    finally:  # a closed pipe, as after `| head`, must not cost the files
        if rounds is not None:
            rounds.write(analysis)
        fit_files.write(arguments, analysis, found, to_join)
    if refusal is not None:
        raise refusal


def _start_jax(arguments: argparse.Namespace) -> None:
    devices.leave_those_without_float64()
    # JAX would take three quarters of a GPU's memory at once.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if arguments.by is not None:
        cores.use_threads()
    if arguments.owns_process:
        cache.use_cache()


def _prepared(chosen: Selection, arguments: argparse.Namespace, method: Any) -> Prepared:
    roles = Roles(
        chosen.known,
        settings.least_rows(method),
        None if arguments.by is None else groups.members(chosen, arguments.by),
        arguments.keep_columns == [] or arguments.keep_columns,
        arguments.keep_row_numbers or bool(arguments.features),
        "--keep-row-numbers",
    )
    return prepare(chosen.columns, chosen.rows, roles, chosen.remarks, arguments.seed)


def _read(arguments: argparse.Namespace) -> Selection:
    """The rows and columns to use."""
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
    return Selection.of(
        read_tables(fit_flags.inputs(arguments), *form, arguments.seed),
        arguments.label,
        arguments.features,
        arguments.drop,
        arguments.unlabeled_label,
        arguments.by,
        arguments.batch,
        _of_samples(arguments),
        missing=missing,
    )


def _dropped(arguments: argparse.Namespace) -> list[str]:
    """The columns that are no features, and that predictions are joined on."""
    return list(
        filter(None, [arguments.by, arguments.batch, *arguments.drop, *_of_samples(arguments)])
    )


def _of_samples(arguments: argparse.Namespace) -> list[str]:
    """The columns that describe whole samples."""
    return list(filter(None, [*arguments.compare, arguments.pairs]))
