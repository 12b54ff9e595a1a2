"""Ways in which scikit-learn's own tools change the estimator's arguments without a word.

Renumbered labels, a sample that was cut, and a rotation that was skipped leave no sign in the data,
so these look at who is calling. If a version of scikit-learn moves its functions, they find
nothing, and only the message is lost.
"""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any

from osls_jax._support.warning import OpenSetWarning

_Calls = list[tuple[str, FrameType]]
_VALIDATION = "sklearn.model_selection._validation"
_WRAPPERS = {
    "sklearn.calibration": "CalibratedClassifierCV has no rows of the novel class to calibrate it "
    "on. The probabilities already agree with the shares. If you have labelled novel rows, fit "
    "first, and calibrate FrozenEstimator(model) on rows of every class.",
    "sklearn.ensemble._bagging": "BaggingClassifier renumbers the labels and allows no column for "
    "the novel class. Pass learner=BaggingClassifier() to OpenSetClassifier instead.",
}
# These serve a closed set, so they are only warned of.
_ENSEMBLES = {
    "sklearn.ensemble._voting": "VotingClassifier",
    "sklearn.ensemble._stacking": "StackingClassifier",
    "sklearn.ensemble._weight_boosting": "AdaBoostClassifier",
    "sklearn.multiclass": "A one-against-one or one-against-the-rest classifier",
}


def check_wrappers(mark: Any, novel: Any) -> None:
    """Refuse to be cloned by a tool that would misread the labels. Its workers cannot tell.

    Args:
        mark: `unlabeled_label`.
        novel: `novel_label`. If it is the mark too, y has every class.
    """
    calls = _calls()
    for module in {module for module, _ in calls} if novel is None or novel != mark else ():
        if module in _WRAPPERS:
            raise ValueError(_WRAPPERS[module])
        if module in _ENSEMBLES:
            message = (
                f"{_ENSEMBLES[module]} takes every label in y for a class, and allows no novel "
                "class. Put it inside OpenSetClassifier instead, as learner=."
            )
            warnings.warn(message, OpenSetWarning, stacklevel=3)
    for scope in _scopes(calls, _VALIDATION, "cross_val_predict"):
        if "le" in scope and not mark == 0 == scope["le"].classes_[0]:
            raise ValueError(
                "For predict_proba, cross_val_predict renumbers the labels from 0 and allows no "
                "column for a novel class. Put the unlabelled rows in X, label them 0 and the "
                "classes 1 to K, and pass unlabeled_label=0; or use method='predict'."
            )


def warnings_of_own_sample(given: Any, as_long: int | None) -> Iterator[tuple[str, str]]:
    """Warnings of what scikit-learn may have done to `X_unlabeled` on its way here.

    If it has skipped a Pipeline's steps, no answer could be right, and that is refused.

    Args:
        given: that argument.
        as_long: its rows, if it came bare and is as long as X.
    """
    calls = _calls()
    if as_long and any(_scopes(calls, _VALIDATION)) and not _was_given(calls, as_long):
        yield (
            "cut_into_folds",
            "X_unlabeled has as many rows as X, so scikit-learn has cut it into folds too. To keep "
            "it whole, pass X_unlabeled=(rows,), and its weights likewise.",
        )
    for scope in _scopes(calls, "sklearn.pipeline", "fit"):
        earlier = [step for _, step in getattr(scope.get("self"), "steps", ())[:-1]]
        transforms = any(step is not None and step != "passthrough" for step in earlier)
        if transforms and any(value is given for value in scope.get("params", {}).values()):
            raise ValueError(
                "X_unlabeled skipped the Pipeline's earlier steps, and any difference that they "
                "make would be read as a novel class. Put those rows in X, marked in y by -1 or "
                'None, or give the Pipeline transform_input=["X_unlabeled"].'
            )


def _was_given(calls: _Calls, rows: int) -> bool:
    """Whether the fold's task had so many rows among its parameters, before any cut."""
    scope = next(_scopes(calls, "sklearn.utils.parallel", "__call__"), {})
    arguments = (*scope.get("args", ()), *scope.get("kwargs", {}).values())
    values = (value for each in arguments if isinstance(each, dict) for value in each.values())
    return any(
        len(value) == rows
        if isinstance(value, list)
        else getattr(value, "shape", ())[:1] == (rows,)
        for value in values
    )


def _calls() -> _Calls:
    """The module and the frame of each of scikit-learn's calls in progress, innermost first."""
    return [
        (module, frame)
        for frame, _ in traceback.walk_stack(inspect.currentframe())
        if (module := str(frame.f_globals.get("__name__"))).startswith("sklearn.")
    ]


def _scopes(calls: _Calls, module: str, function: str | None = None) -> Iterator[dict[str, Any]]:
    """The local names of those calls that are in this module."""
    for own, frame in calls:
        if own == module and function in (None, frame.f_code.co_name):
            yield dict(frame.f_locals)
