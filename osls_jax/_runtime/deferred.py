"""Arrays that are computed when they are first read.

JAX's dispatch lets Python run ahead of a computation. These let it run ahead of the compiler too,
so the next function is traced while this one compiles. A value that is read is a NumPy array, so
the code between two compiled functions compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class Deferred(np.lib.mixins.NDArrayOperatorsMixin):
    """One output of a call that may not have been made yet. Only its shape and dtype are free."""

    def __init__(self, outputs: Callable[[], list[Any]], index: int, like: Any) -> None:
        self._outputs, self._index = outputs, index
        self.shape, self.dtype, self.ndim = like.shape, like.dtype, len(like.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._outputs()[self._index], dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*computed(inputs), **options)

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __len__(self) -> int:
        return self.shape[0]


def call(function: Callable[..., T], arguments: Any, shapes: T) -> T:
    """`function(*arguments)`, whose outputs have these shapes, once one of them is read."""
    pending = [arguments]

    @functools.cache
    def outputs() -> list[Any]:
        found = jax.tree.leaves(function(*computed(pending[0])))
        pending.clear()  # so that the arguments' memory is freed
        return found

    leaves, tree = jax.tree.flatten(shapes)
    return jax.tree.unflatten(tree, [Deferred(outputs, *each) for each in enumerate(leaves)])


def computed(tree: T) -> T:
    """A pytree with NumPy arrays in place of its deferred ones. Call it within their session."""
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, Deferred) else a, tree)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """What a program needs to know of an argument."""
    kind = leaf if isinstance(leaf, Deferred) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=getattr(kind, "weak_type", False))
