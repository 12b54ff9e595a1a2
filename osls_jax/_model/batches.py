"""Which batch each labelled row is from, as numbers."""

from typing import Any

import numpy as np

from osls_jax._model import checks
from osls_jax._model.checks import AnyArray


def batch_codes(value: Any, used: np.ndarray, rows_of: str) -> AnyArray:
    """Number the batches in order of appearance, so that their names change no result.

    Args:
        used: the rows whose batch matters. The others may have none.
        rows_of: what the user calls the rows, for an error.
    """
    traced = checks.is_traced(value)
    names = value if traced else np.asarray(checks.realised(value), dtype=object)
    if names.shape not in (used.shape, (len(used), 1)):
        raise ValueError(
            f"batch has shape {names.shape} but {rows_of} has {len(used)} rows; give each row the "
            "name or number of the sample that it is from."
        )
    if traced:
        if names.dtype.kind not in "biu":
            raise ValueError(f"batch is traced and holds {names.dtype}; give integers.")
        return names.reshape(-1)
    codes, numbers = np.zeros(len(used), int), dict[Any, int]()
    for row, name in zip(np.flatnonzero(used), names.reshape(-1)[used], strict=True):
        if checks.is_missing(name):
            raise ValueError(f"batch is missing in row {row}; give every labelled row its batch.")
        codes[row] = numbers.setdefault(name, len(numbers))
    return codes
