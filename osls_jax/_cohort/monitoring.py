"""An alarm for a novel class, over samples in order, by spending α."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from osls_jax._cohort.analysis import CohortAnalysis
from osls_jax._cohort.answers import Answer
from osls_jax._model import checks
from osls_jax._report import html
from osls_jax._report.checked import Checked
from osls_jax._support import extras
from osls_jax._support.text import listed, printable, table
from osls_jax._tables import dates

COLUMNS = ("sample", "p_value", "threshold", "state")
_HALF_SPENT = 20  # samples, over which half of α is spent: about a season of weeks


@dataclasses.dataclass(frozen=True, repr=False)
class Monitor:
    """The result of `Cohort.monitor`.

    Attributes:
        alarm: the sample at which the alarm first rings, or None.
        states: for each sample, "alarm", "drift", "no alarm" or "no answer".
        p_values: each one's, of "no novel class". It is NaN if none holds.
        thresholds: at or below which each would ring the alarm.
        alpha: the most that the chance of any false alarm can be.
    """

    alarm: Any
    states: dict[Any, str]
    p_values: dict[Any, float]
    thresholds: dict[Any, float]
    alpha: float

    def to_frame(self) -> Any:
        """A DataFrame with the columns sample, p_value, threshold and state."""
        return extras.require("pandas", "pandas").DataFrame(lines(self), columns=COLUMNS)

    def __repr__(self) -> str:
        return f"{printable(sentence(self))}\n\n{table(*shown(self))}"

    def _repr_html_(self) -> str:
        return html.fragment(html.tag("p", sentence(self)), html.table(*shown(self)))


def monitor(cohort: CohortAnalysis, alpha: float) -> Monitor:
    """As `Cohort.monitor` describes."""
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
    p_values = [float(each.found["p_value"]) if _holds(each.found) else np.nan for each in answers]
    alarm = names[states.index("alarm")] if "alarm" in states else None
    by_name: list[Any] = [
        dict(zip(names, each, strict=True)) for each in (states, p_values, thresholds)
    ]
    return Monitor(alarm, *by_name, alpha=alpha)  # type: ignore[misc]


def sentence(found: Monitor) -> str:
    """The outcome in words."""
    count, parts = len(found.states), []
    if found.alarm is None:
        parts.append(f"No alarm in {count} sample{'s' * (count != 1)}.")
    else:
        place = list(found.states).index(found.alarm) + 1
        parts.append(
            f"The alarm for a novel class first rings at {found.alarm}, sample {place} of {count}."
        )
    for state, words in (
        ("drift", "drift was found or suspected"),
        ("no answer", "there is no answer"),
    ):
        if names := [str(name) for name, own in found.states.items() if own == state]:
            parts.append(f"In {listed(names)} {words}, which is neither an alarm nor all clear.")
    return " ".join(parts)


def lines(found: Monitor) -> list[tuple[Any, ...]]:
    """The values of `COLUMNS`, for each sample."""
    return [(k, found.p_values[k], found.thresholds[k], own) for k, own in found.states.items()]


def shown(found: Monitor) -> tuple[list[str], list[list[Any]], int]:
    """A table for people: its header, its lines, and how many columns hold words."""
    rows = [
        [k, state, f"{p:.2g}" if p == p else "-", f"{t:.2g}"] for k, p, t, state in lines(found)
    ]
    return ["sample", "state", "p-value", "threshold"], rows, 2


def _holds(found: Mapping[str, Any]) -> bool:
    return found.get("p_value") is not None and "drift" not in found["warnings"]


def _state(answer: Answer, threshold: float, checked: Checked | None) -> str:
    found = answer.found
    if checked is not None and len(labels := checked.classes[np.isin(checked.rows, answer.rows)]):
        novel = np.sum(labels == len(checked.result.pi) - 1)
        threshold /= 2 if checked.error_rate else 1  # a slip can ring it too, so the tests share α
        if novel and special.bdtrc(novel - 1, len(labels), checked.error_rate) <= threshold:
            return "alarm"
    if answer.may_have_drifted():
        return "drift"
    if not _holds(found) or np.isnan(found["p_value"]) or "cannot_tell" in found["warnings"]:
        return "no answer"
    return "alarm" if found["p_value"] <= threshold else "no alarm"
