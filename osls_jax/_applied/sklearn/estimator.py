"""`OpenSetClassifier`: labels and tables in, the functional core underneath."""

import copy
import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted, check_random_state

from osls_jax import methods
from osls_jax._applied import padding
from osls_jax._applied.analysis import fields, sets, settings
from osls_jax._applied.analysis.analyse import Run, analyse, extended
from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.analysis.answers import Question
from osls_jax._applied.analysis.fits import Fits
from osls_jax._applied.analysis.performance import Performance, performance
from osls_jax._applied.analysis.warnings import of_intervals
from osls_jax._applied.checked.checking import CHECKS, Checking
from osls_jax._applied.report import findings, page, sentences
from osls_jax._applied.report.text import to_text
from osls_jax._applied.running import running_on
from osls_jax._applied.sklearn import checked_rows, cohorts, pipelines, targets
from osls_jax._applied.sklearn.cohort import Cohort
from osls_jax._applied.sklearn.inputs import Inputs, Tables, digests, paired, unwrapped
from osls_jax._applied.sklearn.learner import run_with_learner
from osls_jax._applied.tables.labels import novel_name
from osls_jax._applied.tables.prepared import Prepared, Roles, prepare
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax._core.model import checks
from osls_jax._core.model.data import Data
from osls_jax._core.model.params import check_cost, least_cost
from osls_jax._core.solvers.fit import Fit, SolverName
from osls_jax._methods.checked.shares import check_error_rate
from osls_jax._methods.drift.method import NOVEL_DISTANCE
from osls_jax._methods.method import Method, check_setting
from osls_jax._methods.result import Result
from osls_jax._methods.robust.diagnostics import MAX_DRIFT
from osls_jax._runtime import cores, files
from osls_jax._runtime.precision import float64
from osls_jax._runtime.text import printable, share
from osls_jax._runtime.warning import OpenSetWarning
from osls_jax._stored import old_estimators, schema

_SETTINGS = ("level", "ridge", "method", "max_drift", "novel_distance")  # they go to a method
_RESAMPLES = 99
_NO_UNLABELLED = (
    "There are no unlabelled rows; pass X_unlabeled, or mark them in y by -1, None or NaN. If "
    "another label marks them, as 0 does in positive-unlabelled data, say so: unlabeled_label=0."
)
_CLOSED_SET = (
    "This is a closed-set classifier. scikit-learn's ensembles and cross_val_predict renumber the "
    "labels, which hides the mark; put an ensemble inside instead, as learner=."
)
_UNSORTED = (
    "classes_ is not sorted, since the novel label comes last, but scikit-learn's metrics take "
    "predict_proba's columns to be. Pass sort_classes=True for them, or False to keep this order."
)
_COUNTED_AS_NOVEL = (
    "{!r} marks unlabelled rows and names the novel class too, and score took it for the class. "
    "To leave those rows out, mark them by None or choose another novel_label."
)


class _NotConverged(OpenSetWarning, ConvergenceWarning):
    """A filter for either category catches it."""


class _Text(str):
    """Text that a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class OpenSetClassifier(ClassifierMixin, BaseEstimator):
    """Estimate class shares and classify, when unlabelled rows may hold a class never labelled.

    By default the answer is that of `methods.Auto`: the paper's MELE where its model is seen to
    hold, an estimate that follows the known classes if they have drifted, and otherwise a count
    that needs no model. `fit` raises an `OpenSetWarning` for each reason to doubt it. It computes
    in float64, whatever JAX's settings are, and leaves them as they were.

    X may be an array, a DataFrame, with text or categorical columns too, a SciPy sparse matrix, or
    an AnnData. The labels, batches, samples and weights may then be named as columns of its `obs`.
    Missing values and wild cells are filled by one rule for all rows, with a warning.

    Args:
        ridge: the MELE's penalty, as in `osls_jax.fit`.
        novel_label: the novel class's label. By default it is one more than the largest known
            label, or "novel" if the labels are text.
        cost: `cost[k, j]` is the price of predicting `classes_[j]` when the truth is
            `classes_[k]`. By default all mistakes cost the same.
        level: the intervals' confidence level.
        method: the MELE's solver, as in `osls_jax.fit`.
        random_state: an integer seed, for the folds and the tests.
        estimate: one of `osls_jax.methods`, such as `methods.Drift()`; its name, which is "auto",
            "mele", "robust", "drift" or "lasso"; or any function `(key, data) -> Result`. `ridge`,
            `level`, `method`, `max_drift` and `novel_distance` go to a method that has them.
        learner: a scikit-learn classifier, to score and classify the rows in place of the built-in
            ones. It is cloned and cross-fitted. Only "auto" and "robust" have a use for it.
        unlabeled_label: the label in y that marks unlabelled rows, as None and NaN always do.
            "auto" is -1, unless `X_unlabeled` is given, or None or NaN marks rows and the other
            labels, such as -1 and 1, show -1 to be a class.
        sort_classes: True sorts the novel label in among the others, as scikit-learn's metrics
            expect. False keeps it last. So does None, but `predict_proba` warns if that matters.
        max_drift: how far a known class may have moved, in standard deviations. The default's
            interval for the novel share holds for any drift up to that. 0 takes them as unchanged.
        novel_distance: as in `methods.Drift`.
        keep_row_numbers: use a column that only numbers the rows, which is otherwise left out.
        keep_columns: the names or positions of columns that are real measurements, whatever they
            look like; or True for all. Otherwise a date that tells the samples apart is left out,
            the intervals allow for other suspect cells, and different units are refused.
        missing_values: a code in X that stands for a missing value, such as -9; a list of them; or
            a dict of those by column.
        layer: the one of an AnnData's to use in place of its X. Genes are matched by name.
        obsm: or the embedding, such as "X_pca".

    Attributes:
        classes_: the known labels, sorted, and then the novel one; see `sort_classes`.
        proportions_: their shares of the unlabelled rows.
        estimate_: which estimate those are, such as "robust" or "drift". `summary` says why.
            After `add_checks` it is "checked", and otherwise with `sample` it is "cohort".
        cohort_: with `sample`, the `Cohort` of every sample's own answer. `proportions_` and the
            intervals are then the means of theirs, weighted by their rows.
        novel_kinds_: after `add_checks`, `(share, lower, upper)` for each name that was given to
            novel rows. It is empty if they were only called novel.
        details_: that estimate's own `Result`, with fields such as `displacement`. For the MELE it
            is `result_`.
        if_unchanged_: the `Result` if each known class looks the same in both samples, whichever
            is the answer. Its classes are those of `data_`, and it states its `assumption`.
        if_drifted_: the same, if the known classes may have moved.
        trials_: what the trials on the labelled batches showed, as in the command's JSON; or None.
        selected_features_: with `estimate="lasso"`, the names of the features that it kept.
        at_least_: a lower confidence bound on the novel share, which needs no model. It is 0
            under drift.
        p_value_: of "no novel class", which needs none either. It is 1 under drift.
        tipping_point_: the least drift, in standard deviations, that could explain the novel class
            away: that at which `sensitivity` is 0.
        result_: the MELE's `Fit`, for the data in `data_`. If the answer did not need it, it is
            fitted when first read.
        data_: the core's `Data`, which the intervals and tests need. In both, the novel class is
            always the last, and a class that was set aside for having too few rows is absent.
        n_features_in_: the number of features.
        feature_names_in_: their names, if X had any.
    """

    data_: Data
    _analysis: Analysis
    _order: np.ndarray  # for each entry of `classes_`, its index in the core's order
    _inputs: Inputs
    _labelled: tuple[Tables, np.ndarray, np.ndarray, Any]  # with their classes, weights and batches
    _marks: tuple[Any, ...]  # the labels that marked unlabelled rows

    def __init__(
        self,
        ridge: float = 0.01,
        *,
        novel_label: Any = None,
        cost: Any = None,
        level: float = 0.95,
        method: SolverName = "auto",
        random_state: int = 0,
        estimate: str | Callable[[Any, Data], Result] = "auto",
        learner: Any = None,
        unlabeled_label: Any = "auto",
        sort_classes: bool | None = None,
        novel_distance: float = NOVEL_DISTANCE,
        keep_row_numbers: bool = False,
        missing_values: Any = None,
        layer: str | None = None,
        obsm: str | None = None,
        max_drift: float = MAX_DRIFT,
        keep_columns: Any = None,
    ) -> None:
        self.ridge = ridge
        self.novel_label = novel_label
        self.cost = cost
        self.level = level
        self.method = method
        self.random_state = random_state
        self.estimate = estimate
        self.learner = learner
        self.unlabeled_label = unlabeled_label
        self.sort_classes = sort_classes
        self.novel_distance = novel_distance
        self.keep_row_numbers = keep_row_numbers
        self.missing_values = missing_values
        self.layer = layer
        self.obsm = obsm
        self.max_drift = max_drift
        self.keep_columns = keep_columns

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": schema.FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(vars(OpenSetClassifier()) | old_estimators.upgraded(dict(state)))

    def __dir__(self) -> list[str]:
        """A notebook reads every attribute that is listed, so those that need a fit are not."""
        result = self._analysis.result() if hasattr(self, "_analysis") else None
        hidden = set() if result and fields.is_counted(result) else {"at_least_", "p_value_"}
        if hidden or getattr(result, "tipping_point", None) is None:
            hidden |= {"tipping_point_"}
        hidden |= set() if result and fields.mele_of(result) else {"result_"}
        if not (result and fields.readings_of(result)):
            hidden |= {"if_unchanged_", "if_drifted_"}
        return [name for name in object.__dir__(self) if name not in hidden and hasattr(self, name)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        X_unlabeled: Any = None,
        sample_weight_unlabeled: Any = None,
        batch: Any = None,
        sample: Any = None,
    ) -> Self:
        """Fit to labelled and unlabelled rows.

        With no unlabelled rows it warns, and is a multinomial regression with a novel share of 0.
        `quantify` can then answer for any sample.

        Args:
            X: features.
            y: labels. None, NaN and `unlabeled_label` mark a row as unlabelled.
            sample_weight: frequency weights for the rows of X.
            X_unlabeled: unlabelled rows. A Pipeline transforms them only if its `transform_input`
                names them. For cross-validation, `(rows,)` keeps them whole in every fold.
            sample_weight_unlabeled: frequency weights for those.
            batch: for each row of X, the patient, site or other sample that it is from; an
                unlabelled row's is ignored. With two or more, the method checks itself on them.
            sample: for each unlabelled row, the patient, week or other sample that it is from; or
                for each row of X, if y marks the unlabelled ones. Each sample is answered by
                itself, in `cohort_`. Unlike samples must not be pooled: that fakes a novel class.
        """
        if X_unlabeled is not None:
            pipelines.refuse_if_skipped(X_unlabeled)
        own, remarks = unwrapped(X_unlabeled, 2), Remarks()
        tables, whole = Tables.of(self, X, own, remarks), ("X", X)
        y, sample_weight, batch = paired(*whole, y=y, sample_weight=sample_weight, batch=batch)
        sample, own_weights = paired(
            *(whole if own is None else ("X_unlabeled", own)),
            sample=unwrapped(sample, 1),
            sample_weight_unlabeled=unwrapped(sample_weight_unlabeled, 1),
        )
        labels = targets.as_labels(y, tables.sizes["X"])
        marks = targets.Marks.of(labels, self.unlabeled_label, own is not None)
        hidden = marks.rows(labels)
        known, rows = targets.pool(labels, hidden, tables.sizes, sample_weight, own_weights)
        if batch is not None:
            rows = targets.with_batches(rows, batch, len(labels))
        classes = [*known, novel_name(known, self.novel_label, "novel_label")]
        order = targets.order(classes, self.sort_classes)
        members = None if sample is None else cohorts.members(sample, rows)
        if rows.classes.min() >= 0:  # as semi-supervised estimators allow
            _warn({"closed_set": f"{_NO_UNLABELLED} {_CLOSED_SET}"})
        messages = self._fit(tables, rows, classes, order, remarks, None, members)
        kept = np.flatnonzero((rows.classes >= 0) & (rows.weights > 0))
        batch = None if rows.batch is None else rows.batch[kept]
        self._labelled = tables.labelled(kept), rows.classes[kept], rows.weights[kept], batch
        self._marks = marks.values if hidden.any() else ()
        _warn(messages)
        return self

    def quantify(self, X: Any, sample_weight: Any = None, *, full_output: bool = False) -> Any:
        """The shares of `classes_` in another unlabelled sample. The model is left as it was.

        The answer, and any warning, is that of fitting anew to the labelled rows and this sample.
        The trials on the labelled batches are not run again.

        Args:
            X: unlabelled rows.
            sample_weight: frequency weights for them.
            full_output: return a model fitted to this sample, for its intervals and predictions.
        """
        (tables, rows), other = self._beside(X, sample_weight), copy.copy(self)
        _warn(other._fit(tables, rows, self._analysis.classes, self._order, Remarks(), self))
        return other if full_output else other.proportions_

    def add_samples(self, X: Any, sample: Any, sample_weight: Any = None) -> Self:
        """Add further samples to the cohort, each answered by itself. The others are not refitted.

        Their rows follow the earlier ones. If this raises, the model is left as it was.

        Args:
            X: unlabelled rows.
            sample: the name of each one's sample, or one name for them all, or a column of `obs`.
            sample_weight: frequency weights for them.
        """
        cohort, (tables, rows) = self._cohort(), self._beside(X, sample_weight)
        if not isinstance(sample, str) or sample in getattr(X, "obs", ()):
            (sample,) = paired("X", X, sample=sample)
        members, messages = cohorts.members(sample, rows), dict[str, str]()
        prepared = self._prepared(tables, rows, cohort.question, Remarks(), self, members)[0]
        with float64():
            x = np.vstack([*self._inputs.features(self, X, messages)])
        longer = extended(cohort, prepared, self._inputs.filled(x), self._run(cohort.question))
        own = np.append(self._inputs.digests, digests(x))  # type: ignore[arg-type]
        self._inputs = dataclasses.replace(self._inputs, digests=own)
        self._adopt(longer)
        _warn(messages | findings.gaps_of(longer, members) | findings.warnings_of(longer, members))
        return self

    @property
    def cohort_(self) -> Cohort:
        return Cohort(self._cohort(), self._order)

    @property
    def details_(self) -> Result | Fit:
        check_is_fitted(self, "classes_")
        if self._analysis.checked is not None:
            return self._analysis.checked.result
        is_mele = self.estimate_ == "mele" and self._analysis.level is not None
        return self.result_ if is_mele else self._analysis.result()

    @property
    def if_unchanged_(self) -> Result:
        return _attribute(lambda: self._open_set().result("if_unchanged", self._level()))

    @property
    def if_drifted_(self) -> Result:
        return _attribute(lambda: self._open_set().result("if_drifted", self._level()))

    @property
    def trials_(self) -> dict[str, Any] | None:
        check_is_fitted(self, "classes_")
        return findings.trials_of(self._analysis)

    @property
    def selected_features_(self) -> list[str]:
        if (selected := getattr(self._open_set().result(), "selected", None)) is None:
            raise NotFittedError('Only estimate="lasso" selects features; fit with that.')
        return np.compress(selected, self._analysis.features).tolist()

    @property
    def novel_kinds_(self) -> dict[Any, tuple[float, float, float]]:
        if (checked := self._open_set().checked) is None:
            raise NotFittedError("Only checked rows name kinds of novel row; call add_checks.")
        return dict(checked.kinds)

    @property
    def result_(self) -> Fit:
        check_is_fitted(self, "classes_")
        with running_on(self.data_):
            return _attribute(self._analysis.alone).mele_result().fit

    @property
    def at_least_(self) -> float:
        return float(self._bound(Fits.guarantees).at_least)

    @property
    def p_value_(self) -> float:
        return float(self._bound(Fits.guarantees).p_value)

    @property
    def tipping_point_(self) -> float:
        return float(self._bound(Fits.under_drift).tipping_point)

    def sensitivity(self, drifts: Any) -> np.ndarray:
        """For each drift, a lower confidence bound on the novel share, at `level`.

        Args:
            drifts: how far each known class may have moved, in standard deviations.
        """
        found = self._bound(Fits.under_drift)
        with running_on(self.data_):
            return np.array(found.sensitivity(drifts))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The chance of each of `classes_`, for rows from the unlabelled population.

        A cohort's rows get their own samples' chances, and any other row those of its nearest.
        """
        chances, _, messages = self._chances(X)
        if self.sort_classes is None and not targets.is_sorted(self.classes_.tolist()):
            messages["unsorted"] = _UNSORTED
        _warn(messages)
        return chances

    def predict(self, X: Any) -> np.ndarray:
        """The label with the least expected cost."""
        chances, _, messages = self._chances(X)
        with running_on(self.data_):
            codes = padding.by_row(lambda rows: least_cost(rows, self.cost), chances)
        checks.require(
            codes, codes >= 0, "The prediction", "that row of X overflows, so rescale it"
        )
        _warn(messages)
        return self.classes_[codes]

    def predict_set(self, X: Any, level: float = sets.LEVEL) -> np.ndarray:
        """A conformal set of classes for each row: booleans, with a column for each of `classes_`.

        A row of a known class has that class in its set with chance `level` or more, unless the
        class has drifted. For the novel class, under drift and in a cohort, that holds only as far
        as `predict_proba` is calibrated. No set is empty, and a checked row's is its own class.

        Args:
            X: rows from the unlabelled population.
            level: the coverage in each class.
        """
        check_setting("level", level)
        chances, checked, messages = self._chances(X)
        model = self._with_classifier(None)
        found = sets.prediction_sets(model, chances[:, self._order.argsort()], float(level))
        _warn(messages)
        return np.where(checked[:, None], chances == 1, found[:, self._order])

    def performance(self, level: float | None = None) -> Performance:
        """The accuracy, precision, recall and confusion matrix of `predict` on the unlabelled rows.

        It needs none of their labels. Each has `.estimate`, `.lower` and `.upper`, with the classes
        in the order of `classes_`. The intervals widen with the novel share's, as under drift.
        After `add_checks` they rest on the checked rows alone.

        Args:
            level: the confidence level, if not the estimator's own.
        """
        asked = self._with_classifier(level)
        return performance(asked, self._level(level) or self.level).reordered(self._order)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on the rows that have a label. Unlabelled ones are left out."""
        predicted, classes = self.predict(X), self.classes_.tolist()
        y, sample_weight = paired("X", X, y=y, sample_weight=sample_weight)
        labels = targets.as_labels(y, len(predicted))
        marks = targets.Marks(tuple(mark for mark in self._marks if mark not in classes))
        weights = targets.as_weights(sample_weight, len(labels), "sample_weight")
        shown = ~marks.rows(labels) & (weights > 0)
        if not shown.any():
            raise ValueError(
                "No row to be scored has a label. For cross-validation, use folds that each hold "
                "labelled rows, such as StratifiedKFold's."
            )
        novel = classes[self._order.argmax()]
        if novel in self._marks and novel in labels[shown].tolist():
            _warn({"marks": _COUNTED_AS_NOVEL.format(novel)})
        return float(np.average(predicted[shown] == labels[shown], weights=weights[shown]))

    def intervals(self, level: float | None = None) -> np.ndarray:
        """Confidence intervals for `proportions_`: a row (lower, upper) for each class."""
        asked = self._open_set().asking(level=self._level(level))
        if asked.checked is None:
            if all(each["lower"] is None for each in asked.samples().values()):
                raise ValueError(
                    f"{self.estimate_} gave no intervals; give its Result lower and upper."
                )
            _warn(
                dict(of_intervals(asked.fits.at_level(asked.question.level))) if asked.fits else {}
            )
        return asked.overall()[1:].T[self._order]

    def rows_to_check(self, n: int = CHECKS) -> np.ndarray:
        """Draw n unlabelled rows for a person to label, and then to give to `add_checks`.

        They are positions in `X_unlabeled`; if y marks rows too, among the rows of `novel_rows`.
        The same fit gives the same rows until they are added, and then the next round's. In a
        cohort, the samples whose answers are least sure get the most.
        """
        checking, rows = self._checking().hand_out(n)
        self._analysis = dataclasses.replace(self._analysis, checking=checking)
        return rows

    def expected_length(self, n: int = CHECKS) -> float:
        """The length to expect of the novel share's interval, after n more rows are checked.

        Until some have been, it takes the model's probabilities to be about right.
        """
        checking = self._checking()
        with running_on(self.data_):
            return checking.expected_length(n, self._level() or self.level)

    def add_checks(
        self, rows: Any, labels: Any, error_rate: float = 0.0, *, at_random: bool = False
    ) -> Self:
        """Take the shares from checked rows, so that they hold whatever has drifted.

        `proportions_`, `intervals` and `summary` then rest on all the rounds so far, and a checked
        row is classified as its label says. Fitting again forgets them. If this raises, the model
        is left as it was.

        Args:
            rows: from `rows_to_check`, in any order.
            labels: theirs. One that is no known class is novel. None, NaN, and words of doubt such
                as "unsure", are blanks.
            error_rate: the most of the labels that may be wrong, as a share. The intervals allow
                for the highest rate that any round has given.
            at_random: say that you drew the rows yourself, each with the same chance. Rows that
                were picked by eye are no sample, and give no valid share.
        """
        marks = targets.Marks.possible(self.unlabeled_label)
        checking, size = self._checking(), len(self.data_.x_test)
        checking = checked_rows.added(checking, rows, labels, at_random, size, marks)
        checking = checking.erring(check_error_rate(error_rate, "error_rate"))
        model = dataclasses.replace(self._analysis, checking=None).asking(level=self._level())
        self._adopt(found := model.with_checks(checking))
        assert found.checked is not None
        _warn(dict(found.checked.warnings(found.classes, *found.mean()[1:])))
        return self

    def novel_rows(self, fdr: float = 0.1) -> np.ndarray:
        """Which unlabelled rows are novel at this false discovery rate, as `osls_jax.novel_rows`.

        There is an entry for each unlabelled row of X, and then for each row of `X_unlabeled`.
        """
        analysis = self._open_set()
        named = _attribute(lambda: analysis.novel_rows(fdr))
        return analysis.checked.named(named) if analysis.checked else named

    def novel_clusters(self) -> np.ndarray:
        """The unlabelled rows that `predict` calls novel, in as many clusters as they hold.

        Each row gets its cluster's number, from 0 for the largest, or -1 if it is not called novel.
        The rows are those of `novel_rows`. `summary` describes each cluster. In a cohort, a number
        means the same in every sample.
        """
        analysis = self._costed()
        found, checked = analysis.clusters(analysis.predicted()), analysis.checked
        return checked.clustered(found, self.data_.x_test) if checked else found

    def summary(self, *, robust: bool = False, resamples: int = _RESAMPLES) -> str:
        """Which estimate it is and why, its intervals, tests and warnings, as `osls fit` prints.

        Args:
            robust: set the default estimate beside that of `estimate="mele"`.
            resamples: for the MELE's tests; 0 skips them.
        """
        found = self._findings(robust, resamples)
        notes = (printable(f"Note: {note}") for note in found["about"]["notes"])
        return _Text("\n".join([to_text(found), *notes]))

    def to_html(self, path: files.PathLike) -> None:
        """Write the report, as one file that needs no network. `Cohort.to_html` can add more."""
        files.check_writable(path)
        page.write(path, self._findings(False, _RESAMPLES))

    def _repr_html_inner(self) -> str:
        return super()._repr_html_inner() + self._table()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        shown = super()._repr_mimebundle_(**options)
        return shown | ({"text/html": self._repr_html_inner()} if "text/html" in shown else {})

    def _table(self) -> str:
        """The shares, for a notebook. Intervals are there if they take no further work."""
        if not hasattr(self, "classes_") or self._analysis.is_closed:
            return ""
        analysis = self._open_set()
        ends = analysis.overall()[:, self._order]
        ends = ends[: 1 if np.isnan(ends[1]).all() else 3]
        rows = [[label, *map(share, own)] for label, own in zip(self.classes_, ends.T, strict=True)]
        each = (
            [] if analysis.fits else [sentences.shares_table(analysis.samples(), analysis.classes)]
        )
        return page.fragment(
            (["class", "share", "lower", "upper"][: len(ends) + 1], rows, 1), *each
        )

    def _findings(self, robust: bool, resamples: int) -> findings.Findings:
        asked = self._costed().asking(level=self._level(), resamples=resamples, robust=robust)
        return findings.findings(asked)

    def _with_classifier(self, level: float | None) -> Analysis:
        if not self._open_set().classified().any():
            raise ValueError(f"{self.estimate_} gave no classifier; give its Result one.")
        return self._costed().asking(level=self._level(level))

    def _costed(self) -> Analysis:
        """The analysis, with `cost` in the core's order."""
        analysis, back = self._open_set(), self._order.argsort()
        cost = None if self.cost is None else np.asarray(self.cost)[back][:, back]
        return dataclasses.replace(analysis, question=analysis.question._replace(cost=cost))

    def _beside(self, X: Any, sample_weight: Any) -> tuple[Tables, Rows]:
        """The labelled rows, with these unlabelled ones."""
        check_is_fitted(self, "classes_")
        labelled, codes, weights, batch = self._labelled
        tables = labelled.beside(self, X)
        (sample_weight,) = paired("X", X, sample_weight=sample_weight)
        own = targets.as_weights(sample_weight, tables.sizes["X_unlabeled"], "sample_weight")
        rows = targets.with_unlabelled(codes, weights, own, tables.sizes)
        return tables, rows if batch is None else targets.with_batches(rows, batch, len(codes))

    def _prepared(
        self,
        tables: Tables,
        rows: Rows,
        question: Question,
        remarks: Remarks,
        other: Self | None,
        members: Mapping[Any, np.ndarray] | None,
    ) -> tuple[Prepared, Inputs]:
        with cores.one_blas_thread:
            columns, reduction = tables.pooled(rows, question.seed, remarks)
        roles = Roles(
            question.classes[:-1],
            settings.least_rows(question.method),
            members,
            self.keep_columns,
            self.keep_row_numbers,
            numbers=() if other is None else other._inputs.left_out,
        )
        prepared = prepare(columns, rows, roles, remarks, question.seed)
        with float64():
            return prepared, Inputs.of(tables, reduction, prepared)

    def _run(self, question: Question) -> Run | None:
        if self.learner is None or not isinstance(question.method, methods.Auto | methods.Robust):
            return None
        return functools.partial(run_with_learner, self.learner, question.seed)

    def _fit(
        self,
        tables: Tables,
        rows: Rows,
        classes: list[Any],
        order: np.ndarray,
        remarks: Remarks,
        other: Self | None,
        members: Mapping[Any, np.ndarray] | None = None,
    ) -> dict[str, str]:
        """Set the fitted attributes, and return what to warn of.

        Args:
            other: a model of the same labelled rows, whose work on them is not repeated.
            members: each sample's rows, if there is a cohort.
        """
        given = {name: getattr(self, name) for name in _SETTINGS}
        method, messages = self._method(given, rows.batch is not None)
        if self.cost is not None:
            with float64():
                check_cost(self.cost, len(classes), np.dtype(float))
        # A lone sample's intervals may take long, and can wait until they are asked for.
        level = None if members is None else settings.level_of(method, given)
        question, trials = Question(method, given, self._seed(), classes, level), None
        prepared, inputs = self._prepared(tables, rows, question, remarks, other, members)
        if (
            other
            and settings.uses_batches(method)
            and other._analysis.remarks.aside == remarks.aside
        ):
            trials = other._analysis.trials
        analysis = analyse(prepared, question, run=self._run(question), trials=trials)
        analysis.require_an_answer()
        self.classes_, self._order, self._inputs = targets.as_array(classes)[order], order, inputs
        self._adopt(analysis)
        messages = {gap: gap for gap in remarks.gaps} | messages
        return messages | findings.gaps_of(analysis, members or ()) | findings.warnings_of(analysis)

    def _adopt(self, analysis: Analysis) -> None:
        self._analysis, self.data_, self.estimate_ = analysis, analysis.data, analysis.name
        self.proportions_ = analysis.overall()[0][self._order]

    def _method(self, given: dict[str, Any], batches: bool) -> tuple[Any, dict[str, str]]:
        """The method with these settings, and a warning of each argument that it cannot use."""
        for name, value in given.items():
            check_setting(name, value)
        method = settings.choose(self.estimate, given)
        idle = settings.unused(given, method)
        if self.learner is not None and not isinstance(method, methods.Auto | methods.Robust):
            idle.append("learner")
        if batches and isinstance(method, Method) and not settings.uses_batches(method):
            idle.append("batch")
        found = {
            name: f"estimate={self.estimate!r} cannot use {name}; leave it out." for name in idle
        }
        # With a name it is only a warning, since a grid search may cross names with arguments.
        if found and not isinstance(self.estimate, str):
            raise ValueError(found[idle[0]])
        return method, found

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state) % 2**32
        return int(check_random_state(self.random_state).randint(2**31))

    def _level(self, level: float | None = None) -> float | None:
        """The confidence level: as given here, or to the estimator, or else to its method."""
        if (
            level is None
            and not isinstance(self.estimate, str)
            and self.level == methods.Auto().level
        ):
            return self._analysis.level
        level = self.level if level is None else level
        check_setting("level", level)
        return float(level)

    def _bound(self, find: Callable[[Fits, float | None], Any]) -> Any:
        analysis, level = self._open_set(), self._level()
        with running_on(self.data_):
            return _attribute(lambda: find(analysis.alone(), level))

    def _cohort(self) -> Analysis:
        check_is_fitted(self, "classes_")
        if self._analysis.fits is not None:
            raise NotFittedError("There is no cohort; fit with sample=, each unlabelled row's.")
        return self._analysis

    def _open_set(self) -> Analysis:
        check_is_fitted(self, "classes_")
        if self._analysis.is_closed:
            raise NotFittedError(_NO_UNLABELLED)
        if not self._analysis.answers:  # as in a pickle of an earlier release
            self._analysis = self._analysis.asking()
        return self._analysis

    def _checking(self) -> Checking:
        analysis = self._open_set()
        return analysis.checking or analysis.draw()

    def _chances(self, X: Any) -> tuple[np.ndarray, np.ndarray, dict[str, str]]:
        """`predict_proba`, which rows were checked, and what to warn of."""
        check_is_fitted(self, "classes_")
        analysis, messages, blocks, rows = self._analysis, dict[str, str](), [], []
        with running_on(self.data_):
            for x in self._inputs.features(self, X, messages):
                blocks.append(analysis.posterior(self._inputs.filled(x)))
                rows += [digests(x)] if analysis.checked or not analysis.fits else []
        chances, sample = np.concatenate(blocks), self._inputs.digests
        own = np.full(len(chances), -1)
        if analysis.fits is None:
            chances = cohorts.recognised(analysis, sample, np.concatenate(rows), chances)  # type: ignore[arg-type]
        if analysis.checked is not None:
            sample = digests(self.data_.x_test) if sample is None else sample
            own = checked_rows.classes_of(analysis.checked, sample, np.concatenate(rows))
            chances[own >= 0] = np.eye(chances.shape[1])[own[own >= 0]]
        return chances[:, self._order], own >= 0, messages


def _attribute(find: Callable[[], Any]) -> Any:
    """A NotFittedError is both a ValueError and an AttributeError, so `hasattr` works with it."""
    try:
        return find()
    except ValueError as error:
        raise NotFittedError(str(error)) from None


def _warn(messages: dict[str, str]) -> None:
    for key, message in messages.items():
        category = _NotConverged if key == "not_converged" else OpenSetWarning
        warnings.warn(printable(message), category, stacklevel=3)
