"""Find the table among a sheet's or a text file's rows: its header, and the columns below."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from osls_jax._tables.cells import is_missing, readings
from osls_jax._tables.limits import check_size
from osls_jax._tables.table import ROW_NAMES, Table, Text, fold

Record = tuple[int, list[str]]  # a row that is not blank: its line, and its trimmed cells
TOTALS = ("total", "totals", "grand total", "sum")
_HEAD = 1000  # rows that decide the layout
_CELLS_AT_ONCE = 2**16
_FIRST = 20  # rows that show which columns hold numbers
_LEVELS = 4  # rows that a header may have
_UNNAMED = re.compile(r"Unnamed: \d+_level_\d+")  # what pandas reads for an empty level


class Layout(NamedTuple):
    """A header, and the first rows below it."""

    source: str
    line: int
    names: list[str]
    first_rows: list[Record]
    notes: list[str]

    @classmethod
    def of(cls, source: str, records: Iterator[Record]) -> "Layout":
        """Take the first records. The header may lie below a title."""
        head = []
        for record in itertools.islice(records, _HEAD):
            check_size(source, columns=len(record[1]))
            head.append(record)
        start = _header_position(head)
        short = [
            i for i in range(min(start, _FIRST)) if _lacks_first_name(head[i][1], head[i + 1 :])
        ]
        if short:
            start = short[0]
            head[start] = head[start][0], [ROW_NAMES, *head[start][1]]
        if len(head) < start + 2:
            raise ValueError(
                f"{source} has no rows of data; it needs a header, then a line for each row."
            )
        (line, names), levels = head[start], _levels(head[start + 1 :])
        notes = [f"{source}: the header is on row {line}; the text above was skipped."] * (
            start > 0
        )
        if short:
            notes.append(f"{source}: the header is a cell short, so each row begins with its name.")
        if levels:
            parts = itertools.zip_longest(names, *levels, fillvalue="")
            names = [" ".join(_UNNAMED.sub("", " ".join(each)).split()) for each in parts]
            notes.append(f"{source}: the header has {len(levels) + 1} rows, which were joined.")
        while not names[-1]:
            names = names[:-1]
        return cls(source, line, names, head[start + 1 + len(levels) :], notes)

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
        beside = (ROW_NAMES,) * (names[:1] == [ROW_NAMES])
        return Table(self.source, names, [columns[i] for i in kept], lines, notes, beside=beside)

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


def check_names(place: str, names: list[str]) -> None:
    """Raise if two columns have one name."""
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(f"{place}: {count} columns are named {name!r}; rename one.")


def _numeric(rows: list[Record]) -> set[int]:
    """The columns in which the first of these rows mostly have numbers."""
    columns = enumerate(zip(*(cells for _, cells in rows[:_FIRST]), strict=False))
    present = ((i, [text for text in cells if not is_missing(text)]) for i, cells in columns)
    return {i for i, own in present if 2 * sum(map(bool, map(readings, own))) > len(own)}


def _lacks_first_name(names: list[str], rows: list[Record]) -> bool:
    """Whether this is R's header, above rows that each have a name of their own, and no title."""
    numeric, firsts = _numeric(rows[1:] or rows), {cells[0] for _, cells in rows}
    return (
        {len(cells) for _, cells in rows} == {len(names) + 1}
        and len(firsts) == len(rows)
        and not any(value % 1 for text in firsts for value in readings(text)[:1])
        and 2 * len(numeric & _numeric(rows[:1])) >= len(numeric) > 0
    )


def _levels(rows: list[Record]) -> list[list[str]]:
    """The further rows of a header: those that name the columns of numbers, or only the index."""
    numeric, levels = _numeric(rows[min(_LEVELS, len(rows) // 2) :]), list[list[str]]()
    for _, cells in rows[: min(_LEVELS, len(rows) - 1)]:
        own = [cells[i] for i in numeric if i < len(cells) and not is_missing(cells[i])]
        # One word among numbers is a slip, unless the row has nothing else.
        is_level = len(own) > 1 or 0 < len(own) == sum(map(bool, cells)) < len(cells)
        if any(map(readings, own)) or not (is_level or (levels and not any(cells[1:]))):
            break
        levels.append(cells)
    return levels


def _header_position(records: list[Record]) -> int:
    """The first row that fills about as many cells as the rows of data do."""
    filled = [sum(map(bool, cells)) for _, cells in records]
    usual = collections.Counter(filled).most_common(1)[0][0] if filled else 0
    if usual == 1 and sum(count > 1 for count in filled) < 2:
        # Above a single column a title looks like a header, but is not followed by a number.
        numeric = (
            i for i, (_, cells) in enumerate(records[:10]) if re.match(r"[-+.,]?\d", max(cells))
        )
        return max(next(numeric, 1) - 1, 0)
    # A first column of row numbers often has no name. A title too may lack its first cell.
    numbered = [cells[0].isdigit() for _, cells in records[1:]] + [False]
    named = [
        count + (not cells[0] and (count > 1 or below))
        for count, below, (_, cells) in zip(filled, numbered, records, strict=False)
    ]
    return next((i for i, count in enumerate(named) if count >= max(usual, 2)), 0)
