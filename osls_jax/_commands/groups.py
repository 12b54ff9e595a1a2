"""`osls fit --by`: an answer for each group of the unlabelled rows, and one table of them all."""

import argparse
import concurrent.futures
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from osls_jax._analysis.analysis import Analysis, running_on
from osls_jax._commands import fit_files
from osls_jax._methods.trials import Trials
from osls_jax._model.data import Data
from osls_jax._model.folds import LEAST_ROWS
from osls_jax._report import trials
from osls_jax._runtime import cores, progress
from osls_jax._runtime.precision import float64
from osls_jax._runtime.store import Store
from osls_jax._support.text import printable, table
from osls_jax._tables.remarks import Remarks
from osls_jax._tables.selection import Selection

_SPARE_ROWS = 50_000  # of padding, which cost about as much as one more compilation


class Group(NamedTuple):
    """One group's outcome.

    Attributes:
        rows: their positions among the unlabelled rows.
        found: `Report.in_brief`, unless there is an error.
    """

    name: str
    rows: np.ndarray
    found: dict[str, Any]
    predictions: dict[str, np.ndarray]
    error: str | None = None


class Groups(NamedTuple):
    """Every group's outcome, in order of appearance."""

    by: str
    labels: Sequence[str]
    level: float
    remarks: Remarks
    groups: list[Group]
    trials: Trials | None

    @classmethod
    def of(
        cls,
        chosen: Selection,
        labels: Sequence[str],
        method: Any,
        settings: dict[str, float],
        flags: argparse.Namespace,
    ) -> "Groups":
        """Answer for each group as if it were alone, with a thread on each core."""
        members, store = chosen.groups(flags.by), Store.of_user()
        rooms = _rooms([len(rows) for rows in members.values()])
        predict = flags.predictions is not None

        def prepared(rows: np.ndarray) -> tuple[Data, list[str], Remarks]:
            with float64():
                return chosen.prepare(flags.seed, rows)

        tried = None
        if flags.batch is not None:  # they depend on the labelled rows alone, so all share them
            rows = max(members.values(), key=len)
            with running_on(data := prepared(rows)[0], store):
                tried = Analysis.of(method, settings, data, flags.seed, rooms[len(rows)]).trials()

        def answer(name: str) -> Group:
            rows = members[name]
            if len(rows) < LEAST_ROWS:
                error = f"Too few rows: it has {len(rows)}, and needs {LEAST_ROWS}."
                return Group(name, rows, {}, {}, error)
            try:
                data, features, remarks = prepared(rows)
                with running_on(data, store, among=len(members)):
                    analysis = Analysis.of(method, settings, data, flags.seed, rooms[len(rows)])
                    parts = labels, features, remarks, flags.level, flags.resamples
                    report = analysis.run(trials=tried).report(
                        *parts, fdr=flags.fdr, classify=predict
                    )
                columns = fit_files.predictions(report) if predict else {}
                return Group(name, rows, report.in_brief(), columns)
            except (ValueError, ArithmeticError, RuntimeError, MemoryError) as error:
                return Group(name, rows, {}, {}, str(error) or type(error).__name__)

        pool = concurrent.futures.ThreadPoolExecutor(cores.threads())
        try:
            jobs, groups = [pool.submit(answer, name) for name in members], []
            for number, job in enumerate(jobs, 1):
                with progress.stage(f"sample {number} of {len(jobs)}"):
                    groups.append(job.result())
        finally:  # after Ctrl-C, no other is begun
            pool.shutdown(wait=False, cancel_futures=True)
        return cls(flags.by, labels, flags.level, chosen.remarks, groups, tried)

    def estimates(self) -> dict[str, tuple[Any, Any, Any]]:
        """Each group's shares and their intervals' ends; NaN after an error."""
        blank = np.full(len(self.labels), np.nan)
        return {
            group.name: tuple(group.found.get(key, blank) for key in ("shares", "lower", "upper"))
            for group in self.groups
        }

    def notes(self) -> list[str]:
        """The notes on the files, and then any notes that only some groups have."""
        groups: dict[str, list[str]] = {}
        for group in self.groups:
            for text in group.found.get("notes", ()):
                groups.setdefault(text, []).append(group.name)
        answered = sum(not group.error for group in self.groups)
        return self.remarks.every_note() + [
            text if len(names) == answered else f"In {', '.join(names)}: {text}"
            for text, names in groups.items()
        ]

    def text(self) -> str:
        """A line for each group, and then each kind of warning once."""
        rows, first = [], dict[str, str]()
        for group, ends in zip(self.groups, self.estimates().values(), strict=True):
            cells = (f"{p:.3f} [{a:.3f}, {b:.3f}]" for p, a, b in zip(*ends, strict=True))
            shares = ["-"] * len(self.labels) if group.error else cells
            estimate = group.found.get("estimate", "none")
            rows.append([group.name, estimate, _trouble(group), len(group.rows), *shares])
            for key, text in group.found.get("warnings", {}).items():
                first.setdefault(key, printable(f"Warning {key}, as in {group.name}: {text}"))
        header = [self.by, "estimate", "warnings", "rows", *self.labels]
        title = f"Shares with {100 * self.level:g}% intervals."
        tried = trials.sentences(summary) if (summary := self._trials()) else []
        lines = [title, "", table(header, rows, labels=3), "", *map(printable, tried)]
        return "\n".join([*lines, *first.values()]).rstrip()

    def _trials(self) -> dict[str, Any] | None:
        return self.trials and trials.as_dict(self.trials, self.remarks.fitted(self.labels))

    def tidy(self) -> tuple[list[str], Iterator[list[Any]]]:
        """A header, and a line for each group and class."""
        own = ["rows", "class", "share", "lower", "upper", "estimate", "status", "warnings"]

        def lines() -> Iterator[list[Any]]:
            for group, ends in zip(self.groups, self.estimates().values(), strict=True):
                about = group.found.get("estimate"), group.found.get("status", "failed")
                for label, numbers in zip(self.labels, np.transpose(ends).tolist(), strict=True):
                    shares = [None] * 3 if group.error else numbers
                    yield [group.name, len(group.rows), label, *shares, *about, _trouble(group)]

        return [self.by + " (input)" * (self.by in own), *own], lines()

    def as_dict(self) -> dict[str, Any]:
        """The JSON output, in which every group has the same keys."""
        blank = dict.fromkeys(key for group in self.groups for key in group.found)
        groups = [
            {"group": name, "rows": len(rows), **blank, "status": "failed", **found, "error": error}
            for name, rows, found, _, error in self.groups
        ]
        about = {"by": self.by, "classes": list(self.labels), "level": self.level}
        return about | {
            "notes": self.remarks.every_note(),
            "groups": groups,
            "trials": self._trials(),
        }

    def predictions(self) -> dict[str, np.ndarray]:
        """Every unlabelled row's, in the file's order. They are empty where there was an error."""
        columns, total = dict[str, np.ndarray](), sum(len(group.rows) for group in self.groups)
        for group in self.groups:
            for name, values in group.predictions.items():
                if name not in columns:
                    columns[name] = np.full(total, None)
                columns[name][group.rows] = values
        return columns


def _trouble(group: Group) -> str:
    return group.error or " ".join(group.found["warnings"])


def _rooms(sizes: Sequence[int]) -> dict[int, int]:
    """For each group's size, the size to pad it to, so that it shares a larger one's program."""
    rooms, room = {}, max(sizes)
    for size in sorted(set(sizes), reverse=True):
        if 2 * size < room and (room - size) * sum(other <= size for other in sizes) > _SPARE_ROWS:
            room = size
        rooms[size] = room
    return rooms
