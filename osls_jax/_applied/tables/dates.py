"""Dates as people write them, and the order of samples that are named by them."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any

from osls_jax._runtime.text import listed, quoted

# With every separator made a space. Each of the three conventions adds its own.
_PLAIN = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y", "%d%m%Y"), ("%m %d %Y", "%m %d %y", "%m%d%Y")
_YEAR_FIRST = ("%y %m %d", "%y%m%d")
_PERIODS = ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y", "%Y%m", "%Y", "%Y w %W %w", "w %W %Y %w")
_TIME = re.compile(r"[t\s](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|[-+][\d:]+)?$")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"({'|'.join(_MONTHS)})(r?uary|ch|il|e|y|ust|t|t?ember|ober)?")
_FILLER = re.compile(
    r"st|nd|rd|th|of|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|[年月日]"
)
_YEARS = range(1900, 2101)  # other numbers of four digits are ids
_SERIALS = range(34_700, 51_200)  # a spreadsheet's day numbers, from 1995 to 2040
_SERIALS_START = datetime.datetime(1899, 12, 30)
_PERIOD_NAME = re.compile(r"(day|week|wk|w|month|quarter|q)\W*_?(\d+)")


def is_date(text: str) -> bool:
    """Whether it names a day of some year, perhaps with a time."""
    return _read(text, (*_PLAIN, *_DAY_FIRST, *_MONTH_FIRST, *_YEAR_FIRST)) is not None


def in_time(names: Sequence[Any]) -> list[Any]:
    """The samples by date if they are named by dates, and otherwise as they are given."""
    texts = [str(name).casefold() for name in names]
    # A period may be written as its first and last day, and a name may have words round its date.
    texts = [re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-.*", r"\1", text) for text in texts]
    for own in (texts, _without_common_words(texts)):
        if (order := _by_date(own, names)) is not None:
            return [names[i] for i in order]
    return [*names][:: -1 if _run_backwards(texts) else 1]


def _by_date(texts: Sequence[str], names: Sequence[Any]) -> list[int] | None:
    readings = [
        [_read(text, (*_PLAIN, *own, *_PERIODS)) for text in texts]
        for own in (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)
    ]
    most = max(sum(map(bool, each)) for each in readings)
    if 2 * most <= len(texts):
        return None
    dated = [{i: date for i, date in enumerate(each) if date} for each in readings]
    spans = [
        max(each.values()) - min(each.values()) if len(each) == most else None for each in dated
    ]
    if spans[2] is not None:  # days that were read as years lie far further apart
        rivals = [span for span in spans[:2] if span is not None]
        spans = [*spans[:2], None] if rivals and min(rivals) < spans[2] else [None, None, spans[2]]
    orders = [
        sorted(d, key=d.__getitem__) for d, s in zip(dated, spans, strict=True) if s is not None
    ]
    if orders[0] != orders[-1]:
        raise ValueError(
            f"The samples {listed(map(quoted, names))} could have the day or the month first, "
            "which changes their order; write them as YYYY-MM-DD."
        )
    if most == len(texts):
        return orders[0]
    if orders[0] != sorted(orders[0]):
        others = listed(quoted(name) for i, name in enumerate(names) if i not in orders[0])
        raise ValueError(
            f"The samples are not in the order of their dates, and {others} cannot be placed among "
            "them; give each a date."
        )
    return list(range(len(texts)))


def _without_common_words(texts: Sequence[str]) -> list[str]:
    """Less a start and an end that all share, if those leave more than a bare number."""
    parts = [re.split(r"(\d.*\d|\d)", text) for text in texts]
    if {len(each) for each in parts} != {3} or len({(a, b) for a, _, b in parts}) > 1:
        return [*texts]
    inner = [middle for _, middle, _ in parts]
    return [*texts] if any(re.fullmatch(r"\d{0,7}", text) for text in inner) else inner


def _run_backwards(texts: Sequence[str]) -> bool:
    """Whether names with no year, such as "week 3" or "6 Jan", mostly run backwards."""
    places: list[Any] = []
    for text in texts:
        numbered = _PERIOD_NAME.fullmatch(text)
        dated = _read(f"{text} 2000", ("%d %b %Y", "%b %d %Y", "%b %Y"))
        places.append(int(numbered[2]) if numbered else dated and dated.toordinal())
    if None in places:
        return False
    rises = [a < b for a, b in itertools.pairwise(places)]
    if min(sum(rises), len(rises) - sum(rises)) > 1:  # the turn of a year makes one exception
        raise ValueError(
            f"The samples {listed(map(quoted, texts))} are not in order, and have no year to put "
            "them in order by; sort the rows, or name the samples as YYYY-MM-DD."
        )
    return 2 * sum(rises) < len(rises)


def _read(text: str, formats: Sequence[str]) -> datetime.datetime | None:
    text, since = text.casefold().strip(), datetime.timedelta()
    if text.isdecimal() and int(text) in _SERIALS:
        return _SERIALS_START + datetime.timedelta(int(text))
    if time := _TIME.search(text):
        hours = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        since = datetime.timedelta(hours=hours, minutes=int(time[2]), seconds=float(time[3] or 0))
        text = text[: time.start()]
    text = re.sub(r"q([1-4])(?!\d)", lambda found: f" {3 * int(found[1])} ", text)
    words = (
        month[1] if (month := _MONTH.fullmatch(word)) else re.sub("^(week|wk)$", "w", word)
        for word in re.findall(r"\d+|[^\W\d_]+", text)
    )
    text = " ".join(itertools.filterfalse(_FILLER.fullmatch, words))
    for form in formats:
        # Digits that run together could be cut anywhere, unless each field has its full width.
        if " " not in form and len(text) != len(form) + 2 * ("%Y" in form):
            continue
        try:
            found = datetime.datetime.strptime(text + " 1" * form.endswith("%w"), form)
        except ValueError:
            continue
        if found.year in _YEARS:
            return found + since
    return None
