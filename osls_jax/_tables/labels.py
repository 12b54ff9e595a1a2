"""The name of the novel class."""

import numbers
from collections.abc import Sequence
from typing import Any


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
