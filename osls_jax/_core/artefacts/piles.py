"""Values that many rows of one sample share: codes for a missing value, and those of a site."""

from collections.abc import Iterator

import numpy as np
from scipy import special

FALSE_ALARMS = 0.001  # for a whole table
_LEAST_PILE = 0.01  # of a sample's rows, for a value to matter
_LEAST_SHARE = 0.02  # likewise, for the values that only one sample has
_CODES = 3  # in one column, such as 97, 98 and 99
_PILE, _NEAR = 3, 8  # a code has so many times the rows of so many values on each side
ALL_BUT = 5  # times its rate in the other sample, where a few true values may equal it


def codes(
    labelled: np.ndarray, unlabelled: np.ndarray, columns: int
) -> Iterator[tuple[float, bool]]:
    """A column's lone values that are far commoner in one sample.

    Args:
        columns: how many are looked at.

    Yields:
        The value, and whether it lies apart beyond all the rest. If not, it is a spike among them.
    """
    values, places = np.unique(np.concatenate([labelled, unlabelled]), return_inverse=True)
    sizes = np.array([[len(labelled)], [len(unlabelled)]])
    counts = np.stack([np.bincount(p, minlength=len(values)) for p in np.split(places, sizes[0])])
    rates, total = counts / sizes, counts.sum(0)
    for side in (0, 1):
        heaped = rates[side] - rates[1 - side] >= _LEAST_PILE
        chance = special.bdtrc(
            counts[side, heaped] - 1, total[heaped], sizes[side, 0] / sizes.sum()
        )
        heaped[heaped] = chance * columns < FALSE_ALARMS
        if not heaped.any() or len(rest := values[~heaped]) < _CODES:
            continue
        around = np.lib.stride_tricks.sliding_window_view(np.pad(total, _NEAR), 2 * _NEAR + 1)
        usual = np.sort(around)[:, -_CODES - 1].clip(1)
        piled = (rates[side] > ALL_BUT * rates[1 - side]) & (counts[side] >= _PILE * usual)
        piled &= len(values) > 2 * _NEAR
        quartiles = np.quantile(values[places[~heaped[places]]], [0.25, 0.75])
        gap = max(np.ptp(quartiles), 2 * np.diff(rest).max())
        apart = ((values < rest[0] - gap) | (values > rest[-1] + gap)) & (heaped.sum() <= _CODES)
        # A 0 in the labelled rows may be what marks a class that the sample lacks.
        lone = heaped & np.where(values == 0, piled & (side == 1), piled | apart)
        yield from zip(values[lone].tolist(), apart[lone].tolist(), strict=True)


def only_unlabelled(labelled: np.ndarray, unlabelled: np.ndarray, columns: int) -> np.ndarray:
    """The values that no labelled row has, in a column of few, if enough rows have them."""
    values, counts = np.unique(unlabelled[~np.isin(unlabelled, labelled)], return_counts=True)
    # A shuffle of the samples would leave the labelled rows without any of these so seldom.
    seen_once = (np.unique(labelled, return_counts=True)[1] == 1).any()
    rows = counts.max(initial=0) if seen_once else counts.sum()
    chance = (len(unlabelled) / (len(unlabelled) + len(labelled))) ** rows
    matter = chance * columns < FALSE_ALARMS and rows >= _LEAST_SHARE * len(unlabelled)
    return values if matter else values[:0]


def only_labelled(
    labelled: np.ndarray, classes: np.ndarray, unlabelled: np.ndarray, columns: int
) -> np.ndarray:
    """Likewise those that no unlabelled row has, if they are common in most classes.

    Those of a few classes may be missing because the classes are.
    """
    own = ~np.isin(labelled, unlabelled)
    if own.any():
        sizes = np.bincount(classes)
        rate = np.quantile(
            np.bincount(classes, own)[sizes > 0] / sizes[sizes > 0], 0.5, method="lower"
        )
        own &= rate >= _LEAST_SHARE and (1 - rate) ** len(unlabelled) * columns < FALSE_ALARMS
    return np.unique(labelled[own])


def too_common(
    labelled: np.ndarray, classes: np.ndarray, unlabelled: np.ndarray, columns: int
) -> np.ndarray:
    """The values of a column of few that are far commoner in the sample, whatever its classes."""
    values, counts = np.unique(unlabelled, return_counts=True)
    rates, sizes = counts / len(unlabelled), np.bincount(classes)[:, None].clip(1)
    own = np.stack([np.bincount(classes, labelled == value) for value in values], 1) / sizes
    pooled = (own * sizes + counts) / (sizes + len(unlabelled))
    errors = np.sqrt(pooled * (1 - pooled) * (1 / sizes + 1 / len(unlabelled)))
    surely = (rates - own > -special.ndtri(FALSE_ALARMS / columns) * errors).all(0)
    return values[surely & (rates > ALL_BUT * (own * sizes).sum(0) / sizes.sum())]


def are_otherwise_alike(x: np.ndarray, rows: np.ndarray) -> bool:
    """Whether these rows could be any of x's, by the mean of each of its columns."""
    if rows.all():
        return bool(np.any(x != x[0]))
    x = np.nan_to_num(x - np.nanmean(x, 0))
    gaps, errors = np.abs(x[rows].mean(0)), x.std(0) * (1 / rows.sum() - 1 / len(x)) ** 0.5
    return bool(np.all(gaps <= -special.ndtri(FALSE_ALARMS / 2 / x.shape[1]) * errors))
