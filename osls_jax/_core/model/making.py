"""`make_data`: the checks that the rows pass on the way in."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osls_jax._core.artefacts import suspects
from osls_jax._core.artefacts.suspects import Pair
from osls_jax._core.model import checks, names, wild
from osls_jax._core.model.checks import AnyArray
from osls_jax._core.model.codes import (
    as_codes,
    batch_codes,
    checked_codes,
    first_missing,
    in_use,
    sample_codes,
)
from osls_jax._core.model.data import Data
from osls_jax._runtime.text import listed
from osls_jax._runtime.warning import OpenSetWarning


def make_data(
    x_train: Any,
    y_train: Any,
    x_test: Any,
    num_known: int | None = None,
    *,
    weights_train: Any = None,
    weights_test: Any = None,
    batch: Any = None,
    keep_wild_cells: bool = False,
    sample: Any = None,
    checked: Any = None,
    num_samples: int | None = None,
    keep_columns: Any = None,
) -> Data:
    """Check the rows and bundle them as a pytree.

    Values that are traced cannot be checked here; `fit` reports their faults as a `Status`.

    A wild cell, such as one 99999 among small numbers, is replaced by the mean of the rest of its
    column, with an `OpenSetWarning` unless it is traced. A cluster of far rows is never wild.

    Concrete rows are refused if an artefact would fake a novel class: samples in different units,
    a date or a clock, or a code that only one sample has. `OpenSetClassifier` can answer for those.

    Args:
        x_train: features of the labelled rows, (n, q), or (n,) for one feature.
        y_train: their classes, integers in 0..K-1.
        x_test: features of the unlabelled rows, (m, q).
        num_known: K, needed only when `y_train` is traced.
        weights_train: frequency weights of the labelled rows. A row of weight 0 is padding, and
            what it holds is ignored.
        weights_test: the same for the unlabelled rows.
        batch: the patient, site or other sample that each labelled row is from, by any names or
            numbers; by integers if it is traced. `Auto` and `Drift` check themselves on these.
        keep_wild_cells: leave every cell as it is.
        sample: the sample that each unlabelled row is in, as integers in 0..S-1. Each has its own
            shares, so `fit.pi` then has a row for each.
        checked: the class of each unlabelled row that someone has checked, and -1 for the rest.
            The novel classes are K, K + 1 and so on.
        num_samples: S, needed only when `sample` is traced.
        keep_columns: the names or positions of columns that are real, whatever they look like; or
            True for all, which skips that check.

    Raises:
        ValueError: with the cause and, where there is one, the row and column.

    Examples:
        >>> make_data([0.1, 0.3, 2.0], [0, 0, 1], [0.2, 5.0]).num_known
        2
    """
    x_train, x_test = checks.realised(x_train), checks.realised(x_test)
    _check_same_columns(x_train, x_test)
    names.check_index(x_train, "x_train", y_train=y_train, weights_train=weights_train, batch=batch)
    names.check_index(x_test, "x_test", weights_test=weights_test, sample=sample, checked=checked)
    columns = names.columns_of(x_train) or names.columns_of(x_test)
    weights, tame = (weights_train, weights_test), not keep_wild_cells
    data = bundle(x_train, y_train, x_test, num_known, *weights, batch=batch, tame=tame)
    samples, num_samples = sample_codes(sample, data.weights_test, num_samples)
    classes = None if checked is None else checked_codes(checked, data.weights_test)
    data = dataclasses.replace(data, sample=samples, checked=classes, num_samples=num_samples)
    _warn_of_categories(x_train)
    if keep_columns is not True and not checks.is_traced(data):
        _check_artefacts(data, columns, keep_columns, piles=tame)
    return names.with_columns(data, columns)


def bundle(
    x_train: Any,
    y_train: Any,
    x_test: Any,
    num_known: int | None = None,
    weights_train: Any = None,
    weights_test: Any = None,
    *,
    batch: Any = None,
    tame: bool = False,
) -> Data:
    """`make_data`, by default for features that are known to hold no wild cell."""
    x_train, x_test = checks.features(x_train, "x_train"), checks.features(x_test, "x_test")
    weights_train = _weights(weights_train, len(x_train), "train", "labelled")
    weights_test = _weights(weights_test, len(x_test), "test", "unlabelled")
    if x_train.shape[1] != x_test.shape[1]:
        raise ValueError(
            f"x_train has {x_train.shape[1]} columns but x_test has {x_test.shape[1]}; "
            "give both samples the same features."
        )
    labels, num_known = _labels(y_train, weights_train, num_known)
    dtype = checks.float_dtype(x_train, x_test)
    _check_values(x_train, weights_train, "x_train", dtype)
    _check_values(x_test, weights_test, "x_test", dtype)
    if tame:
        x_train, x_test = _tamed(x_train, x_test, weights_train, weights_test, dtype)
    _check_resolution(x_train, weights_train, dtype)
    if batch is not None:
        batch = batch_codes(batch, in_use(weights_train), "x_train")
    return Data(
        x_train=checks.cast(x_train, dtype),
        y_train=labels,
        x_test=checks.cast(x_test, dtype),
        weights_train=checks.cast(weights_train, dtype),
        weights_test=checks.cast(weights_test, dtype),
        num_known=num_known,
        batch=None if batch is None else checks.cast(batch, jnp.int32),
    )


def _check_same_columns(x_train: Any, x_test: Any) -> None:
    both = (names.columns_of(x) or () for x in (x_train, x_test))
    for column, (left, right) in enumerate(zip(*both, strict=False)):
        if left != right:
            raise ValueError(
                f"Column {column} is {left!r} in x_train but {right!r} in x_test; "
                "align them, as in x_test[x_train.columns]."
            )


def _check_artefacts(data: Data, columns: Any, keep: Any, *, piles: bool) -> None:
    """Refuse what is hard to take for a class, since one data set cannot hold both readings."""
    titles = [*map(str, columns or range(data.x_train.shape[1]))]
    train, test = np.asarray(data.weights_train) > 0, np.asarray(data.weights_test) > 0
    old, new = np.asarray(data.x_train, float)[train], np.asarray(data.x_test, float)[test]
    pair = Pair(old, np.asarray(data.y_train)[train], new, dict(enumerate(titles)), {})
    pair = pair.without(names.kept_columns(keep, titles))
    suspects.check_units(pair, "keep_columns=True")
    found = [*suspects.of_times(pair), *(suspects.of_piles(pair) if piles else ())]
    if sure := listed((each.words for each in found if each.sure), "; "):
        raise ValueError(
            f"A column would fake a novel class: {sure}. Leave out a date or a site's code, and "
            "fill in a missing value; or use OpenSetClassifier, which allows for them. If the "
            "column is real, name it in keep_columns."
        )


def _warn_of_categories(x: Any) -> None:
    """Only pandas has categories that are numbers. With two, any coding gives the same fit."""
    for name, dtype in zip(names.columns_of(x) or (), getattr(x, "dtypes", ()), strict=False):
        if len(getattr(dtype, "categories", ())) > 2:
            warnings.warn(
                f"Column {name!r} is categorical, but its values are used as quantities; spread it "
                "over columns of 0 and 1, as pandas.get_dummies and OpenSetClassifier do.",
                OpenSetWarning,
                stacklevel=3,
            )


def _tamed(
    x_train: AnyArray, x_test: AnyArray, w_train: AnyArray, w_test: AnyArray, dtype: np.dtype
) -> tuple[AnyArray, AnyArray]:
    """Both samples, with the mean of the rest of its column in place of each wild cell."""
    traced, n = checks.is_traced((x_train, x_test, w_train, w_test)), len(x_train)
    xp, dtype = (jnp, dtype) if traced else (np, np.dtype(float))
    x, weights = (
        xp.concatenate([xp.asarray(part, dtype) for part in parts])
        for parts in ((x_train, x_test), (w_train, w_test))
    )
    counted = xp.where((weights > 0)[:, None] & xp.isfinite(x), x, np.nan)
    most = wild.most_values((w_train > 0).sum(), (w_test > 0).sum())
    cells = wild.beyond(counted, wild.limits(counted, most))
    if not traced:
        if not cells.any():
            return x_train, x_test
        row, column = np.argwhere(cells)[0]
        name, place = ("x_train", row) if row < n else ("x_test", row - n)
        warnings.warn(
            f"{name} holds {x[row, column]:g}{checks.position((place, column))}, far beyond the "
            f"rest of that column. Each such wild cell, {cells.sum()} in all, was replaced by the "
            "mean of the rest; mend them, or pass keep_wild_cells=True if they are real.",
            OpenSetWarning,
            stacklevel=4,
        )
    rest = xp.where(cells, 0, weights[:, None])
    mean = (xp.where(rest > 0, x, 0) * (rest / rest.sum(0, keepdims=True))).sum(0, keepdims=True)
    x = xp.where(cells, mean, x)
    return x[:n], x[n:]


def _weights(value: Any, rows: int, suffix: str, sample: str) -> AnyArray:
    name = f"weights_{suffix}"
    if rows == 0:
        raise ValueError(f"x_{suffix} is empty; the {sample} sample needs at least one row.")
    weights = checks.weights(value, rows, name)
    if not checks.is_traced(weights) and not weights.any():
        raise ValueError(f"{name} is all zero, so the {sample} sample is empty; give it a row.")
    return weights


def _labels(value: Any, weights: AnyArray, num_known: int | None) -> tuple[Array, int]:
    labels = checks.numeric(value, "y_train")
    if labels.shape not in (weights.shape, (len(weights), 1)):
        raise ValueError(
            f"y_train has shape {labels.shape} but x_train has {len(weights)} rows; "
            "give one label a row."
        )
    labels = labels.reshape(-1)
    if num_known is not None:
        num_known = checks.count(num_known, "num_known", 1)
    if checks.is_traced(labels):
        if num_known is None:
            raise ValueError("y_train is traced, so its classes cannot be counted; pass num_known.")
        return checks.cast(as_codes(labels, 0, num_known), jnp.int32), num_known

    labels = labels.astype(float)
    whole = as_codes(labels, 0, num_known)
    good = whole >= 0
    used = good if checks.is_traced(weights) else np.asarray(weights) > 0
    if not checks.is_traced(weights) or not good.any():
        top = "K-1" if num_known is None else num_known - 1
        remedy = f"labels must be the integers 0..{top} (np.unique's return_inverse gives them)"
        checks.require(labels, good | (~used & good.any()), "y_train", remedy)
    present = np.unique(labels[used])
    num_known = num_known or int(present[-1]) + 1
    if len(present) < num_known:
        missing = first_missing(present)
        raise ValueError(
            f"Class {missing} has no labelled rows; labels must be 0..{num_known - 1} with none "
            "left out (np.unique's return_inverse renumbers them)."
        )
    return checks.cast(whole, jnp.int32), num_known


def _check_values(x: AnyArray, weights: AnyArray, name: str, dtype: np.dtype) -> None:
    if checks.is_traced((x, weights)):
        return
    padding = (weights == 0)[:, None]
    checks.require(x, np.isfinite(x) | padding, name, "fill in or drop NaN and infinite values")
    if x.dtype.itemsize > dtype.itemsize:
        fits = (np.abs(x) <= np.finfo(dtype).max) | padding
        checks.require(x, fits, name, f"that overflows {dtype}, so rescale the column")


def _check_resolution(x: AnyArray, weights: AnyArray, dtype: np.dtype) -> None:
    """Refuse a column, such as a timestamp, whose variation a cast to `dtype` would wipe out."""
    if checks.is_traced((x, weights)) or dtype == np.float64 or x.dtype == dtype:
        return
    exact = np.asarray(x[weights > 0], np.float64)
    spread = exact.std(0)
    varies = spread > 1e-13 * np.abs(exact).max(0)
    lost = varies & (np.abs(exact.astype(dtype) - exact).max(0) > 0.01 * spread)
    if lost.any():
        raise ValueError(
            f"Column {lost.argmax()} varies too little for its size to survive in {dtype}; "
            "subtract a constant from it, or switch on float64 with "
            'jax.config.update("jax_enable_x64", True).'
        )
