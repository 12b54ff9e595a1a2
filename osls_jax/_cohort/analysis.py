"""A cohort's answers, and what a front end may be asked of them. It stands in for an `Analysis`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from osls_jax._analysis import clusters
from osls_jax._analysis.analysis import key_of_checks, running_on
from osls_jax._analysis.checking import Checking
from osls_jax._checked.plan import STRATA
from osls_jax._cohort import joint, matching
from osls_jax._cohort.answers import Answer, Machine, Question, answer_each, part_of, rooms_for
from osls_jax._methods.drift.classifier import NeighbourClassifier
from osls_jax._methods.projection import Projection
from osls_jax._methods.result import Result
from osls_jax._methods.robust.method import novel_rows
from osls_jax._methods.trials import Trials
from osls_jax._model.data import Data
from osls_jax._report import checked as checked_report
from osls_jax._report import warnings
from osls_jax._report.checked import Checked
from osls_jax._runtime import cores, padding, progress
from osls_jax._runtime.compiling import compiled
from osls_jax._support.storing import stored
from osls_jax._tables.pool import Pool
from osls_jax._tables.remarks import Remarks

NAME = "cohort"
LEAST_CHECKS = (
    10  # in a sample, to give its shares: the interval is then no longer than the model's
)
_LANDMARKS = 4096  # rows, whose classes a new row takes after
_ENDS = ("shares", "lower", "upper")


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class CohortAnalysis:
    """Every sample's answer, in order of appearance.

    Attributes:
        data: all the rows, as if they were one sample.
        remarks: those that the samples share.
        answers: the model's.
        checked: the checked rows' answer for the whole cohort.
        by_checks: what the checked rows change in each sample's `Answer.found`.
    """

    question: Question
    data: Data
    features: Sequence[str]
    remarks: Remarks
    answers: Mapping[Any, Answer]
    trials: Trials | None
    checked: Checked | None = None
    by_checks: Mapping[Any, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    name = NAME

    @classmethod
    def of(
        cls,
        question: Question,
        pool: Pool,
        data: Data,
        features: Sequence[str],
        members: Mapping[Any, np.ndarray],
        machine: Machine,
    ) -> "CohortAnalysis":
        """Answer for each sample, and then together for those in which the model holds."""
        rooms = rooms_for([*map(len, members.values())])
        largest = part_of(data, max(members.values(), key=len))
        with cores.one_blas_thread, progress.shown(in_notebooks=True):
            with running_on(largest, machine.store):
                trials = question.of(largest).trials()  # which owe nothing to the unlabelled rows
            answers = answer_each(question, pool, members, rooms, trials, machine)
            if machine.run is None:
                answers |= joint.pooled(question, data, answers, pool.remarks, machine.store)
        return cls(question, data, features, pool.remarks, answers, trials)

    def extended(
        self, pool: Pool, x: np.ndarray, members: Mapping[Any, np.ndarray], machine: Machine
    ) -> "CohortAnalysis":
        """With further samples, whose rows are the pool's and have the features x."""
        if taken := [name for name in members if name in self.answers]:
            raise ValueError(f"The cohort already has a sample {taken[0]!r}; give another name.")
        sizes = [*map(len, members.values()), *(len(each.rows) for each in self.answers.values())]
        with cores.one_blas_thread, progress.shown(in_notebooks=True):
            new = answer_each(self.question, pool, members, rooms_for(sizes), self.trials, machine)
        start, weights = len(self.data.x_test), pool.rows.weights[pool.rows.classes < 0]
        new = {k: dataclasses.replace(each, rows=each.rows + start) for k, each in new.items()}
        longer: dict[str, Any] = {
            "x_test": np.vstack([self.data.x_test, x]),
            "weights_test": np.append(self.data.weights_test, weights),
        }
        data = dataclasses.replace(self.data, **longer)
        return dataclasses.replace(self, data=data, answers={**self.answers, **new})

    def require_an_answer(self) -> None:
        """Raise if every sample has failed."""
        if all(errors := [each.error for each in self.answers.values()]):
            raise ValueError(f"No sample has an answer. {errors[0]}")

    @property
    def classes(self) -> list[Any]:
        return list(self.question.classes)

    @property
    def level(self) -> float | None:
        return self.question.level

    @property
    def result(self) -> Result:
        """The model's shares of all the rows that were answered for."""
        return self._fitted(self._mean({k: each.found for k, each in self.answers.items()}))

    def samples(self) -> dict[Any, dict[str, Any]]:
        """What was found of each, under the same keys for all. They are None after an error."""
        found = {k: {**v.found, **self.by_checks.get(k, {})} for k, v in self.answers.items()}
        blank = dict.fromkeys([*_ENDS, *(key for each in found.values() for key in each)])
        return {
            name: {"rows": len(each.rows), **blank, "status": "failed", **found[name]}
            | {"error": each.error, "joint": each.joint and "checks" not in found[name]}
            for name, each in self.answers.items()
        }

    def estimates(self) -> dict[Any, np.ndarray]:
        """Each sample's shares and their intervals' ends, as three rows. What it lacks is NaN."""
        return {name: self._ends(each) for name, each in self.samples().items()}

    def overall(self) -> np.ndarray:
        """The same for all the rows: the checked rows' answer, or else the model's."""
        if (own := self.checked) is not None:
            return np.array([own.result.pi, own.result.lower, own.result.upper])
        return self._mean(self.samples())

    def at_level(self, level: float | None) -> Result:
        """`result`. A sample keeps too little to find its intervals again."""
        if level != self.level:
            raise ValueError(
                f"A cohort's intervals are at the level that it was fitted with, {self.level}; "
                "set level, and fit again."
            )
        return self.result

    def reading(self, name: str, level: float | None) -> Result:
        """`if_unchanged` or `if_drifted`, likewise."""
        found = {k: each.found.get(name) or {} for k, each in self.answers.items()}
        if not any(found.values()):
            raise ValueError("Only the default estimate gives a cohort both readings; use that.")
        return self._fitted(self._mean(found))

    def robust(self, level: float | None = None) -> NoReturn:
        raise ValueError("The bound and the test are for one sample; see cohort_.samples.")

    under_drift = robust

    def weights(self) -> np.ndarray:
        """Of each sample's rows together."""
        return np.array([self.data.weights_test[each.rows].sum() for each in self.answers.values()])

    def by_row(self, values: Any) -> np.ndarray:
        """From a value for each sample, one for each unlabelled row."""
        codes = np.zeros(len(self.data.x_test), int)
        for code, each in enumerate(self.answers.values()):
            codes[each.rows] = code
        return np.asarray(values)[codes]

    def classified(self) -> np.ndarray:
        """Which rows their own samples gave a posterior."""
        return self.by_row([each.chances is not None for each in self.answers.values()])

    def chances(self) -> np.ndarray:
        """Each row's posterior in its own sample, or 0s."""
        found = np.zeros((len(self.data.x_test), self.data.num_known + 1))
        for each in self.answers.values():
            found[each.rows] = 0 if each.chances is None else each.chances
        return found

    def predicted(self) -> np.ndarray:
        """Each row's likeliest class, or its checked one; -1 if its sample has no posterior."""
        found = (chances := self.chances()).argmax(1)
        found = self.checked.corrected(found, chances, self.remarks) if self.checked else found
        return np.where(self.classified(), found, -1)

    def posterior(self, x: Any) -> np.ndarray:
        """For rows of no stated sample: that of their nearest in the cohort."""
        rows = np.flatnonzero(self.classified() & (self.data.weights_test > 0))
        if not len(rows):
            raise ValueError("This result cannot classify; build it with Result(classifier=...).")
        rows = np.random.default_rng(0).permutation(rows)[:_LANDMARKS]
        data = padding.padded(dataclasses.replace(part_of(self.data, rows), batch=None))
        model: Any = _neighbours(data, padding.lengthened(self.chances()[rows], len(data.x_test)))
        return padding.by_row(model, x)

    def novel_rows(self, fdr: float, checked: Checked | None = None) -> np.ndarray:
        """Which rows are novel, at this false discovery rate in each sample, or by their checks."""
        named = np.zeros(len(self.data.x_test), bool)
        counted = [each for each in self.answers.values() if each.guarantees is not None]
        if not counted:
            raise ValueError("Naming novel rows takes the default estimate, or 'robust'; use one.")
        for each in counted:
            named[each.rows] = np.array(novel_rows(each.guarantees, fdr))[: len(each.rows)]  # type: ignore[arg-type]
        return named if self.checked is None else self.checked.named(named)

    def members(self) -> list[np.ndarray]:
        """Each sample's rows."""
        return [each.rows for each in self.answers.values()]

    def novel_clusters(self, predicted: np.ndarray) -> np.ndarray:
        """Each row's cluster, given its class; −1 unless that is the novel one."""
        novel = (predicted == self.data.num_known) & (self.data.weights_test > 0)
        novel &= self.classified()
        data = matching.aligned(self.data, predicted, self.members())
        own: dict[str, Any] = {"x_test": data.x_test, "weights_test": data.weights_test}
        labelled = padding.padded(part_of(data, np.arange(1)))
        chosen = matching.representatives(self.data, novel, self.members())
        with progress.stage("clustering the novel rows"):
            return clusters.novel_clusters(dataclasses.replace(labelled, **own), novel, chosen)

    def checking(self, classes: Sequence[Any], chances: np.ndarray, start: int = 0) -> Checking:
        """The order in which to check the rows of the samples from this one on.

        A sample's checks go with the root of its rows times its interval's length, which is
        between Neyman's allocation for each sample's share and that for the cohort's. So that
        there are few strata, the samples are put in three groups by that rate.
        """
        lengths = np.nan_to_num(
            [ends[2, -1] - ends[1, -1] for ends in self.estimates().values()], nan=1
        )
        rates = np.sqrt(lengths.clip(1e-3) / np.maximum(self.weights(), 1e-9))
        due = (np.arange(len(rates)) >= start) & (self.weights() > 0)
        tiers = np.where(due, np.log2(rates / np.median(rates[due])).round().clip(-1, 1), np.nan)
        sizes = np.array([each.size or len(each.rows) for each in self.answers.values()])
        key, sample = self.question.of(self.data).keys[0], self.by_row(np.arange(len(rates)))

        def of(number: int, own: np.ndarray) -> Checking:
            weights = self.data.weights_test * own[sample]
            effort = np.average(rates[own], weights=self.weights()[own])
            own_key = key_of_checks(key, np.uint32(start + number))
            return Checking.of(own_key, chances, weights, sizes[own].sum(), classes, sample, effort)

        parts = (of(*each) for each in enumerate(tiers == t for t in np.unique(tiers[due])))
        return functools.reduce(Checking.joined, parts)

    def with_checks(self, checking: Checking, level: float) -> "CohortAnalysis":
        """With these labels' answer, for the cohort and for each sample that has enough of them.

        A sample with fewer keeps the model's answer, unless they contradict it.
        """
        checked, chances = checking.answer(level), self.remarks.listed(self.chances())
        by_checks = {}
        for name, each in self.answers.items():
            if count := int(np.isin(checked.rows, each.rows).sum()):
                own = dataclasses.replace(
                    checked,
                    result=checking.within(each.rows, chances[each.rows], level),
                    without_blanks=None,
                )
                ends = self._ends(each.found)[1:]
                doubts = dict(own.warnings(self.classes, *ends))
                if (count >= LEAST_CHECKS or doubts) and not each.error:
                    by_checks[name] = _by_checks(own.result, count, doubts, each.found["warnings"])
        # Samples that were added after the last round are in strata of their own, with no checks.
        draws = np.asarray(checking.drawn.strata)[: len(chances)] // STRATA
        later = {
            name: each.found
            for name, each in self.answers.items()
            if not each.error and draws[each.rows].min() > draws[checked.rows].max()
        }
        if later and checking.earlier is None:
            is_later = self.by_row([name in later for name in self.answers])
            rows, part = (
                np.flatnonzero(~is_later),
                np.average(is_later, weights=self.data.weights_test),
            )
            own_ends = checking.within(rows, chances[rows], level)
            ends = np.array([own_ends.pi, own_ends.lower, own_ends.upper])
            checked = dataclasses.replace(
                checked, result=Result(*((1 - part) * ends + part * self._mean(later)))
            )
        return dataclasses.replace(self, checked=checked, by_checks=by_checks)

    def _ends(self, found: Mapping[str, Any]) -> np.ndarray:
        blank = np.full(len(self.classes), np.nan)
        return np.array([blank if found.get(key) is None else found[key] for key in _ENDS], float)

    def _mean(self, found: Mapping[Any, Mapping[str, Any]]) -> np.ndarray:
        """Of these samples' shares and ends, by their rows.

        The samples share one labelled set and one method, so their errors need not cancel. The
        ends' mean is the interval if they do not at all.
        """
        ends = np.array([self._ends(found.get(name, {})) for name in self.answers])
        answered = ~np.isnan(ends[:, 0, 0])
        return (
            np.average(ends[answered], 0, self.weights()[answered]) if answered.any() else ends[0]
        )

    def _fitted(self, ends: np.ndarray) -> Result:
        pi, lower, upper = (np.array(self.remarks.fitted(each)) for each in ends)
        return Result(pi) if np.isnan(lower).any() else Result(pi, lower, upper)  # type: ignore[arg-type]


def _by_checks(
    result: Result, count: int, doubts: dict[str, str], own: Mapping[str, str]
) -> dict[str, Any]:
    return {
        **{"estimate": checked_report.NAME, "reason": checked_report.REASON, "checks": count},
        **{"shares": result.pi, "lower": result.lower, "upper": result.upper},
        **{"status": "converged", "interval_status": ["converged"] * len(result.pi)},
        "warnings": doubts | warnings.of_another("the model alone", own),
    }


@compiled
def _neighbours(data: Data, chances: Any) -> NeighbourClassifier:
    projection = Projection.whitened(data)
    return NeighbourClassifier(
        projection, projection(data.x_test), data.weights_test > 0, chances.T
    )
