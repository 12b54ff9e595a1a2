"""Turn the columns of some tables into one matrix, of numbers and of categories' codes."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from osls_jax._applied.tables import cells, dates
from osls_jax._applied.tables.table import Table, Text
from osls_jax._runtime.text import fold

_MAX_CATEGORIES, _MAX_DECLARED = 20, 1000
_FIRST_TEXTS = 20  # from which a column is seen to hold dates


class Columns(NamedTuple):
    """Rows as the user gave them.

    Attributes:
        values: (rows, columns), with NaN where a value is missing.
        categories: for each column that holds codes, the texts that they stand for.
        dates: the columns that hold dates as text, whose values are all NaN.
    """

    names: list[str]
    values: np.ndarray
    categories: Mapping[int, list[str]]
    dates: tuple[int, ...] = ()


class _Part(NamedTuple):
    """One table's part of a column."""

    table: Table
    column: int
    mark: str

    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's value or NaN, and whether it holds some other text."""
        column = self.table.columns[self.column]
        plain = cells.plain_numbers(column, self.mark) if isinstance(column, Text) else column
        if plain is not None:
            return plain, np.zeros(len(plain), bool)
        texts, codes = self.table.text(self.column).distinct()
        values = np.array([cells.number(text, self.mark) for text in texts], float)
        present = np.array([not cells.is_missing(text) for text in texts])
        return values[codes], (np.isnan(values) & present)[codes]

    def refuse(self, rows: np.ndarray, problem: str) -> None:
        """Raise for the first of these rows, if there is one."""
        if rows.any():
            row = int(rows.argmax())
            text = self.table.text(self.column).cells()[row]
            problem = problem.format(drop=self.table.drop)
            raise self.table.error(row, self.column, f"{text!r} {problem}")


def read_columns(
    tables: Sequence[Table], names: Sequence[str], known: Mapping[int, list[str]] | None = None
) -> Columns:
    """The named columns of all the tables, one table's rows after another's.

    Args:
        known: the categories that were fitted. Any other then counts as missing.
    """
    tables, names = _flattened(tables, names)
    indices = [[table.index(name, "") for name in names] for table in tables]
    for table, own in zip(tables, indices, strict=True):
        for index in own:
            table.require_values(index)
    marks = [cells.decimal_mark(*pair) or "." for pair in zip(tables, indices, strict=True)]
    values = np.empty((sum(len(table.lines) for table in tables), len(names)), order="F")
    categories, dated = {}, list[int]()
    for column, places in enumerate(zip(*indices, strict=True)):
        parts = [_Part(*each) for each in zip(tables, places, marks, strict=True)]
        if _are_dates(parts) and column not in (known or ()):
            values[:, column], dated = np.nan, [*dated, column]
            continue
        numbers = None if known and column in known else _numbers(parts, known is not None)
        if numbers is None:
            numbers, categories[column] = _codes(parts, known[column] if known else None)
        values[:, column] = numbers
    return Columns(list(names), values, categories, tuple(dated))


def _flattened(tables: Sequence[Table], names: Sequence[str]) -> tuple[list[Table], list[str]]:
    """The tables with a column for each entry of a vector, and these names with those entries'."""
    flat, groups = zip(*(table.flattened() for table in tables), strict=True)
    entries: list[str] = []
    for name in names:
        first, *others = (
            own[table.index(name, f"add it, or leave it out with {table.drop}")]
            for table, own in zip(tables, groups, strict=True)
        )
        for table, other in zip(tables[1:], others, strict=True):
            if len(other) != len(first):
                (size, has), (_, lacks) = sorted(
                    [(len(first), tables[0].source), (len(other), table.source)], reverse=True
                )
                raise ValueError(
                    f"Column {name!r} has {size} entries a row in {has}, but not in every row of "
                    f"{lacks}; give every row a list of that length."
                )
        entries += first
    return list(flat), entries


def unseen(table: Table, values: np.ndarray, known: Mapping[int, list[str]]) -> str:
    """In words, the first text in each column that `read_columns` did not know."""
    found = []
    for column in known:
        texts = table.text(column).cells()[np.isnan(values[:, column])]
        if others := [text for text in texts if not cells.is_missing(text)]:
            found.append(f"{others[0]!r} in {table.names[column]!r} ({len(others)} rows)")
    return ", ".join(found)


def is_text(table: Table, index: int) -> bool:
    """Whether most of what a column holds is not numbers."""
    point, comma = (_Part(table, index, mark).numbers() for mark in ".,")
    return bool((point[1] & comma[1]).sum() >= (~np.isnan(np.fmax(point[0], comma[0]))).sum())


def _are_dates(parts: list[_Part]) -> bool:
    """Whether the first few texts of each part are, and some part has one."""
    texts: list[str] = []
    for part in parts:
        if isinstance(column := part.table.columns[part.column], Text):
            if column.declared:
                return False
            first = (match[0] for match in re.finditer(".+", column.joined))
            texts += itertools.islice(itertools.filterfalse(cells.is_missing, first), _FIRST_TEXTS)
        elif not np.isnan(column).all():
            return False
    return bool(texts) and all(not cells.readings(t) and dates.is_date(t) for t in texts)


def _numbers(parts: list[_Part], required: bool) -> np.ndarray | None:
    columns = [part.table.columns[part.column] for part in parts]
    if not required and any(isinstance(column, Text) and column.declared for column in columns):
        return None
    found = [part.numbers() for part in parts]
    wordy = any(words.any() for _, words in found)
    if not required and wordy and all(np.isnan(values).all() for values, _ in found):
        return None
    for part, (values, words) in zip(parts, found, strict=True):
        part.refuse(words, "is not a number, as others there are; mend it, or {drop} the column")
        part.refuse(np.isinf(values), "is too large; mend it, or {drop} the column")
    return np.concatenate([values for values, _ in found])


def _codes(parts: list[_Part], known: list[str] | None) -> tuple[np.ndarray, list[str]]:
    columns = [part.table.text(part.column) for part in parts]
    found = [column.distinct() for column in columns]
    folded = [["" if cells.is_error(text) else fold(text) for text in texts] for texts, _ in found]
    every = set().union(*folded)
    own = [{text for text in every.difference(texts) if not text.isascii()} for texts in folded]
    if all(own) and (guessed := [part.table.source for part in parts if part.table.guessed]):
        # A word that was read in two ways would tell the files apart, and so fake a novel class.
        raise ValueError(
            f"Column {parts[0].table.names[parts[0].column]!r} has {min(own[1])!r} in one file and "
            f"{min(own[0])!r} in the other, and the encoding of {guessed[0]} was only guessed; "
            "give --encoding, or save both as UTF-8."
        )
    # "None" is a fair category, and so is "-" beside "+".
    missing = cells.MISSING - {"none"} - ({"-"} if "+" in every else set())
    missing -= cells.dotted_names(every)
    categories = sorted(every - missing) if known is None else known
    places = {category: float(place) for place, category in enumerate(categories)}
    pieces = [
        np.array([places.get(text, np.nan) for text in texts])[codes]
        for texts, (_, codes) in zip(folded, found, strict=True)
    ]
    codes, declared = np.concatenate(pieces), any(column.declared for column in columns)
    most = _MAX_DECLARED if declared else min(_MAX_CATEGORIES, len(codes) // 2)
    # Numbers with units would lose their order as categories.
    ordered = not declared and all(re.match(r"[^\w\s]{0,2} ?\d", text) for text in categories)
    if known is None and (ordered or len(categories) > most):
        problem = (
            "is not a plain number; convert the column, or {drop} it"
            if ordered
            else f"is one of {len(categories)} texts, too many to encode; {{drop}} it"
        )
        for part, piece in zip(parts, pieces, strict=True):
            part.refuse(piece == piece, problem)
    return codes, categories
