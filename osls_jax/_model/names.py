"""The column names of a DataFrame, carried from the data to a result so that it can match them."""

from typing import Any, TypeVar

from osls_jax._model.checks import realised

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
    if expected is None or found is None or found == expected or not set(found) & set(expected):
        return x
    if len(found) == len(expected) == len(set(found) & set(expected)):
        return x.select(list(expected)) if hasattr(x, "column_names") else x[list(expected)]
    raise ValueError(
        f"{name} has the feature names {list(found)}, but {list(expected)} were fitted; give the "
        "same columns, each once."
    )
