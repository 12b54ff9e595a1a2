"""The file of rows to check: written by `--to-check`, filled in by hand, read by `--checked`."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from osls_jax._applied.checked.checking import Checking
from osls_jax._applied.checked.labels import CheckedLabels
from osls_jax._applied.checked.tickets import Ticket, fingerprint, plan_from, tickets_of
from osls_jax._applied.tables import cells
from osls_jax._applied.tables.reading import read_tables
from osls_jax._applied.tables.selection import Selection
from osls_jax._applied.tables.table import Table
from osls_jax._runtime import files
from osls_jax._runtime.text import fold, listed, note, without_controls

_ROW, _LABEL, _TICKET = "row", "label", "ticket"
_KEPT_DIGITS = 1e-6  # the relative error of a number that has been through float32
_SAME_FLAGS = "the TRAIN, TEST, columns, --estimate and --seed that it was written with"


class Sample(NamedTuple):
    """The unlabelled rows, as the user gave them.

    Attributes:
        label: the name of the column that is to be filled in.
        columns: the table's other columns, by their names in the file of rows to check.
        features: those names, of the features.
    """

    table: Table
    label: str
    columns: dict[str, int]
    features: list[str]

    @classmethod
    def of(cls, chosen: Selection, label: str) -> "Sample":
        table = chosen.test.take(np.flatnonzero(chosen.unlabelled))
        own = [_ROW, _TICKET, fold(_label_column(label))]
        columns = {
            name + " (input)" * (fold(name) in own): index
            for index, name in enumerate(table.names)
            if index != table.find(label)
        }
        used = set(map(fold, chosen.columns.names))
        features = [name for name, index in columns.items() if fold(table.names[index]) in used]
        return cls(table, _label_column(label), columns, features)

    def cells(self, rows: Sequence[int]) -> dict[str, list[str]]:
        """These rows' text, by column."""
        table = self.table.take(np.array(rows, int))
        return {name: _texts(table, index) for name, index in self.columns.items()}


class Filled(NamedTuple):
    """What the checked files hold, by position among the unlabelled rows.

    Attributes:
        places: where each row stands, for an error.
        bare: the files that have none of the features, by which TEST could be known.
    """

    labels: CheckedLabels
    tickets: dict[int, Ticket]
    places: dict[int, str]
    bare: list[str]

    @classmethod
    def read(
        cls, paths: Sequence[Path], sample: Sample, classes: list[str], encoding: str | None
    ) -> "Filled":
        """Read them, and make sure that their rows are this sample's."""
        found = cls(CheckedLabels(classes), {}, {}, [])
        for path in paths:
            table = _read(path, sample.label, encoding)
            for text in table.notes:
                note(text)
            found.add(table, sample)
        if not found.labels.known():
            names = listed(map(str, paths))
            raise ValueError(f"{names}: every label is blank; fill in {sample.label!r}, and save.")
        if len({each.draw for each in found.tickets.values()}) > 1:
            raise ValueError(
                "The checked rows come from different plans, which cannot be pooled; give one "
                "plan's. For a second round, give --checked and --to-check together."
            )
        return found

    def add(self, table: Table, sample: Sample) -> None:
        """Take in one file."""
        rows, column = _positions(table, sample), _labels_in(table, sample.label)
        _check_cells(table, rows, sample)
        if all(table.find(name) is None for name in sample.features or sample.columns):
            self.bare.append(table.source)
        table.require_values(column)
        index = table.find(_TICKET)
        tickets = [""] * len(rows) if index is None else _texts(table, index)
        for i, (row, label) in enumerate(zip(rows, _texts(table, column), strict=True)):
            self.places[row] = f"{table.source}, row {table.lines[i]}"
            self.labels.add(row, label, f"{self.places[row]}, column {table.names[column]!r}")
            if index is None or cells.is_missing(tickets[i]):
                continue
            if (ticket := Ticket.read(tickets[i], int(sample.table.lines[row]))) is None:
                problem = (
                    "this ticket is not this row's, as when only some columns were sorted. Undo "
                    "that; or, if each label is still beside its row, delete this column"
                )
                raise table.error(i, index, problem)
            self.tickets[row] = max(ticket, self.tickets.get(row, ticket))

    def added_to(self, checking: Checking, at_random: bool, goes_on: bool) -> Checking:
        """A model's order of rows, with these labels.

        Args:
            at_random: whether the user drew the rows that have no ticket.
            goes_on: whether another round is wanted.
        """
        own = set(self.labels.codes) - set(self.tickets)
        random = {row for row, each in self.tickets.items() if each.at_random}
        random |= own if at_random else set()
        if first := next(iter(self.tickets.items()), None):
            place, ticket = self.places[first[0]], first[1]
            if ticket.rows != len(checking.order):
                raise ValueError(
                    f"{place}: this file was drawn from a TEST of {ticket.rows} rows, and this one "
                    f"has {len(checking.order)}; give the TEST that it was written for."
                )
            if ticket.draw != fingerprint(checking):
                if self.bare:
                    raise ValueError(
                        f"{self.bare[0]} is from another TEST or another model, and without its "
                        f"features there is no telling which. Put them back, or give {_SAME_FLAGS}."
                    )
                if own or goes_on:
                    raise ValueError(
                        f"{place}: another model drew this file's rows, so no more can be added to "
                        f"them. Give {_SAME_FLAGS}; or use its rows alone, which still hold."
                    )
                plan = plan_from(self.tickets, checking.size, len(self.labels.classes) - 1)
                return dataclasses.replace(checking.with_labels(self.labels, random), earlier=plan)
            reach = checking.reach(set(self.tickets) - random)
            checking = dataclasses.replace(checking, handed_out=reach)
        if strangers := checking.strangers(set(self.labels.codes) - random):
            raise ValueError(
                f"{self.places[strangers[0]]}: --to-check did not draw this row ({len(strangers)} "
                "such in all). If you drew them at random, say so by --at-random. Rows picked by "
                "eye are no sample and can give no valid share, so leave those out. If the file "
                f"has lost its column {_TICKET!r}, give {_SAME_FLAGS}."
            )
        return checking.with_labels(self.labels, random)


def check_target(path: Path, label: str) -> None:
    """Raise if the rows to check cannot go here, or would replace finished work."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".gz"):
        raise ValueError(f"--to-check writes CSV, which a spreadsheet opens; end {path} in .csv.")
    if path.is_file() and path.stat().st_size:
        try:
            table = _read(path, _label_column(label), None)
            is_blank = not any(_texts(table, _labels_in(table, _label_column(label))))
        except ValueError:
            is_blank = False
        if not is_blank:
            raise ValueError(
                f"{path} may hold finished labels, which --to-check would overwrite; give it to "
                "--checked, or choose another name."
            )


def write(path: Path, sample: Sample, checking: Checking, new: np.ndarray) -> None:
    """The rows that are still to be labelled, and then the earlier rounds' with their labels.

    They are shuffled, since the strata take regular turns in the plan's own order.
    """
    plan, labels = checking.plan(new.tolist()), checking.labels
    tickets = tickets_of(plan, fingerprint(checking), checking.at_random)
    texts = {row: each.text(int(sample.table.lines[row])) for row, each in tickets.items()}
    rows = sorted(texts, key=lambda row: (row in labels.texts, texts[row]))
    columns = {
        _ROW: sample.table.lines[rows].tolist(),
        sample.label: [labels.texts.get(row, "") for row in rows],
        **sample.cells(rows),
        _TICKET: [texts[row] for row in rows],
    }
    files.write_csv(path, list(columns), zip(*columns.values(), strict=True))


def _label_column(label: str) -> str:
    return _LABEL if fold(label) in (_ROW, _TICKET) else label


def _read(path: Path, label: str, encoding: str | None) -> Table:
    return read_tables([path], encoding, as_text=(_ROW, label, _LABEL, _TICKET))[0]


def _labels_in(table: Table, label: str) -> int:
    other = table.find(_LABEL) if table.find(label) is None else None
    return table.index(label, "put the labels under that name") if other is None else other


def _texts(table: Table, column: int) -> list[str]:
    return [text.replace(cells.STORED_POINT, ".") for text in table.text(column).cells()]


def _positions(table: Table, sample: Sample) -> list[int]:
    column = table.index(_ROW, "give each row's number in TEST, as --to-check does")
    places = {line: place for place, line in enumerate(sample.table.lines.tolist())}
    found = []
    for i, text in enumerate(_texts(table, column)):
        lines = [n for n in _numbers(text) if n == int(n)]  # 1,234 and 1.234 are both 1234
        if not lines or lines[0] not in places:
            problem = (
                f"{text!r} is not the number of an unlabelled row of {sample.table.source}; mend "
                "it, or give the TEST that this file was written for"
            )
            raise table.error(i, column, problem)
        found.append(places[lines[0]])
    return found


def _check_cells(table: Table, rows: list[int], sample: Sample) -> None:
    """A spreadsheet may spoil a column, as of dates. Another TEST differs in most that vary."""
    expected, differences, compared = sample.cells(rows), [], 0
    present = {name: index for name in expected if (index := table.find(name)) is not None}
    for name in [name for name in sample.features if name in present] or present:
        pairs = enumerate(zip(_texts(table, present[name]), expected[name], strict=True))
        first = next(((i, a, b) for i, (a, b) in pairs if not _is_same(a, b)), None)
        compared += first is not None or len(set(expected[name])) > 1
        if first is not None:
            problem = f"{first[1]!r} is {first[2]!r} in {sample.table.source}"
            differences.append((first[0], present[name], problem))
    if differences and 2 * len(differences) >= compared:
        row, column, problem = differences[0]
        raise table.error(
            row,
            column,
            f"{problem}, and {len(differences)} of {compared} columns differ. So this file is from "
            "another TEST, or TEST's rows have moved; give the TEST that it was written for",
        )
    if differences:
        note(f"{table.error(*differences[0])} Most columns agree, so it was taken for that row.")


def _is_same(saved: str, original: str) -> bool:
    """Whether a spreadsheet could have made the one of the other."""
    saved, original = saved.removeprefix("'"), without_controls(original)
    if fold(saved) == fold(original) or (cells.is_missing(saved) and cells.is_missing(original)):
        return True
    return any(
        abs(a - b) <= _last_digit(a) / 2 + _KEPT_DIGITS * abs(b)
        for a in _numbers(saved)
        for b in _numbers(original)
    )


def _numbers(text: str) -> Iterator[float]:
    return filter(np.isfinite, cells.readings(text))


def _last_digit(number: float) -> float:
    return 10.0 ** -len(np.format_float_positional(number).partition(".")[2])
