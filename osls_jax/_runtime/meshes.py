"""Working while the user has set a mesh of devices, whose axes may be explicit or manual."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

R = TypeVar("R")

# The part of an array's type that says along which of `shard_map`'s axes it varies.
_VARYING = "manual_axis_type" if hasattr(jax.core.ShapedArray, "manual_axis_type") else "vma"


def unset() -> Any:
    """A context with no mesh, for work that lays itself out."""
    if jax.sharding.get_abstract_mesh().empty:  # to set none would make JAX compile all again
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def automatically(function: Callable[..., R], *arrays: Any) -> R:
    """Call a function of pytrees with the sharding left to the compiler, if they are traced.

    Under explicit axes every operation must state its sharding, and JAX's own factorisations do
    not. A `vmap` of this keeps its batch's sharding.
    """
    traced = [leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.core.Tracer)]
    if axes := frozenset().union(*map(varying_axes, traced)):
        return _on_one_shard(function, arrays, axes)
    mesh = jax.sharding.get_abstract_mesh()
    if traced and mesh.empty:  # arrays may be on a mesh that is not set
        mesh = max((jax.typeof(leaf).sharding.mesh for leaf in traced), key=lambda own: own.size)
    if not traced or not mesh.explicit_axes:
        return function(*arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        own = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())
        return own(*arrays)


def _on_one_shard(function: Callable[..., R], arrays: Any, axes: frozenset[str]) -> R:
    """Call a function that speaks to no other device, within the user's `shard_map`.

    That requires a loop's first state to vary along the same axes as its last, as a constant start
    does not, here or in Optax. So the function is shown arrays that vary along none, and its
    results are marked as varying along all.
    """
    same = getattr(jax.typeof(np.zeros(())), _VARYING)
    varying = getattr(jax.typeof(_varied(jax.numpy.zeros(()), axes)), _VARYING)

    def hidden(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        # A shared array's gradient is the sum over devices, which this cast gives it.
        return _retyped.bind(_varied(leaf, axes), source=varying, target=same)

    def shown(leaf: Any) -> Any:
        is_traced = isinstance(leaf, jax.core.Tracer)
        return _retyped.bind(leaf, source=same, target=varying) if is_traced else leaf

    return jax.tree.map(shown, automatically(function, *jax.tree.map(hidden, arrays)))


def varying_axes(array: Any) -> frozenset[str]:
    """Those of `shard_map` along which its value differs."""
    own = getattr(jax.typeof(array), _VARYING)
    return frozenset(getattr(own, "varying", own))


def _varied(array: Any, axes: frozenset[str]) -> Any:
    missing, casts = tuple(sorted(axes - varying_axes(array))), vars(lax)
    if "pcast" in casts:
        return casts["pcast"](array, missing, to="varying")
    return casts["pvary"](array, missing)


def _new_type(own: Any, source: Any, target: Any) -> Any:
    if own.sharding.mesh.empty:  # as a constant's may be
        own = own.update(sharding=own.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    return own.update(**{_VARYING: target})


# The identity, between two types. Unlike those casts', its transpose sums nothing over devices.
_retyped = Primitive("retyped")
_retyped.def_abstract_eval(_new_type)
_retyped.def_impl(lambda array, **_: array)
mlir.register_lowering(_retyped, lambda _, array, **__: [array])
batching.defvectorized(_retyped)
ad.deflinear2(
    _retyped, lambda own, _, source, target: [_retyped.bind(own, source=target, target=source)]
)
