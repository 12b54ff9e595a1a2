"""Read delimited text as people really save it, and refuse what is ambiguous."""

import collections
import csv
import dataclasses
import importlib.util
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator

import numpy as np

from osls_jax._support.text import fold
from osls_jax._tables import cells
from osls_jax._tables.header import Record
from osls_jax._tables.layout import TOTALS, Layout
from osls_jax._tables.limits import check_size
from osls_jax._tables.table import INVISIBLE, Table, Text

_DELIMITERS = ("\t", ";", "|", ",")  # in a tie the first wins: a comma may be a decimal mark
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_QUOTED_NAMES = re.compile(r'"[^"\r\n]*"( "[^"\r\n]*")+[\r\n]')
_SPACE = re.compile(r"\s")
_MARKED = re.compile(r"(?m)^[-+−]?[\d '’]*(?:[.,．，]\d|\d[.,．，])")  # text that may show a mark
_LARGE = 2**20  # characters, from which it pays to import pyarrow


def read_delimited(
    source: str, text: str, delimiter: str | None, decimal: str | None, as_text: Collection[str]
) -> Table:
    """Read a table that has a header, perhaps below a title, and perhaps blank rows and columns.

    Args:
        as_text: the folded names of columns whose spelling matters, even if they hold numbers.
    """
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text)  # Excel's own way to say it
    if declared:
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        delimiter = _delimiter(text)
    records = _records(source, text, delimiter)
    layout, table = Layout.of(source, records), None
    breaks = _breaks(text)
    check_size(source, rows=breaks - layout.line, columns=len(layout.names))
    if len(text) > _LARGE and delimiter != " " and importlib.util.find_spec("pyarrow"):
        table = _if_clean(layout, text, breaks, delimiter, decimal, as_text)
    table = table or layout.gather(records)
    return dataclasses.replace(table, delimiter=delimiter, decimal=table.decimal or decimal)


def _breaks(text: str) -> int:
    """Its line breaks, which may be of several kinds."""
    returns = text.count("\r")
    return text.count("\n") + (returns and returns - text.count("\r\n"))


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


def _if_clean(
    layout: Layout,
    text: str,
    breaks: int,
    delimiter: str,
    decimal: str | None,
    as_text: Collection[str],
) -> Table | None:
    """The same table, read ten times faster by pyarrow; None if there is anything to remark on."""
    import pyarrow as pa
    import pyarrow.csv

    from osls_jax._tables.typed import arrow_column

    try:
        head = dataclasses.replace(layout.gather(()), delimiter=delimiter, decimal=decimal)
        if len(head.names) != len(layout.names):
            return None
        wanted = [i for i, name in enumerate(head.names) if fold(name) not in as_text]
        mark = cells.decimal_mark(head, wanted)
    except ValueError:
        return None
    plain = {i for i in wanted if cells.plain_numbers(head.text(i), mark or ".") is not None}
    first = layout.first_rows[0][0]  # a header may run over several lines
    start = next(itertools.islice(_LINE.finditer(text), first - 1, None)).start()
    end = len(text) - len(tail := text[-100:]) + len(tail.rstrip("\r\n"))
    breaks -= _breaks(text[end:])
    names = [str(i) for i in range(len(head.names))]
    try:
        found = pa.csv.read_csv(
            pa.py_buffer(text.encode())[len(text[:start].encode()) :],
            pa.csv.ReadOptions(column_names=names, block_size=2**22),
            pa.csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in text),
            pa.csv.ConvertOptions(
                column_types={n: pa.float64() if int(n) in plain else pa.string() for n in names},
                null_values=["", "NA", "NaN", "nan"],
                decimal_point=mark or ".",
            ),
        )
    except (ValueError, TypeError):
        return None
    if len(found) != breaks + 2 - first:  # blank lines, or cells of several lines
        return None
    columns = [arrow_column(column, False, layout.source) for column in found.columns]
    empty = np.ones(len(found), bool)
    for i, column in enumerate(columns):
        if isinstance(column, Text):
            values = column.joined.split("\n")
            marked = i in wanted and _MARKED.search(column.joined)
            if marked or re.search('(?m)^"', column.joined):
                return None
            if fold(values[column.codes[-1]]) in TOTALS:
                return None
            empty &= np.array([not value for value in values])[column.codes]
        elif (~np.isfinite(column)).sum() > found[i].null_count:  # pyarrow knows more spellings
            return None
        else:
            empty &= np.isnan(column)
    if empty.any() or (mark is None and delimiter != "," and text.find(".", start) >= 0):
        return None
    table = layout.table(columns, first + np.arange(len(found)))
    return dataclasses.replace(table, decimal=mark)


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
