"""A DataFrame's names: its columns', which go with a result to be matched, and its rows'."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from osls_jax._core.model.checks import realised
from osls_jax._runtime.text import fold, listed

T = TypeVar("T", bound="KnowsColumns")


class KnowsColumns:
    """A pytree that may know its features' names.

    They are no part of the pytree, so that they cause no compilation. `jit` and `vmap` drop them.
    """

    _columns: tuple[Any, ...] | None = None

    def _aligned(self, x: Any) -> Any:
        """`x` with its columns in the order that was fitted, if both have names."""
        return in_order(x, self._columns, "x")


def columns_of(x: Any) -> tuple[Any, ...] | None:
    """The names, if `x` is a DataFrame."""
    return tuple(getattr(x, "column_names", x.columns)) if hasattr(x, "columns") else None


def with_columns(result: T, columns: tuple[Any, ...] | None) -> T:
    """Give a result these column names."""
    if columns is not None:
        object.__setattr__(result, "_columns", columns)
    return result


def like(data: KnowsColumns, result: T) -> T:
    """Give a result the column names of its data."""
    return with_columns(result, data._columns)


def in_order(x: Any, expected: tuple[Any, ...] | None, name: str) -> Any:
    """A DataFrame's columns in the expected order. Without names, they go by position."""
    found = columns_of(x := realised(x))
    if expected is None or found is None or found == expected:
        return x
    if not set(found) & set(expected):
        if tuple(range(len(found))) not in (found, expected):  # which are positions, and no names
            raise ValueError(
                f"{name} has none of the feature names that were fitted, such as {expected[0]!r}. "
                f"Name them alike; or to pair them by position, give {name}.to_numpy()."
            )
        return x
    if len(found) == len(expected) == len(set(found) & set(expected)):
        return x.select(list(expected)) if hasattr(x, "column_names") else x[list(expected)]
    raise ValueError(
        f"{name} has the feature names {list(found)}, but {list(expected)} were fitted; give the "
        "same columns, each once."
    )


def check_index(rows: Any, name: str, **others: Any) -> None:
    """Refuse an argument that has these rows' index in another order."""
    own: Any = getattr(rows, "obs_names", getattr(rows, "index", None))
    for argument, value in others.items():
        if hasattr(own, "equals") and is_reordered(value, own):
            raise ValueError(
                f"{argument} has the index of {name} in another order. To pair them by the index, "
                f"give {argument}.loc[{name}.index]; or by position, {argument}.to_numpy()."
            )


def is_reordered(value: Any, expected: Any) -> bool:
    """Whether it has a pandas index, which holds these entries in another order."""
    index: Any = getattr(value, "index", None)
    is_pair = hasattr(index, "equals") and len(index) == len(expected)
    is_same = not is_pair or index.equals(expected) or [*index] == [*expected]
    return not is_same and set(index) == set(expected)


def kept_columns(keep: Any, names: Sequence[str]) -> set[int]:
    """The positions of the columns that `keep_columns` names, in any case and spacing.

    The name of a column of lists stands for all its entries.
    """
    if keep is None or isinstance(keep, bool):
        return set(range(len(names)) if keep else ())
    found, folded = set[int](), [fold(name) for name in names]
    for name in np.ravel(np.array(keep, object)).tolist():
        own = fold(str(name))
        places = {i for i, text in enumerate(folded) if own in (text, text.rpartition("[")[0])}
        if not (places := places or {i for i in range(len(names)) if i == name}):
            raise ValueError(
                f"The columns to keep include {name!r}, which is no feature; choose from "
                f"{listed(map(repr, names))}."
            )
        found |= places
    return found
