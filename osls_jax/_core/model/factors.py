"""Every factorisation in the package, in batches that cannot deadlock a CPU.

Jaxlib 0.10.0 to 0.11.0 divides a large batch of matrices among XLA's threads, and waits for them on
one of those same threads. Once every thread is waiting, as on a study's devices, none ever returns.
So on a CPU a large batch goes in parts that jaxlib does not divide. None has a derivative in
reverse mode, which `numerics.differentiable_solve` adds.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_UNDIVIDED = 200_000  # jaxlib's least work for a thread, in operations
_ITERATIVE = 32  # times a Cholesky factor's work: more than jaxlib reckons for any other kind
_LAPACKS = {"cholesky", "triangular_solve", "lu", "eigh", "eig", "svd", "geqrf", "geqp3", "qr"}
_LAPACKS |= {"householder_product", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve"}


def can_deadlock(program: Any) -> bool:
    """Whether a jaxpr has a batch of factorisations, not made here, that jaxlib may divide."""
    if not (0, 10) <= jax.__version_info__ <= (0, 11, 0):
        return False
    seen, waiting = set[int](), [program]
    while waiting:
        if isinstance(each := waiting.pop(), tuple):
            waiting += each
        elif hasattr(each, "eqns") and id(each) not in seen:
            seen.add(id(each))
            for equation in each.eqns:
                if (name := equation.primitive.name) in _LAPACKS:
                    shapes = [own.aval.shape for own in equation.invars]
                    if math.prod(shapes[0][:-2]) > _most(shapes, _ITERATIVE):
                        return True
                elif not name.startswith("custom_vmap"):
                    waiting += equation.params.values()
    return False


def _most(shapes: list[tuple[int, ...]], work: int) -> int:
    """How many such matrices jaxlib keeps on one thread."""
    rows, columns = shapes[0][-2:]
    return max((_UNDIVIDED - 1) // max(work * rows * max(rows, columns) * shapes[-1][-1], 1), 1)


def _in_parts(operation: Callable[..., Any], work: int = 1) -> Callable[..., Any]:
    """For a function of one stack of matrices, or of that and its right-hand sides."""

    def parted(*arrays: Array) -> Any:
        batch, most = arrays[0].shape[:-2], _most([a.shape for a in arrays], work)
        if math.prod(batch) <= most:
            return operation(*arrays)

        def on_cpu(*arrays: Array) -> Any:
            flat = [a.reshape(-1, *a.shape[-2:]) for a in arrays]
            found = lax.map(
                lambda own: operation(*own), flat, batch_size=most if most > 1 else None
            )
            return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), found)

        return lax.platform_dependent(*arrays, cpu=on_cpu, default=operation)

    guarded = jax.custom_batching.custom_vmap(parted)

    @guarded.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if not mapped[0]:  # one matrix, with more right-hand sides
            sides = jnp.moveaxis(arrays[1], 0, -1)
            found = guarded(arrays[0], sides.reshape(*sides.shape[:-2], -1))
            return jnp.moveaxis(found.reshape(sides.shape), -1, 0), True
        whole = (
            a if own else lax.broadcast(a, (size,)) for a, own in zip(arrays, mapped, strict=True)
        )
        return (found := guarded(*whole)), jax.tree.map(lambda _: True, found)

    return guarded


_solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)

# Of a symmetric matrix, each reads the lower triangle alone.
cholesky = _in_parts(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False))
forward = _in_parts(_solve)
backward = _in_parts(lambda factor, b: _solve(factor, b, transpose_a=True))
eigh = _in_parts(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)), _ITERATIVE)
svd = _in_parts(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)), _ITERATIVE)
inverse = _in_parts(jnp.linalg.inv, _ITERATIVE)
orthonormal = _in_parts(lambda columns: jnp.linalg.qr(columns)[0], _ITERATIVE)
