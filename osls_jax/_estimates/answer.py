"""Which estimate answers for a data set. Both front ends ask here, so they always agree."""

import dataclasses
import functools
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Array

from osls_jax._estimates.mele import Mele, Verdict, rows_needed
from osls_jax._estimates.robust import (
    LEAST_ROWS,
    RobustEstimate,
    Workings,
    key_for_test_of_fit,
    novel_rows,
    robust_or_mele,
)
from osls_jax._inference.bootstrap import BootstrapTest
from osls_jax._inference.intervals import Intervals, check_level
from osls_jax._inference.novelty import novelty_test
from osls_jax._model import folds, padding
from osls_jax._model.data import Data
from osls_jax._model.params import posterior
from osls_jax._model.status import Status
from osls_jax._solvers import arguments, choice
from osls_jax._solvers.fit import Fit, Method
from osls_jax._support.compiling import compiled, rehearse
from osls_jax._support.progress import stage

Choice = Literal["auto", "mele"]
CHOICES = get_args(Choice)

_REASONS = {
    Verdict.SOUND: "the density ratio model is seen to hold",
    Verdict.FEW_ROWS: "the MELE needs {needed} rows in each class and in the unlabelled sample",
    Verdict.NOT_CONVERGED: "the MELE did not converge",
    Verdict.UNCLEAR: "the likelihood shows no clear novel class",
    Verdict.SEPARATE: "too few rows lie between the novel class and the rest for the MELE",
    Verdict.DISAGREES: "the MELE's novel share is beyond what the count allows",
    Verdict.POOR_FIT: "the density ratio model does not fit",
}


@dataclasses.dataclass(eq=False)
class Answer:
    """Shares, intervals and a posterior for one concrete data set.

    Attributes:
        data: as it was given. The MELE's is padded, and so are the workings.
        key: as a NumPy array, which any version of JAX can unpickle.
        scores: the caller's own novelty scores, if there are any.
    """

    asked: Choice
    data: Data
    key: Any
    mele: Mele
    scores: np.ndarray | None = None

    @classmethod
    def of(
        cls, data: Data, asked: Choice, *, level: float, ridge: float, method: Method, seed: int
    ) -> "Answer":
        """Check the settings. Nothing is computed until it is needed."""
        if asked not in CHOICES:
            raise ValueError(f"estimate is {asked!r}; choose one of {list(CHOICES)}.")
        arguments.check_ridge(ridge, data)
        choice.check_method(method, data)
        data, (key, test_key) = jax.device_get((data, _keys(np.uint32(seed))))
        return cls(asked, data, key, Mele(test_key, padding.padded(data), level, ridge, method))

    @classmethod
    def of_fit(cls, fit: Fit, data: Data, *, level: float, seed: int) -> "Answer":
        """The answer that is this fit."""
        ridge, method = float(fit.ridge), fit.method
        answer = cls.of(data, "mele", level=level, ridge=ridge, method=method, seed=seed)  # type: ignore[arg-type]
        answer.mele.fit = jax.device_get(fit)
        return answer

    @property
    def sizes(self) -> np.ndarray:
        """The weight of each labelled class, and then of the unlabelled sample."""
        return folds.totals(self.data, np.asarray)

    @functools.cached_property
    def is_checked(self) -> bool:
        """Whether the MELE has to earn its place, against a count that needs no model."""
        return self.asked == "auto" and bool(folds.totals(self.data, np.sign).min() >= LEAST_ROWS)

    @functools.cached_property
    def robust(self) -> RobustEstimate:
        result: RobustEstimate = jax.device_get(
            robust_or_mele(self.key, self.mele, self._padded_scores())
        )
        if result.status > Status.BOUNDARY:
            raise ValueError(Status(int(result.status)).message)
        return result

    @property
    def workings(self) -> Workings:
        """Those of `robust`."""
        assert self.robust._workings is not None
        return self.robust._workings

    @property
    def name(self) -> Literal["mele", "robust"]:
        """The estimate that is the answer."""
        return "robust" if self.is_checked and not self.robust.used_model else "mele"

    @property
    def reason(self) -> str:
        """Why it is, as words to follow "since"."""
        if self.is_checked:
            return _REASONS[Verdict(int(self.workings.verdict))].format(
                needed=rows_needed(self.data)
            )
        if self.asked == "mele":
            return "it was asked for"
        return f"checking it takes {LEAST_ROWS} rows in each class and in the unlabelled sample"

    @property
    def pi(self) -> np.ndarray:
        if self.name == "mele" and np.isnan(self.mele.fit.log_el):
            raise ValueError(self.mele.fit.message)
        return np.array(self.mele.fit.pi if self.name == "mele" else self.robust.pi)

    @property
    def status(self) -> Status:
        return Status(int(self.mele.fit.status if self.name == "mele" else self.robust.status))

    def intervals(self, level: float) -> Intervals:
        return self.mele.ends_at(level) if self.name == "mele" else self.robust_intervals(level)

    def robust_intervals(self, level: float) -> Intervals:
        """Those of `robust`, at any level."""
        if self.robust.used_model:
            return self.mele.ends_at(level)
        _, lower, upper = jax.device_get(self.workings.counts.shares(check_level(level, self.data)))
        statuses = np.where((lower == 0) | (upper == 1), Status.BOUNDARY, Status.CONVERGED)
        return Intervals(lower, upper, statuses)  # type: ignore[arg-type]

    def at_least(self, level: float) -> float:
        """That of `robust`, at any level."""
        return float(self.workings.counts.at_least(check_level(level, self.data), self.robust.pi))

    def rehearse(self, resamples: int = 0) -> None:
        """Start compiling what is sure to be needed, whatever the MELE's checks may find."""
        stand_in = dataclasses.replace(self, mele=dataclasses.replace(self.mele))

        def work() -> None:
            if self.is_checked:
                robust_or_mele(self.key, stand_in.mele, self._padded_scores())
            if not self.is_checked or self.sizes.min() >= rows_needed(self.data):
                _ = stand_in.mele.fit
            if not self.is_checked and resamples:
                _ = stand_in.mele.ends, stand_in.novelty_test(1), stand_in.mele.test(1)

        rehearse(work)

    def novelty_test(self, resamples: int) -> BootstrapTest:
        """The MELE's."""
        key, mele = _first_part(self.key), self.mele
        with stage("testing for a novel class"):
            return novelty_test(key, mele.fit, mele.data, resamples=resamples)

    def novel_rows(self, fdr: float) -> np.ndarray:
        """Those of `robust`."""
        return np.array(novel_rows(self.robust, fdr))[: len(self.data.x_test)]

    def _padded_scores(self) -> list[np.ndarray] | None:
        if self.scores is None:
            return None
        parts, data = np.split(self.scores, [len(self.data.x_train)]), self.mele.data
        return [*map(padding.lengthened, parts, (len(data.x_train), len(data.x_test)))]

    def posterior(self, x: Any) -> np.ndarray:
        """Each class's chance for these rows."""
        rows = padding.lengthened(x, padding.rounded(len(x)))
        if self.name == "mele":
            return np.array(posterior(self.mele.fit.params, rows))[: len(x)]
        return np.array(self.robust.posterior(rows))[: len(x)]


@compiled
def _keys(seed: Array) -> tuple[Array, Array]:
    key = jax.random.PRNGKey(seed)
    return key, key_for_test_of_fit(key)


@compiled
def _first_part(key: Array) -> Array:
    return jax.random.split(key, 3)[0]
