"""The estimator's `y` and weights: which rows are unlabelled, and what the classes are."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import DataConversionWarning

from osls_jax._applied.tables.cells import STATA, dotted_names, is_error
from osls_jax._applied.tables.labels import NOT_A_LABEL
from osls_jax._applied.tables.rows import Rows
from osls_jax._core.model import checks
from osls_jax._core.model.checks import is_missing
from osls_jax._core.model.codes import batch_codes

_MINUS_ONE = (-1, "-1")


class Marks(NamedTuple):
    """The labels, besides None and NaN, that mark a row as unlabelled."""

    values: tuple[Any, ...]

    @classmethod
    def of(cls, labels: np.ndarray, setting: Any, has_own_sample: bool) -> "Marks":
        """What `unlabeled_label` means for these labels."""
        if np.ndim(setting):
            raise ValueError(f"unlabeled_label is {setting!r}; give one label, None or 'auto'.")
        if is_missing(setting):
            return cls(())
        if setting != "auto":
            return cls((setting,))
        if has_own_sample:
            return cls(())
        missing = cls(()).rows(labels)
        found = set(labels[~missing])
        others = found - set(_MINUS_ONE)
        alike = {type(label) is str for label in found} != {True, False}
        if not missing.any() or found == others or not alike:
            return cls(_MINUS_ONE)
        if others <= {1, "1", "+1"} or any(str(label).startswith("-") for label in others):
            return cls(())
        raise ValueError(
            "y holds -1 as well as None or NaN, so -1 may be a class or may mark unlabelled rows. "
            "Pass unlabeled_label=None if it is a class, or unlabeled_label=-1 if it is not."
        )

    @classmethod
    def possible(cls, setting: Any) -> "Marks":
        """All that `unlabeled_label` could mean, whatever the labels."""
        return cls(_MINUS_ONE if setting == "auto" else (setting,))

    def rows(self, labels: np.ndarray) -> np.ndarray:
        """Which rows are unlabelled."""
        return np.array([is_missing(label) or label in self.values for label in labels], bool)


def as_labels(y: Any, rows: int) -> np.ndarray:
    """The labels as Python objects, so that a list of text and NaN is not all turned into text."""
    if y is None:
        raise ValueError("OpenSetClassifier requires y to be passed, but the target y is None.")
    y = checks.realised(y)
    labels = np.array(y.astype(object) if hasattr(y, "isna") else y, dtype=object)
    if np.ma.isMaskedArray(y):
        labels[np.ma.getmaskarray(y)] = None
    if labels.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"y has shape {labels.shape} but X has {rows} rows; give one label a row.")
    if labels.ndim == 2:
        message = "A column-vector y was passed when a 1d array was expected; it was flattened."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    labels = np.frompyfunc(lambda v: v.item() if hasattr(v, "item") else v, 1, 1)(labels.ravel())
    texts = {label for label in labels if isinstance(label, str)}
    blank = {".", *STATA} - dotted_names(texts)  # Stata's missing values, as it exports them
    for text in [text for text in texts if text.strip().casefold() in blank]:
        labels[[isinstance(label, str) and label == text for label in labels]] = None
    return labels


def as_weights(weights: Any, rows: int, name: str) -> np.ndarray:
    """Frequency weights, which are all 1 by default."""
    return np.asarray(checks.weights(weights, rows, name), float)


def pool(
    labels: np.ndarray, hidden: np.ndarray, sizes: Mapping[str, int], weights: Any, own_weights: Any
) -> tuple[list[Any], Rows]:
    """The known classes, and the rows of X followed by those of `X_unlabeled`."""
    if own_weights is not None and "X_unlabeled" not in sizes:
        raise ValueError("sample_weight_unlabeled goes with X_unlabeled; use sample_weight.")
    weights = as_weights(weights, len(labels), "sample_weight")
    own_weights = as_weights(own_weights, sizes.get("X_unlabeled", 0), "sample_weight_unlabeled")
    shown, codes = ~hidden & (weights > 0), np.where(hidden, -1, 0)
    known = _known_classes(labels[shown])
    places = {label: code for code, label in enumerate(known)}
    codes[shown] = [places[label] for label in labels[shown]]
    return known, with_unlabelled(codes, weights, own_weights, sizes)


def with_unlabelled(
    codes: np.ndarray, weights: np.ndarray, own_weights: np.ndarray, sizes: Mapping[str, int]
) -> Rows:
    """The rows of X, followed by unlabelled ones of these weights."""
    codes = np.append(codes, np.full(len(own_weights), -1))
    weights = np.append(weights, own_weights)
    if codes.min() < 0 and not weights[codes < 0].any():
        raise ValueError("The unlabelled rows' weights are all zero; give some a weight.")
    return Rows(codes, weights, [(name, np.arange(size)) for name, size in sizes.items()])


def with_batches(rows: Rows, batch: Any, size: int) -> Rows:
    """The rows, of which the first `size` are those of X and are from these batches."""
    codes = batch_codes(batch, (rows.classes[:size] >= 0) & (rows.weights[:size] > 0), "X")
    return rows._replace(batch=np.pad(codes, (0, len(rows.classes) - size)))


def _known_classes(labels: np.ndarray) -> list[Any]:
    try:
        known = sorted(set(labels))
    except TypeError:
        raise ValueError(
            "y mixes kinds of label, such as text and numbers; use one kind."
        ) from None
    if not known:
        raise ValueError("There are no labelled rows with a weight above zero; label some in y.")
    fractional = any(isinstance(label, float) and not label.is_integer() for label in known)
    if (fractional and len(known) > max(2, len(labels) // 2)) or {np.inf, -np.inf} & set(known):
        raise ValueError("Unknown label type: continuous. y should hold classes, not measurements.")
    if errors := [label for label in known if is_error(str(label))]:
        raise ValueError(f"In y, {errors[0]!r} {NOT_A_LABEL}.")
    if "nan" in known:
        raise ValueError('y holds the text "nan", as when NumPy joins text with NaN; use None.')
    return known


def as_array(classes: list[Any]) -> np.ndarray:
    """The classes as an array, with a dtype that keeps each label's type."""
    truths = {isinstance(label, bool | np.bool_) for label in classes}
    numeric = truths == {False} and all(isinstance(label, numbers.Real) for label in classes)
    return np.array(classes, dtype=None if numeric or truths == {True} else object)


def order(classes: list[Any], sort: bool | None) -> np.ndarray:
    """For each entry of `classes_`, its index in the core's order."""
    try:
        return np.array(sorted(range(len(classes)), key=classes.__getitem__ if sort else None))
    except TypeError:
        raise ValueError(
            f"novel_label is {classes[-1]!r}, which cannot be sorted among labels such as "
            f"{classes[0]!r}; give one of their kind, or leave sort_classes out."
        ) from None


def is_sorted(classes: list[Any]) -> bool:
    """Whether they are as scikit-learn's metrics expect, or of mixed kinds, which those refuse."""
    try:
        return classes == sorted(classes)
    except TypeError:
        return True
