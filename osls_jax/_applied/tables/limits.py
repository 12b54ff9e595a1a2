"""How large a file may be. Past these it is refused before it can fill the memory."""

from pathlib import Path

MOST_BYTES = 2**30  # once unpacked
MOST_ROWS = 10_000_000
MOST_COLUMNS = 10_000
MOST_CELLS = 100_000_000


def check_size(path: Path | str, *, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Raise if the file has too many bytes, rows, columns or cells."""
    for found, most, unit in (
        (size, MOST_BYTES, "bytes, unpacked"),
        (columns, MOST_COLUMNS, "columns"),
        (rows, MOST_ROWS, "rows"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if found > most:
            raise ValueError(
                f"{path} is too large: the limit is {most:,} {unit}. Keep a random sample of its "
                "rows, or fewer columns, or give arrays to osls_jax in Python."
            )
