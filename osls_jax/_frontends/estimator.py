"""`OpenSetClassifier`: labels and tables in, the functional core underneath."""

import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

import osls_jax as osls
from osls_jax._estimates import doubts
from osls_jax._estimates.answer import Answer, Choice
from osls_jax._frontends.learner import LearnedPosterior, check_learner, novelty_scores
from osls_jax._frontends.report import Report
from osls_jax._model import checks
from osls_jax._model.params import check_cost, least_cost
from osls_jax._solvers.fit import Fit, Method
from osls_jax._support.text import printable
from osls_jax._tables.labels import novel_name

_NO_UNLABELLED = (
    "There are no unlabelled rows; pass X_unlabeled, or mark them in y by -1, None or NaN."
)


class OpenSetWarning(UserWarning):
    """A reason to doubt what `OpenSetClassifier` has found."""


class _NotConverged(OpenSetWarning, ConvergenceWarning):
    """A filter for either category catches it."""


class _Text(str):
    """Text that a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


class OpenSetClassifier(ClassifierMixin, BaseEstimator):
    """Estimate class shares and classify, when unlabelled rows may hold a class never labelled.

    By default the answer is that of `osls_jax.robust_proportions`: the paper's MELE where its model
    is seen to hold, and otherwise a count that needs none. `fit` raises an `OpenSetWarning` for
    each reason to doubt it. It computes in float64, whatever JAX's settings are, and leaves them
    as they were.

    Args:
        ridge: the MELE's penalty, as in `osls_jax.fit`.
        novel_label: the novel class's label. By default it is one more than the largest known
            label, or "novel" if the labels are text.
        cost: `cost[k, j]` is the price of predicting `classes_[j]` when the truth is
            `classes_[k]`. By default all mistakes cost the same.
        level: the intervals' confidence level.
        method: the MELE's solver, as in `osls_jax.fit`.
        random_state: an integer seed, for the folds and the tests.
        estimate: "auto", or "mele" for the MELE regardless.
        learner: a scikit-learn classifier, to score and classify the rows in place of the built-in
            ones. It is cloned and cross-fitted. `estimate="mele"` has no use for it.

    Attributes:
        classes_: the known labels, sorted, and then the novel one.
        proportions_: their shares of the unlabelled rows.
        estimate_: which estimate those are, "robust" or "mele". `summary` says why.
        at_least_: a lower confidence bound on the novel share, which needs no model.
        p_value_: of "no novel class", which needs none either.
        result_: the MELE's `Fit`, for the data in `data_`. If the answer did not need it, it is
            fitted when first read.
        data_: the core's `Data`, which the intervals and tests need.
        n_features_in_: the number of features.
        feature_names_in_: their names, if X had any.
    """

    data_: osls.Data
    _learned: LearnedPosterior | None

    def __init__(
        self,
        ridge: float = 0.01,
        *,
        novel_label: Any = None,
        cost: Any = None,
        level: float = 0.95,
        method: Method = "auto",
        random_state: int = 0,
        estimate: Choice = "auto",
        learner: Any = None,
    ) -> None:
        self.ridge = ridge
        self.novel_label = novel_label
        self.cost = cost
        self.level = level
        self.method = method
        self.random_state = random_state
        self.estimate = estimate
        self.learner = learner

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that version 0.1.0 pickled is an MELE, and stays one."""
        state = {"estimate": "mele", "learner": None, **state}
        fit = state.pop("result_", None)
        super().__setstate__(state)
        if fit is not None:
            with jax.enable_x64(True):
                self._answer = Answer.of_fit(fit, self.data_, level=self.level, seed=self._seed())
            self._learned, self.estimate_ = None, "mele"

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
            message = f"{_NO_UNLABELLED} This is a closed-set classifier."
            warnings.warn(message, OpenSetWarning, stacklevel=2)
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
            answer, learned = self._solve(data)
            self.proportions_, self.estimate_ = answer.pi, answer.name
            found = doubts.of_status(answer.status)
            found = found if self._closed_set else doubts.of_answer(answer, classes)
            messages = dict(found)
        numeric = all(isinstance(label, numbers.Real) for label in classes)
        self.classes_ = np.array(classes, dtype=None if numeric else object)
        self._answer, self._learned, self.data_ = answer, learned, answer.data
        _warn(messages)
        return self

    @property
    def result_(self) -> Fit:
        check_is_fitted(self, "classes_")
        with jax.enable_x64(True):
            return self._answer.mele.fit

    @property
    def at_least_(self) -> float:
        with jax.enable_x64(True):
            return self._open_set_answer().at_least(self.level)

    @property
    def p_value_(self) -> float:
        with jax.enable_x64(True):
            return float(np.asarray(self._open_set_answer().robust.p_value))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The chance of each of `classes_`, for rows from the unlabelled population."""
        check_is_fitted(self, "classes_")
        with jax.enable_x64(True):
            return np.array((self._learned or self._answer.posterior)(self._rows(X, "X")))

    def predict(self, X: Any) -> np.ndarray:
        """The label with the least expected cost."""
        with jax.enable_x64(True):
            codes = np.asarray(least_cost(jax.device_put(self.predict_proba(X)), self.cost))
        checks.require(
            codes, codes >= 0, "The prediction", "that row of X overflows, so rescale it"
        )
        return self.classes_[codes]

    def intervals(self, level: float | None = None) -> np.ndarray:
        """Confidence intervals for `proportions_`: a row (lower, upper) for each class."""
        level = self.level if level is None else level
        checks.scalar(level, "level", 0, 1, strict=True)
        with jax.enable_x64(True):
            ends = self._open_set_answer().intervals(float(level))
        _warn(dict(doubts.of_status(osls.Status(int(ends.status.max())))))
        return np.column_stack([ends.lower, ends.upper])

    def novel_rows(self, fdr: float = 0.1) -> np.ndarray:
        """Which unlabelled rows are novel at this false discovery rate, as `osls_jax.novel_rows`.

        There is an entry for each unlabelled row of X, and then for each row of `X_unlabeled`.
        """
        with jax.enable_x64(True):
            return np.array(osls.novel_rows(self._open_set_answer().robust, fdr))

    def summary(self, *, robust: bool = False, resamples: int = 99) -> str:
        """Which estimate it is and why, its intervals, tests and warnings, as `osls fit` prints.

        Args:
            robust: set the default estimate beside that of `estimate="mele"`.
            resamples: for the MELE's tests; 0 skips them.
        """
        answer, labels = self._open_set_answer(), self.classes_.tolist()
        with jax.enable_x64(True):
            report = Report.of(labels, answer, level=self.level, resamples=resamples, robust=robust)
            return _Text(report.text())

    def _solve(self, data: osls.Data) -> tuple[Answer, LearnedPosterior | None]:
        seed, level = self._seed(), self.level
        answer = Answer.of(
            data, self.estimate, level=level, ridge=self.ridge, method=self.method, seed=seed
        )
        if self._closed_set:
            fit = osls.baselines.closed_set(data, self.ridge)
            return Answer.of_fit(fit, data, level=level, seed=seed), None
        if self.learner is None or not answer.is_checked:
            return answer, None
        check_learner(self.learner)
        answer.scores = novelty_scores(self.learner, data, seed)
        if answer.name == "mele":
            return answer, None
        return answer, LearnedPosterior.of(self.learner, answer, seed)

    def _seed(self) -> int:
        """`random_state` in any of scikit-learn's forms."""
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state) % 2**32
        return int(check_random_state(self.random_state).randint(2**31))

    def _open_set_answer(self) -> Answer:
        check_is_fitted(self, "classes_")
        if self._closed_set:  # both a ValueError and an AttributeError, so that hasattr works
            raise NotFittedError(_NO_UNLABELLED)
        return self._answer

    def _rows(self, X: Any, name: str) -> np.ndarray:
        """Rows with the fitted columns. A DataFrame's are matched by name."""
        names = list(getattr(self, "feature_names_in_", ()))
        if names and hasattr(X, "columns") and sorted(map(str, X.columns)) == sorted(names):
            X = X[names]
        x = validate_data(self, X, reset=False, dtype=np.float64, ensure_all_finite=False)
        checks.require(x, np.isfinite(x), name, "fill in or drop NaN and inf")
        return np.asarray(x)


def _warn(messages: dict[str, str]) -> None:
    for key, message in messages.items():
        category = _NotConverged if key == "not_converged" else OpenSetWarning
        warnings.warn(printable(message), category, stacklevel=3)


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
