"""A result that a loss does not use adds 0 to its gradient, though it is NaN.

Masking a failed fit with `jnp.where` sends it a cotangent of 0, and 0 × NaN would spoil the
gradient in whatever the whole batch shares. A failure that is not masked keeps its NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from osls_jax._core.model.derivatives import copies
from osls_jax._runtime import meshes

R = TypeVar("R")


def maskable(function: Callable[..., R]) -> Callable[..., R]:
    """For a function of pytrees, whose keyword arguments are static."""

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> R:
        leaves, tree = jax.tree.flatten(arguments)
        places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        if not places:
            return function(*arguments, **settings)
        traced = [leaves[i] for i in places]
        leaves = _replaced(leaves, places, [None] * len(places))  # a rule may outlive the trace

        def of_traced(*own: Array) -> R:
            return function(*jax.tree.unflatten(tree, _replaced(leaves, places, own)), **settings)

        return meshes.automatically(_masked(of_traced), *copies(traced))

    return call


def _masked(function: Callable[..., R]) -> Callable[..., R]:
    @jax.custom_jvp
    def masked(*primals: Array) -> R:
        return _as_batched(function(*primals), primals)

    @functools.partial(masked.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[R, R]:
        moving = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        # Each member of a batch needs its own copy of a shared tangent, to be masked by itself.
        own = _as_batched([tangents[i] for i in moving], primals)
        pairs = [_paired(each, jnp.zeros_like(each), _cleared) for each in own]
        link = sum(pair[..., 1].sum().astype(jnp.float32) for pair in pairs)  # 0, going forwards
        result, changes = jax.jvp(
            lambda *moved: _as_batched(function(*_replaced(primals, moving, moved)), primals),
            [primals[i] for i in moving],
            [pair[..., 0] for pair in pairs],
        )

        def linked(change: Array) -> Array:
            if not jnp.issubdtype(change.dtype, jnp.floating):
                return change
            return _paired(change, jnp.full_like(change, link), _counted)[..., 0]

        return result, jax.tree.map(linked, changes)

    return masked


def _counted(cotangent: Array, _: Array) -> tuple[Array, Array]:
    """Going backwards, the link counts the results that the loss uses."""
    return cotangent, (cotangent != 0).astype(cotangent.dtype)


def _cleared(cotangent: Array, used: Array) -> tuple[Array, Array]:
    kept = (used > 0) | jnp.isfinite(cotangent)
    return jnp.where(kept, cotangent, 0), jnp.zeros_like(used)


def _paired(first: Array, second: Array, transpose: Callable[..., Any]) -> Array:
    return _identity.bind(jnp.stack([first, second], -1), transpose=transpose)


@jax.jit
def _as_batched(tree: R, others: Any) -> R:
    """The same values, which `vmap` takes to be batched if any of the others is."""
    numbers = [a for a in others if not jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)]
    either = jnp.concatenate([a.ravel()[:1].astype(bool) for a in numbers]).any()
    return jax.tree.map(lambda a: jnp.where(either, a, a), tree)


def _replaced(items: Any, places: list[int], new: Any) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, item) for i, item in enumerate(items)]


def _batched(pairs: Any, axes: Any, **settings: Any) -> tuple[Array, int]:
    return _identity.bind(jnp.moveaxis(pairs[0], axes[0], 0), **settings), 0


# The identity on pairs along the last axis, whose transpose is any function of such a pair.
_identity = Primitive("paired")
_identity.def_abstract_eval(lambda pair, transpose: pair)
_identity.def_impl(lambda pair, transpose: pair)
mlir.register_lowering(_identity, lambda _, pair, transpose: [pair])
batching.primitive_batchers[_identity] = _batched
ad.deflinear2(
    _identity, lambda pair, _, transpose: [jnp.stack(transpose(pair[..., 0], pair[..., 1]), -1)]
)
