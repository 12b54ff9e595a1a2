"""The table among a sheet's or a text file's rows: its header, and the columns below."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from osls_jax._applied.tables import header
from osls_jax._applied.tables.cells import readings
from osls_jax._applied.tables.header import Record
from osls_jax._applied.tables.limits import check_size
from osls_jax._applied.tables.table import ROW_NAMES, Table, Text
from osls_jax._runtime.text import fold

TOTALS = ("total", "totals", "grand total", "sum")
_HEAD = 1000  # rows that decide the layout
_CELLS_AT_ONCE = 2**16


class Layout(NamedTuple):
    """A header, and the first rows below it."""

    source: str
    line: int
    names: list[str]
    first_rows: list[Record]
    notes: list[str]
    top: list[str]

    @classmethod
    def of(cls, source: str, records: Iterator[Record]) -> "Layout":
        """Take the first records. The header may lie below a title."""
        head = []
        for record in itertools.islice(records, _HEAD):
            check_size(source, columns=len(record[1]))
            head.append(record)
        return cls(source, *header.find(source, head))

    def gather(self, rest: Iterable[Record]) -> Table:
        """The table of `first_rows` and the rest."""
        rows, width = self._checked(itertools.chain(self.first_rows, rest)), len(self.names)
        lines: list[int] = []
        parts: list[list[str]] = [[] for _ in self.names]
        while chunk := list(itertools.islice(rows, _CELLS_AT_ONCE // width + 100)):
            lines += [line for line, _ in chunk]
            check_size(self.source, rows=len(lines), columns=width)
            columns = zip(*(cells for _, cells in chunk), strict=False)
            for part, cells in zip(parts, columns, strict=False):
                part.append("\n".join(cells))
        codes = np.arange(len(lines))
        return self.table([Text("\n".join(parts.pop(0)), codes) for _ in self.names], lines)

    def table(self, columns: list[Text | np.ndarray], lines: list[int] | np.ndarray) -> Table:
        """The table with these columns, less those that have neither name nor cell."""
        notes, lines = list(self.notes), np.asarray(lines)
        skips = np.diff(lines) - 1
        if len(columns) == 1 and skips.any():  # here a blank line is also how a missing value looks
            first = lines[(skips > 0).argmax()] + 1
            notes.append(f"{self.source}: {skips.sum()} blank rows were skipped, from row {first}.")
        kept = [
            i
            for i, (name, column) in enumerate(zip(self.names, columns, strict=True))
            if name or not isinstance(column, Text) or column.joined.strip()
        ]
        names = [self.names[i] or f"column {i + 1}" for i in kept]
        check_names(f"{self.source}, row {self.line}", names)
        columns, has_names = [columns[i] for i in kept], names[:1] == [ROW_NAMES]
        if not self.names[kept[0]] and _are_row_names([row[kept[0]] for _, row in self.first_rows]):
            notes.append(f"{self.source}: the first column has no name, and names the rows.")
            has_names = True
        beside = tuple(names[:has_names])
        own = dict(enumerate(self.top))
        top = tuple(own.get(i) or name for i, name in zip(kept, names, strict=True) if own)
        return Table(self.source, names, columns, lines, notes, beside=beside, first_row=top)

    def _checked(self, records: Iterable[Record]) -> Iterator[Record]:
        width, line, first = len(self.names), 0, ""
        firsts: collections.Counter[str] = collections.Counter()
        for line, cells in records:
            if len(cells) < width or any(cells[width:]):
                raise ValueError(
                    f"{self.source}, row {line}: {len(cells)} cells, but the header on row "
                    f"{self.line} has {width}; mend or delete the row, or give --delimiter."
                )
            first = next(filter(None, cells))
            first = fold(first) if first[0].isalpha() else ""
            firsts[first if first in TOTALS else ""] += 1
            yield line, cells
        if first in TOTALS and firsts[first] == 1:
            raise ValueError(
                f"{self.source}, row {line}: this looks like a row of totals; delete it."
            )


def _are_row_names(texts: list[str]) -> bool:
    """Whether they name the rows. Whole numbers have a rule of their own, in any column."""
    is_whole = (any(value % 1 == 0 for value in readings(text)[:1]) for text in texts)
    return not all(is_whole) and header.are_names(texts)


def check_names(place: str, names: list[str]) -> None:
    """Raise if two columns have one name."""
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(f"{place}: {count} columns are named {name!r}; rename one.")
