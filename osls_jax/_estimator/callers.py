"""Ways in which scikit-learn's own tools change the estimator's arguments without a word.

Nothing in the arguments shows it, so these look at who is calling. If a version of scikit-learn
moves its functions, they find nothing, and only the message is lost.
"""

import traceback
from collections.abc import Iterator
from typing import Any


def check_marks_survive(has_own_marks: bool) -> None:
    """Refuse to be fitted by `cross_val_predict` for probabilities, unless 0 marks the rows.

    Args:
        has_own_marks: whether `unlabeled_label` is 0.
    """
    for scope in _scopes("sklearn.model_selection._validation", "_fit_and_predict"):
        if scope.get("method") == "predict_proba" and not has_own_marks:
            raise ValueError(
                "For predict_proba, cross_val_predict renumbers the labels from 0 and allows no "
                "column for a novel class. Put the unlabelled rows in X, label them 0 and the "
                "classes 1 to K, and pass unlabeled_label=0; or use method='predict'."
            )


def warnings_of_own_sample(model: Any, may_be_cut: bool) -> Iterator[tuple[str, str]]:
    """Warnings of what scikit-learn may have done to `X_unlabeled` on its way here.

    Args:
        may_be_cut: whether it came bare, and is as long as X.
    """
    if may_be_cut and any(_scopes("sklearn.model_selection._validation")):
        yield (
            "cut_into_folds",
            "X_unlabeled has as many rows as X, so scikit-learn has cut it into folds too. To keep "
            "it whole, pass X_unlabeled=(rows,), and its weights likewise.",
        )
    step = model
    for scope in _scopes("sklearn.pipeline", "fit"):
        pipeline: Any = scope.get("self")
        if not hasattr(pipeline, "steps") or pipeline.steps[-1][1] is not step:
            continue
        step, earlier = pipeline, [each for _, each in pipeline.steps[:-1]]
        transforms = any(each is not None and each != "passthrough" for each in earlier)
        if transforms and "X_unlabeled" not in (pipeline.transform_input or ()):
            yield (
                "skipped_steps",
                "X_unlabeled skipped the Pipeline's earlier steps, and any difference that they "
                "make is read as a novel class. Put those rows in X, marked in y by -1 or None, or "
                'give the Pipeline transform_input=["X_unlabeled"].',
            )


def _scopes(module: str, function: str | None = None) -> Iterator[dict[str, Any]]:
    """The local names of each call in progress in this module, the innermost first."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals.get("__name__") == module and function in (None, frame.f_code.co_name):
            yield dict(frame.f_locals)
