"""How well the classifier does on the unlabelled rows, without their labels."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.analysis.held_out import HeldOut
from osls_jax._applied.running import running_on
from osls_jax._stored.schema import stored

_DRAWS, _FEWEST_DRAWS, _MOST_CELLS = 1000, 100, 2**21  # draws, of so many cells in all
_RAKINGS = 50  # by when the margins are met to well within a row
_PRIOR = 0.5  # rows added to each class, as by Jeffreys, so that no unseen error is impossible
_TRACE = 1e-3  # of each column, given to the novel class so that raking can move rows there


@stored
class Figure(NamedTuple):
    """An estimate and the ends of its interval."""

    estimate: Any
    lower: Any
    upper: Any


@stored
class Performance(NamedTuple):
    """The result of `OpenSetClassifier.performance`. Each has `.estimate`, `.lower` and `.upper`.

    Attributes:
        accuracy: the share of the unlabelled rows whose predicted class is right.
        precision: that share among the rows predicted to be of each class; NaN if there are none.
        recall: that share among the rows that are of each class; NaN if its own share is 0.
        confusion: the share of all the rows in each true class (down) and predicted one (across).
    """

    accuracy: Figure
    precision: Figure
    recall: Figure
    confusion: Figure

    def reordered(self, order: np.ndarray) -> "Performance":
        """With the classes in this order."""
        precision, recall = (Figure(*(a[order] for a in each)) for each in self[1:3])
        confusion = Figure(*(a[np.ix_(order, order)] for a in self.confusion))
        return Performance(self.accuracy, precision, recall, confusion)


def performance(analysis: Analysis, level: float) -> Performance:
    """For an analysis whose shares' intervals are at this level. Failed samples are left out."""
    chances, weights = (
        analysis.chances(),
        np.asarray(analysis.data.weights_test) * analysis.classified(),
    )
    predicted, weights = analysis.decided(chances), weights / weights.sum()
    if analysis.checked is not None:
        return _by_checks(analysis, chances, predicted, weights, level)
    held, (pi, lower, upper), classes = (
        HeldOut.of(analysis),
        analysis.mean(),
        np.eye(len(chances.T)),
    )
    counts = held.members.T @ classes[analysis.decided(held.chances)]
    rates = counts / np.maximum(counts.sum(1, keepdims=True), 1e-300)
    margins = [weights @ classes[each] for each in (analysis.decided(held.unlabelled), predicted)]

    # Both the labelled rows and the sample's own are few enough for a class's rates to vary.
    size = max(sum(each.size for each in analysis.answers.values()), 1)
    own = pi[:-1] * size + 1
    rows = (held.sizes * own / (held.sizes + own))[:, None] * rates
    rng = np.random.default_rng(analysis.question.seed)
    shape = (np.clip(_MOST_CELLS // classes.size, _FEWEST_DRAWS, _DRAWS), *rates.shape)
    z = rng.normal(size=(shape[0], len(pi))) / ndtri((1 + level) / 2)
    drawn = (pi + z * np.where(z > 0, upper - pi, pi - lower)).clip(0, 1)
    # Other shares, and unseen errors, only ever lower the accuracy; so it is drawn without too.
    tables = (
        _confusion(rng.gamma(rows + prior, size=shape), shares, *margins)
        for shares, prior in ((drawn, _PRIOR / len(pi)), (pi, 0))
    )
    draws = [_measures(_in_whole_rows(cells, size)) for cells in tables]
    figures, tails = [], [(1 - level) / 2, (1 + level) / 2]
    for estimate, *each in zip(_measures(_confusion(rates, pi, *margins)), *draws, strict=True):
        low = np.min([np.quantile(np.nan_to_num(a, nan=0), tails[0], 0) for a in each], 0)
        high = np.max([np.quantile(np.nan_to_num(a, nan=1), tails[1], 0) for a in each], 0)
        figures.append(_figure(estimate, low + 0 * lower[-1], high + 0 * lower[-1]))
    return Performance(*figures)


def _confusion(
    counts: np.ndarray, pi: np.ndarray, held: np.ndarray, called: np.ndarray
) -> np.ndarray:
    """The known classes' rows by their rates, and the novel one's by what those leave over.

    It is then raked, until it has these shares and the predictions that were really made.

    Args:
        counts: how each known class's rows were predicted, perhaps for many draws.
        held: the share of the sample predicted to be of each class, when each row is held out.
        called: the same, by the classifier itself.
    """
    others, novel = pi[..., :-1] + 1e-12, pi[..., -1:]
    pi = np.concatenate([(1 - novel) * others / others.sum(-1, keepdims=True), novel], -1) + 1e-12
    known = pi[..., :-1, None] * counts / np.maximum(counts.sum(-1, keepdims=True), 1e-300)
    rest = (held - known.sum(-2)).clip(0) + _TRACE * called
    cells = np.concatenate([known + 1e-12 * called, rest[..., None, :]], -2)
    for _ in range(_RAKINGS):
        cells *= (pi / cells.sum(-1))[..., None]
        cells *= called / np.maximum(cells.sum(-2, keepdims=True), 1e-300)
    return cells.round(9)


def _in_whole_rows(cells: np.ndarray, size: float) -> np.ndarray:
    """A cell of under half a row is empty, so that a classifier may make no error at all."""
    cells = np.where(cells * size < 0.5, 0, cells)
    return cells / np.maximum(cells.sum((-2, -1), keepdims=True), 1e-300)


def _measures(cells: np.ndarray) -> tuple[np.ndarray, ...]:
    right = np.diagonal(cells, 0, -2, -1)
    with np.errstate(invalid="ignore"):
        return right.sum(-1), right / cells.sum(-2), right / cells.sum(-1), cells


def _figure(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Figure:
    held = np.where(np.isnan(estimate), lower, estimate)
    return Figure(
        *(a.clip(0, 1) for a in (estimate, np.minimum(lower, held), np.maximum(upper, held)))
    )


def _by_checks(
    analysis: Analysis,
    chances: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    level: float,
) -> Performance:
    """Each predicted class's rows are a sample of their own. A checked row is then put right."""
    checking, checked, count = analysis.checking, analysis.checked, len(chances.T)
    assert checking is not None
    assert checked is not None
    cells = np.zeros((3, count, count))
    with running_on(analysis.data):
        for j in np.unique(predicted[weights > 0]):
            rows = np.flatnonzero((predicted == j) & (weights > 0))
            ends: Any = [np.average(chances[rows], 0, weights[rows]), [0] * count, [1] * count]
            if np.isin(checked.rows, rows).any():
                own = checking.within(rows, chances[rows], level)
                ends = own.pi, own.lower, own.upper
            cells[:, :, j] = weights[rows].sum() * np.array(ends)
        right = checking.agreement(predicted, level)
    seen = np.zeros((count, count))
    np.add.at(seen, (checked.classes, predicted[checked.rows]), weights[checked.rows])
    cells = (cells - seen).clip(0) + np.diag(seen.sum(1))
    called = weights @ np.eye(count)[checked.overriding(predicted, np.arange(count))]
    estimate, low, high = _measures(cells[0]), np.diag(cells[1]), np.diag(cells[2])
    missed = (cells[1:].sum(2) - [low, high])[::-1]  # the most, and then the least
    shares: Any = checked.result
    with np.errstate(invalid="ignore", divide="ignore"):
        recall = np.fmax(low / (low + missed[0]), low / shares.upper), high / (high + missed[1])
        precision = low / called, high / called
    ends = right + seen.sum() - seen.trace(), precision, recall, cells[1:]
    return Performance(
        *(
            _figure(own, np.nan_to_num(lower, nan=0), np.nan_to_num(upper, nan=1))
            for own, (lower, upper) in zip(estimate, ends, strict=True)
        )
    )
