"""Read delimited text as people really save it, and refuse what is ambiguous."""

import collections
import csv
import dataclasses
import re
import unicodedata
from collections.abc import Iterator

from osls_jax._applied.tables.header import Record
from osls_jax._applied.tables.layout import Layout
from osls_jax._applied.tables.limits import check_size
from osls_jax._applied.tables.table import INVISIBLE, Table

_DELIMITERS = ("\t", ";", "|", ",")  # in a tie the first wins: a comma may be a decimal mark
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_QUOTED_NAMES = re.compile(r'"[^"\r\n]*"( "[^"\r\n]*")+[\r\n]')
_SPACE = re.compile(r"\s")


def read_delimited(source: str, text: str, delimiter: str | None, decimal: str | None) -> Table:
    """Read a table that has a header, perhaps below a title, and perhaps blank rows and columns."""
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text)  # Excel's own way to say it
    if declared:
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        delimiter = _delimiter(text)
    records = _records(source, text, delimiter)
    layout = Layout.of(source, records)
    breaks = max(text.count("\n"), text.count("\r"))
    check_size(source, rows=breaks - layout.line, columns=len(layout.names))
    return dataclasses.replace(layout.gather(records), delimiter=delimiter, decimal=decimal)


def _records(source: str, text: str, delimiter: str) -> Iterator[Record]:
    lines = (unicodedata.normalize("NFC", INVISIBLE.sub("", m[0])) for m in _LINE.finditer(text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, delimiter):
                raise csv.Error("a quoted cell runs on over other rows")
            if _SPACE.search("".join(row)):
                row = [" ".join(cell.split()) for cell in row]
            if any(row):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, row {line}: {error}; mend the quotes there.") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has a whole row's delimiters, as a stray quote gives it."""
    least = max(len(row) - 1, 1)
    return any(re.search("[\r\n]", cell) and cell.count(delimiter) >= least for cell in row)


def _delimiter(text: str) -> str:
    """It is a space if that parts a header's quoted names, as in R, or if nothing else will do."""
    best = max(_DELIMITERS, key=lambda mark: _regularity(text, mark))
    if _QUOTED_NAMES.match(text) or (
        not _regularity(text, best)[0] and _regularity(text, " ")[0] > 1
    ):
        return " "
    return best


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
    is_short = width > 2 and width - 1 in widths[:10]  # R's header lacks the first cell
    return (count if width > 1 and (headed or is_short) else 0), width == 1
