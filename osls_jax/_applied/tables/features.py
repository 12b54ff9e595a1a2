"""From the user's columns to the core's features, by one rule for both samples and for new rows."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from osls_jax._applied.tables import doubts
from osls_jax._applied.tables.columns import Columns
from osls_jax._applied.tables.doubts import KEEP, Doubts
from osls_jax._applied.tables.filling import Donors, evened
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax._core.artefacts import suspects
from osls_jax._core.artefacts.suspects import Pair, Suspect
from osls_jax._core.model import wild
from osls_jax._core.model.data import Data
from osls_jax._core.model.making import bundle
from osls_jax._runtime.text import NAMED, listed, quoted
from osls_jax._stored.schema import stored

_Features = Mapping[str, tuple[int, int | None]]


@stored
@dataclasses.dataclass(frozen=True)
class Encoder:
    """The fitted rule: blank the wild cells, spread categories over 0/1 columns, and fill gaps.

    Attributes:
        limits: beyond which each column's cells are wild.
        features: for each name, its column and, if that holds codes, the code that it marks.
    """

    categories: Mapping[int, list[str]]
    limits: np.ndarray
    features: _Features
    donors: Donors

    def unfilled(self, values: np.ndarray) -> np.ndarray:
        """The features, with NaN in the gaps that `donors` fill."""
        values = np.where(wild.beyond(values, self.limits), np.nan, values)
        return _spread(values, self.features.values())


class Encoded(NamedTuple):
    """The core's data, the rule that gave it, and what was found on the way."""

    data: Data
    encoder: Encoder
    remarks: Remarks
    doubts: Doubts


def encode(
    columns: Columns,
    rows: Rows,
    seed: int,
    remarks: Remarks,
    left_out: Collection[int] = (),
    kept: Collection[int] = (),
    *,
    judge: bool = True,
) -> Encoded:
    """From the user's columns to the core's data. What is found joins `remarks`.

    Args:
        left_out: columns that are no features.
        kept: columns that are never suspect.
        judge: whether to look for suspect cells, and to refuse samples in different units.
    """
    present, left_out = ~np.isnan(columns.values), [*left_out, *columns.dates]
    rows = _without_empty(rows, ~np.delete(present, left_out, 1).any(1), remarks)
    used = rows.weights > 0
    samples = [np.flatnonzero(used & side) for side in (rows.classes >= 0, rows.classes < 0)]
    if closed := not len(samples[1]):  # a closed set has nothing to be compared with
        samples[1] = samples[0]
    usable = present[samples[0]].any(0) & present[samples[1]].any(0)
    remarks.gaps += _of_gaps(columns, present, usable, used)
    usable[left_out] = False
    columns, limits, found = _tamed(columns, rows, usable, samples, remarks)

    names = {i: columns.names[i] for i in np.flatnonzero(usable).tolist()}
    old, new = (columns.values[each] for each in samples)
    pair = Pair(old, rows.classes[samples[0]], new, names, columns.categories)
    times = [] if closed else suspects.of_times(pair.without(kept))
    if sure := {each.column: each.words for each in times if each.sure}:
        usable[[*sure]], pair = False, pair.without(sure)
        remarks.gaps.append(
            "Dates or times that tell the samples apart were left out: "
            f"{listed(sure.values(), '; ')}. To keep one, name it in {KEEP}."
        )
    if not (features := _features(columns, usable, remarks.notes)):
        raise ValueError(f"{rows.sources[0][0]} has no feature columns that vary; it needs one.")
    uneven, gappy = doubts.uneven_gaps(pair)
    if uneven:
        remarks.gaps.append(
            "Values are missing at another rate in each sample. So that this does not look like a "
            "novel class, as many were hidden in the fuller one."
        )
    x, donors = _filled(columns.values, features, samples, used, seed, uneven)
    encoder = Encoder(columns.categories, limits, features, donors)
    data = _bundled(x, rows, samples[0], closed)
    if closed or not judge:
        return Encoded(data, encoder, remarks, Doubts())

    found += [*times, *gappy, *suspects.of_piles(pair.without([*kept, *(t.column for t in times)]))]
    found = [each for each in found if usable[each.column] and each.column not in kept]

    def measured(x: np.ndarray) -> Pair:
        """Scales are judged with the gaps filled, and without the columns that are suspect."""
        for feature, (column, code) in enumerate(features.values()):
            if code is None:
                old[:, column], new[:, column] = (x[each, feature] for each in samples)
        return pair.without([*kept, *(each.column for each in found if each.values is None)])

    suspects.check_units(measured(x), "--keep-columns or keep_columns=True")
    rest = columns.values, features, samples, used, seed
    other = _without(found, *rest) if found else x
    if other is not None and (scaled := [*suspects.of_scales(measured(other))]):
        other = _without(found := found + scaled, *rest)
    for key, text in doubts.warnings_of(found).items():
        remarks.warnings[key] = f"{remarks.warnings.get(key, '')} {text}".lstrip()
    if blind := not kept and doubts.are_probabilities(x[samples[0]], data.num_known):
        remarks.warnings["probabilities"] = doubts.PROBABILITIES
    strays = x[rows.strays] if rows.strays is not None and rows.strays.any() else None
    doubted = Doubts(blind=blind, strays=strays)
    if found:
        without = None if other is None else _bundled(other, rows, samples[0], closed)
        doubted = doubted._replace(without=without, void=other is None)
    return Encoded(data, encoder, remarks, doubted)


def _tamed(
    columns: Columns, rows: Rows, usable: np.ndarray, samples: list[np.ndarray], remarks: Remarks
) -> tuple[Columns, np.ndarray, list[Suspect]]:
    """The columns without their wild cells, the limits of those, and far cells that were kept."""
    used = rows.weights > 0
    counted = columns.values if used.all() else np.where(used[:, None], columns.values, np.nan)
    limits = wild.limits(counted, wild.most_values(*map(len, samples)))
    limits[:, [*columns.categories, *np.flatnonzero(~usable)]] = [[-np.inf], [np.inf]]
    if (cells := np.asarray(wild.beyond(counted, limits))).any():
        remarks.warnings["wild_cells"] = (
            f"Wild cells, far beyond the rest of their columns, were treated as missing: "
            f"{_cells(cells, columns, rows)}. Mend them, or take logarithms if they are real."
        )
        columns = columns._replace(values=np.where(cells, np.nan, columns.values))
        counted = np.where(cells, np.nan, counted)
    far = _far_out(counted, usable, columns)
    words = _cells(far, columns, rows)
    kept = (
        Suspect("wild_cells", column, words, counted[far[:, column], column])
        for column in np.flatnonzero(far.any(0)).tolist()
    )
    return columns, limits, [*kept]


def _filled(
    values: np.ndarray,
    features: _Features,
    samples: list[np.ndarray],
    used: np.ndarray,
    seed: int,
    uneven: bool,
) -> tuple[np.ndarray, Donors]:
    """The features with no gaps, and what filled them.

    Args:
        uneven: whether one sample has more gaps, so that as many are to be made in the other.
    """
    x, rng = _spread(values, features.values()), np.random.default_rng(seed)
    if uneven:
        origins = [column for column, _ in features.values()]
        blanked = np.isnan(evened(values, samples, rng)[:, origins])
        x[blanked & ~blanked[used].all(0)] = np.nan
    donors = Donors.of(x if used.all() else x[used], rng)
    return donors.fill(x, rng), donors


def _without(
    found: Iterable[Suspect],
    values: np.ndarray,
    features: _Features,
    samples: list[np.ndarray],
    used: np.ndarray,
    seed: int,
) -> np.ndarray | None:
    """The features if these cells were missing, or None if none would be left.

    A column that one sample then lacks is made constant, so that nothing is compiled again.
    """
    given, values = values, values.copy()
    for each in found:
        values[np.flatnonzero(each.cells(given))[:, None], [each.column, *each.siblings]] = np.nan
    lost = np.isnan(values[samples[0]]).all(0) | np.isnan(values[samples[1]]).all(0)
    values[:, lost] = 0
    x = _filled(values, features, samples, used, seed, uneven=True)[0]
    return x if np.ptp(x[used], axis=0).any() else None


def _bundled(x: np.ndarray, rows: Rows, train: np.ndarray, closed: bool) -> Data:
    test = train if closed else rows.classes < 0
    weights = rows.weights[train], rows.weights[test]
    batch = None if rows.batch is None else rows.batch[train]
    return bundle(x[train], rows.classes[train], x[test], None, *weights, batch=batch)


def _without_empty(rows: Rows, empty: np.ndarray, remarks: Remarks) -> Rows:
    """No weight for rows that have no feature, since filling would make them up whole."""
    used = rows.weights > 0
    if not (used & empty).any() or set(rows.classes[used & ~empty]) != set(rows.classes[used]):
        return rows
    remarks.gaps.append(
        f"Rows with no value in any feature, {(used & empty).sum()} in all, count for nothing in "
        f"the shares; the first is in {rows.place(int((used & empty).argmax()))}."
    )
    return rows._replace(weights=np.where(empty, 0, rows.weights))


def _features(
    columns: Columns, usable: np.ndarray, notes: list[str]
) -> dict[str, tuple[int, int | None]]:
    features: dict[str, tuple[int, int | None]] = {}
    for column in np.flatnonzero(usable).tolist():
        name, texts = columns.names[column], columns.categories.get(column)
        codes: dict[str, int | None] = {name: None}
        if texts is not None:
            # A column for every category keeps the fit from depending on which comes first.
            codes = {f"{name}={text}": i for i, text in enumerate(texts) if i or len(texts) > 2}
            became = f"columns of 0 and 1: {', '.join(codes)}" if codes else "none: it is constant"
            notes.append(f"Column {quoted(name)} holds text, and became {became}.")
        for key, code in codes.items():
            features[f"{key} " * (key in features) + key] = column, code
    return features


def _spread(values: np.ndarray, features: Iterable[tuple[int, int | None]]) -> np.ndarray:
    origins, codes = zip(*features, strict=True)
    x = values[:, list(origins)]
    for feature, code in enumerate(codes):
        if code is not None:
            x[:, feature] = np.where(np.isnan(x[:, feature]), np.nan, x[:, feature] == code)
    return x


def _far_out(x: np.ndarray, usable: np.ndarray, columns: Columns) -> np.ndarray:
    """Cells that would be wild, could they not be a class."""
    cells = np.asarray(wild.beyond(x, wild.limits(x, max(len(x) // 20, 10), clusters=True)))
    cells[:, [*columns.categories, *np.flatnonzero(~usable | (cells.mean(0) > 0.05))]] = False
    return cells


def _of_gaps(
    columns: Columns, present: np.ndarray, usable: np.ndarray, used: np.ndarray
) -> Iterator[str]:
    if names := listed(quoted(columns.names[i]) for i in columns.dates):
        yield f"Dates were left out: {names}. To use one, convert it to a number."
    empty = (i for i in np.flatnonzero(~usable) if i not in columns.dates)
    if names := listed(quoted(columns.names[i]) for i in empty):
        yield f"Columns with no value in one sample, or in both, were left out: {names}."
    gaps = (~present[used]).sum(0) * usable
    if gaps.any():
        names = listed(
            f"{gaps[i]} in {quoted(columns.names[i])}" for i in np.argsort(-gaps) if gaps[i]
        )
        yield (
            f"Missing values, {gaps.sum()} in all, were each copied from the most similar row of "
            f"either sample: {names}."
        )


def _cells(cells: np.ndarray, columns: Columns, rows: Rows) -> str:
    places = np.argwhere(cells)
    named = [
        f"{columns.values[i, j]:g} in {rows.place(i)}, column {quoted(columns.names[j])}"
        for i, j in places[:NAMED]
    ]
    return listed(named + [""] * (len(places) - len(named)), "; ")
