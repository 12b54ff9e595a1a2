"""Each row's batch, sample, checked class or cluster, as whole numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osls_jax._core.model import checks
from osls_jax._core.model.checks import AnyArray


def in_use(weights: AnyArray) -> np.ndarray:
    """The rows that are not known to be padding."""
    return np.ones(len(weights), bool) if checks.is_traced(weights) else np.asarray(weights) > 0


def batch_codes(value: Any, used: np.ndarray, rows_of: str) -> AnyArray:
    """Each labelled row's batch, by `group_codes`."""
    return group_codes(value, used, "batch", rows_of, "labelled row its batch")


def group_codes(value: Any, used: np.ndarray, name: str, rows_of: str, each: str) -> AnyArray:
    """Number the groups in order of appearance, so that their names change no result.

    Args:
        used: the rows whose group matters. The others may have none.
        name, rows_of, each: for an error, the argument, the rows, and what to "give every".
    """
    traced = checks.is_traced(value)
    names = value if traced else np.asarray(checks.realised(value), dtype=object)
    if names.shape not in (used.shape, (len(used), 1)):
        raise ValueError(
            f"{name} has shape {names.shape} but {rows_of} has {len(used)} rows; give every "
            f"{each}, by name or number."
        )
    if traced:
        if names.dtype.kind not in "biu":
            raise ValueError(f"{name} is traced and holds {names.dtype}; give integers.")
        return names.reshape(-1)
    codes, numbers = np.zeros(len(used), int), dict[Any, int]()
    for row, own in zip(np.flatnonzero(used), names.reshape(-1)[used], strict=True):
        if checks.is_missing(own):
            raise ValueError(f"{name} is missing in row {row}; give every {each}.")
        codes[row] = numbers.setdefault(own, len(numbers))
    return codes


def sample_codes(value: Any, weights: AnyArray, count: int | None) -> tuple[Array | None, Any]:
    """Each unlabelled row's sample, and S."""
    if value is None:
        if count is not None:
            raise ValueError("num_samples was given without sample; pass both, or neither.")
        return None, None
    count = None if count is None else checks.count(count, "num_samples", 1)
    remedy = "samples must be the integers 0..S-1 (np.unique's return_inverse gives them)"
    codes = whole_numbers(value, weights, "sample", 0, count, remedy)
    if checks.is_traced(codes):
        if count is None:
            raise ValueError(
                "sample is traced, so the samples cannot be counted; pass num_samples."
            )
        return checks.cast(codes, np.int32), count
    present = np.unique(codes[in_use(weights) & (codes >= 0)])
    count = count or int(present.max(initial=0)) + 1
    if len(present) < count:
        missing = first_missing(present)
        raise ValueError(f"Sample {missing} has no rows; {remedy}, with none left out.")
    return checks.cast(codes, np.int32), count


def checked_codes(value: Any, weights: AnyArray) -> Array:
    """Each unlabelled row's class, or -1."""
    remedy = "give each row's class as an integer from 0, or -1 if it was not checked"
    return checks.cast(whole_numbers(value, weights, "checked", -1, None, remedy), np.int32)


def whole_numbers(
    value: Any, weights: AnyArray, name: str, least: int, end: int | None, remedy: str
) -> AnyArray:
    """An integer in range for each row. One that cannot be refused here gets `least` − 1."""
    try:
        codes = checks.numeric(value, name)
    except ValueError as error:
        raise ValueError(f"{name} holds text or missing values; {remedy}.") from error
    if codes.shape not in (weights.shape, (len(weights), 1)):
        raise ValueError(
            f"{name} has shape {codes.shape} but there are {len(weights)} unlabelled rows; give "
            "one number to each."
        )
    if codes.dtype == bool and least < 0:  # which would be a mask, and not classes
        raise ValueError(f"{name} holds True and False; {remedy}.")
    codes = codes.reshape(-1)
    whole = as_codes(codes, least, end)
    if not checks.is_traced(weights):
        checks.require(codes, (whole >= least) | ~in_use(weights), name, remedy)
    return whole


def as_codes(values: AnyArray, least: int, end: int | None) -> AnyArray:
    """As int32, with `least` − 1 for a fraction, and for a concrete value that is out of range."""
    if checks.is_traced(values):
        whole = values.astype(np.int32)
        return jnp.where(whole.astype(values.dtype) == values, whole, least - 1)
    real = values.astype(float)
    good = (real == np.floor(real)) & (real >= least) & (real < (end or 2**31 - 1))
    return np.where(good, real, least - 1).astype(np.int32)


def first_missing(present: np.ndarray) -> int:
    """The least number from 0 that is not among these sorted, distinct ones."""
    return int(np.sum(present == np.arange(len(present))))
