"""From paths to tables. A file's first bytes say what kind it is, whatever its name."""

import contextlib
import dataclasses
import gzip
import io
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from osls_jax._applied.tables import annotated, limits, typed, workbooks
from osls_jax._applied.tables.annotated import HDF5, Choice
from osls_jax._applied.tables.decoding import decode
from osls_jax._applied.tables.delimited import read_delimited
from osls_jax._applied.tables.header import JOINED
from osls_jax._applied.tables.table import Table
from osls_jax._runtime.text import fold

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
# A header too may begin with a format's letters, so more than those must match.
_PARQUET = re.compile(rb"PAR1.{0,60}[\x00-\x08\x0e-\x19]", re.DOTALL)
_OTHERS = {  # by their first bytes: what each is, and the way to a file that can be read
    rb"<stata_dta>|[h-s][\x01\x02]\x01": "Stata's own format; save it by export delimited",
    rb"(RDX\d\n)?X\n\0\0\0": "R's own format; save its table by write.csv",
    rb"FCS\d\.\d {4}": "a cytometer's FCS file; export its events as CSV",
    rb"PK\x03\x04|\x1f\x8b|\xd0\xcf\x11\xe0|\xfd7zXZ|\x28\xb5\x2f\xfd|BZh\d1AY&SY|%PDF-\d"
    rb"|ARROW1\0|\x80[\x02-\x05]|\x93NUMPY|\$FL[23]@|\0{12}\xc2\xea": (
        "an archive or other binary file; save it as CSV"
    ),
}
_USUAL_PACKING = 20  # times; a file that unpacks to more is measured before it is kept
_BLOCK = 2**24


def read_tables(
    paths: Sequence[Path],
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    as_text: Collection[str] = (),
    choice: Choice | None = None,
    seed: int = 0,
) -> list[Table]:
    """Read delimited text, gzipped or not, .xlsx workbooks, and Parquet and .h5ad files.

    Args:
        as_text: columns whose spelling matters even if they hold numbers, as labels and ids do.
        choice: of an AnnData's matrices.
        seed: for reducing a large one.
    """
    as_text = {fold(name) for name in as_text}
    tables: dict[str, Table] = {}
    cells, choice = {}, choice or Choice()
    for source in map(str, paths):
        raw = _unpacked(source)
        with _undamaged(source):
            if raw.startswith(HDF5):
                cells[source] = annotated.read_h5ad(source, None if raw == HDF5 else raw, choice)
            elif _PARQUET.match(raw):
                tables[source] = typed.read_parquet(source, raw, decimal, as_text)
            elif raw.startswith(_ZIP) and workbooks.is_workbook(source, raw):
                tables[source] = workbooks.read_workbook(source, raw, decimal, as_text)
            elif kinds := [kind for start, kind in _OTHERS.items() if re.match(start, raw)]:
                raise ValueError(f"{source} is {kinds[0]}.")
            else:
                text, notes = decode(source, raw, encoding)
                own = read_delimited(source, text, delimiter, decimal)
                tables[source] = dataclasses.replace(
                    own, notes=notes + own.notes, guessed=bool(notes)
                )
    if cells:
        tables |= annotated.tables_of(cells, choice, seed, not tables, as_text)
    elif choice != Choice():
        raise ValueError("--layer and --obsm are for .h5ad files; leave them out.")
    found = [tables[str(path)] for path in paths]
    return [_without_units(table, found) for table in found]


def _without_units(table: Table, every: Sequence[Table]) -> Table:
    """The table with the first row of its header alone, if that is how another names them."""
    others = {fold(name) for other in every if not other.first_row for name in other.names}
    top, whole = ({*map(fold, names)} for names in (table.first_row, table.names))
    if len(top) < len(table.names) or len(top & others) <= len(whole & others):
        return table
    notes = [text.replace(JOINED, "of which the first names the columns") for text in table.notes]
    return dataclasses.replace(table, names=[*table.first_row], notes=notes)


def _unpacked(source: str) -> bytes:
    """Its bytes; but only the first of an HDF5 file, whose parts can be read by themselves."""
    with open(source, "rb") as stream:  # it may be a pipe, which has no size
        if stream.seekable() and stream.peek(len(HDF5)).startswith(HDF5):
            return HDF5
        limits.check_size(source, size=Path(source).stat().st_size)
        raw = stream.read() if stream.seekable() else stream.read(limits.MOST_BYTES + 1)
    limits.check_size(source, size=len(raw))
    if not raw.startswith(_GZIP):
        return raw
    with _undamaged(source), gzip.open(io.BytesIO(raw)) as unpacked:
        head = unpacked.read(min(_USUAL_PACKING * len(raw), limits.MOST_BYTES + 1))
        size = len(head)
        while size <= limits.MOST_BYTES and (block := unpacked.read(_BLOCK)):
            size += len(block)
        limits.check_size(source, size=size)
        return head if size == len(head) else gzip.decompress(raw)


@contextlib.contextmanager
def _undamaged(source: str) -> Iterator[None]:
    """One message for the many errors that libraries raise on a file that is cut short."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ImportError | MemoryError) or str(error).startswith(source):
            raise
        raise ValueError(
            f"{source} is damaged or incomplete ({error}); copy it again, or save it as CSV."
        ) from error
