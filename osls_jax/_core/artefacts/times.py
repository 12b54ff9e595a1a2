"""Columns that say when a row was collected: dates written as numbers, clocks and counters."""

import re

import numpy as np
from scipy import special

from osls_jax._core.artefacts.piles import FALSE_ALARMS

LEAST_ROWS = 20  # fewer may be in order by chance
NEARLY_ALL = 0.95  # of the steps from row to row, since a count may start again in each part
_SPACED = 200  # rows at which a trend is looked for, far enough apart that jitter does not hide it
_STEADY = 0.99  # a clock's correlation with the row's number; sorted normal values have 0.977
_ERRORS = 3  # standard errors, within which two clocks' mean steps are the same
_SINCE_1970 = np.array([25, 70]) * 365.25  # the days from 1995 to 2040
# The days to 1970 from where they are counted: in R, Stata and SAS, a spreadsheet, SPSS, Python
# and MATLAB, and as Julian days, modified and not.
_DAYS = [_SINCE_1970 + first for first in (0, 3653, 25_569, 141_428, 719_163, 40_587, 2_440_588)]
_SECONDS = "times in seconds, or parts of them"
_TIMES = {
    _SECONDS: [days * 86_400 * 1000**k for days in _DAYS for k in range(4)],
    "day numbers": _DAYS,
    "years": [1970 + _SINCE_1970 / 365.25],
}
_BRIEF = 1.25  # the most by which such numbers differ, as a factor; measurements mostly vary more
_YEAR, _MONTH, _DAY = r"(19|20)\d\d", "(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_DIGITS = re.compile(  # a year's week or day may follow it, and a day and month may come first
    rf"{_YEAR}({_MONTH}{_DAY}(\d\d){{0,3}}|[0-5]\d|[0-3]\d\d)|\d\d{_MONTH}{_DAY}|\d\d?{_DAY}{_YEAR}"
)
_DATE = re.compile(r"(?<![a-z])(date|datetime|timestamp|year)(?![a-z])")
_CLOCK = re.compile(r"(?<![a-z])(date|datetime|timestamp|time|clock|elapsed)(?![a-z])")


def dates(name: str, labelled: np.ndarray, unlabelled: np.ndarray) -> tuple[str, bool] | None:
    """What kind of date a column may hold, if the samples' periods differ, and whether it must."""
    both, named = np.concatenate([labelled, unlabelled]), bool(_DATE.search(name.casefold()))
    least, most = both.min(), both.max()
    kinds = [
        kind
        for kind, spans in (_TIMES.items() if most < _BRIEF * least else ())
        if any(low <= least and most <= high for low, high in spans)
    ]
    if all(_DIGITS.fullmatch(f"{value:.15g}") for value in both):
        kinds.insert(0, "dates written as YYYYMMDD or the like")
    if not kinds and not named:
        return None
    below = [np.searchsorted(np.sort(x), both, "right") / len(x) for x in (labelled, unlabelled)]
    size = len(labelled) * len(unlabelled) / len(both)
    if special.kolmogorov(np.abs(below[0] - below[1]).max() * size**0.5) >= FALSE_ALARMS:
        return None
    sure = bool(kinds) and (named or kinds[0] == _SECONDS or not (both % 1).any())
    return next(iter(kinds), "dates"), sure


def trending(values: np.ndarray) -> np.ndarray:
    """Which columns nearly always move one way from row to row, through many values."""
    spaced = values[:: len(values) // _SPACED + 1]
    steps = np.diff(spaced, axis=0)
    up, down = (steps > 0).sum(0), (steps < 0).sum(0)
    many = (np.diff(np.sort(spaced, axis=0), axis=0) > 0).sum(0) >= LEAST_ROWS - 1
    return many & (np.maximum(up, down) >= NEARLY_ALL * np.maximum(up + down, LEAST_ROWS))


def is_clock(name: str, labelled: np.ndarray, unlabelled: np.ndarray) -> bool:
    """Whether a column with a trend in both samples is a clock, and no measurement that was sorted.

    It is if it is named so, if one sample begins where the other ends, or if both keep one pace.
    """
    both = labelled, unlabelled
    if _CLOCK.search(name.casefold()) or max(map(np.min, both)) >= min(map(np.max, both)):
        return True
    steady = all(abs(np.corrcoef(x, np.arange(len(x)))[0, 1]) > _STEADY for x in both)
    old, new = (np.ptp(x) / (len(x) - 1) for x in both)
    error = (1 / len(labelled) + 1 / len(unlabelled)) ** 0.5  # for arrivals at random
    return steady and bool(abs(np.log(new / old)) < _ERRORS * error)
