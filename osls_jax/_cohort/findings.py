"""What a cohort shows, for text, JSON and HTML alike."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from osls_jax._analysis.analysis import contrast_of, running_on
from osls_jax._analysis.clusters import LEAST_ROWS
from osls_jax._cohort import matching, monitoring
from osls_jax._cohort.analysis import LEAST_CHECKS, CohortAnalysis
from osls_jax._cohort.comparison import SIGNIFICANCE, Comparison
from osls_jax._cohort.monitoring import Monitor
from osls_jax._report import trials
from osls_jax._report.contrast import described, in_words
from osls_jax._report.page import amount, is_shown
from osls_jax._runtime import padding
from osls_jax._support.text import listed, printable, table

Table = tuple[list[str], list[list[Any]], int]  # a header, lines, and how many columns hold words


class Findings(NamedTuple):
    """A cohort, with whatever else was asked of it.

    Attributes:
        by: what the samples are called.
        of_rows: each row's cluster, or −1.
        clusters: each one's description.
    """

    cohort: CohortAnalysis
    by: str
    of_rows: np.ndarray
    clusters: list[dict[str, Any]]
    comparison: Comparison | None = None
    monitor: Monitor | None = None

    @classmethod
    def of(
        cls,
        cohort: CohortAnalysis,
        by: str = "sample",
        comparison: Comparison | None = None,
        monitor: Monitor | None = None,
        store: Any = None,
    ) -> "Findings":
        """Match the samples' clusters."""
        with running_on(cohort.data, store):
            of_rows = cohort.novel_clusters(predicted := cohort.predicted())
            clusters = [*_clusters(cohort, predicted, of_rows)]
        return cls(cohort, by, of_rows, clusters, comparison, monitor)

    def sentences(self) -> list[str]:
        """The finding, and then those of the comparison and the monitor."""
        cohort, samples = self.cohort, self.cohort.samples().values()
        shown = sum(is_shown(each) for each in samples if not each["error"])
        novel, of = amount(cohort.overall()[:, -1], cohort.level), f"of the {len(samples)} samples"
        lines = [
            f"A novel class makes up {novel}, and is shown to be there in {shown} {of}."
            if shown
            else f"No novel class is shown in any {of}; it would make up {novel}."
        ]
        lines += [] if self.comparison is None else [_of_comparison(self.comparison)]
        return lines + ([] if self.monitor is None else [monitoring.sentence(self.monitor)])

    def warnings(self) -> dict[str, str]:
        """Reasons to doubt the findings, by a stable key."""
        found = dict(self.comparison.warnings) if self.comparison else {}
        if lone := [f"{k['cluster']} in {k['samples'][0]}" for k in self.clusters if k["alone"]]:
            found["cluster_in_one_sample"] = (
                f"Seen in a single sample: cluster {listed(lone)}. Such a cluster may be that "
                "sample's artefact, and no class; look at its rows before you report it."
            )
        return found | warnings_of(self.cohort)

    def cluster_sentences(self) -> list[str]:
        """One for each cluster."""
        every = list(self.cohort.answers)
        return [f"{in_words(each)} {_held_by(each['samples'], every)}" for each in self.clusters]

    def text(self) -> str:
        """The report for people."""
        cohort, lines = self.cohort, [*map(printable, self.sentences()), ""]
        at = "" if cohort.level is None else f" with {100 * cohort.level:g}% intervals"
        lines += [f"Shares{at}.", "", table(*shares_table(cohort, self.by)), ""]
        lines += map(printable, [f"All rows: {_overall(cohort)}.", *how(cohort)])
        if self.clusters:
            lines += ["", "The rows called novel, with differences in standard deviations:"]
            lines += (f"  {printable(each)}" for each in self.cluster_sentences())
        if self.comparison is not None:
            lines += ["", printable(effects_title(self.comparison)), ""]
            lines += [table(*effects_table(self.comparison))]
        if self.monitor is not None:
            lines += ["", table(*monitoring.shown(self.monitor))]
        lines += ["", *(printable(f"Warning {k}: {text}") for k, text in self.warnings().items())]
        return "\n".join(lines).rstrip()

    def as_dict(self) -> dict[str, Any]:
        """The report for programs."""
        cohort, watch = self.cohort, self.monitor
        return {
            "by": self.by,
            "classes": cohort.classes,
            "level": cohort.level,
            "notes": cohort.remarks.every_note(),
            "groups": [{"group": name, **each} for name, each in cohort.samples().items()],
            "trials": trials_of(cohort),
            **dict(zip(("shares", "lower", "upper"), cohort.overall(), strict=True)),
            "novel_clusters": self.clusters,
            "checks": cohort.checked and cohort.checked.as_dict(),
            "comparison": self.comparison and self.comparison.effects,
            "monitor": watch and dataclasses.asdict(watch),
            "warnings": self.warnings(),
        }


def warnings_of(cohort: CohortAnalysis, only: Collection[Any] | None = None) -> dict[str, str]:
    """Each kind of warning once, with the samples that have it, of all or only these."""
    samples = {k: each for k, each in cohort.samples().items() if only is None or k in only}
    found = dict[str, str]()
    if failed := [f"{name} ({each['error']})" for name, each in samples.items() if each["error"]]:
        found["no_answer"] = (
            f"These samples have no answer, and count for nothing in the model's overall shares: "
            f"{listed(failed, '; ')}."
        )
    if cohort.checked is not None and only is None:
        found |= cohort.checked.warnings(cohort.classes, None, None)
    for key, names in _having(samples, "warnings").items():
        found[key] = _as_in(names, samples, samples[names[0]]["warnings"][key])
    if cohort.question.fdr is not None and (moved := _having(samples, "warnings").get("drift")):
        found["no_fdr_under_drift"] = (
            f"{_where(moved, samples)}: under drift no false discovery rate holds, so no row is "
            "named there. Use the predicted classes."
        )
    return found


def notes_of(cohort: CohortAnalysis) -> list[str]:
    """The notes on the tables, and then any that only some samples have."""
    samples = cohort.samples()
    answered = sum(not each["error"] for each in samples.values())
    return cohort.remarks.every_note() + [
        text if len(names) == answered else f"{_where(names, samples)}: {text}"
        for text, names in _having(samples, "notes").items()
    ]


def gaps_of(cohort: CohortAnalysis, only: Collection[Any]) -> dict[str, str]:
    """One warning of the missing values in these samples."""
    if not (names := [name for name in only if cohort.answers[name].gaps]):
        return {}
    return {"gaps": _as_in(names, cohort.answers, " ".join(cohort.answers[names[0]].gaps))}


def how(cohort: CohortAnalysis) -> list[str]:
    """How the answers were made, beyond each sample's by itself."""
    lines = []
    if joint := sum(each["joint"] for each in cohort.samples().values()):
        lines.append(
            f"The shares of {joint} samples are from one likelihood, since the density ratio model "
            "is seen to hold for them together."
        )
    if (checked := cohort.checked) is not None:
        lines.append(
            f"The shares of all rows are from {len(checked.rows)} checked rows, and hold under any "
            f"drift. So are those of {len(cohort.by_checks)} samples, which takes {LEAST_CHECKS} "
            "checks in each."
        )
        lines += checked.sentences()
    return lines + (trials.sentences(tried) if (tried := trials_of(cohort)) else [])


def trials_of(cohort: CohortAnalysis) -> dict[str, Any] | None:
    return cohort.trials and trials.as_dict(cohort.trials, cohort.remarks.fitted(cohort.classes))


def trouble(sample: Mapping[str, Any]) -> str:
    """Its error, or its warnings' keys."""
    return sample["error"] or " ".join(sample["warnings"])


def shares_table(cohort: CohortAnalysis, by: str = "sample") -> Table:
    """A line for each sample."""
    rows = [
        [name, each.get("estimate") or "none", trouble(each), each["rows"], *map(_cell, *ends)]
        for (name, each), ends in zip(
            cohort.samples().items(), cohort.estimates().values(), strict=True
        )
    ]
    return [by, "estimate", "warnings", "rows", *cohort.classes], rows, 3


def effects_title(found: Comparison) -> str:
    """What the effects are."""
    of = "" if found.relative_to is None else f" of that class and {found.relative_to} together"
    return (
        f"Differences in each class's share{of}, between groups or for each unit of a covariate, "
        f"over {found.samples} samples{' in pairs' * found.paired}."
    )


def effects_table(found: Comparison) -> Table:
    """A line for each term and class."""
    rows = [
        [k, term, f"{size:+.3g}", f"[{lower:+.2g}, {upper:+.2g}]", f"{p:.2g}", f"{adjusted:.2g}"]
        for k, term, size, lower, upper, p, adjusted in map(dict.values, found.effects)
    ]
    interval = f"{100 * found.level:g}% interval"
    return ["class", "term", "difference", interval, "p-value", "adjusted"], rows, 2


def _clusters(
    cohort: CohortAnalysis, predicted: np.ndarray, of_rows: np.ndarray
) -> Iterator[dict[str, Any]]:
    """A sample's novel share is divided as its rows that are called novel are."""
    if np.sum(of_rows >= 0) < LEAST_ROWS:
        return
    data, count = matching.aligned(cohort.data, predicted, cohort.members()), of_rows.max() + 1
    contrast = contrast_of(padding.padded(data), predicted, of_rows)
    rows, weights = (
        np.array(
            [np.bincount(of_rows[own] + 1, each[own], count + 1)[1:] for own in cohort.members()]
        )
        for each in (np.ones(len(of_rows)), np.asarray(data.weights_test))
    )
    novel = np.array([ends[0, -1] for ends in cohort.estimates().values()])
    shares = novel[:, None] * weights / (weights.sum(1, keepdims=True) + 1e-300)
    answered, labels = ~np.isnan(novel), cohort.remarks.fitted(cohort.classes)
    for k in range(count):
        names = [
            name for name, own in zip(cohort.answers, rows[:, k], strict=True) if own >= LEAST_ROWS
        ]
        yield {
            "cluster": k,
            "rows": int(rows[:, k].sum()),
            "share": float(np.average(shares[answered, k], weights=cohort.weights()[answered])),
            "samples": names,
            "alone": len(names) == 1 and bool(answered.sum() > 1),
            **described(contrast, k + 1, labels, cohort.features),
            "shares": dict(zip(cohort.answers, shares[:, k].tolist(), strict=True)),
        }


def _held_by(names: list[Any], every: list[Any]) -> str:
    if not names:
        return f"No sample has {LEAST_ROWS} rows of it."
    which, others = ", ".join(map(str, names)), [str(k) for k in every if k not in names]
    if len(others) < len(names):
        which = f"all but {', '.join(others)}" if others else f"all {len(every)}"
    return f"Samples with {LEAST_ROWS} rows of it or more: {which}."


def _of_comparison(found: Comparison) -> str:
    differ = [
        f"{each['class']} ({each['term']}, {each['estimate']:+.3g})"
        for each in reversed(found.effects)
        if each["p_adjusted"] <= SIGNIFICANCE
    ]
    adjusted = f"at {SIGNIFICANCE:.0%}, adjusted for the number of classes"
    if not differ:
        return f"No class's share is shown to differ between the samples compared, {adjusted}."
    return f"Shares that differ, {adjusted}: {listed(differ, '; ')}."


def _overall(cohort: CohortAnalysis) -> str:
    cells = map(_cell, *cohort.overall())
    return ", ".join(f"{label} {cell}" for label, cell in zip(cohort.classes, cells, strict=True))


def _cell(pi: float, lower: float, upper: float) -> str:
    if np.isnan(lower):
        return "-" if np.isnan(pi) else f"{pi:.3f}"
    return f"{pi:.3f} [{lower:.3f}, {upper:.3f}]"


def _having(samples: Mapping[Any, Mapping[str, Any]], key: str) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for name, each in samples.items():
        for item in each.get(key) or ():
            found.setdefault(item, []).append(name)
    return found


def _as_in(names: list[Any], samples: Mapping[Any, Any], first: str) -> str:
    return f"{_where(names, samples)}{f', as in {names[0]}' * (len(names) > 1)}: {first}"


def _where(names: list[Any], samples: Mapping[Any, Any]) -> str:
    return "In every sample" if len(names) == len(samples) > 1 else f"In {listed(map(str, names))}"
