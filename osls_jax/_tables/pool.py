"""All the rows of a front end, from which the core's data is made for any of their samples."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from osls_jax._model.names import kept_columns
from osls_jax._support.text import listed, quoted
from osls_jax._tables.columns import Columns
from osls_jax._tables.features import Prepared, prepare
from osls_jax._tables.remarks import Remarks
from osls_jax._tables.row_order import row_numbers
from osls_jax._tables.rows import Rows


class Pool(NamedTuple):
    """The labelled and the unlabelled rows.

    Attributes:
        left_out: the columns that are row numbers.
        kept: those that the user vouches for.
    """

    columns: Columns
    rows: Rows
    remarks: Remarks
    left_out: tuple[int, ...]
    kept: tuple[int, ...]

    @classmethod
    def of(
        cls, columns: Columns, rows: Rows, remarks: Remarks, keep: Any, keep_numbers: bool, way: str
    ) -> "Pool":
        """Find the row numbers.

        Args:
            keep: the columns that the user vouches for, or True for all.
            keep_numbers: whether they vouch for row numbers too.
            way: how they would say that.
        """
        kept, numbers = kept_columns(keep, columns.names), row_numbers(columns, rows)
        kept |= set(numbers if keep_numbers else ())
        if left_out := tuple(i for i in numbers if i not in kept):
            names = listed(quoted(columns.names[i]) for i in left_out)
            remarks.gaps.append(
                f"Row numbers or ids were left out: {names}. To keep them, give {way}."
            )
        return cls(columns, rows, remarks, left_out, tuple(kept))

    def prepare(
        self, seed: int, sample: np.ndarray | None = None, *, many: bool = False
    ) -> Prepared:
        """The core's data, with the remarks so far and those that it raises.

        Args:
            sample: positions among the unlabelled rows, to take those alone. The remarks then
                leave out the notes that all samples share.
            many: whether the unlabelled rows are of several samples, each to be judged by itself.
        """
        columns, rows, remarks = self.columns, self.rows, self.remarks
        notes, gaps = ([], []) if sample is not None else (remarks.notes, remarks.gaps)
        remarks = dataclasses.replace(
            remarks, notes=[*notes], gaps=[*gaps], warnings={**remarks.warnings}
        )
        if sample is not None:
            chosen = rows.classes >= 0
            chosen[np.flatnonzero(~chosen)[sample]] = True
            columns, rows = columns._replace(values=columns.values[chosen]), rows.take(chosen)
        return prepare(columns, rows, seed, remarks, self.left_out, self.kept, judge=not many)


def members(codes: np.ndarray) -> list[np.ndarray]:
    """The positions of each code that occurs, in order of appearance."""
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    return [rows[index] for index in np.argsort(first)]
