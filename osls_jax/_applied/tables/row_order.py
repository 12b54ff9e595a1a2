"""Columns that number the rows. In a sorted table, they fake a novel class."""

import re

import numpy as np

from osls_jax._applied.tables.columns import Columns
from osls_jax._applied.tables.rows import Rows
from osls_jax._core.artefacts.times import LEAST_ROWS, NEARLY_ALL
from osls_jax._runtime.text import fold

_ID = re.compile(r"\bid\b|^(index|idx|row|row n\w+|unnamed: \d+|column \d+)$")


def row_numbers(columns: Columns, rows: Rows) -> list[int]:
    """Those columns, unless there is no other."""
    whole, found = ~np.any(columns.values[:LEAST_ROWS] % 1 > 0, axis=0), []
    for i in np.flatnonzero(whole).tolist():  # one at a time, so that no table is copied
        parts = [part[part == part] for part in rows.by_source(columns.values[:, i])]
        numbers = _is_row_number(columns.names[i], parts) or _is_shuffled_count(parts)
        found += [i] * (numbers and i not in columns.categories)
    return found if len(found) < len(columns.names) else []


def _is_row_number(name: str, parts: list[np.ndarray]) -> bool:
    """Whether it counts the rows of some table, or is named as an id and differs in every row."""
    if len(parts[0]) < LEAST_ROWS or not all(np.all(part % 1 == 0) for part in parts):
        return False
    for steps in (np.diff(part) for part in parts if len(part) >= LEAST_ROWS):
        if (usual := np.median(steps)) and np.mean(steps == usual) >= NEARLY_ALL:
            return True
    return bool(_ID.search(fold(name))) and all(len(np.unique(p)) == len(p) for p in parts)


def _is_shuffled_count(parts: list[np.ndarray]) -> bool:
    """Whether some table, or all together, holds each of a run of whole numbers once."""
    return any(
        len(part) >= LEAST_ROWS
        and np.ptp(part) == len(part) - 1
        and np.all(np.diff(np.sort(part)) == 1)
        for part in (*parts, np.concatenate(parts))
    )
