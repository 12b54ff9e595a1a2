"""Feature maps φ."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from osls_jax._core.model import checks


def quadratic_features(x: Any, center: Any = None) -> Float[Array, "rows q(q+3)/2"]:
    """φ(x) = (x_a, then x_a x_b for a ≤ b): the model of normal classes with unequal covariances.

    Args:
        x: features, (rows, q).
        center: q numbers to subtract first, the same for every sample. Give rough means when a
            feature is far from 0, or its square is nearly a straight line that the ridge flattens.

    Examples:
        >>> quadratic_features([[2.0, 3.0]]).tolist()
        [[2.0, 3.0, 4.0, 6.0, 9.0]]
    """
    x = checks.features(x, "x")
    dtype = checks.float_dtype(x)
    if center is not None:
        center = checks.numeric(center, "center").reshape(1, -1)
        if center.shape[1] != x.shape[1]:
            raise ValueError(f"center has {center.shape[1]} numbers; give {x.shape[1]}, as x has.")
        x = x - center.astype(dtype if checks.is_traced((x, center)) else float)
    x = checks.cast(x, dtype)
    first, second = np.triu_indices(x.shape[1])
    return jnp.concatenate([x, x[:, first] * x[:, second]], axis=1)
