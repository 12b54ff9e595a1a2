"""Columns that say where a row lies in its table. In a sorted one, they fake a novel class."""

import re

import numpy as np

from osls_jax._tables.columns import Columns
from osls_jax._tables.features import Remarks, Rows, listed
from osls_jax._tables.table import fold

_LEAST_ROWS = 20  # fewer may be in order by chance
_NEARLY_ALL = 0.95  # of the steps from row to row, since a count may start again in each part
_SPACED = 200  # rows at which a trend is looked for, far enough apart that jitter does not hide it
_ID = re.compile(r"\bid\b|^(index|idx|row|row n\w+|unnamed: \d+|column \d+)$")


def row_numbers(
    columns: Columns, rows: Rows, keep: bool, way: str, remarks: Remarks
) -> tuple[int, ...]:
    """The columns to leave out. They, and any others that follow the rows' order, join `remarks`.

    Args:
        keep: whether the user wants none left out.
        way: how they say so.
    """
    tables = np.split(columns.values, np.cumsum([len(lines) for _, lines in rows.sources])[:-1])
    numeric = [i for i in range(len(columns.names)) if i not in columns.categories]
    whole = np.all(columns.values[:_LEAST_ROWS] % 1 == 0, axis=0)
    found = [
        i
        for i in numeric
        if whole[i] and _is_row_number(columns.names[i], [table[:, i] for table in tables])
    ]
    left_out = () if keep or len(found) == len(columns.names) else tuple(found)
    if left_out:
        names = listed(repr(columns.names[i]) for i in left_out)
        remarks.gaps.append(f"Row numbers or ids were left out: {names}. To keep them, give {way}.")
    samples = [np.flatnonzero(side) for side in (rows.classes >= 0, rows.classes < 0)]
    trends = np.all([_has_trend(columns.values, each) for each in samples], axis=0)
    if ordered := [
        i for i in numeric if trends[i] and i not in left_out and not (keep and i in found)
    ]:
        remarks.warnings["row_order"] = (
            f"Some columns follow the order of the rows in both samples: "
            f"{listed(repr(columns.names[i]) for i in ordered)}. If they are times or serial "
            "numbers they can fake a novel class; leave them out, unless you sorted by them."
        )
    return left_out


def _is_row_number(name: str, parts: list[np.ndarray]) -> bool:
    """Whether it counts the rows of some table, or is named as an id and differs in every row."""
    if len(parts[0]) < _LEAST_ROWS or not all(np.all(part % 1 == 0) for part in parts):
        return False
    steps = (np.diff(part) for part in parts if len(part) >= _LEAST_ROWS)
    if any(max(np.mean(each == 1), np.mean(each == -1)) >= _NEARLY_ALL for each in steps):
        return True
    return bool(_ID.search(fold(name))) and all(len(np.unique(p)) == len(p) for p in parts)


def _has_trend(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    steps = np.diff(values[rows[:: len(rows) // _SPACED + 1]], axis=0)
    up, down = (steps > 0).sum(0), (steps < 0).sum(0)
    return np.maximum(up, down) >= _NEARLY_ALL * np.maximum(up + down, _LEAST_ROWS)
