"""Read a delimited text file as people really save it, and refuse what is ambiguous."""

import collections
import csv
import dataclasses
import io
import re
import unicodedata
from pathlib import Path

from osls_jax._tables.decoding import read_text

_DELIMITERS = ("\t", ";", "|", ",")  # in a tie the first wins: a comma may be a decimal mark
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\x00"))

Record = tuple[int, list[str]]


@dataclasses.dataclass(frozen=True)
class Table:
    """A file's cells as trimmed text.

    Attributes:
        lines: each row's line in the file, counted from 1 as an editor does.
        notes: what was guessed or passed over, for the user to see.
    """

    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    notes: list[str]

    def find(self, name: str) -> int | None:
        """The column of this name, in any case and spacing."""
        if name in self.names:
            return self.names.index(name)
        matches = [i for i, own in enumerate(self.names) if fold(own) == fold(name)]
        if len(matches) > 1:
            raise ValueError(f"{self.path}: several columns could be {name!r}; rename one.")
        return matches[0] if matches else None

    def index(self, name: str, remedy: str) -> int:
        """Like `find`, for a column that must be there."""
        index = self.find(name)
        if index is None:
            raise ValueError(f"{self.path} has no column {name!r}, only {self.names}; {remedy}.")
        return index

    def error(self, row: int, column: int, problem: str) -> ValueError:
        """A fault in one cell."""
        place = f"{self.path}, row {self.lines[row]}, column {self.names[column]!r}"
        return ValueError(f"{place}: {problem}.")


def fold(text: str) -> str:
    """Text with its case, and its kinds of space, evened out."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", text).casefold()).strip()


def read_table(path: Path, encoding: str | None = None, delimiter: str | None = None) -> Table:
    """Read a table that has a header, perhaps below a title, and perhaps blank rows and columns."""
    text, notes = read_text(path, encoding)
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text)  # Excel's own way to say it
    if declared:
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda mark: _regularity(text, mark))
    try:
        records = _records(text, delimiter)
    except csv.Error as error:
        raise ValueError(f"{path}, {error}; mend the quotes there.") from None
    start = _header_position(records)
    if len(records) < start + 2:
        raise ValueError(
            f"{path} has no rows of data; it needs a header, then a line for each row."
        )
    if start:
        notes.append(
            f"{path}: the header is on row {records[start][0]}; the text above was skipped."
        )
    (header_line, names), body = records[start], records[start + 1 :]
    while not names[-1]:
        names = names[:-1]
    for line, cells in body:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise ValueError(
                f"{path}, row {line}: {len(cells)} cells, but the header on row {header_line} has "
                f"{len(names)}; mend or delete the row, or give --delimiter."
            )
    first = [fold(next(filter(None, cells))) for _, cells in body]
    if first[-1] in ("total", "totals", "grand total", "sum") and first.count(first[-1]) == 1:
        raise ValueError(f"{path}, row {body[-1][0]}: this looks like a row of totals; delete it.")
    if len(names) == 1:  # here a blank line between values is also how a missing one looks
        gaps = sorted(set(range(body[0][0], body[-1][0])) - {line for line, _ in body})
        notes += (
            [f"{path}: {len(gaps)} blank rows were skipped, from row {gaps[0]}."] if gaps else []
        )
    kept = [i for i, name in enumerate(names) if name or any(cells[i] for _, cells in body)]
    names = [names[i] or f"column {i + 1}" for i in kept]
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(
                f"{path}, row {header_line}: {count} columns are named {name!r}; rename one."
            )
    rows = [[cells[i] for i in kept] for _, cells in body]
    return Table(path, names, rows, [line for line, _ in body], delimiter, notes)


def _records(text: str, delimiter: str) -> list[Record]:
    """The rows that are not blank, each with the line on which it starts."""
    stream = io.StringIO(unicodedata.normalize("NFC", text.translate(_INVISIBLE)), newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    records, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(delimiter in c and "\n" in c for c in cells):
                raise csv.Error("a quoted cell runs on over other rows")
            cells = [" ".join(cell.split()) for cell in cells]
            if any(cells):
                records.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"row {line}: {error}") from None
    return records


def _regularity(text: str, delimiter: str) -> tuple[int, bool]:
    """How many of the first lines split into the commonest number of cells, and if that is over 1.

    `csv.Sniffer` is misled by titles and by decimal commas, which this count is not.
    """
    lines = [line for line in text[:200_000].splitlines()[:200] if line.strip()]
    widths = [
        len(next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)))
        for line in lines
    ]
    if not widths:
        return 0, False
    width, count = collections.Counter(widths).most_common(1)[0]
    # One column of decimal commas splits evenly too, but leaves no header: no line with a word.
    headed = any(
        re.search(r"[^\W\d]", line) for line, w in zip(lines, widths, strict=True) if w == width
    )
    return (count if width > 1 and headed else 0), width == 1


def _header_position(records: list[Record]) -> int:
    """The first row that fills about as many cells as the rows of data do."""
    filled = [sum(map(bool, cells)) for _, cells in records]
    usual = collections.Counter(filled).most_common(1)[0][0] if filled else 0
    # A first column of row numbers often has no name.
    named = [
        count + (count > 1 and not cells[0])
        for count, (_, cells) in zip(filled, records, strict=True)
    ]
    start = next((i for i, count in enumerate(named) if count >= usual), 0)
    # Above a single column a title looks like a header, but is not followed by a number.
    if usual == 1:
        numeric = (
            i for i, (_, cells) in enumerate(records[:10]) if re.match(r"[-+.,]?\d", max(cells))
        )
        start = max(next(numeric, 1) - 1, 0)
    return start
