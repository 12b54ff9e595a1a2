"""Each pooled row's class, weight and batch, and where it came from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    """What is known of the pooled rows besides their cells.

    Attributes:
        classes: each row's known class, or -1 if it is unlabelled.
        sources: the name of each file or argument in turn, and its rows' numbers.
        batch: a number for each labelled row's batch, if they are given.
        strays: which rows are of a class that was set aside, and is no misspelling of another.
    """

    classes: np.ndarray
    weights: np.ndarray
    sources: Sequence[tuple[str, np.ndarray]]
    batch: np.ndarray | None = None
    strays: np.ndarray | None = None

    def by_source(self, values: np.ndarray) -> list[np.ndarray]:
        """An entry for each row, cut into those of each source."""
        return np.split(values, np.cumsum([len(lines) for _, lines in self.sources])[:-1])

    def take(self, kept: np.ndarray) -> "Rows":
        """The rows that a mask picks out."""
        parts = zip(self.sources, self.by_source(kept), strict=True)
        sources = [(source, lines[mask]) for (source, lines), mask in parts]
        batch, strays = (None if each is None else each[kept] for each in (self.batch, self.strays))
        return Rows(self.classes[kept], self.weights[kept], sources, batch, strays)

    def place(self, row: int) -> str:
        for source, lines in self.sources:
            if row < len(lines):
                return f"{source}, row {lines[row]}"
            row -= len(lines)
        raise IndexError(row)
