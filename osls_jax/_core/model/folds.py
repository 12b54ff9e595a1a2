"""Random splits of the rows that keep every shape fixed."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from osls_jax._core.model import checks
from osls_jax._core.model.data import Data, pooled_weights, sample_sizes
from osls_jax._runtime.compiling import jit
from osls_jax._runtime.warning import OpenSetWarning

LEAST_ROWS = 3  # in each class and in the unlabelled sample, for all but the MELE
_MOST_ASIDE = 0.2  # of the labelled weight; beyond it the table is simply small


def sample_of(data: Data) -> Int[Array, "N"]:
    """Each pooled row's sample: its class if labelled, K if unlabelled, and K + 1 if padding."""
    unlabelled = jnp.full(len(data.x_test), data.num_known, data.y_train.dtype)
    sample = jnp.concatenate([data.y_train, unlabelled])
    return jnp.where(pooled_weights(data) > 0, sample, data.num_known + 1)


def shuffled_order(
    key: PRNGKeyArray, groups: Int[Array, "N"], used: Bool[Array, "N"] | None = None
) -> Int[Array, "N"]:
    """The rows sorted by group, in random order within each.

    Args:
        used: which rows are not padding. Given this, their order does not depend on the others.
    """
    bits = jax.random.bits(key, groups.shape, jnp.uint32)
    return jnp.lexsort((bits if used is None else bits[jnp.cumsum(used) - 1], groups))


def ranks(key: PRNGKeyArray, data: Data) -> Int[Array, "N"]:
    """Number the rows of each sample 0, 1, … at random. Remainders then give stratified folds."""
    samples = sample_of(data)
    order = shuffled_order(key, samples, pooled_weights(data) > 0)
    places = jnp.arange(len(order), dtype=jnp.int32)
    firsts = lax.cummax(jnp.where(jnp.diff(samples[order], prepend=-1) > 0, places, 0))
    return jnp.zeros_like(places).at[order].set(places - firsts)


def halves(key: PRNGKeyArray, data: Data) -> Data:
    """Two data sets, stacked, each with half of every sample in random order, and padding last."""

    def dealt(key: Array, weights: Array, classes: Array) -> tuple[Array, Array]:
        used, rows = weights > 0, len(weights)
        order = shuffled_order(key, jnp.where(used, classes, data.num_known), used)
        places = jnp.arange(rows + rows % 2).reshape(-1, 2).T
        return order[places % rows], jnp.where(places < rows, weights[order[places % rows]], 0)

    keys = jax.random.split(key)
    train, weights_train = dealt(keys[0], data.weights_train, data.y_train)
    test, weights_test = dealt(keys[1], data.weights_test, jnp.zeros(len(data.x_test), jnp.int32))
    return dataclasses.replace(
        data,
        x_train=data.x_train[train],
        y_train=data.y_train[train],
        x_test=data.x_test[test],
        weights_train=weights_train,
        weights_test=weights_test,
        batch=None,
    )


@jit
def sizes(data: Data) -> tuple[Int[Array, "K+1"], Float[Array, "K+1"]]:
    """The rows in each labelled class and then in the unlabelled sample, and their weight."""
    return jnp.bincount(sample_of(data), length=data.num_known + 2)[:-1], sample_sizes(data)


def smallest_sample(data: Data) -> Int[Array, ""]:
    """The number of rows in the smallest labelled class, or in the unlabelled sample."""
    return sizes(data)[0].min()


def too_small(rows: Any, weights: Any, least: int = LEAST_ROWS) -> Any:
    """Which classes to set aside, given each one's rows and weight, in NumPy or in JAX."""
    return (rows < least) & (weights.sum(where=rows < least) <= _MOST_ASIDE * weights.sum())


@jit
def without_small_classes(data: Data) -> Data:
    """The data, with no weight in the classes that are set aside."""
    rows, weights = sizes(data)
    small = too_small(rows[:-1], weights[:-1])[data.y_train]
    known = (data.y_train >= 0) & (data.y_train < data.num_known)  # other labels stay a fault
    return dataclasses.replace(data, weights_train=jnp.where(small & known, 0, data.weights_train))


@jit
def has_small_class(data: Data) -> Bool[Array, ""]:
    """Whether `without_small_classes` takes any row's weight."""
    return (without_small_classes(data).weights_train != data.weights_train).any()


def can_hold_out(data: Data) -> Bool[Array, ""]:
    """Whether the unlabelled sample has rows enough, and each class that was not set aside."""
    rows = sizes(data)[0]
    return ((rows >= LEAST_ROWS) | (rows == 0).at[-1].set(False)).all() & (rows[:-1].sum() > 0)


def says_nothing(data: Data) -> Bool[Array, ""]:
    """Whether the unlabelled rows are too few for any interval or test.

    A fit can always call one or two of them novel.
    """
    return (data.weights_test > 0).sum() < LEAST_ROWS


def require_rows(data: Data, least: int, purpose: str, *, set_aside: bool = False) -> None:
    """Raise if a concrete sample has too few rows to be split, unless it is to be set aside."""
    if checks.is_traced(data):
        return
    rows, weights = _concrete_sizes(data)
    if set_aside:
        rows = np.where(np.append(too_small(rows[:-1], weights[:-1]), False), least, rows)
    if rows.min() < least:
        k = rows.argmin()
        sample = "The unlabelled sample" if k == data.num_known else f"Class {k}"
        raise ValueError(
            f"{sample} has {rows[k]} row{'s' * int(rows[k] != 1)}, and {purpose} needs {least} in "
            "each class and in the unlabelled sample; add rows, or use the MELE."
        )


def warn_of_small_classes(data: Data) -> None:
    """Name the classes of concrete data that are set aside."""
    if checks.is_traced(data):
        return
    rows, weights = _concrete_sizes(data)
    if (small := too_small(rows[:-1], weights[:-1])).any():
        warnings.warn(
            f"Classes of under {LEAST_ROWS} labelled rows were set aside: "
            f"{np.flatnonzero(small).tolist()}. Each has a share of 0 in [0, 1]. Its unlabelled "
            "rows may count for any other class, so every lower end is 0. Label more rows, or "
            "leave the class out.",
            OpenSetWarning,
            stacklevel=4,
        )


def _concrete_sizes(data: Data) -> tuple[np.ndarray, np.ndarray]:
    with jax.ensure_compile_time_eval():  # concrete data may be a constant of the caller's `jit`
        rows, weights = sizes(data)
        return np.asarray(rows), np.asarray(weights)
