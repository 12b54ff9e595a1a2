"""Writing files so that nothing is lost, and nothing in them is run."""

import contextlib
import csv
import functools
import io
import json
import math
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from osls_jax._support.text import without_controls

PathLike = str | os.PathLike[str]
_SIGNED_NUMBER = re.compile(r"[-+](\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_WAITS = (0.05, 0.1, 0.25, 0.5, 1)  # seconds; a virus scanner or an indexer lets go within these


@contextlib.contextmanager
def atomic(path: PathLike, private: bool = False, insist: bool = True) -> Iterator[BinaryIO]:
    """A file that replaces `path` whole when the block ends, or not at all.

    Args:
        private: make it its owner's alone. Otherwise the mode of a file that exists is kept.
        insist: if `path` is held open, wait, and then keep the contents under another name.
    """
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        opener = functools.partial(os.open, mode=0o600 if private else 0o666)
        with open(draft, "xb", opener=opener) as stream:
            if target.exists() and not private:  # before anything private is written
                with contextlib.suppress(OSError, AttributeError):  # where one may not, or cannot
                    os.chown(draft, -1, target.stat().st_gid)
                with contextlib.suppress(OSError):
                    shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        (_replace if insist else os.replace)(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _replace(draft: Path, target: Path) -> None:
    """Windows refuses while another process has the target open. The draft is then kept."""
    for wait in (*_WAITS, 0):
        with contextlib.suppress(PermissionError):
            os.replace(draft, target)
            return
        time.sleep(wait)
    spare = draft.rename(target.with_stem(f"{target.stem}-{uuid.uuid4().hex[:8]}"))
    raise PermissionError(
        f"{target} could not be replaced, as when another program has it open. It was saved as "
        f"{spare.name} instead; close the other program, and rename that."
    )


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
