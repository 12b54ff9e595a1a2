"""Writing files so that nothing is lost, and nothing in them is run."""

import contextlib
import csv
import io
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from osls_jax._runtime.text import without_controls

PathLike = str | os.PathLike[str]
_SIGNED_NUMBER = re.compile(r"[-+](\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


@contextlib.contextmanager
def atomic(path: PathLike, *, keep_draft: bool = True) -> Iterator[BinaryIO]:
    """A file that replaces `path` whole when the block ends, or not at all. Its mode is kept.

    Args:
        keep_draft: if `path` cannot be replaced, as on Windows while another program has it open,
            leave the contents under the name that the error gives.
    """
    target, is_whole = Path(path).resolve(), False
    draft = target.with_stem(f"{target.stem}-{uuid.uuid4().hex[:8]}")
    try:
        with open(draft, "xb") as stream:
            if target.exists():  # before anything private is written
                with contextlib.suppress(OSError, AttributeError):  # where one may not, or cannot
                    os.chown(draft, -1, target.stat().st_gid)
                with contextlib.suppress(OSError):
                    shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        is_whole = True
        os.replace(draft, target)
    finally:
        if not (is_whole and keep_draft):
            draft.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Raise now, and not after the work is done, if `path` cannot be written."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file; give the name of a file to write.")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written; create its folder, or choose another.")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8 CSV in which text stays text in a spreadsheet or a terminal."""
    with atomic(path) as stream:
        text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)
        text.detach()


def write_columns(path: PathLike, columns: Mapping[str, np.ndarray]) -> None:
    """`write_csv`, from named columns."""
    write_csv(path, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))


def to_json(value: Any) -> str:
    """Strict JSON: arrays become lists, and NaN and inf become null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def write_json(path: PathLike, value: Any) -> None:
    """Write `to_json(value)`."""
    with atomic(path) as stream:
        stream.write(to_json(value).encode() + b"\n")


def _inert(cell: Any) -> Any:
    """An apostrophe before text that a spreadsheet would take for a formula, and no controls."""
    cell = without_controls(cell) if isinstance(cell, str) else cell
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell if _SIGNED_NUMBER.fullmatch(cell) else "'" + cell
    return cell


def _plain(value: Any) -> Any:
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
