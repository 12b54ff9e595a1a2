"""A cohort's report, as one HTML page."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from osls_jax._analysis.settings import DESCRIPTIONS
from osls_jax._cohort import findings, monitoring
from osls_jax._cohort.comparison import Comparison
from osls_jax._cohort.findings import Findings
from osls_jax._report import html, page
from osls_jax._report.html import section, tag
from osls_jax._support.files import PathLike

_ESTIMATES = DESCRIPTIONS | {"checked": "from that sample's checked rows"}


def write(path: PathLike, found: Findings) -> None:
    """The finding first, and how it was made last."""
    cohort = found.cohort
    overall = dict(zip(cohort.classes, cohort.overall().T, strict=True))
    sections = [
        section("Shares of all the rows", page.figure("class", overall, cohort.level)),
        page.of_warnings(found.warnings()),
    ]
    if (compared := found.comparison) is not None:
        about = tag(
            "p",
            findings.effects_title(compared),
            " The shares sum to 1, so when one class rises the others fall."
            * (compared.relative_to is None),
        )
        sections.append(section("Comparison", about, *_effects(compared)))
    if (watch := found.monitor) is not None:
        about = tag(
            "p",
            f"If nothing drifts, the chance of any false alarm is at most {100 * watch.alpha:g}%, "
            "however many samples follow.",
        )
        sections.append(section("Monitor", about, html.table(*monitoring.shown(watch))))
    sections += [
        section("Each sample", *_samples(found)),
        page.of_clusters(found.cluster_sentences(), *_clusters_by_sample(found)),
        page.of_making(
            _making(found),
            findings.notes_of(cohort),
            cohort.features,
            vars(cohort.question.method) if cohort.level else {},
        ),
    ]
    page.write(path, f"Class shares in {len(cohort.answers)} samples", found.sentences(), sections)


def _effects(compared: Comparison) -> Iterator[Any]:
    """A table for each term, narrow enough for a phone."""
    (label, _, size, interval, *tests), rows, _ = findings.effects_table(compared)
    for term in dict.fromkeys(row[1] for row in rows):
        own = [
            [k, tag("span", effect, " ", tag("small", span)), *p_values]
            for k, of, effect, span, *p_values in rows
            if of == term
        ]
        yield tag("h3", term)
        yield html.table([label, tag("span", size, " ", tag("small", interval)), *tests], own)


def _samples(found: Findings) -> Iterator[Any]:
    cohort = found.cohort
    novel = {name: ends[:, -1] for name, ends in cohort.estimates().items()}
    yield tag("h3", f"The share of {cohort.classes[-1]}")
    yield page.figure(found.by, novel, cohort.level)
    yield tag("h3", "How each was answered")
    rows = [
        [
            name,
            "joint" if each["joint"] else each.get("estimate") or "none",
            findings.trouble(each),
            each["rows"],
        ]
        + [page.novel_share(each.get(key)) for key in ("if_unchanged", "if_drifted")]
        for name, each in cohort.samples().items()
    ]
    header = [found.by, "estimate", "warnings", "rows", "novel, if unchanged", "novel, if drifted"]
    width = 6 if any(row[-1] != "-" for row in rows) else 4
    yield html.table(header[:width], [row[:width] for row in rows], 3)
    yield tag("h3", "The known classes")
    rows = [[name, *map(page.stacked, *ends[:, :-1])] for name, ends in cohort.estimates().items()]
    yield from page.in_parts([found.by, *cohort.classes[:-1]], rows)


def _clusters_by_sample(found: Findings) -> Iterator[Any]:
    if len(found.clusters) > 1:
        yield tag("h3", "Each cluster's share of each sample")
        shares = np.array([[*each["shares"].values()] for each in found.clusters]).T
        rows = [
            [name, *map(page.stacked, own)]
            for name, own in zip(found.cohort.answers, shares, strict=True)
        ]
        yield from page.in_parts(
            [found.by, *(f"cluster {k}" for k in range(shares.shape[1]))], rows
        )


def _making(found: Findings) -> list[str]:
    cohort, data = found.cohort, found.cohort.data
    reasons = {
        each["estimate"]: each["reason"] for each in cohort.samples().values() if not each["error"]
    }
    return [
        f"There are {data.weights_train.sum():.10g} labelled rows, and "
        f"{data.weights_test.sum():.10g} unlabelled ones in {len(cohort.answers)} samples. Each "
        "sample was first answered by itself, from the same labelled rows.",
        *(
            f"Where the estimate is {name!r}, it is {_ESTIMATES.get(name, 'yours')}."
            for name in reasons
        ),
        *findings.how(cohort),
        *(
            []
            if cohort.checked
            else [
                "The shares of all the rows, and their intervals' ends, are the means of the "
                "samples', weighted by their rows."
            ]
        ),
    ]
