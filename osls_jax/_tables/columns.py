"""Turn the columns of two tables into the same numeric features."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from osls_jax._tables.reading import Table, fold

_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "?",
    "-",
    ".",
    "<na>",
    "#div/0!",
    "#value!",
}
_TRUTH = {"true": 1.0, "false": 0.0}
_MAX_CATEGORIES = 20
_GROUP = {".": ",", ",": "."}  # the thousands mark that goes with each decimal mark


@dataclasses.dataclass(frozen=True)
class Features:
    """Matching feature matrices for the two tables, and what the user should know about them."""

    names: list[str]
    train: np.ndarray
    test: np.ndarray
    notes: list[str]


def read_labels(table: Table, column: int) -> np.ndarray:
    """Labels as text. Two that differ only in case, or as 1 and 1.0 do, are refused."""
    spellings: dict[object, str] = {}
    for row, cells in enumerate(table.rows):
        label = cells[column]
        # "None" and "-" make fair names for classes.
        if label.casefold() in _MISSING - {"none", "-"}:
            raise table.error(
                row, column, "the label is missing; fill it in, or move the row to TEST"
            )
        number = (
            _number(label, ".")
            if "." in label or not label.startswith("0") or label == "0"
            else None
        )
        first = spellings.setdefault(fold(label) if number is None else number, label)
        if first != label:
            raise table.error(
                row,
                column,
                f"is {label!r} the same class as {first!r}? Spell them alike, or further apart",
            )
    return np.array([cells[column] for cells in table.rows], dtype=object)


def read_features(train: Table, test: Table, names: Sequence[str], decimal: str | None) -> Features:
    """The named columns of both tables: numbers as they are, and categories as 0/1 columns."""
    tables = (train, test)
    remedy = "add it, or leave it out with --drop"
    columns = [[table.index(name, remedy) for name in names] for table in tables]
    marks = [decimal or _decimal_mark(*pair) for pair in zip(tables, columns, strict=True)]
    features: dict[str, np.ndarray] = {}
    notes = []
    for name, *indices in zip(names, *columns, strict=True):
        cells = [
            (table, row, index, values[index], mark)
            for table, index, mark in zip(tables, indices, marks, strict=True)
            for row, values in enumerate(table.rows)
        ]
        encoded = _encode(name, cells)
        if list(encoded) != [name]:
            became = (
                f"columns of 0 and 1: {', '.join(encoded)}" if encoded else "none: it is constant"
            )
            notes.append(f"Column {name!r} holds text, and became {became}.")
        features |= {f"{key} " * (key in features) + key: column for key, column in encoded.items()}
    if not features:
        raise ValueError(f"{train.path} has no feature columns that vary; it needs at least one.")
    x = np.column_stack(list(features.values()))
    return Features(list(features), x[: len(train.rows)], x[len(train.rows) :], notes)


def _encode(name: str, cells: Sequence[tuple[Table, int, int, str, str]]) -> dict[str, np.ndarray]:
    numbers = [_number(text, mark) for *_, text, mark in cells]
    numeric = sum(number is not None for number in numbers)
    missing = _MISSING if numeric else _MISSING - {"none"}
    for (table, row, column, text, _), number in zip(cells, numbers, strict=True):
        if text.casefold() in missing:
            raise table.error(
                row, column, "a value is missing; fill it in, delete the row, or --drop the column"
            )
        if number is None and numeric:
            raise table.error(
                row,
                column,
                f"{text!r} is not a number, as others there are; mend it, or --drop the column",
            )
        if number is not None and not np.isfinite(number):
            raise table.error(row, column, f"{text!r} is too large; mend it, or --drop the column")
    if numeric:
        return {name: np.array(numbers, float)}

    categories, codes = np.unique([fold(text) for *_, text, _ in cells], return_inverse=True)
    table, row, column, text, _ = cells[0]
    # Dates, and numbers with units, would lose their order as categories.
    if all(re.match(r"[^\w\s]{0,2} ?\d", category) for category in categories):
        raise table.error(
            row, column, f"{text!r} is not a plain number; convert the column, or --drop it"
        )
    if len(categories) > min(_MAX_CATEGORIES, len(cells) // 2):
        problem = f"{text!r} is one of {len(categories)} texts, too many to encode; --drop it"
        raise table.error(row, column, problem)
    # A column for every category keeps the fit from depending on which comes first.
    first = len(categories) <= 2
    return {f"{name}={c}": 1.0 * (codes == i) for i, c in enumerate(categories) if i >= first}


def _number(text: str, mark: str) -> float | None:
    """A cell's value given the decimal mark, or None if it is not a number."""
    if text.casefold() in _TRUTH:
        return _TRUTH[text.casefold()]
    text = text.replace("−", "-")
    group = f"[{_GROUP[mark]} '’]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    if not re.fullmatch(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", text):
        return None
    return float(re.sub(group, "", text).replace(mark, "."))


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The mark that the file's numbers show, where a cell such as 1,234 could be read both ways."""
    shown: dict[str, tuple[int, int]] = {}
    doubtful = None
    for row, cells in enumerate(table.rows):
        for column in columns:
            if "," in cells[column] or ("." in cells[column] and "." not in shown):
                point, comma = _number(cells[column], "."), _number(cells[column], ",")
                if (point is None) != (comma is None):
                    shown.setdefault("." if comma is None else ",", (row, column))
                elif point != comma and not (table.delimiter == "," and "." in cells[column]):
                    doubtful = doubtful or (row, column)
    if len(shown) == 2:
        row, column = max(shown.values())
        problem = "uses another decimal mark than the numbers before it; make them alike"
    elif doubtful is not None and not shown:
        row, column = doubtful
        problem = (
            "could hold a decimal mark or a thousands mark; give --decimal point or --decimal comma"
        )
    else:
        return next(iter(shown), ".")
    raise table.error(row, column, f"{table.rows[row][column]!r} {problem}")
