"""Working while the user has set a mesh of devices, whose axes may be explicit."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

R = TypeVar("R")


def unset() -> Any:
    """A context with no mesh, for work that lays itself out."""
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def automatically(function: Callable[..., R], *arrays: Any) -> R:
    """Call a function of pytrees with the sharding left to the compiler, if they are traced.

    Under explicit axes every operation must state its sharding, and JAX's own factorisations do
    not. A `vmap` of this keeps its batch's sharding.
    """
    traced = [leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.core.Tracer)]
    mesh = jax.sharding.get_abstract_mesh()
    if traced and mesh.empty:  # arrays may be on a mesh that is not set
        mesh = max((jax.typeof(leaf).sharding.mesh for leaf in traced), key=lambda own: own.size)
    if not traced or not mesh.explicit_axes:
        return function(*arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        own = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())
        return own(*arrays)
