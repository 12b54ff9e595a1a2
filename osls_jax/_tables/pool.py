"""All the rows of a front end, from which the core's data is made for any of their samples."""

import dataclasses
from typing import NamedTuple

import numpy as np

from osls_jax._model.data import Data
from osls_jax._tables.columns import Columns
from osls_jax._tables.features import Encoder, prepare
from osls_jax._tables.remarks import Remarks
from osls_jax._tables.rows import Rows


class Pool(NamedTuple):
    """The labelled and the unlabelled rows.

    Attributes:
        left_out: the columns that are row numbers.
    """

    columns: Columns
    rows: Rows
    remarks: Remarks
    left_out: tuple[int, ...]

    def prepare(self, seed: int, sample: np.ndarray | None = None) -> tuple[Data, Encoder, Remarks]:
        """The core's data, the rule that gave it, and the remarks so far with those that it raises.

        Args:
            sample: positions among the unlabelled rows, to take those alone. The remarks then
                leave out the notes that all samples share.
        """
        columns, rows, remarks = self.columns, self.rows, self.remarks
        notes, gaps = ([], []) if sample is not None else (remarks.notes, remarks.gaps)
        remarks = dataclasses.replace(
            remarks, notes=[*notes], gaps=[*gaps], warnings={**remarks.warnings}
        )
        if sample is not None:
            kept = rows.classes >= 0
            kept[np.flatnonzero(~kept)[sample]] = True
            columns, rows = columns._replace(values=columns.values[kept]), rows.take(kept)
        return *prepare(columns, rows, seed, remarks, self.left_out), remarks


def members(codes: np.ndarray) -> list[np.ndarray]:
    """The positions of each code that occurs, in order of appearance."""
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    return [rows[index] for index in np.argsort(first)]
