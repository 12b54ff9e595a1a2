"""Work that is done only where it is needed: eagerly, under `jit`, and under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")
_PARTS = 4  # of a batch. More would spare a rare branch more work, but leave an accelerator idle


def cond(condition: ArrayLike, on_true: Callable[[], T], on_false: Callable[[], T]) -> T:
    """`lax.cond`, but that an eager call compiles nothing for the side that it does not take."""
    if isinstance(condition, jax.core.Tracer):
        return lax.cond(condition, on_true, on_false)
    return on_true() if condition else on_false()


def optional(condition: ArrayLike, compute: Callable[[], T]) -> T | None:
    """`compute()` if the condition holds. Otherwise None, or zeros if the condition is traced.

    Under `vmap`, `lax.cond` would compute it for every member. Here those for which the condition
    holds are gathered, a part of the batch at a time. It has no derivative in reverse mode.
    """
    if not isinstance(condition, jax.core.Tracer):
        return compute() if condition else None
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    leaves, tree = jax.tree.flatten(shapes)

    def run(arrays: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, arrays)

    def zeros(*batch: int) -> list[Array]:
        return [jnp.zeros((*batch, *leaf.shape), leaf.dtype) for leaf in leaves]

    @jax.custom_batching.custom_vmap
    def guarded(holds: Array, arrays: list[Array]) -> list[Array]:
        return lax.cond(holds, lambda: run(arrays), zeros)

    @guarded.def_vmap
    def batched(size: int, mapped: Any, holds: Array, arrays: list[Array]) -> tuple[Any, Any]:
        holds, width = jnp.broadcast_to(holds, size), -(-size // _PARTS)
        order, count, axes = jnp.argsort(~holds), holds.sum(), [0 if m else None for m in mapped[1]]

        def part(index: Array, found: list[Array]) -> list[Array]:
            members = order[jnp.minimum(index * width + jnp.arange(width), count - 1)]
            own = [a[members] if m else a for a, m in zip(arrays, mapped[1], strict=True)]
            new = jax.vmap(run, (axes,), axis_size=width)(own)
            return [old.at[members].set(a) for old, a in zip(found, new, strict=True)]

        return lax.fori_loop(0, -(-count // width), part, zeros(size)), [True] * len(leaves)

    return jax.tree.unflatten(tree, guarded(condition, list(program.consts)))
