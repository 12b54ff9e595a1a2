"""A DataFrame's names: its columns', which go with a result to be matched, and its rows'."""

import warnings
from typing import Any, TypeVar

from osls_jax._model.checks import realised
from osls_jax._support.warning import OpenSetWarning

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
    """A DataFrame's columns in the expected order. If it shares no name, they go by position."""
    found = columns_of(x := realised(x))
    if expected is None or found is None or found == expected:
        return x
    if not set(found) & set(expected):
        if tuple(range(len(found))) not in (found, expected):  # which are positions, and no names
            warnings.warn(
                f"{name} has none of the feature names that were fitted, such as {expected[0]!r}, "
                "so its columns were paired by position. Name them alike to have them matched.",
                OpenSetWarning,
                stacklevel=3,
            )
        return x
    if len(found) == len(expected) == len(set(found) & set(expected)):
        return x.select(list(expected)) if hasattr(x, "column_names") else x[list(expected)]
    raise ValueError(
        f"{name} has the feature names {list(found)}, but {list(expected)} were fitted; give the "
        "same columns, each once."
    )


def check_index(rows: Any, name: str, **others: Any) -> None:
    """Warn of each argument that has these rows' index in another order."""
    own: Any = getattr(rows, "obs_names", getattr(rows, "index", None))
    for argument, value in others.items():
        index: Any = getattr(value, "index", None)
        is_pair = hasattr(own, "equals") and hasattr(index, "equals") and len(own) == len(index)
        if is_pair and not own.equals(index) and set(own) == set(index):
            warnings.warn(
                f"{argument} has the index of {name} in another order, but rows are paired by "
                f"position. To pair them by the index, give {argument}.loc[{name}.index].",
                OpenSetWarning,
                stacklevel=3,
            )
