"""Workbooks as people keep them: with merged cells, hidden rows, and formulas with no value."""

import collections
import dataclasses
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any
from xml.etree import ElementTree

from osls_jax._applied.tables.cells import STORED_POINT
from osls_jax._applied.tables.header import Record
from osls_jax._applied.tables.layout import Layout
from osls_jax._applied.tables.limits import check_size
from osls_jax._applied.tables.table import UNCALCULATED, Table, Text, trimmed
from osls_jax._runtime import extras
from osls_jax._runtime.text import fold

_TYPES = "[Content_Types].xml"
_KIND = re.compile(rb"(spreadsheetml\.\w+|ms-excel\.\w+\.macroEnabled)\.main\+xml")
_STRICT = b"http://purl.oclc.org/ooxml/"  # the namespaces of a variant that openpyxl does not know
_ESCAPED = re.compile("_x(00[01][0-9A-Fa-f])_")  # a control character, such as a carriage return
_TRUE = ("1", "true")
_STALE = re.compile(rb"fullCalcOnLoad=.(1|true)|calcOnSave=.(0|false)")


def is_workbook(source: str, raw: bytes) -> bool:
    """Whether a zip archive is an .xlsx file. It must be within the limit once unpacked."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(source, size=sum(member.file_size for member in archive.infolist()))
        return _TYPES in archive.namelist() and bool(_KIND.search(archive.read(_TYPES)))


def read_workbook(source: str, raw: bytes, decimal: str | None, as_text: Collection[str]) -> Table:
    """The first visible sheet of an .xlsx file that is not empty, with its formulas' values."""
    openpyxl = extras.require("openpyxl", "excel")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = ElementTree.fromstring(archive.read("_rels/.rels"))
        main = next(each for each in parts if each.attrib["Type"].endswith("/officeDocument"))
        about = archive.read(main.attrib["Target"].lstrip("./"))
    if _STRICT in about:
        raise ValueError(f"{source} is a Strict Open XML workbook; save it as an ordinary one.")
    stale = bool(_STALE.search(about))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles it cannot keep
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = (_Sheet(source, s, stale) for s in book.worksheets if s.sheet_state == "visible")
        sheet = next((sheet for sheet in sheets if next(sheet.records(), None)), None)
        rows = iter(()) if sheet is None else sheet.records()
        table = Layout.of(source, rows).gather(rows)
    assert sheet is not None  # or there would have been no table
    if len(book.worksheets) > 1:
        table.notes.append(
            f"{source} has several sheets, and only {sheet.title!r} was read; to read another, "
            "move it to the front."
        )
    table.notes.extend(sheet.notes(table))
    for index, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        if isinstance(column, Text) and fold(name) in as_text:
            table.columns[index] = column._replace(joined=column.joined.replace(STORED_POINT, "."))
    names = [name.replace(STORED_POINT, ".") for name in table.names]
    return dataclasses.replace(table, names=names, delimiter="", decimal=decimal)


class _Sheet:
    """A sheet, with what openpyxl leaves out when it reads one a row at a time.

    Args:
        stale: whether the workbook says that it was not calculated when it was saved. If a
            column's formulas are then all 0, that is a script's stand-in for their values.
    """

    def __init__(self, source: str, sheet: Any, stale: bool) -> None:
        self.source, self.sheet, self.title = source, sheet, sheet.title
        self.hidden_rows: set[int] = set()
        self.hidden_columns = 0
        self.merged = collections.defaultdict[int, list[Any]](list)  # by their first row
        self.uncalculated = collections.defaultdict[int, list[int]](list)  # columns, by row
        zeros, calculated = [], set()
        for line, column, value in self._formulas():
            if value is None:
                self.uncalculated[line].append(column)
            elif stale and value == "0":
                zeros.append((line, column))
            else:
                calculated.add(column)
        for line, column in zeros:
            if column not in calculated:
                self.uncalculated[line].append(column)

    def _formulas(self) -> Iterator[tuple[int, int, str | None]]:
        """Each formula's row, column and stored value. The rest is noted on the way."""
        from openpyxl.utils import coordinate_to_tuple
        from openpyxl.worksheet.cell_range import CellRange

        line = 0
        with self.sheet._get_source() as stream:
            for _, element in ElementTree.iterparse(stream):
                tag, hidden = element.tag.rpartition("}")[2], element.get("hidden") in _TRUE
                if tag == "mergeCell":
                    cells = CellRange(element.get("ref"))
                    self.merged[cells.min_row].append(cells)
                elif tag == "col" and hidden:
                    self.hidden_columns += 1
                elif tag == "row":
                    line, column = int(float(element.get("r", line + 1))), 0
                    check_size(self.source, rows=line)
                    self.hidden_rows.update([line] * hidden)
                    for cell in element:
                        place = cell.get("r")
                        column = coordinate_to_tuple(place)[1] if place else column + 1
                        if cell.find("{*}f") is not None:
                            blank = "" if cell.get("t") in ("str", "inlineStr") else None
                            yield line, column, cell.findtext("{*}v") or blank
                    element.clear()

    def records(self) -> Iterator[Record]:
        """The rows that have a cell of their own. A merged cell's value goes to each such row."""
        self.sheet.reset_dimensions()  # a sheet may misstate its size
        width, above = 0, dict[int, tuple[int, str]]()  # by column: the last row, and the value
        for line, row in enumerate(self.sheet.iter_rows(values_only=True), 1):
            width = max(width, len(row))
            check_size(self.source, rows=line, columns=width)
            cells = [*map(_text, row)] + [""] * (width - len(row))
            for column in self.uncalculated.get(line, ()):
                cells[column - 1] = UNCALCULATED
            for merged in self.merged.get(line, ()):
                if merged.min_col <= width:
                    above[merged.min_col - 1] = merged.max_row, cells[merged.min_col - 1]
            if any(cells):
                for column, (last, value) in above.items():
                    cells[column] = value if line <= last else cells[column]
                yield line, cells

    def notes(self, table: Table) -> Iterator[str]:
        """What a reader of the sheet might have expected otherwise."""
        lines = set(table.lines.tolist())
        if merged := [
            cells for line in sorted(lines & set(self.merged)) for cells in self.merged[line]
        ]:
            yield (
                f"{self.source} has merged cells, first {merged[0].coord}. Each value was given to "
                "all of its rows, in the first of its columns."
            )
        if hidden := lines & self.hidden_rows:
            yield (
                f"{self.source}: {len(hidden)} hidden rows, from row {min(hidden)}, were read like "
                "the rest. To leave them out, copy the visible rows to a new sheet."
            )
        if self.hidden_columns:
            yield f"{self.source} has hidden columns, which were read like the rest; see --drop."


def _text(value: Any) -> str:
    if isinstance(value, float):
        return str(value).replace(".", STORED_POINT)
    text = "" if value is None else str(value)
    return trimmed(_ESCAPED.sub(lambda code: chr(int(code[1], 16)), text))
