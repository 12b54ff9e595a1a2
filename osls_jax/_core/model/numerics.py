"""Numerical habits that every layer shares."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from osls_jax._core.model.factors import backward, cholesky, forward

T = TypeVar("T")
_FEW_CLASSES = 6


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def small_dot(a: Array, b: Array) -> Array:
    """`dot` over the classes. Under `vmap`, a few are far quicker as plain arithmetic."""
    if a.shape[-1] > _FEW_CLASSES:
        return dot(a, b)
    b = lax.expand_dims(b, range(a.ndim - b.ndim))
    if a.ndim == 2:
        return (a[:, :, None] * b[None]).sum(1)
    return class_sum(jnp.moveaxis(a, -1, 0)[..., None] * jnp.moveaxis(b, -2, 0)[..., None, :])


def solve_definite(matrix: Array, b: Array) -> Array:
    """matrix⁻¹ b for a positive definite matrix. It compiles far sooner than `jnp.linalg.solve`."""
    factor = cholesky(matrix)
    return backward(factor, forward(factor, b.reshape(len(b), -1))).reshape(b.shape)


def differentiable_solve(matrix: Array, b: Array) -> Array:
    """`solve_definite`, with derivatives of any order in either mode."""
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: dot(matrix, x), b, lambda _, own: solve_definite(fixed, own), symmetric=True
    )


@jax.custom_batching.custom_vmap
def in_any_member(flag: Array) -> Array:
    """Whether it holds anywhere in the nearest `vmap`. A named axis would fail in `shard_map`."""
    return flag


in_any_member.def_vmap(lambda _, __, flags: (flags.any(0), False))


def while_loop(
    unfinished: Callable[[T], Array], step: Callable[[T], T], state: T, lockstep: bool
) -> T:
    """`lax.while_loop`, which in lock-step is within a `vmap` of ours.

    That is one loop until every member has finished, as `vmap` would make it. Written out, it also
    passes `checkify`.
    """
    if not lockstep:
        return lax.while_loop(unfinished, step, state)
    return lax.while_loop(
        lambda own: in_any_member(unfinished(own)),
        lambda own: select(unfinished(own), step(own), own),
        state,
    )


def transposed(matrix: Array) -> Array:
    """`matrix.T`, moved in memory too. Left alone, XLA would move it again at every use."""
    return lax.optimization_barrier(matrix.T.ravel()).reshape(matrix.shape[::-1])


def computed_once(x: Array) -> Array:
    """x, kept in memory. XLA repeats a cheap operation in each kernel that uses it, and so a whole
    chain of them. It never repeats a division, whereas before jax 0.12 it ignores a barrier."""
    return x / lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))


def class_sum(rows: Array) -> Array:
    """`rows.sum(0)`. Written out, a few classes fuse with their surroundings and save a pass."""
    return folded(lax.add, rows) if len(rows) <= _FEW_CLASSES else rows.sum(0)


def class_max(rows: Array) -> Array:
    """`rows.max(0)`, as a constant to shift exponents by."""
    rows = lax.stop_gradient(rows)
    return folded(lax.max, rows) if len(rows) <= _FEW_CLASSES else rows.max(0)


def folded(operation: Callable[[Array, Array], Array], rows: Array) -> Array:
    """A reduction over a short first axis, written out."""
    return functools.reduce(operation, lax.split(rows, [1] * len(rows))).squeeze(0)


def epsilon(dtype: DTypeLike) -> float:
    """The dtype's relative rounding error."""
    return float(jnp.finfo(dtype).eps)


def ramp(x: Array, start: Array | float, end: Array | float) -> Array:
    """0 at `start`, 1 at `end`, linear between, and constant beyond."""
    return jnp.clip((x - start) / (end - start), 0, 1)


def select(condition: ArrayLike, on_true: T, on_false: T) -> T:
    """`jnp.where` across two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), on_true, on_false)


def nan_if(condition: ArrayLike, tree: T) -> T:
    """NaN in place of every float if `condition` holds, so that no failure looks like a result."""
    return jax.tree.map(
        lambda a: jnp.where(condition, jnp.nan, a) if a.dtype.kind == "f" else a, tree
    )


def take(stacked: T, index: ArrayLike) -> T:
    """One member of a pytree that is stacked along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


@jax.custom_jvp
def with_value(value: Array, differentiable: Array) -> Array:
    """Exactly `value`, with the derivatives of `differentiable`, which it must nearly equal.

    Until a derivative is asked for, `differentiable` is not even computed.
    """
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[1]))


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` for x ≥ 0, in arithmetic that vectorises.

    On a CPU jax 0.10 takes float64 logarithms one at a time.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)  # x = rest · 2^twos, with rest in [√½, √2)
    twos = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    rest = lax.bitcast_convert_type(bits - (twos << 52), x.dtype)
    t = (rest - 1) / (rest + 1)  # log rest = 2 artanh t, and t² < 0.03
    square = t * t
    series = square * (2 / 19) + 2 / 17
    for k in range(15, 0, -2):
        series = series * square + 2 / k
    # At 0, at infinity and at NaN, x − 1/x is what the logarithm is.
    usual = (x > 0) & (x < jnp.inf)
    return jnp.where(usual, twos.astype(x.dtype) * math.log(2) + t * series, x - 1 / x)


log.defjvps(lambda tangent, _, x: tangent / x)


def softmax(logits: Array) -> Array:
    """Softmax over the first axis, where the classes lie."""
    scaled = jnp.exp(logits - class_max(logits)[None])
    return scaled * (1 / class_sum(scaled))[None]
