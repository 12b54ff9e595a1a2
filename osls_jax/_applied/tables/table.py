"""A table in memory, whichever file or DataFrame it came from."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from osls_jax._runtime.text import fold
from osls_jax._stored.schema import stored

INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a\x00]")
ROW_NAMES = "row names"  # the column of R's, or of an AnnData's
UNCALCULATED = "=(no value)"  # stands in a workbook's cell for a formula that was never calculated


@stored
class Text(NamedTuple):
    """A column of trimmed text.

    Attributes:
        joined: its values, a line each. One string takes a tenth of the memory of many.
        codes: each row's place among them.
        declared: whether the user has said that they are categories.
    """

    joined: str
    codes: np.ndarray
    declared: bool = False

    @classmethod
    def of(cls, values: Iterable[str], codes: np.ndarray, declared: bool = False) -> "Text":
        return cls("\n".join(map(trimmed, values)), codes, declared)

    @classmethod
    def from_column(cls, column: "Text | np.ndarray") -> "Text":
        """A column as text, even if it was read as numbers."""
        if isinstance(column, Text):
            return column
        if column.ndim == 2:
            return cls.of(map(str, column.tolist()), np.arange(len(column)))
        values, codes = np.unique(column, return_inverse=True)
        return cls.of(("" if v != v else _number(v) for v in values), codes)

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The different values, and each row's place among them."""
        places: dict[str, int] = {}
        codes = [places.setdefault(value, len(places)) for value in self.joined.split("\n")]
        return list(places), np.array(codes)[self.codes]

    def take(self, rows: np.ndarray) -> "Text":
        """These rows, and no value that they lack."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Text(
            "\n".join(np.array(self.joined.split("\n"), object)[used]), codes, self.declared
        )

    def cells(self) -> np.ndarray:
        return np.array(self.joined.split("\n"), object)[self.codes]


@stored
@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns.

    Attributes:
        source: the file's path, or the argument's name.
        columns: text, or numbers with NaN where they are missing: one, or a vector, in each row.
        lines: each row's number: in a file, its line as an editor counts them.
        notes: what was guessed or passed over, for the user to see.
        delimiter: that of a text file.
        decimal: the decimal mark, if the format leaves no doubt of it.
        drop: how the user leaves a column out.
        beside: the columns that are no features unless the user names them.
        guessed: whether its code page was.
        first_row: if further rows of the header were joined to the names, those without them.
    """

    source: str
    names: list[str]
    columns: list[Text | np.ndarray]
    lines: np.ndarray
    notes: list[str] = dataclasses.field(default_factory=list)
    delimiter: str = ","
    decimal: str | None = None
    drop: str = "--drop"
    beside: tuple[str, ...] = ()
    first_row: tuple[str, ...] = ()
    guessed: bool = False

    def find(self, name: str) -> int | None:
        """The column of this name, in any case and spacing."""
        if name in self.names:
            return self.names.index(name)
        matches = [i for i, own in enumerate(self.names) if fold(own) == fold(name)]
        matches = matches or [i for i, own in enumerate(self.first_row) if fold(own) == fold(name)]
        if len(matches) > 1:
            raise ValueError(f"{self.source}: several columns could be {name!r}; rename one.")
        return matches[0] if matches else None

    def index(self, name: str, remedy: str) -> int:
        """Like `find`, for a column that must be there."""
        index = self.find(name)
        if index is None:
            problem = f"{self.source} has no column {name!r}, only {self.names}; {remedy}."
            raise ValueError(" ".join([problem, *self.notes]))  # a guess may be the cause
        return index

    def text(self, column: int) -> Text:
        """A column as text, even if it was read as numbers."""
        return Text.from_column(self.columns[column])

    def require_values(self, column: int) -> None:
        """Raise if a column that is to be used has formulas with no values."""
        found = self.columns[column]
        if isinstance(found, Text) and UNCALCULATED in found.joined:
            raise self.error(
                int((found.cells() == UNCALCULATED).argmax()),
                column,
                "this formula was never calculated; open the file in a spreadsheet, recalculate it "
                "and save it",
            )

    def flattened(self) -> tuple["Table", list[list[str]]]:
        """The table with a column for each entry of its vectors, and what each column became."""
        groups = [
            {f"{name}[{i}]": entries for i, entries in enumerate(column.T)}
            if isinstance(column, np.ndarray) and column.ndim == 2
            else {name: column}
            for name, column in zip(self.names, self.columns, strict=True)
        ]
        names = [name for group in groups for name in group]
        if names != self.names and len(set(names)) < len(names):
            raise ValueError(f"{self.source}: a column is named as a list's entry is; rename it.")
        columns = [column for group in groups for column in group.values()]
        return dataclasses.replace(self, names=names, columns=columns), [*map(list, groups)]

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions."""
        columns = [c.take(rows) if isinstance(c, Text) else c[rows] for c in self.columns]
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows])

    def error(self, row: int, column: int, problem: str) -> ValueError:
        """A fault in one cell."""
        place = f"{self.source}, row {self.lines[row]}, column {self.names[column]!r}"
        return ValueError(f"{place}: {problem}.")


def _number(value: float) -> str:
    """A whole number keeps every digit that it has, since it may be an id."""
    return f"{value:.0f}" if 0 < abs(value) <= 2**53 and value % 1 == 0 else f"{value:.15g}"


def trimmed(text: str) -> str:
    """Text on one line, without stray spaces or invisible marks."""
    return " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", text)).split())
