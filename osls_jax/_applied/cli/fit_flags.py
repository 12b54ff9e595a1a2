"""The flags of `osls fit`, and what is wrong with them that can be seen before any work."""

import argparse
import codecs
from pathlib import Path
from typing import Any

from osls_jax import methods
from osls_jax._applied.analysis import sets, settings
from osls_jax._applied.analysis.analysis import check_resamples
from osls_jax._applied.analysis.fits import NO_GUARANTEES
from osls_jax._applied.checked import checked_files
from osls_jax._applied.checked.checking import CHECKS
from osls_jax._applied.cli import flags
from osls_jax._core.model import checks
from osls_jax._methods.checked.shares import check_error_rate
from osls_jax._runtime import extras, files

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
    about = f"the coverage of each row's set of classes (default: {sets.LEVEL})"
    add("--set-level", type=float, default=sets.LEVEL, metavar="LEVEL", help=about)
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


def inputs(arguments: argparse.Namespace) -> list[Path]:
    return [path for path in (arguments.train, arguments.test) if path is not None]


def has_checks(arguments: argparse.Namespace) -> bool:
    return bool(arguments.to_check or arguments.checked)


def check_flags_are_used(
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


def check_arguments(arguments: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the work, or overwrite an input."""
    if arguments.fdr is not None:
        checks.scalar(arguments.fdr, "--fdr", 0, 1, strict=True)
    checks.scalar(arguments.set_level, "--set-level", 0, 1, strict=True)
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
    if check_error_rate(arguments.error_rate, "--error-rate") and not has_checks(arguments):
        raise ValueError("--error-rate goes with --checked; name the file of checked rows.")
    try:
        codecs.lookup(arguments.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding is {arguments.encoding!r}; give one like cp1250.") from None
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"The seed is {arguments.seed}; give an integer from 0 to 2**32 - 1.")
    if arguments.unlabeled_label is not None and arguments.test is not None:
        raise ValueError("--unlabeled-label is for one file; leave it out, or leave out TEST.")
    taken = [*inputs(arguments), *arguments.checked]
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
