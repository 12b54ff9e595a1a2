"""Numerical habits that every layer shares."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def epsilon(dtype: DTypeLike) -> float:
    """The dtype's relative rounding error."""
    return float(jnp.finfo(dtype).eps)


def select(condition: ArrayLike, on_true: T, on_false: T) -> T:
    """`jnp.where` across two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), on_true, on_false)


def take(stacked: T, index: ArrayLike) -> T:
    """One member of a pytree that is stacked along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def join(*stacked: T) -> T:
    """Concatenate pytrees along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *stacked)


def with_value(value: Array, differentiable: Array) -> Array:
    """Exactly `value`, with the derivatives of `differentiable`, which it must nearly equal."""
    return lax.stop_gradient(value) + (differentiable - lax.stop_gradient(differentiable))


def softmax(logits: Array) -> Array:
    """Softmax over the first axis, where the classes lie."""
    scaled = jnp.exp(logits - lax.stop_gradient(logits.max(0, keepdims=True)))
    return scaled * (1 / scaled.sum(0, keepdims=True))
