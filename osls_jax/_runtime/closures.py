"""A user's function as a pytree, so that it compiles once and yet never goes stale."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from osls_jax._runtime import fingerprint, meshes


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr that equals any other which computes the same."""

    traced: Any = dataclasses.field(compare=False, repr=False)
    digest: str
    callbacks: tuple[Any, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A function of pytrees. Its leaves are the arrays that it closes over, traced or not.

    `jit` knows a function by its identity. So it would compile each new lambda again, and would
    miss a change in a variable that an old one reads. This is traced afresh instead.
    """

    arrays: list[Any]
    program: _Program = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Array], *examples: Any) -> "Closure":
        closed = jax.make_jaxpr(lambda *own: function(*own))(*examples)
        if any(map(meshes.varying_axes, arrays := list(closed.consts))):
            raise ValueError(
                "Your function closes over an array that differs between shard_map's devices, "
                "which cannot be passed on safely; give shard_map check_vma=False."
            )
        traced = jax.make_jaxpr(lambda own, x: jax.core.eval_jaxpr(closed.jaxpr, own, *x))(
            arrays, jax.tree.leaves(examples)
        )
        digest, callbacks = fingerprint.of_program(traced)
        return cls(arrays, _Program(traced, digest, tuple(callbacks)))

    def __call__(self, *arguments: Any) -> Array:
        traced, leaves = self.program.traced, jax.tree.leaves(arguments)
        return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *self.arrays, *leaves)[0]
