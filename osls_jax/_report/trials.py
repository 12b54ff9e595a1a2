"""What the trials on a user's labelled batches showed, for people and for programs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from osls_jax._methods.trials import LEAST_BATCH, Trials

MORE_BATCHES = (
    "With one labelled batch, the intervals allow for as much drift as public data sets show. "
    "Given two or more, by batch= or --batch, the method is tried on yours: that shows which "
    "classes it can find, and narrows the intervals if it errs little."
)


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


def sentences(summary: dict[str, Any]) -> list[str]:
    """The summary in words."""
    batches, count = summary["batches"], len(summary["each"])
    if batches < 2:
        return [MORE_BATCHES]
    if not count:
        return [
            f"Your {batches} labelled batches allowed no trial, which takes one of {LEAST_BATCH} "
            "rows whose classes the others mostly hold too. So the intervals are as for one batch."
        ]
    first = (
        f"On your {batches} labelled batches, each answered for from the others, the drift "
        f"estimate of the novel share erred by {summary['error']:.3f} on average"
    )
    if not summary["withheld"]:
        lines = [f"{first}, in {count} trials. No class could be withheld."]
    else:
        found = f"found a withheld class in {summary['found']} of {summary['withheld']} trials"
        lines = [f"{first}, and {found}."]
    if missed := ", ".join(map(str, summary["not_found"])):
        lines.append(f"It mostly could not find {missed}, so it may miss a novel class like those.")
    if (drift := summary["drift"]) is not None:
        lines.append(
            f"A batch's classes lie about {drift:.1f} standard deviations from the others'."
        )
    if excess := summary["count_error"]:
        lines.append(
            f"Taking the classes to be unchanged overstated the novel share by about {excess:.2f} "
            "beyond chance, and that reading's intervals allow for as much."
        )
    return lines
