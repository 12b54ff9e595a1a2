"""Rows of weight 0 that bring data up to one of a few sizes, which then share compilations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from osls_jax._core.model.data import Data

# Small samples cost little beside a compilation, so their sizes lie far apart.
_SMALL = (160, 512, 1280)


def rounded(rows: int) -> int:
    """The next size: one of three, then two in each doubling, and from 16,384 eight."""
    if rows <= _SMALL[-1]:
        return next(size for size in _SMALL if size >= rows)
    step = 2 ** ((rows - 1).bit_length() - (2 if rows <= 2**14 else 4))
    return -(-rows // step) * step


def sizes(data: Data, room: int = 0) -> tuple[int, int]:
    """The two samples' sizes once padded. Where it costs little, they are the same."""
    n, m = len(data.x_train), max(len(data.x_test), room)
    least = max(min(max(n, m), _SMALL[-1]), rounded(max(n, m)) // 8)
    return rounded(max(n, least)), rounded(max(m, least))


def padded(data: Data, room: int = 0) -> Data:
    """Concrete data with those sizes, or with those that `room` unlabelled rows would have."""
    n, m = sizes(data, room)
    arrays: dict[str, Any] = {
        "x_train": lengthened(data.x_train, n),
        "y_train": lengthened(data.y_train, n),
        "x_test": lengthened(data.x_test, m),
        "weights_train": np.pad(data.weights_train, (0, n - len(data.x_train))),
        "weights_test": np.pad(data.weights_test, (0, m - len(data.x_test))),
    }
    if data.batch is not None:
        arrays["batch"] = lengthened(data.batch, n)
    if data.sample is not None:
        arrays["sample"] = lengthened(data.sample, m)
    return dataclasses.replace(data, **arrays)


def by_row(function: Callable[[Any], Any], rows: Any) -> np.ndarray:
    """What a compiled function gives for each row, by way of one of those sizes."""
    return np.array(function(lengthened(rows, rounded(len(rows)))))[: len(rows)]


def lengthened(values: object, rows: int) -> np.ndarray:
    """An array with its last row repeated, up to so many."""
    array = np.asarray(values)
    return np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1), "edge")
