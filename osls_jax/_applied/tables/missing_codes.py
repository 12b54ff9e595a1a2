"""The codes that a user declares to stand for a missing value."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from osls_jax._applied.tables import cells
from osls_jax._applied.tables.table import Table, Text
from osls_jax._runtime.text import fold


def by_column(declared: Any, names: Sequence[str], setting: str) -> list[list[Any]]:
    """Each column's codes, from one code, several, or a mapping from columns to those."""
    if not isinstance(declared, Mapping):
        own = [] if declared is None else np.ravel(np.array(declared, object)).tolist()
        return [own] * len(names)
    folded, found = [*map(fold, names)], [list[Any]() for _ in names]
    for name, own in declared.items():
        if name is not None and fold(str(name)) not in folded:
            raise ValueError(f"{setting} names {name!r}, which is no feature; give one of {names}.")
        for i in range(len(names)) if name is None else [folded.index(fold(str(name)))]:
            found[i] += by_column(own, [""], setting)[0]
    return found


def blanked(rows: Any, codes: Sequence[Sequence[Any]]) -> Any:
    """A table or a matrix, with each column's codes missing."""
    if not any(codes):
        return rows
    numbers = [[n for code in own for n in cells.readings(str(code))[:1]] for own in codes]
    if isinstance(rows, Table):
        columns = [_blanked(*each) for each in zip(rows.columns, codes, numbers, strict=True)]
        return dataclasses.replace(rows, columns=columns)
    if not sparse.issparse(rows):
        return np.column_stack(
            [_blanked(*each) for each in zip(rows.T, codes, numbers, strict=True)]
        )
    if any(0 in own for own in numbers):
        raise ValueError("0 cannot be a missing code in a sparse matrix; make the matrix dense.")
    rows = rows.copy()
    for code in {code for own in numbers for code in own}:
        rows.data[
            (rows.data == code) & np.array([code in own for own in numbers])[rows.indices]
        ] = np.nan
    return rows


def _blanked(column: Any, codes: Sequence[Any], numbers: Sequence[float]) -> Any:
    if not codes:
        return column
    if not isinstance(column, Text):  # which may have been through float32
        return np.where(np.isin(column, [*numbers, *np.array(numbers, np.float32)]), np.nan, column)
    (texts, places), words = column.distinct(), {fold(str(code)) for code in codes}
    kept = [
        "" if fold(text) in words or set(cells.readings(text)[:1]) & set(numbers) else text
        for text in texts
    ]
    return Text("\n".join(kept), places, column.declared)
