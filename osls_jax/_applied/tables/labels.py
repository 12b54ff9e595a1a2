"""Labels: which rows have none, which classes there are, and what the novel one is called."""

import difflib
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from osls_jax._applied.tables import cells
from osls_jax._applied.tables.table import Table
from osls_jax._runtime.text import fold

_NEAR = 0.75  # difflib's ratio for one wrong letter in four
NOT_A_LABEL = "is a spreadsheet's error, and no class; mend it, or blank it"
NO_LABEL = cells.MISSING - {"none", "-"}  # those two make fair names for classes


def read_labels(
    table: Table, column: int, *, blanks: bool = False, marker: str | None = None
) -> tuple[list[str], np.ndarray]:
    """A column's classes in order, and each row's place among them, or -1 if it is unlabelled.

    Two labels that differ only in case, or as 1 and 1.0 do, are refused.

    Args:
        blanks: whether a missing label marks an unlabelled row. Otherwise it is a fault.
        marker: another label that does.
    """
    table.require_values(column)
    texts, codes = table.text(column).distinct()
    spellings: dict[object, str] = {}
    blank = NO_LABEL - cells.dotted_names(texts)
    for row in np.sort(np.unique(codes, return_index=True)[1]):
        label = texts[codes[row]]
        if cells.is_error(label) and label != marker:
            raise table.error(row, column, f"{label!r} {NOT_A_LABEL}")
        if label.casefold() in blank and not blanks:
            problem = "the label is missing; fill it in, or move the row to TEST"
            raise table.error(row, column, problem)
        if label.casefold() in blank or (marker and meaning(label) == meaning(marker)):
            continue
        first = spellings.setdefault(meaning(label), label)
        if first != label:
            problem = f"is {label!r} the same class as {first!r}?"
            raise table.error(row, column, f"{problem} Spell them alike, or further apart")
    known = sorted(spellings.values(), key=natural_order)
    places = {label: place for place, label in enumerate(known)}
    return known, np.array([places.get(text, -1) for text in texts])[codes]


def read_batches(table: Table, column: int, labelled: np.ndarray) -> np.ndarray:
    """A number for each row's batch. Every labelled row must have one."""
    table.require_values(column)
    texts, codes = table.text(column).distinct()
    unnamed = [text.casefold() in NO_LABEL or cells.is_error(text) for text in texts]
    missing = np.array(unnamed)[codes] & labelled
    if missing.any():
        raise table.error(missing.argmax(), column, "the batch is missing; fill it in")
    return codes


def natural_order(label: str) -> tuple[float, str]:
    """Numbers by their size, and then words."""
    return (float(label) if re.fullmatch(r"-?\d+(\.\d*)?", label) else np.inf), label


def meaning(label: str) -> float | str:
    padded = label.startswith("0") and "." not in label and label != "0"
    number = None if padded else cells.number(label, ".")
    return fold(label) if number is None else number


def is_near(text: str, name: str) -> bool:
    """Whether it looks misspelt. Names that differ in a number or in a whole word do not."""
    if re.findall(r"\d+", text) != re.findall(r"\d+", name):
        return False
    words = [re.findall(r"[^\W_]+", each) for each in (text, name)]
    if words[0] == words[1]:
        return bool(words[0]) and not cells.readings(text)
    a, b = ("".join(w for w in own if w not in other) for own, other in (words, words[::-1]))
    return sorted(a) == sorted(b) or difflib.SequenceMatcher(None, a, b).ratio() >= _NEAR


def novel_name(known: Sequence[Any], chosen: Any, setting: str) -> Any:
    """`chosen` unless it is None; else one more than the largest number, or "novel" for text.

    Args:
        setting: what the user calls the choice, for the error if it is a known label.
    """
    if chosen is not None:
        if any(chosen == label or str(chosen) == str(label) for label in known):
            raise ValueError(f"{setting} is {chosen!r}, which is a known class; choose another.")
        return chosen
    if all(isinstance(label, numbers.Real) for label in known):
        top = max(known)
        return top + 1 if top + 1 != top else abs(top) * 2
    name = "novel"
    while name in [str(label).casefold() for label in known]:
        name += "_"
    return name
