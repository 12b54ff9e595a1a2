"""Numbers that are no measurements: dates, and codes for a missing value. Each fakes a class."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse, special

from osls_jax._tables import cells
from osls_jax._tables.table import Table, Text, fold

_FALSE_ALARMS = 0.001  # for a whole table
_LEAST_SHARE = 0.01  # of a sample's rows, for a value to matter
_CODES = 3  # in one column, such as 97, 98 and 99
_PILE, _NEAR = 3, 8  # a code has so many times the rows of so many values on each side
_ALL_BUT = 5  # times its rate in the other sample, where a few true values may equal it
_SINCE_1970 = np.array([25, 70]) * 365.25  # the days from 1995 to 2040
# The days to 1970 from where they are counted: in R, Stata and SAS, a spreadsheet, SPSS, Python
# and MATLAB, and as Julian days, modified and not.
_DAYS = [_SINCE_1970 + first for first in (0, 3653, 25_569, 141_428, 719_163, 40_587, 2_440_588)]
_TIMES = {
    "times in seconds, or parts of them": [d * 86_400 * 1000**k for d in _DAYS for k in range(4)],
    "day numbers": _DAYS,
    "years": [1970 + _SINCE_1970 / 365.25],
}
_BRIEF = 1.25  # the most by which such numbers differ, as a factor; measurements mostly vary more
_YEAR, _MONTH, _DAY = r"(19|20)\d\d", "(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_DIGITS = re.compile(  # a year's week or day may follow it, and a day and month may come first
    rf"{_YEAR}({_MONTH}{_DAY}(\d\d){{0,3}}|[0-5]\d|[0-3]\d\d)|\d\d{_MONTH}{_DAY}|\d\d?{_DAY}{_YEAR}"
)
_NAMED = re.compile(r"\b(date|datetime|timestamp|year)\b")


def dates(name: str, labelled: np.ndarray, unlabelled: np.ndarray) -> str | None:
    """What kind of date a column may hold, if the samples' are from different periods."""
    both = np.concatenate([labelled, unlabelled])
    least, most = both.min(), both.max()
    kinds = [
        kind
        for kind, spans in _TIMES.items()
        if most < _BRIEF * least and any(low <= least and most <= high for low, high in spans)
    ]
    if all(_DIGITS.fullmatch(f"{value:.15g}") for value in both):
        kinds.insert(0, "dates written as YYYYMMDD or the like")
    if not kinds and not _NAMED.search(fold(name)):
        return None
    below = [np.searchsorted(np.sort(x), both, "right") / len(x) for x in (labelled, unlabelled)]
    size = len(labelled) * len(unlabelled) / len(both)
    p_value = special.kolmogorov(np.abs(below[0] - below[1]).max() * size**0.5)
    return next(iter(kinds), "dates") if p_value < _FALSE_ALARMS else None


def codes(labelled: np.ndarray, unlabelled: np.ndarray, columns: int) -> Iterator[tuple[Any, ...]]:
    """A column's lone values that are far commoner in one sample, each with its two counts.

    Such a value lies apart beyond all the rest, or else it is a spike that the other sample lacks.

    Args:
        columns: how many are looked at.
    """
    values, places = np.unique(np.concatenate([labelled, unlabelled]), return_inverse=True)
    sizes = np.array([[len(labelled)], [len(unlabelled)]])
    counts = np.stack([np.bincount(p, minlength=len(values)) for p in np.split(places, sizes[0])])
    rates, total = counts / sizes, counts.sum(0)
    for side in (0, 1):
        chance = special.bdtrc(counts[side] - 1, total, sizes[side, 0] / sizes.sum())
        heaped = chance * columns < _FALSE_ALARMS
        heaped &= rates[side] - rates[1 - side] >= _LEAST_SHARE
        if not heaped.any() or len(rest := values[~heaped]) < _CODES:
            continue
        around = np.lib.stride_tricks.sliding_window_view(np.pad(total, _NEAR), 2 * _NEAR + 1)
        usual = np.sort(around)[:, -_CODES - 1].clip(1)
        piled = (rates[side] > _ALL_BUT * rates[1 - side]) & (counts[side] >= _PILE * usual)
        piled &= len(values) > 2 * _NEAR
        quartiles = np.quantile(values[places[~heaped[places]]], [0.25, 0.75])
        gap = max(np.ptp(quartiles), 2 * np.diff(rest).max())
        apart = ((values < rest[0] - gap) | (values > rest[-1] + gap)) & (heaped.sum() <= _CODES)
        # A 0 in the labelled rows may be what marks a class that the sample lacks.
        lone = heaped & np.where(values == 0, piled & (side == 1), piled | apart)
        yield from zip(values[lone].tolist(), *counts[:, lone].tolist(), strict=True)


def by_column(declared: Any, names: Sequence[str], setting: str) -> list[list[Any]]:
    """Each column's codes, from one code, several, or a mapping from columns to those."""
    if not isinstance(declared, Mapping):
        own = [] if declared is None else np.ravel(np.array(declared, object)).tolist()
        return [own] * len(names)
    folded, found = [*map(fold, names)], [list[Any]() for _ in names]
    for name, own in declared.items():
        if name is not None and fold(str(name)) not in folded:
            raise ValueError(f"{setting} names {name!r}, which is no feature; give one of {names}.")
        for i in range(len(names)) if name is None else [folded.index(fold(str(name)))]:
            found[i] += by_column(own, [""], setting)[0]
    return found


def blanked(rows: Any, codes: Sequence[Sequence[Any]]) -> Any:
    """A table or a matrix, with each column's codes missing."""
    if not any(codes):
        return rows
    numbers = [[n for code in own for n in cells.readings(str(code))[:1]] for own in codes]
    if isinstance(rows, Table):
        columns = [_blanked(*each) for each in zip(rows.columns, codes, numbers, strict=True)]
        return dataclasses.replace(rows, columns=columns)
    if not sparse.issparse(rows):
        return np.column_stack(
            [_blanked(*each) for each in zip(rows.T, codes, numbers, strict=True)]
        )
    if any(0 in own for own in numbers):
        raise ValueError("0 cannot be a missing code in a sparse matrix; make the matrix dense.")
    rows = rows.copy()
    for code in {code for own in numbers for code in own}:
        rows.data[
            (rows.data == code) & np.array([code in own for own in numbers])[rows.indices]
        ] = np.nan
    return rows


def _blanked(column: Any, codes: Sequence[Any], numbers: Sequence[float]) -> Any:
    if not codes:
        return column
    if not isinstance(column, Text):  # which may have been through float32
        return np.where(np.isin(column, [*numbers, *np.array(numbers, np.float32)]), np.nan, column)
    (texts, places), words = column.distinct(), {fold(str(code)) for code in codes}
    kept = [
        "" if fold(text) in words or set(cells.readings(text)[:1]) & set(numbers) else text
        for text in texts
    ]
    return Text("\n".join(kept), places, column.declared)
