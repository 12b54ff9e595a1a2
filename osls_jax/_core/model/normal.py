"""The standard normal distribution.

In float64 each of these is some hundred operations, which XLA would copy into every kernel that
uses the result.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from osls_jax._core.model.numerics import computed_once
from osls_jax._runtime.compiling import jit


def ndtr(x: Array) -> Array:
    """The distribution function."""
    return computed_once(lax.erfc(-(0.5**0.5) * x) / 2)


def ndtri(p: Array) -> Array:
    """Its inverse."""
    return computed_once(special.ndtri(p))


@jit
def normal_quantile(level: Array) -> Array:
    """The z for which ±z holds this much; NaN outside (0, 1)."""
    return computed_once(jnp.where((level > 0) & (level < 1), 2**0.5 * lax.erf_inv(level), jnp.nan))
