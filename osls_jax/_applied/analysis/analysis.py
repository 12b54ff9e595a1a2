"""`Analysis`: every sample's answer, and what else a front end may be asked of them."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._applied import padding, progress
from osls_jax._applied.analysis import clusters, matching, warnings
from osls_jax._applied.analysis.answers import (
    ENDS,
    Answer,
    Question,
    answer_of,
    as_array,
    shares_of,
)
from osls_jax._applied.analysis.fits import Fits, key_of_checks, part_of
from osls_jax._applied.checked.checked import NAME, REASON, Checked
from osls_jax._applied.checked.checking import Checking
from osls_jax._applied.running import running_on
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._core.model.data import Data
from osls_jax._core.model.params import least_cost
from osls_jax._methods.checked.plan import STRATA
from osls_jax._methods.method import Method
from osls_jax._methods.result import Result, can_classify
from osls_jax._methods.robust.method import novel_rows
from osls_jax._methods.trials import Trials
from osls_jax._stored.schema import stored

LEAST_CHECKS = (
    10  # in a sample, to give its shares: the interval is then no longer than the model's
)
_LEAST_RESAMPLES = 19  # fewer could never reject at 5%


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """The answers, in order of appearance. One sample is a cohort of one, with the name None.

    Whatever it gives by class has an entry for each of `classes`, even one that was set aside.

    Attributes:
        data: all the rows, as if they were one sample.
        remarks: those that the samples share.
        answers: the model's.
        fits: a lone sample's, from which more can be asked. A cohort's would take too much room.
        checking: the order in which rows are checked, once that has been drawn.
        checked: the checked rows' answer for all the rows.
        by_checks: what the checked rows change in each sample's `Answer.found`.
        is_closed: whether there were no unlabelled rows.
    """

    question: Question
    data: Data
    features: Sequence[str]
    remarks: Remarks
    answers: Mapping[Any, Answer]
    trials: Trials | None
    fits: Fits | None = None
    checking: Checking | None = None
    checked: Checked | None = None
    by_checks: Mapping[Any, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    is_closed: bool = False

    def asking(self, **changes: Any) -> "Analysis":
        """With the answers to a question that differs so. A cohort's are not found again."""
        question = self.question._replace(**changes)
        check_resamples(question.resamples)
        if self.fits is None:
            if question.level != self.question.level:
                raise ValueError(
                    "A cohort's intervals are at the level that it was fitted with, "
                    f"{self.question.level}; set level, and fit again."
                )
            if question.robust:
                raise ValueError("robust is for one sample; leave it out, or use quantify.")
            return self
        if self.answers and all(self.question._asdict()[k] == v for k, v in changes.items()):
            return self
        if question.level is not None and self.checked is None:
            self.fits.require_level()
        with running_on(self.data):
            answers = {None: answer_of(self.fits, question, self.features, self.remarks)}
        asked = dataclasses.replace(self, question=question, answers=answers)
        return asked if self.checking is None else asked.with_checks(self.checking)

    def alone(self) -> Fits:
        """`fits`, for what only a lone sample has."""
        if self.fits is None:
            raise ValueError(
                "That is for one sample; see cohort_.samples, or get a sample's own from quantify."
            )
        return self.fits

    def require_an_answer(self) -> None:
        """Raise if every sample has failed."""
        if all(errors := [each.error for each in self.answers.values()]):
            raise ValueError(f"No sample has an answer. {errors[0]}")

    @property
    def classes(self) -> list[Any]:
        return list(self.question.classes)

    @property
    def name(self) -> str:
        """The estimate that is the answer."""
        return NAME if self.checked else self.fits.name if self.fits else "cohort"

    @property
    def level(self) -> float | None:
        """That of the method's own intervals; None for a user's function, which does not say."""
        return self.fits.level if self.fits else self.question.level

    def members(self) -> list[np.ndarray]:
        """Each sample's rows."""
        return [each.rows for each in self.answers.values()]

    def weights(self) -> np.ndarray:
        """Of each sample's rows together."""
        return np.array([self.data.weights_test[rows].sum() for rows in self.members()])

    def by_row(self, values: Any) -> np.ndarray:
        """From a value for each sample, one for each unlabelled row."""
        codes = np.zeros(len(self.data.x_test), int)
        for code, rows in enumerate(self.members()):
            codes[rows] = code
        return np.asarray(values)[codes]

    def samples(self) -> dict[Any, dict[str, Any]]:
        """What was found of each, under the same keys for all. They are None after an error."""
        found = {k: {**v.found, **self.by_checks.get(k, {})} for k, v in self.answers.items()}
        blank = dict.fromkeys([*ENDS, *(key for each in found.values() for key in each)])
        return {
            name: {"rows": len(each.rows), **blank, "status": "failed", **found[name]}
            | {"error": each.error, "joint": each.joint and name not in self.by_checks}
            for name, each in self.answers.items()
        }

    def estimates(self) -> dict[Any, np.ndarray]:
        """Each sample's shares and their intervals' ends, as three rows. What it lacks is NaN."""
        return {name: as_array(each, len(self.classes)) for name, each in self.samples().items()}

    def overall(self) -> np.ndarray:
        """The same for all the rows: the checked rows' answer, or else the model's."""
        if (own := self.checked) is not None:
            return np.array([own.result.pi, own.result.lower, own.result.upper])
        return self.mean()

    def mean(self, reading: str | None = None, only: Any = None) -> np.ndarray:
        """Of the model's shares and ends, or a reading's, over all samples or only these.

        The samples share one labelled set and one method, so their errors need not cancel. The
        ends' mean is the interval if they do not at all.
        """
        found = (v.found if only is None or k in only else {} for k, v in self.answers.items())
        own = (each.get(reading) or {} if reading else each for each in found)
        ends = np.array([as_array(each, len(self.classes)) for each in own])
        answered = ~np.isnan(ends[:, 0, 0])
        weights = self.weights()[answered]
        return (
            np.tensordot(weights / weights.sum(), ends[answered], 1) if any(answered) else ends[0]
        )

    def result(self, reading: str | None = None, level: float | None = None) -> Result:
        """The model's, or a reading's, over the classes that were fitted."""
        if self.fits is not None and reading is None:
            return self.fits.result
        if self.fits is not None and reading is not None:
            with running_on(self.data):
                return self.fits.reading(reading, level)
        pi, lower, upper = (np.array(self.remarks.fitted(each)) for each in self.mean(reading))
        if reading and np.isnan(pi).all():
            raise ValueError("Only the default estimate gives a cohort both readings; use that.")
        return Result(pi) if np.isnan(lower).any() else Result(pi, lower, upper)  # type: ignore[arg-type]

    def classified(self) -> np.ndarray:
        """Which rows their own samples gave a posterior."""
        if self.fits is not None:
            return np.full(len(self.data.x_test), can_classify(self.fits.result))
        return self.by_row([each.chances is not None for each in self.answers.values()])

    def chances(self) -> np.ndarray:
        """The model's posterior of each row in its own sample, or 0s."""
        if self.fits is not None and can_classify(self.fits.result):
            return self.posterior(self.data.x_test)
        found = np.zeros((len(self.data.x_test), self.data.num_known + 1))
        for each in self.answers.values():
            found[each.rows] = 0 if each.chances is None else each.chances
        return self.remarks.listed(found)

    def posterior(self, x: Any) -> np.ndarray:
        """For any rows. In a cohort, they take that of their nearest there."""
        with running_on(self.data):
            if self.fits is not None:
                return self.remarks.listed(self.fits.posterior(x))
            return matching.as_nearest(self.data, self.classified(), self.chances(), x)

    def decided(self, chances: np.ndarray) -> np.ndarray:
        """Each row's listed class of least expected cost."""
        if (cost := self.question.cost) is None:
            return chances.argmax(1)
        with running_on(self.data):
            return padding.by_row(lambda rows: least_cost(rows, cost), chances)

    def predicted(self) -> np.ndarray:
        """Each row's fitted class; -1 if its sample has no posterior.

        A lone sample's report keeps the model's findings apart, so only a cohort's follow checks.
        """
        chances, cost = self.chances(), self.question.cost
        chances = self.checked.chances(chances) if self.checked and not self.fits else chances
        found = np.argmax(self.remarks.fitted(chances.T), 0)
        if cost is not None:
            codes = self.remarks.listed(np.arange(self.data.num_known + 1), -1)[
                self.decided(chances)
            ]
            found = np.where(
                codes < 0, found, codes
            )  # a cost may choose a class that was set aside
        return np.where(self.classified(), found, -1)

    def clusters(self, predicted: np.ndarray) -> np.ndarray:
        """Each row's cluster, given its class; −1 unless that is the novel one."""
        data, novel = self.data, (predicted == self.data.num_known) & (self.data.weights_test > 0)
        with running_on(data), progress.stage("clustering the novel rows"):
            if self.fits is not None:
                labelled, chosen = padding.padded(data), self.fits.distinct_weights() > 0
            else:
                labelled = padding.padded(part_of(data, np.arange(1)))
                chosen = matching.representatives(data, novel, self.members())
                data = matching.aligned(data, predicted, self.members())
            own: dict[str, Any] = {"x_test": data.x_test, "weights_test": data.weights_test}
            return clusters.novel_clusters(dataclasses.replace(labelled, **own), novel, chosen)

    def novel_rows(self, fdr: float) -> np.ndarray:
        """Which rows the model names as novel, at this false discovery rate in each sample."""
        named, counted = np.zeros(len(self.data.x_test), bool), False
        with running_on(self.data):
            for each in self.answers.values():
                if own := self.fits.guarantees() if self.fits else each.guarantees:
                    named[each.rows] = np.array(novel_rows(own, fdr))[: len(each.rows)]
                    counted = True
        if not counted:
            raise ValueError("Naming novel rows takes the default estimate, or 'robust'; use one.")
        return named

    def predictions(self, clusters: np.ndarray) -> dict[str, np.ndarray]:
        """Columns for the unlabelled rows, given their `clusters`. Checked labels override."""
        chances, fdr = self.chances(), self.question.fdr
        named = None if fdr is None else self.novel_rows(fdr)
        if (own := self.checked) is not None:
            chances, clusters = own.chances(chances), own.clustered(clusters, self.data.x_test)
            named = None if named is None else own.named(named)
        return {
            "predicted": np.array(self.classes, object)[chances.argmax(1)],
            **{f"p({k})": p for k, p in zip(self.classes, chances.T, strict=True)},
            **({} if named is None else {"novel_at_fdr": named}),
            "novel_cluster": clusters,
        }

    def draw(self, start: int = 0) -> Checking:
        """The order in which to check the rows of the samples from this one on.

        A sample's checks go with the root of its rows times its interval's length, which is
        between Neyman's allocation for each sample's share and that for the cohort's. So that
        there are few strata, the samples are put in three groups by that rate.
        """
        lengths = [ends[2, -1] - ends[1, -1] for ends in self.estimates().values()]
        rates = np.sqrt(np.nan_to_num(lengths, nan=1).clip(1e-3) / np.maximum(self.weights(), 1e-9))
        due = (np.arange(len(rates)) >= start) & (self.weights() > 0)
        tiers = np.where(due, np.log2(rates / np.median(rates[due])).round().clip(-1, 1), np.nan)
        sizes = np.array([each.size or len(each.rows) for each in self.answers.values()])
        chances, sample = self.chances(), self.by_row(np.arange(len(rates)))

        def of(number: int, own: np.ndarray) -> Checking:
            key = key_of_checks(np.uint32(self.question.seed), np.uint32(start + number))
            weights, size = self.data.weights_test * own[sample], sizes[own].sum()
            effort = np.average(rates[own], weights=self.weights()[own])
            samples = None if self.fits else sample
            return Checking.of(key, chances, weights, size, self.classes, samples, effort)

        with running_on(self.data):
            parts = (of(*each) for each in enumerate(tiers == t for t in np.unique(tiers[due])))
            return functools.reduce(Checking.joined, parts)

    def with_checks(self, checking: Checking) -> "Analysis":
        """With the answer of any labels, for all the rows and for each sample that has enough.

        A sample of a cohort that has fewer keeps the model's answer, unless they contradict it.
        """
        if not checking.labels.codes:
            return dataclasses.replace(self, checking=checking)
        level, by_checks = self.question.level or self.level or float(Method.level), {}  # type: ignore[arg-type]
        with running_on(self.data):
            checked = checking.answer(level)
            chances = np.zeros(0) if self.fits else self.chances()
            for name, each in self.answers.items():
                if (count := int(np.isin(checked.rows, each.rows).sum())) and not each.error:
                    own = checked
                    if self.fits is None:
                        result = checking.within(each.rows, chances[each.rows], level)
                        own = dataclasses.replace(checked, result=result, without_blanks=None)
                    doubts = dict(
                        own.warnings(self.classes, *as_array(each.found, len(self.classes))[1:])
                    )
                    if self.fits or count >= LEAST_CHECKS or doubts:
                        doubts |= warnings.of_another("the model alone", each.found["warnings"])
                        by_checks[name] = {"estimate": NAME, "reason": REASON, "checks": count}
                        by_checks[name] |= shares_of(own.result, Remarks()) | {"warnings": doubts}
            checked = self._with_later_samples(checked, checking, chances)
        return dataclasses.replace(self, checking=checking, checked=checked, by_checks=by_checks)

    def _with_later_samples(self, checked: Checked, checking: Checking, chances: Any) -> Checked:
        """Those that were added after the last round have no checks, so the model answers there."""
        draws = np.asarray(checking.drawn.strata)[: len(self.data.x_test)] // STRATA
        later = [
            name
            for name, each in self.answers.items()
            if not each.error and draws[each.rows].min() > draws[checked.rows].max()
        ]
        if not later or checking.earlier is not None:
            return checked
        is_later = self.by_row([name in later for name in self.answers])
        rows, part = np.flatnonzero(~is_later), np.average(is_later, weights=self.data.weights_test)
        own = checking.within(rows, chances[rows], checked.level)
        ends = (1 - part) * np.array([own.pi, own.lower, own.upper]) + part * self.mean(only=later)
        return dataclasses.replace(checked, result=Result(*ends))


def check_resamples(resamples: int) -> None:
    """Raise for a number that the tests could not use."""
    if resamples and resamples < _LEAST_RESAMPLES:
        raise ValueError(
            f"resamples is {resamples}; give at least {_LEAST_RESAMPLES}, or 0 for no tests."
        )
