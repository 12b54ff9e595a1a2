"""Checks on users' arrays. Shapes are always checked, values whenever they are not traced."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from osls_jax._runtime.forks import refuse_if_forked

AnyArray = Array | np.ndarray


def is_traced(value: Any) -> bool:
    """Whether any part of a value is hidden by `jit`, `vmap` or `grad`."""
    if isinstance(value, np.ndarray | np.generic | float | int):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def realised(value: Any) -> Any:
    """A polars LazyFrame's rows, or a torch tensor's values, which NumPy cannot read by itself."""
    if hasattr(type(value), "collect_schema") and hasattr(type(value), "collect"):
        return value.collect()
    if _is_tensor(value):
        value = value.detach().cpu().to_dense()
        narrow = value.is_floating_point() and value.element_size() < 4
        return (value.float() if narrow else value).numpy()
    if isinstance(value, list | tuple) and value and _is_tensor(value[0]):
        return [*map(realised, value)]
    return value


def _is_tensor(value: Any) -> bool:
    return hasattr(type(value), "detach") and hasattr(type(value), "bfloat16")


def numeric(value: Any, name: str) -> AnyArray:
    """`value` as an array of real numbers: NumPy's if it is concrete, JAX's if it is traced."""
    refuse_if_forked()  # nearly every public function comes here before it computes
    if is_traced(value):
        return jnp.asarray(value)
    value = realised(value)
    if hasattr(value, "obs_names"):
        raise ValueError(f"{name} is an AnnData; pass its matrix, or use OpenSetClassifier.")
    if hasattr(value, "toarray") or hasattr(value, "to_memory"):
        dense = ".to_memory()" * hasattr(value, "to_memory") + ".toarray()"
        raise ValueError(f"{name} is a sparse matrix; pass {name}{dense}.")
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths; give each the same.") from error
    if array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    for index, entry in np.ndenumerate(np.asarray(value, dtype=object)):
        if not isinstance(entry, numbers.Real | np.bool_) or array.dtype.kind in "mM":
            raise ValueError(
                f"{name} holds {entry!r}{position(index)}, which is not a real number; "
                "encode text as numbers, and fill or drop missing values."
            )
    return array.astype(float)


def position(index: Any) -> str:
    """An index in words, such as " at row 3, column 1"."""
    parts = [f"{axis} {int(i)}" for axis, i in zip(("row", "column"), index, strict=False)]
    return " at " + ", ".join(parts) if parts else ""


def require(array: AnyArray, good: AnyArray, name: str, remedy: str) -> None:
    """Raise for the first entry of a concrete array that is not `good`."""
    if not is_traced(array) and not is_traced(good) and not np.all(good):
        index = tuple(np.argwhere(~np.asarray(good))[0])
        raise ValueError(f"{name} holds {array[index]}{position(index)}; {remedy}.")


def finite(array: AnyArray) -> AnyArray:
    """`isfinite` that keeps a concrete array concrete, even inside a caller's `jit`."""
    return jnp.isfinite(array) if is_traced(array) else np.isfinite(array)


def cast(array: ArrayLike, dtype: DTypeLike) -> Array:
    """A JAX array that does not share memory with an array that the user may later change."""
    if is_traced(array):
        return jnp.asarray(array, dtype)
    return jax.device_put(np.array(array, dtype))


def float_dtype(*arrays: AnyArray) -> np.dtype:
    """The widest floating dtype among the arrays, at least float32; JAX's default if none is."""
    widths = [a.dtype.itemsize for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(widths, default=8) < 8 else np.float64)


def features(value: Any, name: str, width: int | None = None) -> AnyArray:
    """A matrix with a row for each observation, of the given width if there is one.

    A vector is one feature of many rows, unless `width` says that it is one row.
    """
    array = numeric(value, name)
    if array.ndim == 1:
        array = array[:, None] if width in (None, 1) else array[None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(f"{name} has shape {array.shape}; give a matrix of (rows, features).")
    if width is not None and array.shape[1] != width:
        raise ValueError(
            f"{name} has {array.shape[1]} columns but the model has {width} features; "
            "give the columns that it was fitted on."
        )
    return array


def rows_to_score(value: Any, width: int | None, dtype: DTypeLike) -> Array:
    """The features `x` that a fitted model is asked about."""
    x = features(value, "x", width)
    require(x, finite(x), "x", "fill in or drop NaN and infinite values")
    return cast(x, dtype)


def weights(value: Any, rows: int, name: str) -> AnyArray:
    """Frequency weights, which are all 1 by default."""
    array = np.ones(rows) if value is None else numeric(value, name)
    array = array.astype(int) if array.dtype == bool else array
    if array.shape != (rows,):
        raise ValueError(f"{name} has shape {array.shape}; give one weight each to {rows} rows.")
    require(array, finite(array) & (array >= 0), name, "weights must be finite and not negative")
    return array


def one_result(pi: AnyArray) -> None:
    """Raise if these shares are those of a batch of results."""
    if np.ndim(pi) != 1:
        raise ValueError("This result is a batch; map over it with jax.vmap.")


def scalar(value: Any, name: str, low: float, high: float, *, strict: bool = False) -> AnyArray:
    """One finite number from `low` to `high`, the ends excluded if `strict`."""
    array = numeric(value, name)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; give one number, or use jax.vmap.")
    inside = (low < array) & (array < high) if strict else (low <= array) & (array <= high)
    span = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
    require(array, inside & finite(array), name, f"give a finite number in {span}")
    return array


def count(value: Any, name: str, least: int) -> int:
    """A Python integer that sets a shape or a loop's length, and so cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name} is traced; it must be a Python integer (use static_argnames).")
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iu" or array < least:
        raise ValueError(f"{name} is {value!r}; give an integer of at least {least}.")
    return int(array)


def is_missing(value: Any) -> bool:
    """Whether it is None, NaN or one of pandas' kinds of NaN, those from Stata among them."""
    if type(value).__name__ == "StataMissingValue":
        return True
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA
        return True
