"""`OpenSetClassifier`: labels and tables in, the functional core underneath."""

import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.utils.validation import check_is_fitted, validate_data

import osls_jax as osls
from osls_jax._frontends.report import Report
from osls_jax._model import checks
from osls_jax._model.params import check_cost
from osls_jax._solvers.fit import Method
from osls_jax._tables.labels import novel_name

_NO_UNLABELLED = (
    "There are no unlabelled rows; pass X_unlabeled, or mark them in y by -1, None or NaN."
)


class _Text(str):
    """Text that a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


class OpenSetClassifier(ClassifierMixin, BaseEstimator):
    """Estimate class shares and classify, when unlabelled rows may hold a class never labelled.

    It computes in float64, whatever JAX's settings are, and leaves them as they were.

    Args:
        ridge: the penalty's weight, as in `osls_jax.fit`.
        novel_label: the novel class's label. By default it is one more than the largest known
            label, or "novel" if the labels are text.
        cost: `cost[k, j]` is the price of predicting `classes_[j]` when the truth is
            `classes_[k]`. By default all mistakes cost the same.
        level: the intervals' confidence level.
        method: as in `osls_jax.fit`.
        random_state: an integer seed, for the tests and the robust estimate in `summary`.

    Attributes:
        classes_: the known labels, sorted, and then the novel one.
        proportions_: their shares of the unlabelled rows.
        result_: the core's `Fit`, for the data in `data_`.
        data_: the core's `Data`, which the intervals and tests need.
        n_features_in_: the number of features.
        feature_names_in_: their names, if X had any.
    """

    def __init__(
        self,
        ridge: float = 0.01,
        *,
        novel_label: Any = None,
        cost: Any = None,
        level: float = 0.95,
        method: Method = "auto",
        random_state: int = 0,
    ) -> None:
        self.ridge = ridge
        self.novel_label = novel_label
        self.cost = cost
        self.level = level
        self.method = method
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        X_unlabeled: Any = None,
        sample_weight_unlabeled: Any = None,
    ) -> Self:
        """Fit to labelled and unlabelled rows.

        With no unlabelled rows it warns, and is a multinomial regression with a novel share of 0.

        Args:
            X: features.
            y: labels. None and NaN mark a row as unlabelled. So does -1, unless `X_unlabeled` is
                given: then it is a label like any other.
            sample_weight: frequency weights for the rows of X.
            X_unlabeled: unlabelled rows. A Pipeline does not transform them, so there put them
                in X instead.
            sample_weight_unlabeled: frequency weights for those.
        """
        x = validate_data(self, X, dtype=np.float64, ensure_all_finite=False)
        checks.require(x, np.isfinite(x), "X", "fill in or drop NaN and inf")
        labels, weights = _as_labels(y, len(x)), _as_weights(sample_weight, len(x), "sample_weight")
        hidden = np.array(
            [_is_missing(v) or (X_unlabeled is None and v in (-1, "-1")) for v in labels]
        )
        u, u_weights = x[hidden], weights[hidden]
        if X_unlabeled is not None:
            more = self._rows(X_unlabeled, "X_unlabeled")
            more_weights = _as_weights(
                sample_weight_unlabeled, len(more), "sample_weight_unlabeled"
            )
            u, u_weights = np.vstack([u, more]), np.append(u_weights, more_weights)
        elif sample_weight_unlabeled is not None:
            raise ValueError("sample_weight_unlabeled goes with X_unlabeled; use sample_weight.")
        shown = ~hidden & (weights > 0)
        known = _sorted_classes(labels[shown])
        self._closed_set = not len(u)
        if self._closed_set:  # as scikit-learn's own semi-supervised estimators do
            warnings.warn(f"{_NO_UNLABELLED} This is a closed-set classifier.", stacklevel=2)
            u, u_weights = x[shown], weights[shown]
        classes = [*known, novel_name(known, self.novel_label, "novel_label")]
        codes = {label: code for code, label in enumerate(known)}
        checks.scalar(self.level, "level", 0, 1, strict=True)

        with jax.enable_x64(True):
            if self.cost is not None:
                check_cost(self.cost, len(classes), x.dtype)
            data = osls.make_data(
                x[shown],
                [codes[label] for label in labels[shown]],
                u,
                weights_train=weights[shown],
                weights_test=u_weights,
            )
            if self._closed_set:
                result = osls.baselines.closed_set(data, self.ridge)
            else:
                result = osls.fit(data, self.ridge, self.method)
            if np.isnan(result.log_el):
                raise ValueError(result.message)
            if not result.converged:
                warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
            self.data_, self.result_ = jax.device_get((data, result))
        numeric = all(isinstance(label, numbers.Real) for label in classes)
        self.classes_ = np.array(classes, dtype=None if numeric else object)
        self.proportions_ = np.array(self.result_.pi)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The chance of each of `classes_`, for rows from the unlabelled population."""
        check_is_fitted(self, "classes_")
        with jax.enable_x64(True):
            return np.array(osls.posterior(self.result_.params, self._rows(X, "X")))

    def predict(self, X: Any) -> np.ndarray:
        """The label with the least expected cost."""
        check_is_fitted(self, "classes_")
        with jax.enable_x64(True):
            codes = np.asarray(osls.classify(self.result_.params, self._rows(X, "X"), self.cost))
        checks.require(
            codes, codes >= 0, "The prediction", "that row of X overflows, so rescale it"
        )
        return self.classes_[codes]

    def intervals(self, level: float | None = None) -> np.ndarray:
        """Likelihood-ratio intervals for `proportions_`: a row (lower, upper) for each class."""
        self._check_open_set()
        with jax.enable_x64(True):
            ends = osls.intervals(self.result_, self.data_, self.level if level is None else level)
            status = osls.Status(int(ends.status.max()))
        if status > osls.Status.BOUNDARY:
            warnings.warn(status.message, ConvergenceWarning, stacklevel=2)
        return np.column_stack([ends.lower, ends.upper])

    def summary(self, *, robust: bool = False, resamples: int = 99) -> str:
        """The shares, their intervals, both tests and any warnings, as `osls fit` prints them.

        Args:
            robust: add the estimate of `osls_jax.robust_proportions`.
            resamples: for each test; 0 skips them.
        """
        self._check_open_set()
        with jax.enable_x64(True):
            report = Report.of(
                self.classes_.tolist(),
                self.data_,
                self.result_,
                level=self.level,
                resamples=resamples,
                robust=robust,
                seed=checks.count(self.random_state, "random_state", 0),
            )
            return _Text(report.text())

    def _check_open_set(self) -> None:
        check_is_fitted(self, "classes_")
        if self._closed_set:
            raise ValueError(_NO_UNLABELLED)

    def _rows(self, X: Any, name: str) -> np.ndarray:
        """Rows with the fitted columns. A DataFrame's are matched by name."""
        names = list(getattr(self, "feature_names_in_", ()))
        if names and hasattr(X, "columns") and sorted(map(str, X.columns)) == sorted(names):
            X = X[names]
        x = validate_data(self, X, reset=False, dtype=np.float64, ensure_all_finite=False)
        checks.require(x, np.isfinite(x), name, "fill in or drop NaN and inf")
        return np.asarray(x)


def _as_labels(y: Any, rows: int) -> np.ndarray:
    """Python objects, so that a list of text and NaN is not all turned into text."""
    if y is None:
        raise ValueError("OpenSetClassifier requires y to be passed, but the target y is None.")
    labels = np.array(y.astype(object) if hasattr(y, "astype") else y, dtype=object)
    if labels.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"y has shape {labels.shape} but X has {rows} rows; give one label a row.")
    if labels.ndim == 2:
        message = "A column-vector y was passed when a 1d array was expected; it was flattened."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    return np.frompyfunc(lambda v: v.item() if isinstance(v, np.generic) else v, 1, 1)(
        labels.ravel()
    )


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA
        return True


def _as_weights(weights: Any, rows: int, name: str) -> np.ndarray:
    array = np.ones(rows) if weights is None else np.asarray(checks.numeric(weights, name), float)
    if array.shape != (rows,):
        raise ValueError(f"{name} has shape {array.shape}; give one weight each to {rows} rows.")
    checks.require(
        array, np.isfinite(array) & (array >= 0), name, "give finite weights, not negative"
    )
    return array


def _sorted_classes(labels: np.ndarray) -> list[Any]:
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
    if "nan" in known:
        raise ValueError('y holds the text "nan", as when NumPy joins text with NaN; use None.')
    return known
