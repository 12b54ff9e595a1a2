"""The cells of two samples that may fake a novel class, whatever the cause, in one form."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from osls_jax._core.artefacts import piles, scales, times
from osls_jax._runtime.text import listed, quoted

_FEW_VALUES = 12  # up to which a column of numbers may hold categories
_MANY = 0.1  # of a sample; fewer rows could differ from the rest unseen
_USUAL_CODE = re.compile(r"-\d+|9*[7-9]")  # for a missing value
_RARE = 0.05  # of the rows; a column with rarer values may be a count, whose tail a class extends
_ROWS = 5000  # of each sample, from which ranges and ties are taken


class Suspect(NamedTuple):
    """Some cells of one column.

    Attributes:
        key: the kind, as in the command's warnings.
        words: what was seen, and in which column.
        values: those that the cells hold; None for the whole column.
        sure: whether it is hard to take for a class.
        siblings: further columns that are suspect in the same rows.
    """

    key: str
    column: int
    words: str
    values: Any = None
    sure: bool = False
    siblings: Sequence[int] = ()

    def cells(self, x: np.ndarray) -> np.ndarray:
        """Which rows of x have one."""
        own = x[:, self.column]
        return own == own if self.values is None else np.isin(own, self.values)


class Pair(NamedTuple):
    """Both samples' rows, in the order given and with NaN in any gaps.

    Attributes:
        classes: of the labelled rows.
        columns: the names of those to look at, by position.
        categories: for each column that holds codes, the texts that they stand for.
    """

    labelled: np.ndarray
    classes: np.ndarray
    unlabelled: np.ndarray
    columns: Mapping[int, str]
    categories: Mapping[int, Sequence[str]]

    def without(self, columns: Collection[int]) -> "Pair":
        """With these not to be looked at."""
        return self._replace(columns={k: v for k, v in self.columns.items() if k not in columns})

    def measured(self) -> list[int]:
        """The columns that hold quantities."""
        return [column for column in self.columns if column not in self.categories]

    def values(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's, without the gaps."""
        old, new = self.labelled[:, column], self.unlabelled[:, column]
        return old[old == old], new[new == new]

    def siblings(self, column: int) -> list[int]:
        """If it is of 0 and 1, the others that are never 1 with it, as a category's columns are."""
        own = np.concatenate([self.labelled[:, column], self.unlabelled[:, column]])
        if column in self.categories or not np.isin(own[own == own], (0, 1)).all():
            return []
        x = np.nan_to_num(np.vstack([self.labelled, self.unlabelled]))
        marks = ((x == 0) | (x == 1)).all(0) & x.any(0) & ~x[own == 1].any(0)
        return [other for other in self.measured() if marks[other]]

    def thinned(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These columns of at most so many labelled rows, their classes, and unlabelled rows."""
        old, new = _spaced(len(self.labelled)), _spaced(len(self.unlabelled))
        return self.labelled[old][:, columns], self.classes[old], self.unlabelled[new][:, columns]


def of_times(pair: Pair) -> list[Suspect]:
    """Dates of different periods, and columns that follow the rows' order."""
    found, trends = [], [times.trending(x) for x in (pair.labelled, pair.unlabelled)]
    for column in pair.measured():
        name, both = pair.columns[column], pair.values(column)
        if dated := times.dates(name, *both):
            words = f"{quoted(name)} {'holds' if dated[1] else 'may hold'} {dated[0]}"
            found.append(Suspect("date_column", column, words, sure=dated[1]))
        elif any(own := [each[column] for each in trends]):
            sure = all(own) and times.is_clock(name, *both)
            words = f"{quoted(name)} follows the order of the rows"
            found.append(Suspect("row_order", column, words, sure=sure))
    return found if len(found) < pair.labelled.shape[1] else []  # no table is only of times


def of_piles(pair: Pair) -> Iterator[Suspect]:
    """Lone values that pile up in one sample, and categories that only one has."""
    count, (old, _, new) = len(pair.columns), pair.thinned([*pair.columns])
    steps = np.diff(np.sort(old, axis=0), axis=0)
    few = (steps > 0).sum(0) < min(_FEW_VALUES, len(old) // 5)
    tied = (steps == 0).any(0) | (np.diff(np.sort(new, axis=0), axis=0) == 0).any(0)
    for (column, name), is_few, is_tied in zip(pair.columns.items(), few, tied, strict=True):
        texts, both = pair.categories.get(column), pair.values(column)
        lone = dict(piles.codes(*both, count)) if is_tied and texts is None else {}
        for value, is_apart in lone.items():
            rates = [np.mean(x == value) for x in both]
            words = f"{value:g} in {quoted(name)}, in {rates[0]:.1%} against {rates[1]:.1%}"
            sure = is_apart and max(rates) > piles.ALL_BUT * min(rates)
            sure &= bool(_USUAL_CODE.fullmatch(f"{value:g}"))
            sure = sure or _stands_alone(pair, column, [value], rates[1] > rates[0])
            yield Suspect("missing_code", column, words, [value], sure)
        if is_few or texts is not None:
            yield from _of_categories(pair, column, [*lone])


def _of_categories(pair: Pair, column: int, named: list[float]) -> Iterator[Suspect]:
    """Those that one sample lacks; and any that is common there, in rows that are like the rest."""
    (old, new), count, texts = pair.values(column), len(pair.columns), pair.categories.get(column)
    classes = pair.classes[~np.isnan(pair.labelled[:, column])]
    common = piles.too_common(old, classes, new, count).tolist()
    common = [value for value in common if _stands_alone(pair, column, [value], True)]
    is_code = np.unique(old, return_counts=True)[1].min() >= _RARE * len(old)
    kinds = {
        "only labelled rows have": piles.only_labelled(old, classes, new, count).tolist(),
        "only unlabelled rows have": piles.only_unlabelled(old, new, count).tolist(),
        "far more unlabelled rows have": common,
    }
    for how, found in kinds.items():
        if values := [value for value in found if value not in named]:
            named, side = named + values, "unlabelled" in how
            which = listed(f"{v:g}" if texts is None else quoted(texts[int(v)]) for v in values)
            rows = np.isin(new if side else old, values).sum()
            words = f"in {quoted(pair.columns[column])} {how} {which} ({rows} rows)"
            sure = is_code and found is not common and _stands_alone(pair, column, values, side)
            yield Suspect("telltale_column", column, words, values, sure, pair.siblings(column))


def check_units(pair: Pair, way: str) -> None:
    """Raise if the samples are in different units. They must have no gaps.

    Args:
        way: how the user says that they are not.
    """
    rows = pair.thinned(pair.measured())
    if min(map(len, rows)) >= scales.LEAST_ROWS and (how := scales.other_units(*rows)):
        raise ValueError(
            f"The two samples are on different scales: in most columns {how}. No answer could be "
            "right, so treat both alike. In a Pipeline, put the unlabelled rows in X, marked in y "
            f"by -1 or None. If the difference is real, give {way}."
        )


def of_scales(pair: Pair) -> Iterator[Suspect]:
    """Columns that may be in other units, or transformed, in one sample. There must be no gaps."""
    if not (measured := pair.measured()):
        return
    old, classes, new = pair.thinned(measured)
    found = dict.fromkeys(scales.apart(old, classes, new).tolist(), "they hardly overlap")
    if min(len(old), len(new)) >= scales.LEAST_ROWS:
        words = (
            "in most columns the unlabelled rows are spread less than half as widely as any class"
        )
        if name := scales.more_skewed(old, new, classes.max() + 1):
            words = f"in most columns the {name} rows are skewed, as before a logarithm is taken"
        if name or scales.is_shrunk(old, classes, new):
            yield from (Suspect("different_scales", column, words) for column in measured)
            return
        spread = scales.rescaled(old, classes, new)[0].tolist()
        found |= dict.fromkeys(spread, "one is spread far more widely")
    for i, how in found.items():
        words = f"in {quoted(pair.columns[measured[i]])} {how}"
        yield Suspect("telltale_column", measured[i], words)


def _stands_alone(pair: Pair, column: int, values: Sequence[float], unlabelled: bool) -> bool:
    """Whether many rows have these values, and nothing else sets them apart in their sample."""
    x = pair.unlabelled if unlabelled else pair.labelled
    rows, others = (
        np.isin(x[:, column], values),
        [*pair.without([column, *pair.siblings(column)]).columns],
    )
    if not others or rows.sum() < max(times.LEAST_ROWS, _MANY * len(x)):
        return False
    return piles.are_otherwise_alike(x[:, others], rows)


def _spaced(rows: int) -> Any:
    """At most so many, from all over. A fixed stride could keep to one class of a regular table."""
    return slice(None) if rows <= _ROWS else np.random.default_rng(0).choice(rows, _ROWS, False)
