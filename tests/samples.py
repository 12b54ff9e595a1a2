"""Data for the tests, drawn with NumPy. There are few shapes, since each costs a compilation."""

from typing import NamedTuple

import numpy as np

import osls_jax as osls
from osls_jax._methods.robust.scores import Scores

THREE_MEANS = np.array([[0, 0, 0], [2, 1, 0], [-1, 2, 1], [1, -1, 2.5]])
ONE_MEANS = np.array([[0, 0], [2, 1.0]])
SMALL_MEANS = np.array([[0, 0, 0, 0], [4, 2, 0, 0], [0, 3, 4, 0.0]])
PAPER_MEANS = np.array(
    [[0, 0, 0, 0, 0, 0], [1, 1, 0, 2, 0, 0], [-1, -2, -1, 2, 0, 0], [0, -1, -1, 1, 0, 0.0]]
)
MANY_SHARES = np.array([[0.3, 0.2, 0.3, 0.2], [0.2, 0.2, 0.45, 0.15], [0.25, 0.3, 0.2, 0.25]])


class Sample(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    hidden: np.ndarray

    def data(self, **weights):
        return osls.make_data(self.x, self.y, self.u, **weights)

    def mapped(self, function):
        return self._replace(x=function(self.x), u=function(self.u))


class Many(NamedTuple):
    """Several unlabelled samples, in which some rows are checked."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    hidden: np.ndarray
    index: np.ndarray
    checked: np.ndarray

    def data(self, **changes):
        given = {"sample": self.index, "checked": self.checked} | changes
        return osls.make_data(self.x, self.y, self.u, **given)


def many(seed=0, pi=MANY_SHARES, spread=1.0, rows=450):
    """Two known classes and two novel ones, in shuffled samples. One row in 15 is checked."""
    rng, pi = np.random.default_rng(seed), np.asarray(pi)
    y, index = np.arange(200) % 2, rng.permutation(np.arange(rows) % len(pi))
    hidden = (rng.random((rows, 1)) > pi[index].cumsum(1)).sum(1)
    x, u = (spread * THREE_MEANS[k] + rng.normal(size=(len(k), 3)) for k in (y, hidden))
    return Many(x, y, u, hidden, index, np.where(np.arange(rows) % 15, -1, hidden))


def gaussian(seed, means, counts, pi, m):
    rng = np.random.default_rng(seed)
    y, hidden = np.repeat(np.arange(len(counts)), counts), rng.choice(len(pi), m, p=pi)
    x, u = (means[k] + rng.normal(size=(len(k), means.shape[1])) for k in (y, hidden))
    return Sample(x, y, u, hidden)


def three(seed=0, pi=(0.3, 0.15, 0.25, 0.3), spread=1.0):
    return gaussian(seed, spread * THREE_MEANS, (60, 100, 140), pi, 400)


def one(seed=0, pi=(0.6, 0.4), spread=1.0):
    return gaussian(seed, spread * ONE_MEANS, (200,), pi, 300)


def small(seed=0, pi=(0.5, 0.2, 0.3), spread=1.0):
    """Too few rows for the MELE, in the shape of a split of iris."""
    return gaussian(seed, spread * SMALL_MEANS, (25, 25), pi, 100)


def batches(seed=0, pi=(0.3, 0.15, 0.25, 0.3), move=1.0):
    """Separate classes in four labelled batches and a sample, each moved its own way."""
    sample, rng = three(seed, pi, spread=3), np.random.default_rng([seed, 1])
    batch, moves = rng.integers(4, size=300), rng.normal(size=(5, 3)) / 3**0.5
    moves[-1] *= 1.5 / np.linalg.norm(moves[-1])
    moves *= move
    return sample._replace(x=sample.x + moves[batch], u=sample.u + moves[-1]), batch


def true_params(means, pi):
    """Normal classes with identity covariance, the first of them at the origin."""
    return osls.Params(np.column_stack([-0.5 * (means[1:] ** 2).sum(1), means[1:]]), np.array(pi))


def nudged(params, seed, size=0.15):
    """Parameters away from the optimum."""
    rng = np.random.default_rng(seed)
    pi = np.asarray(params.pi) * rng.uniform(0.5, 1.5, len(params.pi))
    return osls.Params(
        np.asarray(params.gamma) + size * rng.normal(size=params.gamma.shape), pi / pi.sum()
    )


def withheld(x, y, novel, seed):
    """The paper's split of real data: half of each known class is labelled."""
    rng, known = np.random.default_rng(seed), y.max()
    y = np.where(y == novel, known, y - (y > novel))
    halves = [rng.permutation(np.flatnonzero(y == k))[: (y == k).sum() // 2] for k in range(known)]
    train = np.concatenate(halves)
    return Sample(x[train], y[train], np.delete(x, train, 0), np.delete(y, train))


def scored(novelty, nearest, classes):
    """`Scores` for rows whose novelty and nearest known class are given outright."""
    return Scores(novelty, np.eye(classes)[nearest].T, novelty, None)
