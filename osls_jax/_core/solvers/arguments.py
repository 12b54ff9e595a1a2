"""Checks on the estimators' arguments: errors for concrete ones, a status for traced ones."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from osls_jax._core.model import checks
from osls_jax._core.model.data import Data, by_class, data_status, shares_shape
from osls_jax._core.model.params import (
    Params,
    check_gamma,
    check_params,
    check_shape,
    novel_classes,
)
from osls_jax._core.model.status import Status, first_status

SUM_TOLERANCE = 1e-4  # how far from 1 shares may sum: float32's rounding, in a user's sums too


def fault(data: Data, ridge: Array, known: Array, result: Any, lasso: Array | None = None) -> Array:
    """What is wrong with the arguments, or else with the result; `CONVERGED` if nothing is."""
    novel = known.shape[-1] - data.num_known
    total, status = jnp.nansum(known, -1), data_status(data, novel)
    complete = jnp.isnan(known).any(-1) | (total >= 1 - SUM_TOLERANCE)
    valid = (ridge >= 0) & ~jnp.any(known < 0) & jnp.all((total <= 1 + SUM_TOLERANCE) & complete)
    valid &= lasso is None or lasso >= 0
    if data.checked is not None:
        valid &= ~jnp.any(rules_out(known, data))
    finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(result)))
    return first_status(
        (status != Status.CONVERGED, status),
        (~valid, Status.INVALID_INPUT),
        (~finite, Status.NON_FINITE),
    )


def rules_out(known: Array, data: Data) -> Array:
    """The shares that are held at 0, although a checked row is of that class."""
    assert data.checked is not None
    rows = by_class(data.checked, data.weights_test, known.shape[-1]).T
    checked = (
        rows.sum(0) if data.sample is None else jax.ops.segment_sum(rows, data.sample, len(known))
    )
    spent = jnp.isnan(known) & (jnp.nansum(known, -1, keepdims=True) >= 1)
    return ((known == 0) | spent) & (checked > 0)


def check_ridge(ridge: ArrayLike, data: Data) -> checks.AnyArray:
    """The penalty's weight, in the data's dtype."""
    return checks.scalar(ridge, "ridge", 0, np.inf).astype(data.x_train.dtype)


def check_lasso(lasso: ArrayLike, data: Data) -> checks.AnyArray | None:
    """The group lasso's weight, or None if it is plainly 0."""
    lasso = checks.scalar(lasso, "lasso", 0, np.inf).astype(data.x_train.dtype)
    return lasso if checks.is_traced(lasso) or lasso > 0 else None


def check_init(init: Params, data: Data, novel: int) -> Params:
    """A user's start. One row of shares serves for every sample."""
    pi = check_params(init).pi
    pi = pi[None].repeat(data.num_samples, 0) if pi.ndim == 1 and data.num_samples else pi
    gamma = check_gamma(init.gamma, data, general=True)
    check_shape(pi, "pi", data, novel_classes(gamma, data))
    if (own := novel_classes(gamma, data)) != novel:
        raise ValueError(
            f"init has {own} novel classes, but num_novel is {novel}; make them agree."
        )
    checks.require(gamma, checks.finite(gamma), "init.gamma", "a start must be finite")
    checks.require(pi, pi >= 0, "init.pi", "shares must lie in [0, 1]")
    return Params(gamma, pi.astype(gamma.dtype))


def check_known(value: Any, name: str, data: Data, novel: int = 1) -> checks.AnyArray:
    """Shares given as a mapping or a sequence, in `fit.pi`'s shape with NaN where unknown."""
    shape = shares_shape(data, novel)
    classes = shape[-1]
    if isinstance(value, Mapping):
        for label in value:
            if label not in range(classes):
                raise ValueError(f"{name} names class {label!r}; use 0..{classes - 1}.")
        value = [value.get(k) for k in range(classes)]
    if isinstance(value, list | tuple):
        value = jax.tree.map(
            lambda a: np.nan if a is None else a, value, is_leaf=lambda a: a is None
        )
    known = checks.numeric(value, name)
    if known.shape not in (shape, (classes,)):
        rows = ", or a row of those for each sample" * (len(shape) > 1)
        raise ValueError(
            f"{name} has shape {known.shape}; give {classes} shares, for classes "
            f"0..{classes - 1}, with NaN for the unknown ones{rows}."
        )
    checks.require(known, ~((known < 0) | (known > 1)), name, "shares must lie in [0, 1]")
    known = known if known.shape == shape else known[None].repeat(shape[0], 0)
    if not checks.is_traced(known):
        excess, complete = np.nansum(known, -1) - 1, ~np.isnan(known).any(-1)
        if (wrong := (excess > SUM_TOLERANCE) | ((excess < -SUM_TOLERANCE) & complete)).any():
            raise ValueError(
                f"{name} sums to {1 + excess[wrong][0]:g}; all of a sample's shares must sum to 1, "
                "and some of them to no more."
            )
    known = known.astype(data.x_train.dtype)
    if data.checked is not None:
        remedy = "a checked row is of that class, so its share cannot be held at 0"
        checks.require(known, ~rules_out(jnp.asarray(known), data), name, remedy)
    return known
