"""The answer of the checked rows, and how their labels override the model's predictions."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._methods.result import Result
from osls_jax._runtime.text import listed, quoted, span
from osls_jax._stored.schema import stored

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
        error_rate: the most of the labels that may be wrong, as a share.
        doubtful: the words that were read as blank.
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
    error_rate: float = 0.0
    doubtful: tuple[str, ...] = ()

    def chances(self, model: np.ndarray) -> np.ndarray:
        """The unlabelled rows' posterior, with the checked rows' as their labels say."""
        return self.overriding(model, np.eye(len(self.result.pi)))

    def named(self, novel: np.ndarray) -> np.ndarray:
        """Likewise, which rows are novel."""
        return self.overriding(novel, np.eye(len(self.result.pi), dtype=bool)[-1])

    def overriding(self, by_row: np.ndarray, by_class: np.ndarray) -> np.ndarray:
        """An entry for each row, of which a checked one takes that of its class."""
        found = by_row.copy()
        found[self.rows] = by_class[self.classes]
        return found

    def clustered(self, clusters: np.ndarray, x: Any) -> np.ndarray:
        """Likewise their clusters. A novel row that had none joins that of the nearest centre."""
        novel, x = self.named(clusters >= 0), np.asarray(x)
        found, new = np.where(novel, np.maximum(clusters, 0), -1), novel & (clusters < 0)
        if clusters.max() > 0 and new.any():
            centres = np.array([x[clusters == k].mean(0) for k in range(clusters.max() + 1)])
            gaps = (x[new, None] - centres) / np.where(np.ptp(x, axis=0) > 0, x.std(0), 1)
            found[new] = np.square(gaps).sum(2).argmin(1)
        return found

    def warnings(self, names: Sequence[Any], lower: Any, upper: Any) -> Iterator[tuple[str, str]]:
        """Of blank rows, and of the model's own intervals, which have these ends or NaN."""
        own: Any = self.result
        if (hopeful := self.without_blanks) is not None:
            words = f", counting {listed(map(quoted, self.doubtful))}" * bool(self.doubtful)
            yield (
                "blank_checks",
                f"Blank labels: {self.blank} of the {len(self.classes) + self.blank} rows "
                f"drawn{words}. Those may differ from the rest, so the "
                "intervals allow for their being of any class. The novel share's is "
                f"{_novel(own)}, and would be {_novel(hopeful)} if they were like the rest. Fill "
                f"them in{' or, for a novel class, write novel: NAME' * bool(words)}.",
            )
        if (apart := (own.lower > upper) | (own.upper < lower)).any():
            cases = (
                f"{quoted(names[k])} in {span(own.lower[k], own.upper[k])}, where the model has "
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
            "read_as_blank": list(self.doubtful),
            "at_random": self.at_random,
            "error_rate": self.error_rate,
            "kinds": [
                {"kind": name, "share": pi, "lower": lower, "upper": upper}
                for name, (pi, lower, upper) in self.kinds.items()
            ],
            "without_blanks": hopeful and {"lower": hopeful.lower, "upper": hopeful.upper},
            "next_round": further and {"checks": further[0], "length": further[1]},
        }


def _novel(result: Any) -> str:
    return span(result.lower[-1], result.upper[-1])
