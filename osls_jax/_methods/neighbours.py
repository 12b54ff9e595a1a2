"""Nearest neighbours: dense matrices of links among a few rows, and ways to cut many into few."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model.numerics import dot, transposed

T = TypeVar("T")

_BLOCK = 2048  # rows at a time, so that memory does not grow with the product of two samples
CACHED_ROWS = 128  # whose distances to a thousand others stay in the processor's cache
_LEAF = 3072  # rows at the most, all of whose distances are found
_TIE = 1e-4  # squared distances this nearly equal are tied, so that rounding breaks no tie


def squared_distances(a: Float[Array, "q A"], b: Float[Array, "q B"]) -> Float[Array, "A B"]:
    """Between every point of `a` and every point of `b`, by one matrix product."""
    left = jnp.vstack([a, (a**2).sum(0), jnp.ones_like(a[0])])
    right = jnp.vstack([-2 * b, jnp.ones_like(b[0]), (b**2).sum(0)])
    return jnp.maximum(dot(transposed(left), right), 0)


def search(
    squares: Float[Array, "A B"], allowed: Bool[Array, "A B"], count: int
) -> tuple[Float[Array, "A count"], Int[Array, "A count"]]:
    """Each row's `count` least squares among those allowed, or infinity, and their columns."""
    # Only in float32 has XLA a quick `top_k` on a CPU.
    closeness = jnp.where(allowed, -squares.astype(jnp.float32), -jnp.inf)
    closeness, columns = _top(min(count, squares.shape[1]))(closeness)
    return -closeness.astype(squares.dtype), columns


def _top(count: int) -> Callable[[Array], tuple[Array, Array]]:
    """`lax.top_k` of a matrix. Under `vmap` it stays one, or a GPU would sort every whole row."""
    top = jax.custom_batching.custom_vmap(lambda rows: tuple(lax.top_k(rows, count)))

    @top.def_vmap
    def batched(size: int, _: list[bool], rows: Array) -> tuple[Any, Any]:
        found = top(rows.reshape(-1, rows.shape[-1]))
        return tuple(each.reshape(size, -1, count) for each in found), (True, True)

    return top


def reach(squares: Float[Array, "A B"], allowed: Bool[Array, "A B"], count: int) -> Array:
    """The square within which lie a row's `count` nearest of those allowed, and their ties."""
    return search(squares, allowed, count)[0].max(1) * (1 + _TIE)


def nearest(
    squares: Float[Array, "A B"], allowed: Bool[Array, "A B"], count: int
) -> Float[Array, "A B"]:
    """1 where a column is within the row's `reach`."""
    return (allowed & (squares <= reach(squares, allowed, count)[:, None])).astype(squares.dtype)


def averaged(links: Float[Array, "A B"], values: Float[Array, "B c"]) -> Float[Array, "A c"]:
    """The mean of these values over each row's links."""
    totals = dot(links, jnp.pad(values, ((0, 0), (0, 1)), constant_values=1))
    return totals[:, :-1] / (totals[:, -1:] + 1e-30)


def smoothed(links: Float[Array, "A A"], values: Float[Array, "A c"], steps: int) -> Array:
    """Each row's expected values after so many steps of a random walk."""
    return lax.fori_loop(0, steps, lambda _, current: averaged(links, current), values)


def in_blocks(function: Callable[[Array], T], rows: Array, size: int = _BLOCK) -> T:
    """A function of each row, applied to a block of them at a time."""
    if len(rows) <= size:
        return function(rows)
    padded = jnp.pad(rows, [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1))
    found = lax.map(function, padded.reshape(-1, size, *rows.shape[1:]))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(rows)], found)


def leaves(z: Float[Array, "q N"], used: Bool[Array, "N"]) -> Int[Array, "leaves L"]:
    """The rows in each leaf of a random projection tree, which seldom parts two close rows.

    The leaves are of one size, so a few entries are N or more, and stand for no row.
    """
    depth = ((len(used) - 1) // _LEAF).bit_length()
    rows = jnp.arange(len(used) + -len(used) % 2**depth, dtype=jnp.int32)[None]
    directions = jnp.asarray(np.random.default_rng(0).normal(size=(depth, len(z))), z.dtype)
    for heights in jnp.where(used[None], dot(directions, z), jnp.inf):
        order = jnp.argsort(heights.at[rows].get(mode="fill", fill_value=jnp.inf), axis=1)
        rows = jnp.take_along_axis(rows, order, 1).reshape(2 * len(rows), -1)
    return rows
