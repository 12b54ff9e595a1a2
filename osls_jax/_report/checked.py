"""What a report says of checked rows."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._methods.result import Result
from osls_jax._support.storing import stored
from osls_jax._support.text import share, span
from osls_jax._tables.remarks import Remarks, listed

NAME, REASON = "checked", "rows were checked"


@stored
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Checked:
    """The answer of the checked rows. Its classes are all those that are listed.

    Attributes:
        rows: the positions, among the unlabelled rows, of those that now have a label.
        classes: their classes.
        blank: the rows that were drawn and have no label.
        at_random: the rows that the user says were drawn at random.
        without_blanks: the answer if the blank rows are like the others; None if there are none.
        kinds: the share, and its interval's ends, of each kind of novel row that was named.
        next_round: a number of further checks, and the length to expect of the novel share's
            interval after them; None if there can be none.
    """

    result: Result
    level: float
    rows: np.ndarray
    classes: np.ndarray
    blank: int
    at_random: int
    without_blanks: Result | None
    kinds: Mapping[Any, tuple[float, float, float]]
    next_round: tuple[int, float] | None

    def corrected(self, predicted: np.ndarray, chances: np.ndarray, remarks: Remarks) -> np.ndarray:
        """The unlabelled rows' fitted classes, with the checked rows' as their labels say.

        One whose class was set aside takes the likeliest known class that was fitted.
        """
        own, found = remarks.listed(np.arange(chances.shape[1]), -1)[self.classes], predicted.copy()
        found[self.rows] = np.where(own < 0, chances[self.rows, :-1].argmax(1), own)
        return found

    def sentences(self) -> Iterator[str]:
        """The findings, to follow the table of shares."""
        yield "The intervals are for the population that the unlabelled rows were drawn from."
        if self.at_random:
            yield f"They rest on your word that {self.at_random} of the rows were drawn at random."
        for name, (pi, *ends) in self.kinds.items():
            yield f"Novel rows labelled {name!r}: share {share(pi)}, in {span(*ends)}."
        if self.next_round is not None:
            yield (
                "After {} more checks, expect the novel share's interval to be about {:.2f} long."
            ).format(*self.next_round)

    def warnings(self, names: Sequence[Any], lower: Any, upper: Any) -> Iterator[tuple[str, str]]:
        """Of blank rows, and of the model's own intervals, which have these ends or None."""
        own: Any = self.result
        if (hopeful := self.without_blanks) is not None:
            yield (
                "blank_checks",
                f"Blank labels: {self.blank} of the {len(self.classes) + self.blank} rows "
                "drawn. Those may differ from the rest, so the shares may be biased, and the "
                "intervals allow for their being of any class. The novel share's is "
                f"{_novel(own)}, and would be {_novel(hopeful)} if they were like the rest. Fill "
                "them in.",
            )
        if lower is not None and (apart := (own.lower > upper) | (own.upper < lower)).any():
            cases = (
                f"{names[k]!r} in {span(own.lower[k], own.upper[k])}, where the model has "
                f"{span(lower[k], upper[k])}"
                for k in np.flatnonzero(apart)[::-1]
            )
            yield (
                "checks_contradict_model",
                f"The checked rows contradict the model: they put {listed(cases, '; ')}. If their "
                "labels are right the model is wrong here, so doubt its predictions and tests too.",
            )

    def as_dict(self) -> dict[str, Any]:
        """For programs."""
        hopeful, further = self.without_blanks, self.next_round
        return {
            "labelled": len(self.classes),
            "blank": self.blank,
            "at_random": self.at_random,
            "kinds": [
                {"kind": name, "share": pi, "lower": lower, "upper": upper}
                for name, (pi, lower, upper) in self.kinds.items()
            ],
            "without_blanks": hopeful and {"lower": hopeful.lower, "upper": hopeful.upper},
            "next_round": further and {"checks": further[0], "length": further[1]},
        }


def _novel(result: Any) -> str:
    return span(result.lower[-1], result.upper[-1])
