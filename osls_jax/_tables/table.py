"""A table in memory, whichever file or DataFrame it came from."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from osls_jax._support.storing import stored

INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a\x00]")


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
        columns: text, or numbers with NaN where they are missing.
        lines: each row's number: in a file, its line as an editor counts them.
        notes: what was guessed or passed over, for the user to see.
        delimiter: that of a text file.
        decimal: the decimal mark, if the format leaves no doubt of it.
        drop: how the user leaves a column out.
    """

    source: str
    names: list[str]
    columns: list[Text | np.ndarray]
    lines: np.ndarray
    notes: list[str] = dataclasses.field(default_factory=list)
    delimiter: str = ","
    decimal: str | None = None
    drop: str = "--drop"

    def find(self, name: str) -> int | None:
        """The column of this name, in any case and spacing."""
        if name in self.names:
            return self.names.index(name)
        matches = [i for i, own in enumerate(self.names) if fold(own) == fold(name)]
        if len(matches) > 1:
            raise ValueError(f"{self.source}: several columns could be {name!r}; rename one.")
        return matches[0] if matches else None

    def index(self, name: str, remedy: str) -> int:
        """Like `find`, for a column that must be there."""
        index = self.find(name)
        if index is None:
            raise ValueError(f"{self.source} has no column {name!r}, only {self.names}; {remedy}.")
        return index

    def text(self, column: int) -> Text:
        """A column as text, even if it was read as numbers."""
        found = self.columns[column]
        if isinstance(found, Text):
            return found
        values, codes = np.unique(found, return_inverse=True)
        return Text.of(("" if v != v else f"{v:.15g}" for v in values), codes)

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions."""
        columns = [column.take(rows) for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows])

    def error(self, row: int, column: int, problem: str) -> ValueError:
        """A fault in one cell."""
        place = f"{self.source}, row {self.lines[row]}, column {self.names[column]!r}"
        return ValueError(f"{place}: {problem}.")


def trimmed(text: str) -> str:
    """Text on one line, without stray spaces or invisible marks."""
    return " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", text)).split())


def fold(text: str) -> str:
    """Text with its case, and its kinds of space, evened out."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", text).casefold()).strip()
