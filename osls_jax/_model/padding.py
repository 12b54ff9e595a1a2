"""Rows of weight 0 that bring data up to one of a few sizes, which then share compilations."""

import dataclasses
from typing import Any

import numpy as np

from osls_jax._model.data import Data

# Small samples cost little beside a compilation, so their sizes lie far apart.
_SMALL = (160, 512, 1280)


def rounded(rows: int) -> int:
    """The next size: one of three, then two in each doubling, and from 16,384 eight."""
    if rows <= _SMALL[-1]:
        return next(size for size in _SMALL if size >= rows)
    step = 2 ** ((rows - 1).bit_length() - (2 if rows <= 2**14 else 4))
    return -(-rows // step) * step


def sizes(data: Data) -> tuple[int, int]:
    """Those of the two samples once padded. Where it costs little, they are the same."""
    n, m = len(data.x_train), len(data.x_test)
    least = max(min(max(n, m), _SMALL[-1]), rounded(max(n, m)) // 8)
    return rounded(max(n, least)), rounded(max(m, least))


def padded(data: Data) -> Data:
    """Concrete data with those sizes."""
    n, m = sizes(data)
    arrays: dict[str, Any] = {
        "x_train": lengthened(data.x_train, n),
        "y_train": lengthened(data.y_train, n),
        "x_test": lengthened(data.x_test, m),
        "weights_train": np.pad(data.weights_train, (0, n - len(data.x_train))),
        "weights_test": np.pad(data.weights_test, (0, m - len(data.x_test))),
    }
    return dataclasses.replace(data, **arrays)


def lengthened(values: object, rows: int) -> np.ndarray:
    """An array with its last row repeated, up to so many."""
    array = np.asarray(values)
    return np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1), "edge")
