"""From the user's columns to the core's features, by one rule for both samples and for new rows."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import NormalDist

import numpy as np

from osls_jax._model import wild
from osls_jax._model.data import Data
from osls_jax._model.making import bundle
from osls_jax._support.storing import stored
from osls_jax._tables import disguised, scales, separation
from osls_jax._tables.columns import Columns
from osls_jax._tables.filling import Donors, evened
from osls_jax._tables.remarks import NAMED, Remarks, listed
from osls_jax._tables.rows import Rows

_RATES_LEVEL, _RATES_GAP = 0.01, 0.02  # rates of gaps must differ surely, and enough to matter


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
    features: Mapping[str, tuple[int, int | None]]
    donors: Donors

    def unfilled(self, values: np.ndarray) -> np.ndarray:
        """The features, with NaN in the gaps that `donors` fill."""
        values = np.where(wild.beyond(values, self.limits), np.nan, values)
        return _spread(values, self.features.values())


def prepare(
    columns: Columns, rows: Rows, seed: int, remarks: Remarks, left_out: Sequence[int] = ()
) -> tuple[Data, Encoder]:
    """The core's data, and the rule that gave it. What is found on the way joins `remarks`."""
    present = ~np.isnan(columns.values)
    rows = _without_empty(rows, ~np.delete(present, list(left_out), 1).any(1), remarks)
    used = rows.weights > 0
    samples = [np.flatnonzero(used & side) for side in (rows.classes >= 0, rows.classes < 0)]
    if not len(samples[1]):  # a closed set has nothing to be compared with
        samples[1] = samples[0]
    usable = present[samples[0]].any(0) & present[samples[1]].any(0)
    remarks.gaps += _of_gaps(columns, present, usable, used)
    usable[list(left_out)] = False
    remarks.warnings |= _of_rates(columns, present, usable, samples)

    counted = columns.values if used.all() else np.where(used[:, None], columns.values, np.nan)
    limits = wild.limits(counted, wild.most_values(*map(len, samples)))
    limits[:, [*columns.categories, *np.flatnonzero(~usable)]] = [[-np.inf], [np.inf]]
    if (cells := np.asarray(wild.beyond(counted, limits))).any():
        remarks.warnings["wild_cells"] = (
            f"Wild cells, far beyond the rest of their columns, were treated as missing: "
            f"{_cells(cells, columns, rows)}. Mend them, or take logarithms if they are real."
        )
        columns = columns._replace(values=np.where(cells, np.nan, columns.values))
    elif (cells := _far_out(counted, usable, columns)).any():
        remarks.warnings["wild_cells"] = (
            f"Some cells lie far beyond the rest of their columns: {_cells(cells, columns, rows)}. "
            "They were kept, since they could be a class; if they are slips, mend or blank them."
        )

    features = _features(columns, usable, remarks.notes)
    if not features:
        raise ValueError(f"{rows.sources[0][0]} has no feature columns that vary; it needs one.")
    x, rng = _spread(columns.values, features.values()), np.random.default_rng(seed)
    origins = [column for column, _ in features.values()]
    if "missing_rates" in remarks.warnings:
        blanked = np.isnan(evened(columns.values, samples, rng)[:, origins])
        x[blanked & ~blanked[used].all(0)] = np.nan
    donors = Donors.of(x if used.all() else x[used], rng)
    x = donors.fill(x, rng)
    if samples[1] is not samples[0]:
        far = separation.apart(x, np.where(used, rows.classes, -1), samples[1])
        _remark_on_separation(columns, usable, samples, {origins[i] for i in far}, remarks)
        some = [separation.spaced(each) for each in samples]
        remarks.warnings |= _of_disguised(columns, usable, some)
        measured = [i for i, (_, code) in enumerate(features.values()) if code is None]
        old, new = (x[each][:, measured] for each in some)
        if how := scales.difference(old, new, rows.classes.max() + 1):
            remarks.warnings["different_scales"] = (
                f"The two samples are on different scales: in most columns {how}. That is not "
                "drift, and no answer allows for it; treat both alike before you rely on the "
                "shares. In a Pipeline, put the unlabelled rows in X, marked in y by -1 or None."
            )
    train = samples[0]
    test = train if samples[1] is train else rows.classes < 0
    weights = rows.weights[train], rows.weights[test]
    batch = None if rows.batch is None else rows.batch[train]
    data = bundle(x[train], rows.classes[train], x[test], None, *weights, batch=batch)
    return data, Encoder(columns.categories, limits, features, donors)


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
            notes.append(f"Column {name!r} holds text, and became {became}.")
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
    if not usable.all():
        names = listed(repr(columns.names[i]) for i in np.flatnonzero(~usable))
        yield f"Columns with no value in one sample, or in both, were left out: {names}."
    gaps = (~present[used]).sum(0) * usable
    if gaps.any():
        names = listed(f"{gaps[i]} in {columns.names[i]!r}" for i in np.argsort(-gaps) if gaps[i])
        yield (
            f"Missing values, {gaps.sum()} in all, were each copied from the most similar row of "
            f"either sample: {names}."
        )


def _of_rates(
    columns: Columns, present: np.ndarray, usable: np.ndarray, samples: list[np.ndarray]
) -> dict[str, str]:
    if present.all() or not usable.any():
        return {}
    names = [*(repr(columns.names[i]) for i in np.flatnonzero(usable)), "rows with any gap"]
    gaps = ~present[:, usable]
    gaps = np.column_stack([gaps, gaps.any(1)])
    (n, m), (a, b) = map(len, samples), (gaps[rows].mean(0) for rows in samples)
    pooled = (n * a + m * b) / (n + m)
    error = np.sqrt(pooled * (1 - pooled) * (1 / n + 1 / m))
    z = -NormalDist().inv_cdf(_RATES_LEVEL / 2 / max(int((pooled > 0).sum()), 1))
    differ = np.abs(a - b) > np.maximum(z * error + 0.5 / n + 0.5 / m, _RATES_GAP)
    differ[-1] &= not differ[:-1].any()
    if not differ.any():
        return {}
    rates = listed(f"{names[i]}, {a[i]:.0%} against {b[i]:.0%}" for i in np.flatnonzero(differ))
    return {
        "missing_rates": f"Values are missing at another rate in the labelled rows than in the "
        f"unlabelled ones: {rates}. So that this does not look like a novel class, as many "
        "were hidden in the fuller sample. If values are not missing at random the shares may "
        "still be biased; compare with the answer without such columns."
    }


def _of_disguised(
    columns: Columns, usable: np.ndarray, samples: list[np.ndarray]
) -> dict[str, str]:
    dates, codes, found = [], list[str](), {}
    for column in sorted(set(np.flatnonzero(usable).tolist()) - set(columns.categories)):
        name, both = columns.names[column], [columns.values[rows, column] for rows in samples]
        old, new = (values[values == values] for values in both)
        if not len(old) or not len(new):
            continue
        if kind := disguised.dates(name, old, new):
            dates.append(f"{name!r} may hold {kind}")
        else:
            codes += (
                f"{value:g} in {name!r}, in {a / len(old):.1%} against {b / len(new):.1%}"
                for value, a, b in disguised.codes(old, new, usable.sum())
            )
    if dates:
        found["date_column"] = (
            f"The samples differ in a column that may be no measurement: {listed(dates, '; ')}. "
            "Another period is read as a novel class, so leave out any date or time."
        )
    if codes:
        found["missing_code"] = (
            "A lone value piles up in the labelled rows or in the unlabelled ones: "
            f"{listed(codes, '; ')}. It can fake a novel class. If it stands for a missing value, "
            "declare it by --missing or missing_values."
        )
    return found


def _remark_on_separation(
    columns: Columns, usable: np.ndarray, samples: list[np.ndarray], far: set[int], remarks: Remarks
) -> None:
    found = {column: f"in {columns.names[column]!r} they hardly overlap" for column in sorted(far)}
    for column, values, count, matters in separation.own_values(columns, *samples):
        name = columns.names[column]
        words = f"in {name!r} only unlabelled rows have {listed(values)} ({count} rows)"
        if matters and usable[column]:
            found[column] = words
        elif column in columns.categories and usable[column]:
            remarks.notes.append(f"I{words[1:]}.")
    if found:
        remarks.warnings["telltale_column"] = (
            f"A column alone tells the samples apart: {listed(found.values(), '; ')}. That is "
            "read as a novel class. If it comes from how the rows were collected, coded or scaled "
            "instead, mend the column or leave it out."
        )


def _cells(cells: np.ndarray, columns: Columns, rows: Rows) -> str:
    places = np.argwhere(cells)
    named = [
        f"{columns.values[row, column]:g} in {rows.place(row)}, column {columns.names[column]!r}"
        for row, column in places[:NAMED]
    ]
    return listed(named + [""] * (len(places) - len(named)), "; ")
