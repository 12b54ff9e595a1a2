"""The checked rows of a sample or a cohort, over any number of rounds, for both front ends."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np

from osls_jax._applied import padding
from osls_jax._applied.checked.checked import Checked
from osls_jax._applied.checked.labels import CheckedLabels
from osls_jax._methods.checked.plan import STRATA, Draw, Plan, check_number, draw, plan_of
from osls_jax._methods.checked.shares import BLANK, length_at, shares
from osls_jax._methods.result import Result
from osls_jax._stored.schema import stored

CHECKS = 50  # in a round, unless the user says otherwise
_MODELS_WORTH = 2  # checks in each stratum, when the length after more of them is foreseen


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Checking:
    """The order in which rows are handed out, and the labels that have come back.

    The order never changes, so all the rounds together are one plan.

    Attributes:
        novel_chances: the model's mean chance of being novel, in each stratum.
        efforts: the checks that each stratum gets for its weight, beside the others.
        size: the number of independent rows that the sample is worth.
        handed_out: how far along the order rows have been handed out.
        at_random: the rows that the user drew uniformly.
        earlier: the plan of a file that another model wrote. It stands in for the order.
        error_rate: the most of the labels that may be wrong, as a share.
    """

    drawn: Draw
    novel_chances: np.ndarray
    efforts: np.ndarray
    size: float
    labels: CheckedLabels
    handed_out: int = 0
    at_random: frozenset[int] = frozenset()
    earlier: Plan | None = None
    error_rate: float = 0.0

    @classmethod
    def of(
        cls,
        key: Any,
        posterior: np.ndarray,
        weights: Any,
        size: float,
        classes: Sequence[Any],
        sample: np.ndarray | None = None,
        effort: float = 1.0,
    ) -> "Checking":
        """Before any row is checked."""
        room = padding.rounded(len(posterior))
        posterior = padding.lengthened(np.nan_to_num(posterior), room).astype(float)
        weights = np.pad(np.asarray(weights, float), (0, room - len(weights)))
        sample = None if sample is None else padding.lengthened(sample, room)
        drawn = jax.device_get(draw(key, posterior, weights, sample))
        novel, total = (
            np.bincount(drawn.strata, each, STRATA)[:STRATA]
            for each in (weights * posterior[:, -1], weights)
        )
        chances, efforts = novel / np.where(total > 0, total, 1), np.full(STRATA, effort)
        return cls(drawn, chances, efforts, size, CheckedLabels(classes))

    def joined(self, other: "Checking") -> "Checking":
        """With the strata of another, which has drawn from other rows and has no labels.

        What has been handed out keeps its place. After it each row goes, as in `draw`, to the
        stratum that has had the fewest for its weight and effort.
        """
        room, count = len(other.drawn.order), len(self.efforts)
        own, new = (
            Draw(*(np.pad(a, (0, room - len(a))) for a in each.drawn))  # type: ignore[arg-type]
            for each in (self, other)
        )
        weights, efforts = own.weights + new.weights, np.append(self.efforts, other.efforts)
        strata = np.where(own.weights > 0, own.strata, count + new.strata)
        due = np.full(room, np.inf)
        for h, effort in enumerate(efforts):
            rows = (order := (self if h < count else other).order)[strata[order] == h]
            due[rows] = np.arange(len(rows)) / (weights[rows].sum() * effort or 1)
        given = max(self.handed_out, self.reach(set(self.labels.codes) - self.at_random))
        due[self.order[:given]] = np.arange(-given, 0)
        priorities = np.where(own.weights > 0, own.priorities, new.priorities)
        return dataclasses.replace(
            self,
            drawn=Draw(np.argsort(due, kind="stable"), strata, priorities, weights),  # type: ignore[arg-type]
            novel_chances=np.append(self.novel_chances, other.novel_chances),
            efforts=efforts,
            size=self.size + other.size,
        )

    @property
    def order(self) -> np.ndarray:
        """The rows that have weight, as they are handed out."""
        return np.asarray(self.drawn.order)[: np.count_nonzero(self.drawn.weights)]

    def reach(self, rows: Collection[int]) -> int:
        """The length of the shortest start of the order that holds these rows."""
        return int(np.flatnonzero(np.isin(self.order, list(rows))).max(initial=-1)) + 1

    def hand_out(self, n: int) -> tuple["Checking", np.ndarray]:
        """The next n rows."""
        places = self._places_left()
        places = places[: check_number(n, len(places))]
        further = max(self.handed_out, int(places[-1]) + 1)
        return dataclasses.replace(self, handed_out=further), self.order[places].astype(int)

    def strangers(self, rows: Collection[int]) -> list[int]:
        """Those of these rows that were not handed out, and are not the next that would be."""
        new = set(rows) - set(self.labels.codes)
        due = self.order[self._places_left()[: len(new)]]
        return sorted(new - {*self.order[: self.handed_out].tolist(), *due.tolist()})

    def with_labels(self, labels: CheckedLabels, at_random: Collection[int] = ()) -> "Checking":
        """With all the labels so far. The new ones are of rows handed out, or `at_random`."""
        weights = np.asarray(self.drawn.weights)
        if len(at_random) and np.ptp(weights[weights > 0]):
            raise ValueError(
                "The unlabelled rows have unequal weights, and rows drawn at random may miss the "
                "heavy ones; check those of rows_to_check."
            )
        if not any(weights[row] for row in labels.known()):
            raise ValueError("Every label of the checked rows is blank; fill some in.")
        return dataclasses.replace(self, labels=labels, at_random=self.at_random | {*at_random})

    def plan(self, further: Collection[int] = ()) -> Plan:
        """Of the order up to the last row that came back, or of `further`, and the random rows."""
        if self.earlier is not None:
            return self.earlier
        planned = [*(set(self.labels.codes) - self.at_random), *further]
        end = self.reach(planned)
        rows = np.union1d(self.order[:end], np.array([*self.at_random], int))
        known, count = len(self.labels.classes) - 1, len(self.efforts)
        plan = jax.device_get(plan_of(self.drawn, rows, num_known=known, count=count))
        return dataclasses.replace(plan, size=np.float64(self.size))

    def expected_length(self, n: int, level: float) -> float:
        """That of the novel share's interval, after n more checks."""
        classes, plan = self.labels.known(), self.plan(self.hand_out(n)[1].tolist())
        strata = np.asarray(self.drawn.strata)[list(classes)]
        novel, count = np.equal(list(classes.values()), plan.num_known), len(self.efforts)
        found, checked = (np.bincount(strata, each, count)[:count] for each in (novel, None))
        rates = (found + _MODELS_WORTH * self.novel_chances) / (checked + _MODELS_WORTH)
        blank = np.isin(plan.rows, list(set(self.labels.codes) - set(classes)))
        unknown = (plan.weights / plan.chances)[blank].sum() / plan.totals.sum()
        return min(float(jax.device_get(length_at(plan, rates, *self._at(level))) + unknown), 1.0)

    def answer(self, level: float) -> Checked:
        """The shares, and what goes with them."""
        plan, kinds, known = self.plan(), self.labels.kinds, self.labels.known()
        codes = np.array([self.labels.codes.get(row, BLANK) for row in plan.rows.tolist()])
        blank, novel = (codes == BLANK) & (plan.weights > 0), plan.num_known

        def of(codes: np.ndarray, **changes: Any) -> Result:
            return jax.device_get(
                shares(dataclasses.replace(plan, **changes), codes, *self._at(level))
            )

        by_kind: Any = {}
        if kinds and kinds != [self.labels.classes[-1]]:
            each: Any = of(codes, num_known=novel + len(kinds) - 1)
            ends = np.transpose([each.pi, each.lower, each.upper])[novel:]
            by_kind = dict(zip(kinds, map(tuple, ends.tolist()), strict=True))
        codes, further = np.minimum(codes, novel), min(CHECKS, len(self._places_left()))
        goes_on = further and self.earlier is None
        return Checked(
            result=of(codes),
            level=level,
            rows=np.array(list(known)),
            classes=np.array(list(known.values())),
            blank=int(blank.sum()),
            at_random=len(self.at_random),
            without_blanks=of(codes, weights=plan.weights * ~blank) if blank.any() else None,
            kinds=by_kind,
            next_round=(further, self.expected_length(further, level)) if goes_on else None,
            error_rate=self.error_rate,
            doubtful=self.labels.doubtful,
        )

    def within(self, rows: np.ndarray, chances: np.ndarray, level: float) -> Result:
        """The shares among these sorted rows alone, of which some have been checked.

        A few checks cannot be spread over every class. So the shares are the model's, corrected in
        each stratum by its mean error on the checked rows. The intervals owe it nothing.

        Args:
            chances: the model's, for these rows.
        """
        plan, weights = self.plan(), np.asarray(self.drawn.weights)[rows]
        strata, inside = np.asarray(self.drawn.strata)[rows], np.isin(plan.rows, rows)
        if self.earlier is not None:  # it has the strata of the checked rows only
            strata, plan = 0 * strata, dataclasses.replace(plan, strata=0 * plan.strata)
        count, known = len(plan.totals), self.labels.known()
        totals = np.bincount(strata, weights, count)[:count]
        own: dict[str, Any] = {"weights": plan.weights * inside, "totals": totals}
        plan = dataclasses.replace(plan, **own, size=plan.size * totals.sum() / plan.totals.sum())
        codes = np.array([known.get(row, BLANK) for row in plan.rows.tolist()])
        found = jax.device_get(shares(plan, codes, *self._at(level)))
        used = (plan.weights > 0) & (codes != BLANK)
        errors = np.eye(chances.shape[1])[codes[used]] - chances[rows.searchsorted(plan.rows[used])]
        parts, strata = (plan.weights / plan.chances)[used], plan.strata[used]
        parts *= totals[strata] / np.bincount(strata, parts)[strata]
        pi = np.maximum(weights @ chances + parts @ errors, 0)
        pi /= pi.sum()
        return Result(pi, np.minimum(found.lower, pi), np.maximum(found.upper, pi))

    def agreement(self, predicted: np.ndarray, level: float) -> np.ndarray:
        """The interval for the share of the rows that are of their predicted class."""
        plan, known = dataclasses.replace(self.plan(), num_known=1), self.labels.known()
        codes = [int(known[i] == predicted[i]) if i in known else BLANK for i in plan.rows.tolist()]
        found: Any = jax.device_get(
            shares(plan, np.array(codes), *self._at(level), population=False)
        )
        return np.array([found.lower[1], found.upper[1]])

    def erring(self, rate: float) -> "Checking":
        """For a labeller who errs at up to this rate, or at a higher one of an earlier round."""
        return dataclasses.replace(self, error_rate=max(self.error_rate, float(rate)))

    def _at(self, level: float) -> tuple[np.float64, np.float64]:
        return np.float64(level), np.float64(self.error_rate)

    def _places_left(self) -> np.ndarray:
        return np.flatnonzero(~np.isin(self.order, list(self.labels.codes)))
