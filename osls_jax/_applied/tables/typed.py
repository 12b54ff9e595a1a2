"""Tables whose cells have types: Parquet files and DataFrames."""

import itertools
import math
import numbers
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from osls_jax._applied.tables.layout import check_names
from osls_jax._applied.tables.limits import check_size
from osls_jax._applied.tables.table import Table, Text, trimmed
from osls_jax._core.model.checks import is_missing, realised
from osls_jax._runtime import extras
from osls_jax._runtime.text import fold


def read_parquet(source: str, raw: bytes, decimal: str | None, as_text: Collection[str]) -> Table:
    """A Parquet file, less the unnamed index that pandas may have stored in it."""
    pa, parquet = (extras.require(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    about = parquet.read_metadata(pa.BufferReader(raw))
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    schema, groups = (
        about.schema.to_arrow_schema(),
        map(about.row_group, range(about.num_row_groups)),
    )
    # Each entry of a list is a cell. A list of a fixed size takes its room even where it is null.
    entries = sum(group.column(i).num_values for group in groups for i in range(about.num_columns))
    sizes = (re.findall(r">\[(\d+)\]", str(field.type)) for field in schema)
    fixed = sum(math.prod(map(int, own)) for own in sizes)
    width = max(-(-entries // max(about.num_rows, 1)), fixed)
    check_size(source, size=size, rows=about.num_rows, columns=width)
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    check_names(source, [trimmed(name) for name in names])
    if not about.num_rows:
        raise ValueError(f"{source} has no rows of data; save it again with some.")
    # Read as dictionaries, texts that repeat take no more memory than they do in the file.
    texts = [field.name for field in schema if re.search("^(large_)?string", str(field.type))]
    found = parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=texts).read(names)
    # Parquet keeps a dictionary only of texts, but pandas notes its categories of numbers too.
    noted = (schema.pandas_metadata or {}).get("columns", ())
    categorical = {each.get("field_name") for each in noted if each["pandas_type"] == "categorical"}
    columns, total = list[Text | np.ndarray](), 0
    for name in names:
        column = arrow_column(found[name], fold(name) in as_text, source)
        total += 1 if isinstance(column, Text) else column[0].size
        check_size(source, rows=len(found), columns=total)
        if name in categorical or pa.types.is_dictionary(schema.field(name).type):
            column = Text.from_column(column)._replace(declared=True)
        columns.append(column)
    names, lines = [trimmed(name) for name in names], np.arange(1, len(found) + 1)
    return Table(source, names, columns, lines, delimiter="", decimal=decimal)


def arrow_column(column: Any, as_text: bool, source: str) -> Text | np.ndarray:
    """One of pyarrow's columns, as numbers if its type is numeric."""
    import pyarrow as pa

    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if not as_text and any(is_kind(column.type) for is_kind in kinds):
        return np.asarray(column.cast(pa.float64(), safe=False))
    if pa.types.is_nested(column.type) or isinstance(column.type, pa.BaseExtensionType):
        if not as_text and (vectors := _vectors(column.to_numpy(), source)) is not None:
            return vectors
        texts = ("" if value is None else str(value) for value in column.to_pylist())
        return Text.of(texts, np.arange(len(column)))
    column = column.dictionary_encode().unify_dictionaries().combine_chunks()
    values = [*map(str, column.dictionary.to_pylist()), ""]
    codes = np.asarray(column.indices.cast(pa.int32()).fill_null(len(values) - 1))
    used = np.bincount(codes, minlength=len(values)) > 0
    kept = (value for value, is_used in zip(values, used, strict=True) if is_used)
    return Text.of(kept, (np.cumsum(used) - 1)[codes])


def from_frame(source: str, frame: Any, names: list[str], as_text: Collection[str] = ()) -> Table:
    """A pandas or polars DataFrame, or an array of objects. Rows are numbered from 0.

    Args:
        as_text: the folded names of columns whose whole numbers must keep every digit.
    """
    columns: list[Text | np.ndarray] = []
    for index in range(len(names)):
        series = frame.iloc[:, index] if hasattr(frame, "iloc") else frame[:, index]
        declared = str(series.dtype).lower().startswith(("categor", "enum", "dictionary"))
        exact = (declared or fold(names[index]) in as_text) and hasattr(series, "to_list")
        column = (exact and _ids(series.to_list())) or _column(np.asarray(series))
        if declared:
            column = Text.from_column(column)._replace(declared=True)
        columns.append(column)
    return Table(source, names, columns, np.arange(len(frame)), decimal=".", drop="drop")


def _ids(cells: list[Any]) -> Text | None:
    """Integers as text, if some are too long for a float."""
    if not any(type(cell) is int and abs(cell) > 2**53 for cell in cells):
        return None
    return Text.of(("" if _is_gap(cell) else str(cell) for cell in cells), np.arange(len(cells)))


def _column(values: np.ndarray) -> Text | np.ndarray:
    if values.dtype.kind in "biuf":
        return values.astype(float)
    if values.dtype.kind in "mM":
        values = np.where(np.isnat(values), "", values.astype(str))
    if (vectors := _vectors(values)) is not None:
        return vectors
    cells = [np.nan if _is_gap(value) else value for value in values.tolist()]
    if all(isinstance(cell, numbers.Real) for cell in cells):
        return np.array(cells, float)
    return Text.of(("" if cell is np.nan else str(cell) for cell in cells), np.arange(len(cells)))


def is_vector(cell: Any) -> bool:
    """Whether a cell holds a list, or any library's array."""
    return isinstance(cell, list | tuple) or bool(getattr(cell, "shape", ()))


def _is_gap(cell: Any) -> bool:
    return not is_vector(cell) and is_missing(cell)


def _vectors(cells: Sequence[Any] | np.ndarray, source: str | None = None) -> np.ndarray | None:
    """Equally long lists of numbers, as embeddings are stored, as a matrix; otherwise None."""
    if not is_vector(next(itertools.filterfalse(_is_gap, cells), None)):
        return None
    present = [not _is_gap(cell) for cell in cells]
    try:
        rows = np.array([*map(realised, itertools.compress(cells, present))])
        if rows.dtype == object and not any(isinstance(entry, str) for entry in rows.flat):
            rows = rows.astype(float)  # an entry of None becomes NaN
    except (ValueError, TypeError):  # their lengths differ, or they hold other things
        return None
    if rows.dtype.kind not in "biuf" or rows.ndim < 2 or not rows.size:
        return None
    if source is not None:  # a file's, whose rows may nearly all be null
        check_size(source, rows=len(cells), columns=rows[0].size)
    vectors = np.full((len(cells), rows[0].size), np.nan)
    vectors[present] = rows.reshape(len(rows), -1)
    return vectors
