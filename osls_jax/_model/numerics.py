"""Numerical habits that every layer shares."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")
_FEW_CLASSES = 6


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def transposed(matrix: Array) -> Array:
    """`matrix.T`, moved in memory too. Left alone, XLA would move it again at every use."""
    return lax.optimization_barrier(matrix.T.ravel()).reshape(matrix.shape[::-1])


def class_sum(rows: Array) -> Array:
    """`rows.sum(0)`. Written out, a few classes fuse with their surroundings and save a pass."""
    return functools.reduce(jnp.add, list(rows)) if len(rows) <= _FEW_CLASSES else rows.sum(0)


def class_max(rows: Array) -> Array:
    """`rows.max(0)`, likewise, as a constant to shift exponents by."""
    rows = lax.stop_gradient(rows)
    if len(rows) > _FEW_CLASSES:
        return rows.max(0)
    return functools.reduce(lambda a, b: jnp.where(a > b, a, b), list(rows))


def epsilon(dtype: DTypeLike) -> float:
    """The dtype's relative rounding error."""
    return float(jnp.finfo(dtype).eps)


def select(condition: ArrayLike, on_true: T, on_false: T) -> T:
    """`jnp.where` across two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), on_true, on_false)


def void_if(condition: ArrayLike, tree: T) -> T:
    """NaN in place of every float if `condition` holds, so that no failure looks like a result."""
    return jax.tree.map(
        lambda a: jnp.where(condition, jnp.nan, a) if a.dtype.kind == "f" else a, tree
    )


def take(stacked: T, index: ArrayLike) -> T:
    """One member of a pytree that is stacked along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def with_value(value: Array, differentiable: Array) -> Array:
    """Exactly `value`, with the derivatives of `differentiable`, which it must nearly equal."""
    return lax.stop_gradient(value) + (differentiable - lax.stop_gradient(differentiable))


def softmax(logits: Array) -> Array:
    """Softmax over the first axis, where the classes lie."""
    scaled = jnp.exp(logits - class_max(logits)[None])
    return scaled * (1 / class_sum(scaled))[None]
