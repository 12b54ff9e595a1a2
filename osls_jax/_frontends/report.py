"""One data set's answer with its warnings, as `osls fit` and the scikit-learn summary give it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import osls_jax as osls
from osls_jax._estimates.robust import ROWS_PER_COEFFICIENT, RobustEstimate
from osls_jax._inference.bootstrap import BootstrapTest
from osls_jax._inference.intervals import Intervals
from osls_jax._model.data import sample_weights
from osls_jax._model.status import Status
from osls_jax._support.text import printable, table

_TEST_LEVEL = 0.05
_LEAST_RESAMPLES = 19  # fewer could never reject at that level
_ADVICE = "prefer the robust estimate"


@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    """Everything that was computed. The tests and the robust estimate are None if not asked for."""

    labels: Sequence[Any]
    data: osls.Data
    fit: osls.Fit
    level: float
    ends: Intervals
    novelty: BootstrapTest | None
    goodness: BootstrapTest | None
    robust: RobustEstimate | None

    @classmethod
    def of(
        cls,
        labels: Sequence[Any],
        data: osls.Data,
        fit: osls.Fit,
        *,
        level: float,
        resamples: int,
        robust: bool,
        seed: int,
    ) -> "Report":
        """Run the intervals, both tests unless `resamples` is 0, and the robust estimate."""
        check_settings(resamples, seed)
        keys = jax.random.split(jax.random.key(seed), 3)
        estimate = osls.robust_proportions(keys[2], data, level) if robust else None
        ends, novelty, goodness = osls.intervals(fit, data, level), None, None
        if resamples:
            novelty = osls.novelty_test(keys[0], fit, data, resamples=resamples)
            goodness = osls.goodness_of_fit(keys[1], fit, data, resamples=resamples)
        return cls(labels, data, fit, level, *jax.device_get((ends, novelty, goodness, estimate)))

    @property
    def sizes(self) -> np.ndarray:
        """The labelled rows of each class, and then the unlabelled rows, by weight."""
        labelled, unlabelled = sample_weights(self.data)
        return np.append(labelled.sum(1)[:-1], unlabelled.sum())

    def estimates(self) -> dict[str, tuple[Any, Any, Any]]:
        """The shares and their intervals' ends, by estimator."""
        found: dict[str, tuple[Any, Any, Any]] = {"MELE": (self.fit.pi, *self.ends[:2])}
        if self.robust is not None:
            found["robust"] = (self.robust.pi, self.robust.lower, self.robust.upper)
        return found

    def warnings(self) -> dict[str, str]:
        """Reasons to doubt the answer, by a stable code."""
        found, fit, width = {}, self.fit, self.data.x_train.shape[1]
        status = Status(int(fit.status if not fit.converged else self.ends.status.max()))
        if status > Status.BOUNDARY:
            advice = f"A better fit exists than the one found; {_ADVICE}."
            found["not_converged"] = (
                f"Not converged. {advice if status == Status.NOT_MAXIMUM else status.message}"
            )
        if self.novelty is not None and not self.novelty.p_value <= _TEST_LEVEL:
            found["no_novel_class"] = (
                f"No evidence of a novel class (p = {self.novelty.p_value:.2g}). The method finds "
                "one even where there is none, so do not trust its share or its interval."
            )
        if self.goodness is not None and self.goodness.p_value <= _TEST_LEVEL:
            found["poor_fit"] = (
                f"Poor fit: the density ratio model is rejected (p = {self.goodness.p_value:.2g}). "
                f"Use richer features, or {_ADVICE}."
            )
        if fit.starts_agreeing < fit.starts_run:
            deficit = np.asarray(fit._modes.deficit)
            rival = np.where(deficit > 0, deficit, np.inf).argmin()
            found["starts_disagree"] = (
                f"The starts disagree: {fit.starts_agreeing} of {fit.starts_run} reached the best "
                f"fit. The next best has a novel share of {fit._modes.params.pi[rival, -1]:.3f}, "
                f"and a log-likelihood {deficit[rival]:.1f} lower."
            )
        needed, smallest = ROWS_PER_COEFFICIENT * (width + 1), int(self.sizes.argmin())
        if self.sizes[smallest] < needed:
            is_class = smallest < self.data.num_known
            sample = f"class {self.labels[smallest]}" if is_class else "the unlabelled sample"
            found["too_few_rows"] = (
                f"Too few rows for {width} features: {sample} has {self.sizes[smallest]:g}, where "
                f"{needed} are wanted. That inflates the novel share; use fewer features, or "
                f"{_ADVICE}."
            )
        failed = sum(int(test.failed) for test in (self.novelty, self.goodness) if test is not None)
        if failed:
            found["resamples_failed"] = f"{failed} resamples failed, and count against rejecting."
        return found

    def text(self) -> str:
        """The report for people."""
        estimates, interval = self.estimates().values(), f"{100 * self.level:g}% interval"
        header = ["class", "share", interval, "robust share", interval][: 1 + 2 * len(estimates)]
        rows = [
            [label]
            + [
                cell
                for pi, low, high in estimates
                for cell in (f"{pi[k]:.3f}", f"[{low[k]:.3f}, {high[k]:.3f}]")
            ]
            for k, label in enumerate(self.labels)
        ]
        lines = [
            f"{self.sizes[:-1].sum():.10g} labelled rows, {self.sizes[-1]:.10g} unlabelled rows, "
            f"{self.data.x_train.shape[1]} features.",
            "",
            table(header, rows),
            "",
        ]
        if self.novelty is not None and self.goodness is not None:
            lines.append(f"Test of no novel class: p = {self.novelty.p_value:.3g}")
            lines.append(f"Test of the model's fit: p = {self.goodness.p_value:.3g}")
        else:
            lines.append("Not tested: whether there is a novel class, and whether the model fits.")
        return "\n".join(
            lines + [printable(f"Warning: {text}") for text in self.warnings().values()]
        )

    def as_dict(self) -> dict[str, Any]:
        """The report for programs."""
        robust = self.robust
        return {
            "classes": list(self.labels),
            "level": self.level,
            "shares": self.fit.pi,
            "lower": self.ends.lower,
            "upper": self.ends.upper,
            "interval_status": [_name(code) for code in self.ends.status],
            "status": _name(self.fit.status),
            "log_el": self.fit.log_el,
            "novelty_test": _test(self.novelty),
            "goodness_of_fit": _test(self.goodness),
            "robust": robust
            and {
                "shares": robust.pi,
                "lower": robust.lower,
                "upper": robust.upper,
                "used_model": robust.used_model,
            },
            "warnings": self.warnings(),
        }


def check_settings(resamples: int, seed: int) -> None:
    """Raise for settings that `Report.of` could not use."""
    if resamples and resamples < _LEAST_RESAMPLES:
        raise ValueError(
            f"resamples is {resamples}; give at least {_LEAST_RESAMPLES}, or 0 for no tests."
        )
    if not 0 <= seed < 2**32:
        raise ValueError(f"The seed is {seed}; give an integer from 0 to 2**32 - 1.")


def _name(code: Any) -> str:
    return Status(int(code)).name.lower()


def _test(test: BootstrapTest | None) -> dict[str, Any] | None:
    return None if test is None else {**test._asdict(), "status": _name(test.status)}
