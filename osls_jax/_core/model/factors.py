"""Cholesky factors and their solutions, in batches that cannot deadlock a CPU.

From 0.10 on, jaxlib divides a large batch of matrices among XLA's threads, and waits for them on
one of those same threads. Once every thread is waiting, as on a study's devices, none ever returns.
So on a CPU a large batch goes in parts that jaxlib does not divide.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_UNDIVIDED = 200_000  # jaxlib's least work for a thread, in operations


def _in_parts(operation: Callable[..., Array]) -> Callable[..., Array]:
    """For a function of matrices, whose last argument has the shape of its result."""

    def parted(*arrays: Array) -> Array:
        *batch, rows, columns = arrays[-1].shape
        most = max((_UNDIVIDED - 1) // (rows * rows * columns), 1)
        if math.prod(batch) <= most:
            return operation(*arrays)

        def on_cpu(*arrays: Array) -> Array:
            flat = [a.reshape(-1, *a.shape[-2:]) for a in arrays]
            found = lax.map(
                lambda own: operation(*own), flat, batch_size=most if most > 1 else None
            )
            return found.reshape(arrays[-1].shape)

        return lax.platform_dependent(*arrays, cpu=on_cpu, default=operation)

    guarded = jax.custom_batching.custom_vmap(parted)

    @guarded.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        if not mapped[0]:  # one matrix, with more right-hand sides
            sides = jnp.moveaxis(arrays[1], 0, -1)
            found = guarded(arrays[0], sides.reshape(*sides.shape[:-2], -1))
            return jnp.moveaxis(found.reshape(sides.shape), -1, 0), True
        whole = (
            a if own else lax.broadcast(a, (size,)) for a, own in zip(arrays, mapped, strict=True)
        )
        return guarded(*whole), True

    return guarded


_solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
cholesky = _in_parts(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False))
forward = _in_parts(_solve)
backward = _in_parts(lambda factor, b: _solve(factor, b, transpose_a=True))
