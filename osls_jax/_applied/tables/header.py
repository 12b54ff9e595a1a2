"""Find a header: below any title, perhaps a cell short as R's is, or in several rows."""

import collections
import itertools
import re
from collections.abc import Collection

from osls_jax._applied.tables.cells import is_missing, readings
from osls_jax._applied.tables.table import ROW_NAMES

Record = tuple[int, list[str]]  # a row that is not blank: its line, and its trimmed cells
JOINED = "which were joined"
_FIRST = 20  # rows that show which columns hold numbers
_LEVELS = 4  # rows that a header may have
_UNNAMED = re.compile(r"Unnamed: \d+_level_\d+")  # what pandas reads for an empty level


def find(
    source: str, head: list[Record]
) -> tuple[int, list[str], list[Record], list[str], list[str]]:
    """The header's line and names, the rows below it, notes, and `Table.first_row`."""
    start, notes = _position(head), list[str]()
    short = [i for i in range(min(start, _FIRST)) if _lacks_first_name(head[i][1], head[i + 1 :])]
    if short:
        start = short[0]
        head[start] = head[start][0], [ROW_NAMES, *head[start][1]]
        notes.append(f"{source}: the header is a cell short, so each row begins with its name.")
    if len(head) < start + 2:
        raise ValueError(
            f"{source} has no rows of data; it needs a header, then a line for each row."
        )
    first, start, names = _with_merged_rows(head, start)
    levels = _levels(names, head[start + 1 :], is_joined=first < start)
    top = names if levels else []
    if levels:
        parts = itertools.zip_longest(names, *levels, fillvalue="")
        names = [" ".join(_UNNAMED.sub("", " ".join(each)).split()) for each in parts]
    if (height := start - first + len(levels) + 1) > 1:
        notes.append(f"{source}: the header has {height} rows, {JOINED}.")
    line = head[first][0]
    if first:
        notes.insert(0, f"{source}: the header is on row {line}; the text above was skipped.")
    while not names[-1]:
        names = names[:-1]
    return line, names, head[start + 1 + len(levels) :], notes, top


def are_names(texts: Collection[str]) -> bool:
    """Whether they all differ, and none is a measurement. R calls a copy of row 7 "7.1"."""
    distinct = set(texts)
    return len(distinct) == len(texts) and all(
        text.rpartition(".")[0] in distinct or not any(value % 1 for value in readings(text)[:1])
        for text in texts
    )


def _with_merged_rows(head: list[Record], start: int) -> tuple[int, int, list[str]]:
    """The first and last row of a header that has merged cells, and its names.

    A merged cell leaves gaps, so such rows look like titles. They are used only where the lowest
    does not name each column once.
    """
    last, numeric = start, _numeric(head[start + 1 :])
    if 2 * len(numeric & _numeric(head[start : start + 1])) > len(numeric):  # a row of data
        above = range(max(start - _LEVELS, 0), start)
        last = max((i for i in above if 2 * _filled(head[i]) >= _filled(head[start])), default=last)
    names, data = head[last][1], head[start : start + _FIRST] * (last < start)
    used = {i for _, cells in data for i, text in enumerate(cells) if text} - {0}
    for first in reversed(range(max(last - _LEVELS + 1, 0), last + 1)):
        counts = collections.Counter(names)
        if first < last:
            own = head[first][1] + [""] * len(names)
            spread = [*itertools.accumulate(own, _carried)]
            names = [
                f"{wide} {name}".strip() if name and counts[name] > 1 else name or text
                for name, text, wide in zip(names, own, spread, strict=False)
            ]
        named = {i: name for i, name in enumerate(names) if name}
        if len(set(named.values())) == len(named) and used <= set(named):
            return first, last, names
    return start, start, head[start][1]


def _carried(left: str, text: str) -> str:
    return text or left


def _filled(row: Record) -> int:
    return sum(map(bool, row[1]))


def _numeric(rows: list[Record]) -> set[int]:
    """The columns in which the first of these rows mostly have numbers."""
    columns = enumerate(zip(*(cells for _, cells in rows[:_FIRST]), strict=False))
    present = ((i, [text for text in cells if not is_missing(text)]) for i, cells in columns)
    return {i for i, own in present if 2 * sum(map(bool, map(readings, own))) > len(own)}


def _lacks_first_name(names: list[str], rows: list[Record]) -> bool:
    """Whether this is R's header, above rows that each have a name of their own, and no title."""
    numeric = _numeric(rows[1:] or rows)
    return (
        {len(cells) for _, cells in rows} == {len(names) + 1}
        and are_names([cells[0] for _, cells in rows])
        and 2 * len(numeric & _numeric(rows[:1])) >= len(numeric) > 0
    )


def _levels(names: list[str], rows: list[Record], is_joined: bool) -> list[list[str]]:
    """The further rows of a header: those that name the columns of numbers, or only the index."""
    numeric, levels = _numeric(rows[min(_LEVELS, len(rows) // 2) :]), list[list[str]]()
    for _, cells in rows[: min(_LEVELS, len(rows) - 1)]:
        own = [cells[i] for i in numeric if i < len(cells) and not is_missing(cells[i])]
        # One word among numbers is a slip, unless the row has nothing else.
        is_level = len(own) > 1 or 0 < len(own) == sum(map(bool, cells)) < len(cells)
        is_index = (is_joined or bool(levels)) and not any(cells[1:])
        is_words = (is_level or is_index) and not any(map(readings, own))
        if not is_words and (levels or not _numbers_repeats(names, cells)):
            break
        levels.append(cells)
    return levels


def _numbers_repeats(names: list[str], cells: list[str]) -> bool:
    """Whether some names repeat, and this row counts from 0 or 1 below each of them."""
    below = collections.defaultdict(list)
    for name, text in zip(names, cells, strict=False):
        below[name].append(text)
    runs = [texts for name, texts in below.items() if name and len(texts) > 1]
    return bool(runs) and all(
        texts in ([*map(str, range(first, first + len(texts)))] for first in (0, 1))
        for texts in runs
    )


def _position(records: list[Record]) -> int:
    """The first row that fills about as many cells as the rows of data do."""
    filled = [*map(_filled, records)]
    usual = collections.Counter(filled).most_common(1)[0][0] if filled else 0
    if usual == 1 and sum(count > 1 for count in filled) < 2:
        # Above a single column a title looks like a header, but is not followed by a number.
        numeric = (
            i for i, (_, cells) in enumerate(records[:10]) if re.match(r"[-+.,]?\d", max(cells))
        )
        return max(next(numeric, 1) - 1, 0)
    # A first column of row numbers often has no name. A title too may lack its first cell.
    numbered = [cells[0].isdigit() for _, cells in records[1:]] + [False]
    named = [
        count + (not cells[0] and (count > 1 or below))
        for count, below, (_, cells) in zip(filled, numbered, records, strict=False)
    ]
    return next((i for i, count in enumerate(named) if count >= max(usual, 2)), 0)
