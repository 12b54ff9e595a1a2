"""Samples in other units, or of which one has been transformed. Drift only moves a class."""

import warnings

import numpy as np
from scipy.cluster import vq

_QUANTILES, _LEAST_ROWS = np.linspace(0.05, 0.95, 10), 30  # whose usual gap is a column's scale
_OTHER_SCALE = 4  # times; a novel class or drift seldom stretches most columns so far
_OTHER_SKEW = 0.2  # a logarithm takes so much from a class whose spread is a third of its size
_SKEW_ERROR = 3  # over the root of the rows: about four standard errors
_ROUNDED = 2  # times; whole numbers whose range is nearer to the others' may just be rounded
_MOST_COLUMNS = 200


def difference(labelled: np.ndarray, unlabelled: np.ndarray, known: int) -> str | None:
    """In words, how most columns differ between the samples' rows, if they do.

    Args:
        known: the number of known classes.
    """
    if min(len(labelled), len(unlabelled)) < _LEAST_ROWS:
        return None
    varies = np.flatnonzero((np.ptp(labelled, axis=0) > 0) & (np.ptp(unlabelled, axis=0) > 0))
    both = [x[:, varies[:: len(varies) // _MOST_COLUMNS + 1]] for x in (labelled, unlabelled)]
    for name, (own, other) in (("labelled", both), ("unlabelled", both[::-1])):
        ratios = np.log(np.ptp(own, axis=0) / np.ptp(other, axis=0))
        if _most(~(own % 1).any(0) & (other % 1).any(0) & (abs(ratios) > np.log(_ROUNDED))):
            return f"only the {name} rows hold whole numbers, as counts and channels are"
    # The gap between quantiles hardly grows with a far cluster. It shrinks with only one class.
    gaps = [np.diff(np.quantile(x, _QUANTILES, 0), axis=0) for x in both]
    many = np.all(np.greater(gaps, 0), axis=(0, 1))
    old, new = np.median(gaps, axis=1)[:, many]
    if _most((new > _OTHER_SCALE * old) | (old > _OTHER_SCALE * known * new)):
        return "one sample is spread far more widely, as in other units or after a scaler"
    old, new = (_skews(x[:, many], known + 1) for x in both) if many.any() else (old, new)
    least = max(_OTHER_SKEW, _SKEW_ERROR * (1 / len(labelled) + 1 / len(unlabelled)) ** 0.5)
    for name, gain in (("labelled", old - new), ("unlabelled", new - old)):
        if _most(gain > least):
            return f"the {name} rows are skewed, as if the others' logarithm or arcsinh was taken"
    return None


def _most(columns: np.ndarray) -> bool:
    return bool(2 * columns.sum() > len(columns))


def _skews(x: np.ndarray, clusters: int) -> np.ndarray:
    """Each column's, by Kelly's measure, within clusters so that the shares do not matter.

    The clusters are of the ranks, which no such transform changes.
    """
    ranks = x.argsort(0).argsort(0) / len(x)
    with warnings.catch_warnings(action="ignore"):  # of an empty cluster
        found = vq.vq(ranks, vq.kmeans(ranks, min(clusters, len(x) // 15), 3, seed=0)[0])[0]
    low, middle, high = np.stack(
        [np.quantile(x[found == k], [0.1, 0.5, 0.9], 0) for k in np.unique(found)], 1
    )
    skews = (high + low - 2 * middle) / np.where(high > low, high - low, 1)
    return np.average(skews, 0, np.unique(found, return_counts=True)[1])
