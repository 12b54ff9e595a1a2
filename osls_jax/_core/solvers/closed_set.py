"""The model with no novel class."""

import numpy as np
from jax.typing import ArrayLike

from osls_jax._core.model.data import Data, check_data
from osls_jax._core.model.params import Params
from osls_jax._core.solvers.fit import Fit, fit


def closed_set(data: Data, ridge: ArrayLike = 0.01) -> Fit:
    """Label shift among the known classes alone, which is what label-shift tools assume.

    It is `fit` with π_K held at 0, so the result works with `intervals` and the rest. With every
    class anchored by labelled rows, one start is enough.

    Args:
        data: from `make_data`.
        ridge: as in `fit`.
    """
    check_data(data)
    known, dtype = data.num_known, data.x_train.dtype
    gamma = np.zeros((known, data.x_train.shape[1] + 1), dtype)
    start = Params(gamma, np.append(np.full(known, 1 / known), 0).astype(dtype))  # type: ignore[arg-type]
    return fit(data, ridge, init=start, known_pi={known: 0.0})
