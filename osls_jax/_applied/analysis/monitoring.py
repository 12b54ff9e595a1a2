"""An alarm for a novel class, over samples in order, by spending α."""

from typing import Any

import numpy as np
from scipy import special

from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.analysis.answers import Answer
from osls_jax._applied.checked.checked import Checked
from osls_jax._applied.tables import dates
from osls_jax._core.model import checks

_HALF_SPENT = 20  # samples, over which half of α is spent: about a season of weeks


def monitor(cohort: Analysis, alpha: float) -> dict[str, Any]:
    """The fields of a `Monitor`, as `Cohort.monitor` describes."""
    alpha = float(checks.scalar(alpha, "alpha", 0, 1, strict=True))
    names = dates.in_time(list(cohort.answers))
    answers = [cohort.answers[name] for name in names]
    if all(each.guarantees is None for each in answers):
        raise ValueError(
            "The monitor rests on the test of no novel class, which only the default estimate and "
            "'robust' make; use one of those."
        )
    turns = np.arange(len(names)) + _HALF_SPENT
    thresholds = (alpha * _HALF_SPENT / (turns * (turns + 1))).tolist()  # which sum to α
    states = [_state(*each, cohort.checked) for each in zip(answers, thresholds, strict=True)]
    own = {"states": states, "p_values": [*map(_p_value, answers)], "thresholds": thresholds}
    return {
        "alarm": names[states.index("alarm")] if "alarm" in states else None,
        **{key: dict(zip(names, each, strict=True)) for key, each in own.items()},
        "alpha": alpha,
    }


def _p_value(answer: Answer) -> float:
    """Of no novel class, or NaN if none holds."""
    holds = answer.guarantees is not None and not answer.signs.drifted
    return float(answer.found["p_value"]) if holds else np.nan


def _state(answer: Answer, threshold: float, checked: Checked | None) -> str:
    if checked is not None and len(labels := checked.classes[np.isin(checked.rows, answer.rows)]):
        novel = np.sum(labels == len(checked.result.pi) - 1)
        threshold /= 2 if checked.error_rate else 1  # a slip can ring it too, so the tests share α
        if novel and special.bdtrc(novel - 1, len(labels), checked.error_rate) <= threshold:
            return "alarm"
    if answer.signs.may_have_drifted:
        return "drift"
    if np.isnan(p_value := _p_value(answer)) or answer.signs.cannot_tell:
        return "no answer"
    return "alarm" if p_value <= threshold else "no alarm"
