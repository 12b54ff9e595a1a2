"""Tables whose cells have types: workbooks, Parquet files and DataFrames."""

import dataclasses
import io
import numbers
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from osls_jax._model.checks import is_missing
from osls_jax._support import extras
from osls_jax._tables.layout import Layout, Record, check_names
from osls_jax._tables.limits import check_size
from osls_jax._tables.table import Table, Text, fold, trimmed


def read_workbook(source: str, raw: bytes, decimal: str | None) -> Table:
    """The first visible sheet of an .xlsx file that is not empty, with its formulas' values."""
    openpyxl, fractions = extras.require("openpyxl", "excel"), False

    def records(sheet: Any) -> Iterator[Record]:
        nonlocal fractions
        sheet.reset_dimensions()  # a sheet may misstate its size
        width = 0
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            check_size(source, rows=line, columns=len(row))
            fractions = fractions or any(isinstance(value, float) for value in row)
            cells = ["" if value is None else trimmed(str(value)) for value in row]
            if any(cells):
                width = max(width, len(cells))
                yield line, cells + [""] * (width - len(cells))

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles it cannot keep
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheet = next((sheet for sheet in sheets if next(records(sheet), None)), None)
        rows = iter(()) if sheet is None else records(sheet)
        table = Layout.of(source, rows).gather(rows)
    if sheet is not None and len(book.worksheets) > 1:
        table.notes.append(f"{source} has several sheets, and only {sheet.title!r} was read.")
    return dataclasses.replace(table, delimiter="", decimal="." if fractions else decimal)


def is_workbook(source: str, raw: bytes) -> bool:
    """Whether a zip archive is an .xlsx file. It must be within the limit once unpacked."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(source, size=sum(member.file_size for member in archive.infolist()))
        return "xl/workbook.xml" in archive.namelist()


def read_parquet(source: str, raw: bytes, decimal: str | None, as_text: Collection[str]) -> Table:
    """A Parquet file, less the unnamed index that pandas may have stored in it."""
    pa, parquet = (extras.require(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    about = parquet.read_metadata(pa.BufferReader(raw))
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    check_size(source, size=size, rows=about.num_rows, columns=about.num_columns)
    schema = about.schema.to_arrow_schema()
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    check_names(source, [trimmed(name) for name in names])
    if not about.num_rows:
        raise ValueError(f"{source} has no rows of data; save it again with some.")
    # Read as dictionaries, texts that repeat take no more memory than they do in the file.
    found = parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=names).read(names)
    columns: list[Text | np.ndarray] = []
    for name in names:
        column = arrow_column(found[name], fold(name) in as_text)
        declared = pa.types.is_dictionary(schema.field(name).type)
        columns.append(column._replace(declared=declared) if isinstance(column, Text) else column)
    names, lines = [trimmed(name) for name in names], np.arange(1, len(found) + 1)
    return Table(source, names, columns, lines, delimiter="", decimal=decimal)


def arrow_column(column: Any, as_text: bool) -> Text | np.ndarray:
    """One of pyarrow's columns, as numbers if its type is numeric."""
    import pyarrow as pa

    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if not as_text and any(is_kind(column.type) for is_kind in kinds):
        return np.asarray(column.cast(pa.float64(), safe=False))
    if pa.types.is_nested(column.type):
        return Text.of(map(str, column.to_pylist()), np.arange(len(column)))
    column = column.dictionary_encode().unify_dictionaries().combine_chunks()
    values = [*map(str, column.dictionary.to_pylist()), ""]
    codes = np.asarray(column.indices.cast(pa.int32()).fill_null(len(values) - 1))
    used = np.bincount(codes, minlength=len(values)) > 0
    kept = (value for value, is_used in zip(values, used, strict=True) if is_used)
    return Text.of(kept, (np.cumsum(used) - 1)[codes])


def from_frame(source: str, frame: Any, names: list[str]) -> Table:
    """A pandas or polars DataFrame, or an array of objects. Rows are numbered from 0."""
    columns: list[Text | np.ndarray] = []
    for index in range(len(names)):
        series = frame.iloc[:, index] if hasattr(frame, "iloc") else frame[:, index]
        values = np.asarray(series)
        if values.dtype.kind in "biuf":
            columns.append(values.astype(float))
            continue
        values = values.astype(str) if values.dtype.kind in "mM" else values
        cells = [np.nan if is_missing(value) else value for value in values.tolist()]
        if all(isinstance(cell, numbers.Real) for cell in cells):
            columns.append(np.array(cells, float))
            continue
        declared = str(series.dtype).lower().startswith(("categor", "enum", "dictionary"))
        texts = ("" if cell != cell else str(cell) for cell in cells)
        columns.append(Text.of(texts, np.arange(len(cells)), declared))
    return Table(source, names, columns, np.arange(len(frame)), decimal=".", drop="drop")
