"""What the trials on a user's labelled batches showed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from osls_jax._methods.trials import Trials


def as_dict(trials: Trials, labels: Sequence[Any]) -> dict[str, Any]:
    """Their summary, and each one."""
    done, known = np.asarray(trials.done), len(labels) - 1
    withheld, truth, estimate, found = (np.asarray(each)[done] for each in trials[1:5])
    tried, hits = (np.bincount(withheld, w, known + 1)[:known] for w in (None, found))
    spreads = trials.count_spreads  # in which one side's squared errors count twice
    names = [*labels[:-1], None]
    each = zip(withheld, truth.tolist(), estimate.tolist(), found.tolist(), strict=True)
    return {
        "batches": int(trials.batches),
        "classes": names[:-1],
        "error": float(np.abs(estimate - truth).mean()) if done.any() else None,
        "withheld": int(tried.sum()),
        "found": int(hits.sum()),
        "not_found": [labels[k] for k in np.flatnonzero(2 * hits < tried).tolist()],
        "not_tried": [labels[k] for k in np.flatnonzero(tried == 0).tolist()],
        "count_error": None if spreads is None or not done.any() else float(spreads[0]) / 2**0.5,
        "drift": None if trials.drift is None or not done.any() else max(float(trials.drift[0]), 0),
        "each": [
            {"withheld": names[k], "truth": t, "estimate": e, "found": f if k < known else None}
            for k, t, e, f in each
        ],
    }
