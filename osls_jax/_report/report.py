"""One data set's answer with its warnings, as `osls fit` and the scikit-learn summary give it."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._inference.bootstrap import BootstrapTest
from osls_jax._methods.drift.method import DriftResult
from osls_jax._methods.mele import MeleResult
from osls_jax._methods.result import READINGS
from osls_jax._methods.robust.mele_checks import Check
from osls_jax._methods.robust.method import RobustResult
from osls_jax._model.data import Data
from osls_jax._model.folds import LEAST_ROWS
from osls_jax._model.status import Status
from osls_jax._report import fields, sensitivity, trials, warnings
from osls_jax._report.checked import NAME, REASON, Checked
from osls_jax._report.contrast import Contrast, described, gaps, in_words
from osls_jax._solvers.fit import rows_needed
from osls_jax._support.text import printable, quoted, share, span, table
from osls_jax._tables.remarks import Remarks

_LEAST_RESAMPLES = 19  # fewer could never reject at 5%
_EACH = "rows in each class and in the unlabelled sample"
_REASONS = {
    Check.PASSED: "the density ratio model is seen to hold",
    Check.FEW_ROWS: f"the MELE needs {{needed}} {_EACH}",
    Check.NOT_CONVERGED: "the MELE did not converge",
    Check.NO_CLEAR_CLASS: "the MELE needs a novel class, and none has been shown",
    Check.SEPARABLE: "the classes are nearly separable, and the MELE is then biased",
    Check.DISAGREES: "the MELE's novel share lies outside the count's bounds",
    Check.POOR_FIT: "the MELE's density ratio model does not fit",
    Check.DRIFTED: "the known classes seem to have moved",
    Check.IMITATED: "a known class that has moved could be the MELE's novel class",
    Check.CANNOT_COUNT: f"the robust count needs {LEAST_ROWS} {_EACH}",
}
_DRIFTED = "the known classes have moved between the samples"
NO_GUARANTEES = (
    "The bound, the test and the false discovery rate assume that the known classes have not "
    "moved, so the drift estimate has none; use its intervals and predictions."
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """A concrete result with its intervals, and what was asked for beside it or else None.

    Attributes:
        labels: of the classes that were fitted.
        sizes: the weight of each labelled class, and then of the unlabelled sample.
        name: the estimate's, as in "mele".
        settings: the method's.
        result_warnings: the warnings that the result itself raises.
        checked: the checked rows' answer, which then takes the result's place as the shares.
        chances: the unlabelled rows' posterior.
        predicted: their classes, by the model.
        clusters: their novel clusters, or −1.
        contrast: of all the rows called novel, and then of each cluster.
        guarantees: the robust estimate, for its bound and its test.
        robust: the same, to be set beside the answer.
        curve: how its bound falls with the drift, as `sensitivity.curve` gives it.
        novel_rows: which unlabelled rows are novel at the false discovery rate `fdr`.
        novelty: `novelty_test`, which is run only on an MELE that passed no other check.
        goodness: `goodness_of_fit`.
    """

    labels: Sequence[Any]
    features: Sequence[str]
    data: Data
    sizes: np.ndarray
    remarks: Remarks
    name: str
    description: str
    settings: Mapping[str, Any]
    level: float | None
    result: Any
    result_warnings: dict[str, str]
    checked: Checked | None
    chances: np.ndarray | None
    predicted: np.ndarray | None
    clusters: np.ndarray | None
    contrast: Contrast | None
    guarantees: RobustResult | None
    curve: dict[str, Any] | None
    robust: RobustResult | None
    fdr: float | None
    novel_rows: np.ndarray | None
    resamples: int
    novelty: BootstrapTest | None
    goodness: BootstrapTest | None
    mele: MeleResult | None

    @property
    def classes(self) -> list[Any]:
        """The labels, with those of any classes that were set aside."""
        every = list(self.labels)
        for place, label in self.remarks.aside:
            every.insert(place, label)
        return every

    @property
    def title(self) -> str:
        """The answer's estimate, in a word."""
        return self.name.replace("mele", "MELE")

    @property
    def reason(self) -> str:
        """Why it is the answer, as words to follow "since"."""
        if not self.settings or (found := fields.diagnostics_of(self.result)) is None:
            return "it was asked for"
        if fields.drift_of(self.result):
            return _DRIFTED
        return _REASONS[Check(int(found.mele_check))].format(needed=rows_needed(len(self.features)))

    def novel_features(self) -> dict[str, Any] | None:
        """The known class nearest to the rows called novel, and where they differ from it most."""
        if self.contrast is None or self.contrast.sizes[0] < LEAST_ROWS:
            return None
        return described(self.contrast, 0, self.labels, self.features)

    def novel_clusters(self) -> list[dict[str, Any]] | None:
        """The same for each cluster, with its rows and its part of the novel share."""
        if self.contrast is None or self.clusters is None:
            return None
        sizes, rows = self.contrast.sizes, np.bincount(self.clusters[self.clusters >= 0])
        return [
            {"cluster": k, "rows": count, "share": self.result.pi[-1] * sizes[k + 1] / sizes[0]}
            | described(self.contrast, k + 1, self.labels, self.features)
            for k, count in enumerate(rows.tolist())
        ]

    def by_row(self) -> tuple[Any, Any, Any]:
        """`predicted`, `clusters` and `novel_rows`, with any checked rows as their labels say."""
        if (own := self.checked) is None or self.predicted is None:
            return self.predicted, self.clusters, self.novel_rows
        assert self.chances is not None
        assert self.clusters is not None
        return (
            own.corrected(self.predicted, self.chances, self.remarks),
            own.clustered(self.clusters, self.data.x_test),
            None if self.novel_rows is None else own.named(self.novel_rows),
        )

    def selected(self) -> list[str] | None:
        """The features that the answer uses, if it selects some."""
        mask = getattr(self.result, "selected", None)
        return None if mask is None else list(itertools.compress(self.features, mask))

    def estimates(self) -> dict[str, tuple[Any, Any, Any]]:
        """The shares and their intervals' ends, by estimator or reading, the answer's first."""
        found = {NAME: self.checked and self.checked.result, self.title: self.result}
        if readings := fields.readings_of(self.result):
            answer, other = reversed(readings) if self.result.drifted else readings
            found[f"{self.title}, {answer.replace('_', ' ')}"] = found.pop(self.title)
            found[other.replace("_", " ")] = readings[other]
        elif self.robust:
            found["robust"] = self.robust
        return {name: tuple(self._ends(each).values()) for name, each in found.items() if each}

    def warnings(self) -> dict[str, str]:
        """Reasons to doubt the answer, by a stable code."""
        found = self.remarks.warnings | dict(warnings.of_intervals(self.result))
        if self.novelty is not None and self.goodness is not None:
            found.update(warnings.of_tests(self.novelty, self.goodness))
        found |= self.result_warnings
        if self.checked is None:
            return found
        ends = self._ends(self.result)
        own = self.checked.warnings(self.classes, ends["lower"], ends["upper"])
        return dict(own) | warnings.of_another("the model alone", found)

    def about(self) -> list[str]:
        """What the answer was made from, and by which estimate."""
        sizes = (
            f"{self.sizes[:-1].sum():.10g} labelled rows, {self.sizes[-1]:.10g} unlabelled rows, "
            f"{len(self.features)} features."
        )
        own = f"{self.description}, since {self.reason}."
        if self.checked is None:
            return [sizes, f"Estimate: {own}"]
        checked = f"Estimate: from {len(self.checked.rows)} checked rows; it holds under any drift."
        return [sizes, checked, f"The model alone: {own}"]

    def findings(self, *, clusters: bool = False) -> list[str]:
        """The sentences that follow the shares, with or without those on the rows called novel."""
        if self.checked is None:
            return self._findings(clusters)
        own = self.checked.sentences()
        return [*own, "", "The model's own findings:", *self._findings(clusters)]

    def text(self) -> str:
        """The report for people."""
        warned = (f"Warning: {text}" for text in self.warnings().values())
        after = map(printable, [*self.findings(clusters=True), *warned])
        return "\n".join([*map(printable, self.about()), "", self._table(), "", *after])

    def _table(self) -> str:
        header, columns = ["class"], [self.classes]
        shown: list[Any] = [("share", own.result, own.level)] if (own := self.checked) else []
        shown.append(("model's share" if self.checked else "share", self.result, self.level))
        for name, result, level in (*shown, ("robust share", self.robust, self.level)):
            if result is not None:
                pi, *ends = self._ends(result).values()
                header.append(name)
                columns.append([*map(share, pi)])
            if result is not None and result.lower is not None:
                header.append("interval" if level is None else f"{100 * level:g}% interval")
                columns.append([*map(span, *ends)])
        return table(header, zip(*columns, strict=True))

    def _findings(self, clusters: bool) -> list[str]:
        lines, moved = [], fields.drift_of(self.result)
        if moved:
            lines += self._moves(moved)
        elif fields.is_counted(self.result) or self.novelty:
            lines.append(f"Test of no novel class: p = {(self.novelty or self.result).p_value:.3g}")
        else:
            lines.append("Not tested: whether there is a novel class, and whether the model fits.")
        if (selected := self.selected()) is not None:
            lines.append(f"Selected features: {', '.join(map(quoted, selected)) or 'none'}.")
        if (p_value := self._fit_p_value()) is not None:
            lines.append(f"Test of the model's fit: p = {p_value:.3g}")
        if moved and self.guarantees is not None:
            lines.append("Under drift, no test, bound or false discovery rate holds.")
        elif self.guarantees is not None:
            level = "" if self.level is None else f" ({100 * self.level:g}% confidence)"
            bound = share(float(self.guarantees.at_least))
            lines.append(f"With no model, the novel share is at least {bound}{level}.")
            if (least := self._detectable()) is not None:
                lines.append(
                    f"These samples could show a share of {least:.2g}, if it stood clear "
                    "of the rest."
                )
        if self.curve is not None:
            lines.append(sensitivity.sentence(self.curve))
        if (named := self.novel_rows) is not None:
            lines.append(f"Novel rows at a false discovery rate of {self.fdr:g}: {named.sum()}")
        lines += self._readings() + (self._novel_rows() if clusters else [])
        if self.data.num_known == 1 and not moved:
            lines.append("With one known class, its drift cannot be told from a novel class.")
        if (tried := self._trials()) is not None:
            lines += trials.sentences(tried)
        elif moved:
            lines.append(trials.MORE_BATCHES)
        if (repeats := fields.repeats_of(self.result)) and "repeated_rows" not in self.warnings():
            lines.append(warnings.of_repeats(repeats))
        return lines

    def _fit_p_value(self) -> Any:
        """By resampling if that was done, or else by the test that the MELE passed to be used."""
        if self.goodness is not None:
            return self.goodness.p_value
        found = fields.diagnostics_of(self.result) if self.name == "mele" else None
        return None if found is None or np.isnan(found.fit_p_value) else found.fit_p_value

    def _readings(self) -> list[str]:
        """What the answer takes for granted, and the other reading beside it."""
        if not self.settings or not (fields.is_counted(self.result) or self.name == "drift"):
            return []
        lines = [f"The answer assumes that {self.result.assumption}."]
        if fields.readings_of(self.result):
            lines.append(f"Two readings: {warnings.both_readings(self.result)}.")
        return lines

    def _detectable(self) -> Any:
        return (
            None if fields.drift_of(self.result) else self.guarantees and self.guarantees.detectable
        )

    def _novel_rows(self) -> list[str]:
        if len(clusters := self.novel_clusters() or []) > 1:
            return [
                f"The rows called novel form {len(clusters)} clusters. Differences from the "
                "nearest known class are in standard deviations.",
                *(f"  {in_words(each)}" for each in clusters),
            ]
        if (found := self.novel_features()) is None:
            return []
        return [
            f"The rows called novel lie nearest to class {found['nearest']}. In standard "
            f"deviations, they differ from it most in {gaps(found)}."
        ]

    def _trials(self) -> dict[str, Any] | None:
        tried = fields.trials_of(self.result)
        return tried and trials.as_dict(tried, self.labels)

    def _moves(self, found: DriftResult) -> list[str]:
        moves = zip(self.labels, found.displacement, strict=False)
        moved = f"Moved, in standard deviations: {', '.join(f'{k} by {d:.1f}' for k, d in moves)}."
        if not found.distance:
            return [moved]
        doubt = " It could be a known class that has spread." if self.result.lower[-1] == 0 else ""
        return [
            moved,
            f"The novel class lies {found.distance:.1f} from the nearest known one.{doubt}",
        ]

    def as_dict(self) -> dict[str, Any]:
        """The report for programs."""
        mele = self.mele and {**self._shares(self.mele), "log_el": self.mele.fit.log_el}
        named, robust = self.novel_rows, self.robust
        return {
            "classes": self.classes,
            "level": self.level,
            "features": list(self.features),
            **self.in_brief(),
            "novel_rows": None if named is None else {"fdr": self.fdr, "count": named.sum()},
            "log_el": mele and mele["log_el"],
            "novelty_test": _test(self.novelty or self._test_with_no_model()),
            "goodness_of_fit": _test(self.goodness),
            "mele": mele,
            "robust": robust and {**self._ends(robust), "used_model": robust.used_model},
            "novel_features": self.novel_features(),
            "novel_clusters": self.novel_clusters(),
            "sensitivity": self.curve,
            "trials": self._trials(),
            "checks": self.checked and {**self.checked.as_dict(), "model": self._answer()},
        }

    def in_brief(self) -> dict[str, Any]:
        """The part of `as_dict` that each of many samples has."""
        moved, repeats = fields.drift_of(self.result), fields.repeats_of(self.result)
        readings = fields.readings_of(self.result)
        moves = moved and self.remarks.listed(moved.displacement, np.nan)
        return {
            **self._answer(self.checked),
            "at_least": self.guarantees and self.guarantees.at_least,
            "p_value": self.guarantees and self.guarantees.p_value,
            "detectable": self._detectable(),
            "tipping_point": self.curve and self.curve["tipping_point"],
            "drift": moved and {"displacement": moves, "distance": moved.distance},
            "repeats": repeats and {"labelled": repeats[0], "unlabelled": repeats[1]},
            **{name: readings and self._reading(readings[name]) for name in READINGS},
            "selected": self.selected(),
            "warnings": self.warnings(),
            "notes": self.remarks.every_note(),
        }

    def _answer(self, checked: Checked | None = None) -> dict[str, Any]:
        name, reason = (NAME, REASON) if checked else (self.name, self.reason)
        return {"estimate": name, "reason": reason, **self._shares((checked or self).result)}

    def _listed(self, fitted: Any, fill: Any = 0.0) -> Any:
        """With an entry for every class. The checked rows' answer has one already."""
        is_whole = np.size(fitted) == len(self.classes)
        return fitted if is_whole else self.remarks.listed(fitted, fill)

    def _ends(self, result: Any) -> dict[str, Any]:
        listed = self._listed
        ends = {"lower": listed(result.lower), "upper": listed(result.upper, 1)}
        return {"shares": listed(result.pi), **ends}

    def _reading(self, result: Any) -> dict[str, Any]:
        status = _name(fields.status_of(result))
        return {**self._ends(result), "status": status, "assumption": result.assumption}

    def _shares(self, result: Any) -> dict[str, Any]:
        each, status = None, _name(fields.status_of(result))
        if result.lower is not None:
            each = [*map(_name, self._listed(fields.interval_statuses(result), Status.BOUNDARY))]
        return {**self._ends(result), "interval_status": each, "status": status}

    def _test_with_no_model(self) -> BootstrapTest | None:
        found = self.guarantees
        if not self.resamples or not found or not found.diagnostics or fields.drift_of(self.result):
            return None
        return BootstrapTest(found.diagnostics.statistic, found.p_value, 0, 0, 0)  # type: ignore


def check_resamples(resamples: int) -> None:
    """Raise for a number that the tests could not use."""
    if resamples and resamples < _LEAST_RESAMPLES:
        raise ValueError(
            f"resamples is {resamples}; give at least {_LEAST_RESAMPLES}, or 0 for no tests."
        )


def _name(code: Any) -> str:
    return Status(int(code)).name.lower()


def _test(test: BootstrapTest | None) -> dict[str, Any] | None:
    return None if test is None else {**test._asdict(), "status": _name(test.status)}
