"""An error, and not a silent zero, for the derivative of a result that has none."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from osls_jax._core.model import checks

T = TypeVar("T")


def without_derivative(name: str, function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, which raises if a derivative through it is needed.

    A gradient that does not need one still works: the result may be auxiliary, or be passed
    through `stop_gradient`.
    """
    traced = [leaf for leaf in jax.tree.leaves(arguments) if checks.is_traced(leaf) and _real(leaf)]
    if not traced:
        return function(*arguments)
    fixed = jax.tree.map(lambda a: lax.stop_gradient(a) if checks.is_traced(a) else a, arguments)
    zero = _zero(name, copies(traced))
    return jax.tree.map(lambda a: a + zero.astype(a.dtype) if _real(a) else a, function(*fixed))


@jax.jit
def copies(arrays: T) -> T:
    """For a `custom_jvp`, which jax 0.10 cannot give NumPy's arrays from a `vmap` under `jit`."""
    return jax.tree.map(jnp.copy, arrays)


def _real(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def _refuse(*_: Any, name: str) -> NoReturn:
    raise TypeError(
        f"{name} is not differentiable, since its result comes from counts and choices. Pass what "
        "it is given through jax.lax.stop_gradient. Of the estimators, osls_jax.fit and "
        "methods.Mele have derivatives."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(name: str, inputs: list[Array]) -> Array:
    return jnp.zeros((), jnp.float32)


@_zero.defjvp
def _zero_jvp(name: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    total = sum(tangent.sum().astype(jnp.float32) for tangent in tangents[0])
    return _zero(name, *primals), _missing.bind(total, name=name)


# The tangent of that zero. JAX can trace it, but to evaluate or transpose it raises.
_missing = Primitive("missing_derivative")
_missing.def_abstract_eval(lambda tangent, name: tangent)
_missing.def_impl(_refuse)
mlir.register_lowering(_missing, _refuse)
batching.defvectorized(_missing)
ad.deflinear2(_missing, _refuse)
