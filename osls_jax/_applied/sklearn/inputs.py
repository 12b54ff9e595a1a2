"""The estimator's `X`: arrays, DataFrames and sparse matrices, as the table layer's columns."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

from osls_jax._applied.tables import annotated, missing_codes, typed
from osls_jax._applied.tables.annotated import Choice, is_annotated
from osls_jax._applied.tables.columns import Columns, read_columns, unseen
from osls_jax._applied.tables.features import Encoder
from osls_jax._applied.tables.prepared import Prepared
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax._applied.tables.sparse import CELLS_AT_ONCE, Reduction, is_large
from osls_jax._applied.tables.table import Table
from osls_jax._core.model import checks, names
from osls_jax._stored.schema import stored, stored_as

_ROUNDING = np.uint64(2**24)  # of the last bits, in which transform and fit_transform may differ
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, as in Fibonacci hashing


@stored_as("Samples")
class Tables(NamedTuple):
    """X, and then `X_unlabeled` if there is one, each checked, and with X's order of columns."""

    parts: dict[str, Any]
    columns: tuple[Any, ...] | None
    width: int

    @classmethod
    def of(cls, model: Any, X: Any, own: Any, remarks: Remarks) -> "Tables":
        """Check both samples, and set the model's `n_features_in_` and `feature_names_in_`."""
        columns, choice = names.columns_of(X := _as_rows(X, "X")), Choice(model.layer, model.obsm)
        cells = {k: v for k, v in (("X", X), ("X_unlabeled", own)) if is_annotated(v)}
        if "X" in cells:
            columns = tuple(choice.shared(cells, remarks))
        elif not cells and choice != Choice():
            raise ValueError("layer and obsm are for an AnnData; give one, or leave them out.")
        parts = {"X": _checked(model, X, "X", columns, reset=True)}
        if own is not None:
            parts["X_unlabeled"] = _aligned(model, own, "X_unlabeled", columns)
        return cls(parts, columns, model.n_features_in_)

    def labelled(self, rows: np.ndarray) -> "Tables":
        """A copy of the rows of X at these positions."""
        x = self.parts["X"]
        return self._replace(parts={"X": x.take(rows) if isinstance(x, Table) else x[rows]})

    def beside(self, model: Any, other: Any) -> "Tables":
        """X with another unlabelled sample."""
        checked = _aligned(model, other, "X_unlabeled", self.columns)
        return self._replace(parts={"X": self.parts["X"], "X_unlabeled": checked})

    def pooled(self, rows: Rows, seed: int, remarks: Remarks) -> tuple[Columns, Reduction | None]:
        """Their columns, and what made those dense. What is found on the way joins `remarks`."""
        parts, reduction = self.parts, None
        if any(isinstance(part, Table) for part in parts.values()):
            titles = _titles(self.columns, self.width)
            columns = read_columns([_table(*each, titles) for each in parts.items()], titles)
        else:
            if any(map(sparse.issparse, parts.values())):
                x = sparse.vstack([sparse.csr_array(part) for part in parts.values()], "csr")
                if is_large(x):
                    reduction = Reduction.of(x[np.flatnonzero(rows.weights)], seed, remarks)
                x = x.toarray() if reduction is None else reduction(x)
            else:
                x = np.vstack(list(parts.values()))
            titles = reduction.names if reduction else _titles(self.columns, self.width)
            columns = Columns(titles, x, {})
        return columns, reduction

    @property
    def sizes(self) -> dict[str, int]:
        return {
            name: len(part.lines) if isinstance(part, Table) else part.shape[0]
            for name, part in self.parts.items()
        }


@stored
@dataclasses.dataclass(frozen=True)
class Inputs:
    """How rows like the fitted ones become the core's features.

    Attributes:
        columns: the names that X had, of whatever type.
        reduction: if X was sparse, and too large to be made dense.
        encoder: None in an estimator that version 0.1.0 stored.
        left_out: the columns that are row numbers.
        digests: of the unlabelled rows, to know them again by. None if stored before 0.4.0.
    """

    columns: tuple[Any, ...] | None
    reduction: Reduction | None = None
    encoder: Encoder | None = None
    left_out: tuple[int, ...] = ()
    digests: np.ndarray | None = None

    @classmethod
    def of(cls, tables: Tables, reduction: Reduction | None, prepared: Prepared) -> "Inputs":
        """The rule, from what `Tables.pooled` gave and what was made of that."""
        encoder, unlabelled = prepared.whole.encoder, prepared.rows.classes < 0
        own = digests(encoder.unfilled(prepared.columns.values[unlabelled]))
        return cls(tables.columns, reduction, encoder, prepared.left_out, own)

    def names(self, width: int) -> list[str]:
        """The names of the core's `width` features."""
        return list(self.encoder.features) if self.encoder else _titles(self.columns, width)

    def features(self, model: Any, X: Any, messages: dict[str, str]) -> Iterator[np.ndarray]:
        """New rows' features before they are `filled`, a block at a time. It adds to `messages`."""
        x = _aligned(model, X, "X", self.columns)
        categories = self.encoder.categories if self.encoder else {}
        if isinstance(x, Table) or categories:
            table = _table("X", x, _titles(self.columns, model.n_features_in_)).flattened()[0]
            x = read_columns([table], table.names, categories).values
            if found := unseen(table, x, categories):
                messages["unseen_category"] = (
                    f"X has categories that were not fitted, and they count as missing: {found}."
                )
        if self.reduction is not None:
            x = self.reduction(sparse.csr_array(x))
        if self.encoder and x.shape[1] != (width := self.encoder.limits.shape[1]):
            raise ValueError(
                f"X has {x.shape[1]} values a row, with its lists' entries, but {width} were "
                "fitted; give lists of the same lengths."
            )
        step = max(CELLS_AT_ONCE // x.shape[1], 1) if sparse.issparse(x) else x.shape[0]
        for start in range(0, x.shape[0], step):
            block = x[start : start + step]
            block = block.toarray() if sparse.issparse(block) else block
            yield block if self.encoder is None else self.encoder.unfilled(block)

    def filled(self, features: np.ndarray) -> np.ndarray:
        """With no gaps."""
        return features if self.encoder is None else self.encoder.donors.fill(features)


def digests(features: Any) -> np.ndarray:
    """A number for each row, which all but surely differs between rows that differ in 8 digits."""
    found = np.zeros(len(features), np.uint64)
    for column in np.asarray(features, float).T:
        bits = np.where(np.isnan(column), np.inf, column + 0.0).view(np.uint64)
        found ^= (bits + _ROUNDING // np.uint64(2)) // _ROUNDING
        found = (found ^ (found >> np.uint64(32))) * _MIXER + _MIXER
    return found


def unwrapped(value: Any, dimensions: int) -> Any:
    """The array in `(array,)`, a form that scikit-learn passes to each fold whole."""
    if isinstance(value, tuple | list) and len(value) == 1:
        inner = checks.realised(value[0])
        return inner if is_annotated(inner) or np.ndim(inner) == dimensions else value
    return value


def paired(name: str, rows: Any, **arguments: Any) -> list[Any]:
    """The arguments that have an entry for each of these rows. They may name columns of `obs`."""
    found = {key: annotated.column(rows, value, key) for key, value in arguments.items()}
    names.check_index(rows, name, **found)
    return list(found.values())


def _titles(columns: tuple[Any, ...] | None, width: int) -> list[str]:
    """A different name for each column."""
    titles = list(map(str, columns or range(width)))
    counts = collections.Counter(titles)
    return [t if counts[t] == 1 else f"{t} ({i})" for i, t in enumerate(titles)]


def _as_rows(X: Any, name: str) -> Any:
    """Something that has rows and columns. A Series of vectors is a table of one column."""
    X = annotated.in_memory(checks.realised(X))
    if is_annotated(X):
        return X
    if isinstance(X, Mapping | Iterator) and not sparse.issparse(X):
        raise TypeError(f"{name} is a {type(X).__name__}; give an array or a DataFrame.")
    if isinstance(X, np.ndarray) and X.dtype.names:
        raise TypeError(f"{name} is a structured array; give pandas.DataFrame({name}).")
    is_series = hasattr(X, "to_frame") and len(X.shape) == 1
    return X.to_frame() if is_series and any(map(typed.is_vector, X)) else X


def _aligned(model: Any, X: Any, name: str, columns: tuple[Any, ...] | None) -> Any:
    """Rows that are checked, and have the fitted order of columns."""
    X = _as_rows(X, name)
    found = names.columns_of(X) or ()
    are_text = all(isinstance(each, str) for each in (*found, *(columns or ())))
    if not are_text or set(found) & set(columns or ()):  # otherwise scikit-learn refuses them
        X = names.in_order(X, columns, name)
    return _checked(model, X, name, columns)


def _checked(
    model: Any, X: Any, name: str, columns: tuple[Any, ...] | None, reset: bool = False
) -> Any:
    """A table if it holds text, and otherwise a dense or sparse matrix, with no missing code."""
    rows = _validated(model, X, name, columns, reset)
    if model.missing_values is None:
        return rows
    titles = _titles(columns, model.n_features_in_)
    return missing_codes.blanked(
        rows, missing_codes.by_column(model.missing_values, titles, "missing_values")
    )


def _validated(model: Any, X: Any, name: str, columns: tuple[Any, ...] | None, reset: bool) -> Any:
    options = {"accept_sparse": "csr", "dtype": np.float64, "ensure_all_finite": False}
    if is_annotated(X):
        x = check_array(Choice(model.layer, model.obsm).matrix(X, name, columns), **options)
        if reset:
            model.n_features_in_, model.feature_names_in_ = x.shape[1], np.array(columns, object)
        return _finite(x if columns else validate_data(model, x, reset=False, **options), name)
    X = np.ma.filled(X.astype(float), np.nan) if np.ma.isMaskedArray(X) else X
    if isinstance(X, np.ndarray) and X.dtype.kind in "mM":
        X = np.where(np.isnat(X), np.nan, X.astype(float))
    X = X.to_pandas() if hasattr(X, "column_names") else X
    if _has_text(X):
        X = X if hasattr(X, "columns") else np.array(X, dtype=object)
        validate_data(model, X, reset=reset, skip_check_array=True)
        return typed.from_frame(name, X, _titles(columns, model.n_features_in_))
    return _finite(validate_data(model, X, reset=reset, **options), name)


def _finite(x: Any, name: str) -> Any:
    remedy = "mend it, or make it NaN"
    if not sparse.issparse(x):
        checks.require(x, ~np.isinf(x), name, remedy)
    elif np.isinf(x.data).any():
        cells, first = x.tocoo(), np.isinf(x.data).argmax()
        place = checks.position((cells.row[first], cells.col[first]))
        raise ValueError(f"{name} holds {x.data[first]}{place}; {remedy}.")
    return x


def _has_text(X: Any) -> bool:
    if sparse.issparse(X):
        return False
    if hasattr(X, "columns"):
        numeric = (getattr(dtype, "kind", "O") in "biuf" for dtype in X.dtypes)
        return bool(len(X)) and not all(numeric)
    array = np.asarray(X)
    if array.ndim != 2 or array.dtype.kind not in "OU":
        return False
    return any(isinstance(cell, str) for cell in array.flat)


def _table(name: str, part: Any, titles: list[str]) -> Table:
    if isinstance(part, Table):
        return part
    return typed.from_frame(name, part.toarray() if sparse.issparse(part) else part, titles)
