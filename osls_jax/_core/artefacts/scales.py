"""Columns that are in other units in one sample, or were transformed. Drift only moves a class."""

import math
import warnings

import numpy as np
from scipy import special

from osls_jax._core.artefacts.piles import FALSE_ALARMS

LEAST_ROWS = 30  # in each sample, for its spread or its skew to be known
_QUANTILES = np.linspace(0.05, 0.95, 10)  # whose usual gap is a column's scale
_OTHER_SCALE = 4  # times; a novel class or drift seldom stretches a column so far
_OTHER_SKEW = 0.2  # a logarithm takes so much from a class whose spread is a third of its size
_SKEW_ERROR = 3  # over the root of the rows: about four standard errors
_OTHER_RANGE = 2  # times; ranges that are nearer may differ by chance, or by rounding
_MOST_COLUMNS = 200  # of which the skew is found


def rescaled(
    labelled: np.ndarray, classes: np.ndarray, unlabelled: np.ndarray
) -> tuple[np.ndarray, int]:
    """The columns whose spreads differ far more than any shift of the classes could make them.

    Returns:
        Those, and the number of columns that have enough different values to be judged.
    """
    # The gap between quantiles hardly grows with a far cluster.
    old, new = _gaps(labelled), _gaps(unlabelled)
    many = (old > 0).all(0) & (new > 0).all(0)
    old, new = np.median(old, 0), np.median(new, 0)
    wider, narrower = new > _OTHER_SCALE * old, old > _OTHER_SCALE * new
    # It does grow with the share of rows that leave a spike, but the range then stays.
    wider &= np.ptp(unlabelled, axis=0) > _OTHER_RANGE * np.ptp(_ends(labelled, 0.01), axis=0)
    # The sample may hold just one class. Its whole range then still reaches over that class's.
    for k in np.unique(classes) if narrower.any() else ():
        own = labelled[classes == k]
        narrower &= np.ptp(_ends(own, 0.05), axis=0) > _OTHER_RANGE * np.ptp(unlabelled, axis=0)
    return np.flatnonzero(many & (wider | narrower)), int(many.sum())


def other_units(labelled: np.ndarray, classes: np.ndarray, unlabelled: np.ndarray) -> str | None:
    """In words, how most columns show that the samples are in different units, if they do."""
    varies = (np.ptp(labelled, axis=0) > 0) & (np.ptp(unlabelled, axis=0) > 0)
    both = labelled[:, varies], unlabelled[:, varies]
    for name, (own, other) in (("labelled", both), ("unlabelled", both[::-1])):
        ratios = np.log(np.ptp(own, axis=0) / np.ptp(other, axis=0))
        counted = ~(own % 1).any(0) & (other % 1).any(0) & (abs(ratios) > np.log(_OTHER_RANGE))
        if _are_most(counted.sum(), len(counted)):
            return f"only the {name} rows hold whole numbers, as counts and channels are"
    columns, judged = rescaled(both[0], classes, both[1])
    if _are_most(len(columns), judged):
        return "one sample is spread far more widely, as in other units or after a scaler"
    return None


def is_shrunk(labelled: np.ndarray, classes: np.ndarray, unlabelled: np.ndarray) -> bool:
    """Whether in most columns the whole sample is far narrower than any one class."""
    own = [np.ptp(_ends(labelled[classes == k], 0.05), axis=0) for k in np.unique(classes)]
    narrowest, new = np.min(own, 0), np.ptp(_ends(unlabelled, 0.05), axis=0)
    return _are_most(np.sum((narrowest > _OTHER_RANGE * new) & (new > 0)), np.sum(narrowest > 0))


def more_skewed(labelled: np.ndarray, unlabelled: np.ndarray, known: int) -> str | None:
    """The sample that is far more skewed in most columns, if either is.

    Args:
        known: the number of known classes.
    """
    many = np.flatnonzero((_gaps(labelled) > 0).all(0) & (_gaps(unlabelled) > 0).all(0))
    if not len(many := many[:: len(many) // _MOST_COLUMNS + 1]):
        return None
    old, new = (_skews(x[:, many], known + 1) for x in (labelled, unlabelled))
    least = max(_OTHER_SKEW, _SKEW_ERROR * (1 / len(labelled) + 1 / len(unlabelled)) ** 0.5)
    # Clusters that cut across classes can fake a skew, but a transform changes the range too.
    ends = np.array([_ends(x[:, many], 0.01) for x in (labelled, unlabelled)])
    moved = np.ptp(ends, axis=(0, 1)) > _OTHER_RANGE * (ends[:, 1].min(0) - ends[:, 0].max(0))
    gains = {"labelled": old - new, "unlabelled": new - old} if moved.mean() >= 0.5 else {}
    return next((k for k in gains if 2 * np.sum(gains[k] > least) > len(many)), None)


def apart(labelled: np.ndarray, classes: np.ndarray, unlabelled: np.ndarray) -> np.ndarray:
    """The columns in which no mixture of the known classes comes near the unlabelled rows."""
    low, high = _ends(unlabelled, 0.01)
    explained, reached = np.zeros(unlabelled.shape, bool), np.zeros(labelled.shape[1])
    for k in np.unique(classes):
        least, most = _ends(rows := labelled[classes == k], 0.05)
        explained |= (unlabelled >= least) & (unlabelled <= most)
        reached = np.maximum(reached, ((rows >= low) & (rows <= high)).mean(0))
    gap = 0.9 - np.minimum(explained.mean(0), reached + 0.1)
    error = 0.5 * math.sqrt(1 / len(labelled) + 1 / len(unlabelled))
    return np.flatnonzero(gap > max(0.7, -special.ndtri(FALSE_ALARMS / len(gap)) * error))


def _are_most(count: int, columns: int) -> bool:
    """One column alone may be what marks a novel class."""
    return count > max(1, columns / 2)


def _gaps(x: np.ndarray) -> np.ndarray:
    return np.diff(np.quantile(x, _QUANTILES, 0), axis=0)


def _ends(x: np.ndarray, tail: float) -> np.ndarray:
    spared = int(tail * len(x))
    return np.sort(x, axis=0)[[spared, -1 - spared]]


def _skews(x: np.ndarray, clusters: int) -> np.ndarray:
    """Each column's, by Kelly's measure, within clusters so that the shares do not matter.

    The clusters are of the ranks, which no such transform changes.
    """
    from scipy.cluster import vq  # which is slow to import, and which the core does not need

    ranks = x.argsort(0).argsort(0) / len(x)
    with warnings.catch_warnings(action="ignore"):  # of an empty cluster
        found = vq.vq(ranks, vq.kmeans(ranks, min(clusters, len(x) // 15), 3, seed=0)[0])[0]
    low, middle, high = np.stack(
        [np.quantile(x[found == k], [0.1, 0.5, 0.9], 0) for k in np.unique(found)], 1
    )
    skews = (high + low - 2 * middle) / np.where(high > low, high - low, 1)
    return np.average(skews, 0, np.unique(found, return_counts=True)[1])
