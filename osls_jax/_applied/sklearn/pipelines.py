"""An `X_unlabeled` that has skipped a Pipeline's steps.

scikit-learn passes such an argument on in silence, and tells a step nothing of its Pipeline. The
rows then look just as a novel class or a drift could, so only the call in progress shows it.
"""

import sys
import traceback
from typing import Any

from sklearn.pipeline import Pipeline


def refuse_if_skipped(given: Any) -> None:
    """Raise if a Pipeline that transforms X is being fitted with this very argument."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        pipeline = frame.f_locals.get("self") if frame.f_code.co_name == "fit" else None
        if isinstance(pipeline, Pipeline):
            transforms = any(step not in (None, "passthrough") for _, step in pipeline.steps[:-1])
            if transforms and any(
                own is given for own in frame.f_locals.get("params", {}).values()
            ):
                raise ValueError(
                    "X_unlabeled skipped the Pipeline's earlier steps, and any difference that "
                    "they make would be read as a novel class. Put those rows in X, marked in y by "
                    '-1 or None, or give the Pipeline transform_input=["X_unlabeled"].'
                )
