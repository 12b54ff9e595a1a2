"""`osls fit --by`: a cohort from the groups of the unlabelled rows, and its files."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._analysis.analysis import running_on
from osls_jax._cohort import covariates, findings
from osls_jax._cohort.covariates import Covariate
from osls_jax._cohort.findings import Findings
from osls_jax._commands import fit_files
from osls_jax._support.text import note
from osls_jax._tables import cells
from osls_jax._tables.labels import NO_LABEL
from osls_jax._tables.selection import Selection


def members(chosen: Selection, by: str) -> dict[str, np.ndarray]:
    """Each group's rows. Those with no group are one of their own, of which the user is told."""
    found, lines = chosen.groups(by), chosen.to_join([])[0]
    if (gaps := found.get("")) is not None:
        note(
            f"{by!r} is empty in {len(gaps)} rows, the first of them {chosen.test.source}, row "
            f"{lines[gaps[0]]}. They are answered as one sample with no name, which is wrong if "
            "they come from several; fill them in."
        )
    return found


def table(
    chosen: Selection, arguments: argparse.Namespace, groups: Mapping[str, np.ndarray]
) -> tuple[dict[str, Covariate], Covariate | None]:
    """The columns of `--compare`, and that of `--pairs`. Their faults are found before the fit."""
    columns = {name: _covariate(chosen, name, groups) for name in arguments.compare}
    pairs = arguments.pairs and _covariate(chosen, arguments.pairs, groups)
    if columns:
        covariates.design(columns, pairs, groups, list(groups))
    return columns, pairs


def tidy(found: Findings) -> tuple[list[str], Iterator[list[Any]]]:
    """A header, and a line for each group and class."""
    own = ["rows", "class", "share", "lower", "upper", "estimate", "status", "warnings"]
    cohort = found.cohort

    def lines() -> Iterator[list[Any]]:
        for (name, each), ends in zip(
            cohort.samples().items(), cohort.estimates().values(), strict=True
        ):
            about = each.get("estimate"), each["status"], findings.trouble(each)
            for label, numbers in zip(cohort.classes, ends.T.tolist(), strict=True):
                yield [
                    name,
                    each["rows"],
                    label,
                    *([None] * 3 if each["error"] else numbers),
                    *about,
                ]

    return [found.by + " (input)" * (found.by in own), *own], lines()


def predictions(found: Findings) -> dict[str, np.ndarray]:
    """Every unlabelled row's, in the file's order. They are empty where there was an error."""
    cohort, named = found.cohort, None
    if not (answered := cohort.classified()).any():
        return {}
    if cohort.question.fdr is not None:
        with running_on(cohort.data):
            named = cohort.novel_rows(cohort.question.fdr)
    chances = cohort.remarks.listed(cohort.chances())
    columns = fit_files.predictions(cohort.classes, chances, cohort.checked, named, found.of_rows)
    return {name: np.where(answered, each.astype(object), None) for name, each in columns.items()}  # type: ignore[call-overload]


def _covariate(chosen: Selection, name: str, groups: Mapping[str, np.ndarray]) -> Covariate:
    """A column that holds one value in each group. Its other cells there may be empty."""
    lines, (texts,) = chosen.to_join([name])[0], chosen.to_join([name])[1].values()
    values: dict[str, Any] = {}
    places = {}
    for group, rows in groups.items():
        given: Sequence[str] = [
            t for t in dict.fromkeys(texts[rows]) if t.casefold() not in NO_LABEL
        ]
        if len(given) > 1:
            raise ValueError(
                f"{chosen.test.source}, row {lines[rows[texts[rows] == given[1]][0]]}: {name!r} is "
                f"{given[1]!r} here, but {given[0]!r} earlier in sample {group!r}; the samples are "
                "what is compared, so give each one value."
            )
        values[group] = given[0] if given else None
        row = rows[np.argmax(texts[rows] == values[group])]
        places[group] = f"{chosen.test.source}, row {lines[row]}"
    for mark in ".,":
        numbers = {k: cells.number(text, mark) for k, text in values.items() if text is not None}
        if None not in numbers.values():
            return Covariate.of(numbers)
    return Covariate.of(values)._replace(places=places)
