"""What a cell's text means: a number, given the decimal mark, or a missing value."""

import re
import string
from collections.abc import Iterable, Sequence

import numpy as np

from osls_jax._applied.tables.table import Table, Text

MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "?", "-", ".", "<na>"}
MISSING |= {"#n/a", "#nv", "#n/d", "#n/b", "#i/t", "#н/д"}  # a spreadsheet's, in several languages
STATA = {f".{letter}" for letter in string.ascii_lowercase + "_"}  # its further ones, and SAS's
MISSING |= STATA
# A spreadsheet's errors have one form in every language, such as #REF! and #¿NOMBRE?. The rest
# are a value that was still loading, one too wide for its column, and LibreOffice's codes.
_ERROR = re.compile(r"#[¡¿]?[^\W\d]{2}[\w/ ]*[!?]|#GETTING_DATA|#{4,}|ERR:\d{3}")
# The point of a number that a workbook stores as one, whatever mark its texts use.
STORED_POINT = "\ue000"
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}
_TRUTH = {"true": 1.0, "false": 0.0}
_GROUP = {".": ",", ",": "."}  # the thousands mark that goes with each decimal mark
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, group in _GROUP.items()
}
_PLAIN = {mark: str.maketrans(mark, ".", f"{group} '’") for mark, group in _GROUP.items()}


def is_error(text: str) -> bool:
    """Whether it is a spreadsheet's error. Those are in capitals, as hashtags seldom are."""
    if not text.startswith("#") and text[:4].upper() != "ERR:":
        return False
    return bool(_ERROR.fullmatch(text.upper())) and (text == text.upper() or text[0] != "#")


def is_missing(text: str) -> bool:
    """Whether it stands in a column of numbers for a value that is not there."""
    return text.casefold() in MISSING or is_error(text)


def dotted_names(texts: Iterable[str]) -> set[str]:
    """Those of `STATA` that are names in this column, as ".c" is beside ".py"."""
    return STATA if any(re.fullmatch(r"\.[a-z]\w+", text.casefold()) for text in texts) else set()


def number(text: str, mark: str) -> float | None:
    """A cell's value given the decimal mark, or None if it is not a number."""
    text = text if text.isascii() else text.translate(_NARROW).replace(STORED_POINT, mark)
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_PLAIN[mark]))
    return _TRUTH.get(text.casefold())


def readings(text: str) -> list[float]:
    """Its values if the decimal mark is not known: with a point first, and then with a comma."""
    return [value for mark in ".," if (value := number(text, mark)) is not None]


def plain_numbers(column: Text, mark: str) -> np.ndarray | None:
    """A whole column's values at once, if each is blank or a finite number with no frills."""
    column = column._replace(joined=column.joined.replace(STORED_POINT, mark))
    if column.joined.encode().translate(None, f"0123456789eE+-\nNA{mark}".encode()):
        return None
    texts = column.joined.replace(mark, ".").replace("NA", "").split("\n")
    try:
        values = np.array([float(text) if text else np.nan for text in texts])
    except ValueError:
        return None
    stray = "NA" in column.joined and re.search(r"[^\n]NA|NA[^\n]", column.joined)
    return (
        None if stray or np.isinf(values).any() or np.isnan(values).all() else values[column.codes]
    )


def decimal_mark(table: Table, columns: Sequence[int]) -> str | None:
    """The mark that the file's numbers show, where a cell such as 1,234 could be read both ways."""
    if table.decimal is not None:
        return table.decimal
    firsts: dict[str, tuple[int, int, str]] = {}  # by the mark shown, or "?" for a doubtful cell
    for index in columns:
        column = table.columns[index]
        if not isinstance(column, Text):
            continue
        if not column.joined.isascii():
            column = column._replace(joined=column.joined.translate(_NARROW))
        present = {mark for mark in ".," if mark in column.joined}
        if not present:
            continue
        found: set[str] = set()
        for row, text in enumerate(column.cells()):
            shown = _shown(text, table.delimiter) if "," in text or "." in text else None
            if shown is not None and shown not in found:
                found.add(shown)
                firsts[shown] = min(firsts.get(shown, (row, index, text)), (row, index, text))
                # Only a repeated mark, which then parts thousands, can yet say otherwise.
                repeated = rf"[{shown}]\d{{3}}[{shown}]"
                if present == {shown} and not re.search(repeated, column.joined):
                    break
    doubtful = firsts.pop("?", None)
    if len(firsts) == 2:
        row, index, text = max(firsts.values())
        problem = "uses another decimal mark than the numbers before it; make them alike"
    elif doubtful is not None and not firsts:
        row, index, text = doubtful
        problem = (
            "could hold a decimal mark or a thousands mark; give --decimal point or --decimal comma"
        )
    else:
        return next(iter(firsts), None)
    raise table.error(row, index, f"{text!r} {problem}")


def _shown(text: str, delimiter: str) -> str | None:
    point, comma = number(text, "."), number(text, ",")
    if (point is None) != (comma is None):
        return "." if comma is None else ","
    return "?" if point != comma and not (delimiter == "," and "." in text) else None
