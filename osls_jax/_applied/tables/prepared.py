"""`prepare`: from a front end's columns and rows to the core's data, for any of their samples."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from osls_jax._applied.tables.columns import Columns
from osls_jax._applied.tables.features import Encoded, encode
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.row_order import row_numbers
from osls_jax._applied.tables.rows import Rows
from osls_jax._applied.tables.small_classes import set_aside
from osls_jax._core.model.names import kept_columns
from osls_jax._runtime import cores
from osls_jax._runtime.precision import float64
from osls_jax._runtime.text import listed, quoted


class Roles(NamedTuple):
    """What the user has said of a table, beyond each row's class, weight and batch.

    Attributes:
        known: the known classes' labels.
        least_rows: a class of fewer is set aside.
        samples: each one's positions among the unlabelled rows; None if they are one sample.
        keep: the columns that the user vouches for, or True for all.
        keep_numbers: whether they vouch for row numbers too.
        way: how they would say that.
        numbers: the columns that were found to be row numbers beside another sample.
    """

    known: Sequence[Any] = ()
    least_rows: int = 0
    samples: Mapping[Any, np.ndarray] | None = None
    keep: Any = None
    keep_numbers: bool = False
    way: str = "keep_row_numbers=True"
    numbers: tuple[int, ...] = ()


class Prepared(NamedTuple):
    """The labelled and the unlabelled rows.

    Attributes:
        left_out: the columns that are row numbers.
        kept: those that the user vouches for.
        remarks: those that hold for every sample.
        whole: all the rows, as if they were one sample.
    """

    columns: Columns
    rows: Rows
    samples: Mapping[Any, np.ndarray] | None
    seed: int
    left_out: tuple[int, ...]
    kept: tuple[int, ...]
    remarks: Remarks
    whole: Encoded

    def sample(self, rows: np.ndarray) -> Encoded:
        """These unlabelled rows alone. Its remarks leave out the notes that all samples share."""
        remarks = Remarks(warnings={**self.remarks.warnings}, aside=self.remarks.aside)
        chosen = self.rows.classes >= 0
        chosen[np.flatnonzero(~chosen)[rows]] = True
        own = self.columns._replace(values=self.columns.values[chosen]), self.rows.take(chosen)
        with float64():
            return encode(*own, self.seed, remarks, self.left_out, self.kept)


def prepare(columns: Columns, rows: Rows, roles: Roles, remarks: Remarks, seed: int) -> Prepared:
    """Leave out what is no feature and no class, and encode the rest. Findings join `remarks`."""
    if rows.classes.min() < 0 < roles.least_rows:
        rows = set_aside(rows, roles.known, roles.least_rows, remarks)
    kept, numbers = kept_columns(roles.keep, columns.names), row_numbers(columns, rows)
    kept |= {*numbers, *roles.numbers} if roles.keep_numbers else set()
    if names := listed(quoted(columns.names[i]) for i in numbers if i not in kept):
        remarks.gaps.append(
            f"Row numbers or ids were left out: {names}. To keep them, give {roles.way}."
        )
    left_out, alone = tuple({*numbers, *roles.numbers} - kept), roles.samples is None
    own = remarks if alone else Remarks()
    with float64(), cores.one_blas_thread:  # each of many samples is judged by itself, later
        whole = encode(columns, rows, seed, own, left_out, kept, judge=alone)
    return Prepared(columns, rows, roles.samples, seed, left_out, tuple(kept), remarks, whole)


def members(codes: np.ndarray) -> list[np.ndarray]:
    """The positions of each code that occurs, in order of appearance."""
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    return [rows[index] for index in np.argsort(first)]
