"""`osls fit --by`: the samples among the unlabelled rows, and the columns that describe them."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._applied.analysis import covariates
from osls_jax._applied.analysis.covariates import Covariate
from osls_jax._applied.tables import cells
from osls_jax._applied.tables.labels import NO_LABEL
from osls_jax._applied.tables.selection import Selection
from osls_jax._runtime.text import note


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


def _covariate(chosen: Selection, name: str, groups: Mapping[str, np.ndarray]) -> Covariate:
    """A column that holds one value in each group. Its other cells there may be empty."""
    lines, column = chosen.to_join([name])
    (texts,) = column.values()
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
