"""Cohorts for the tests. Their classes stand clear, so a plain count answers with no compiling."""

import functools
import warnings

import jax
import numpy as np
import samples

import osls_jax as osls
from osls_jax.sklearn import OpenSetClassifier

MEANS = 3 * samples.THREE_MEANS
NAMES = np.array(["a", "b", "c", "novel"])


def nearest(means, x):
    return jax.nn.softmax(-((x[:, None] - means[None]) ** 2).sum(2) / 2)


@jax.jit
def count(key, data):
    """Each row goes to the nearest true mean. The intervals are the arcsine's, of length 2z/√4m."""
    weights = data.weights_test
    pi = weights @ jax.nn.one_hot(nearest(MEANS, data.x_test).argmax(1), 4) / weights.sum()
    angle, half = jax.numpy.arcsin(pi**0.5), 0.98 / weights.sum() ** 0.5
    ends = (jax.numpy.sin((angle + by).clip(0, np.pi / 2)) ** 2 for by in (-half, half))
    return osls.Result(pi, *ends, classifier=jax.tree_util.Partial(nearest, MEANS))


def rows_of(novel, sizes=400, seed=0):
    """Labelled rows, and for each novel share a sample: x, y, u, its classes, its samples."""
    parts = [
        samples.three([seed, s], [*[(1 - share) / 3] * 3, share], spread=3)
        for s, share in enumerate(novel)
    ]
    sizes = np.broadcast_to(sizes, len(parts))
    u, hidden = (
        np.concatenate([part[i][:size] for part, size in zip(parts, sizes, strict=True)])
        for i in (2, 3)
    )
    names = np.repeat([f"s{s}" for s in range(len(parts))], sizes)
    return parts[0].x, NAMES[parts[0].y], u, NAMES[hidden], names


def fitted(x, y, u, _, sample, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", osls.OpenSetWarning)
        model = OpenSetClassifier(**{"estimate": count, **options})
        return model.fit(x, y, X_unlabeled=u, sample=sample)


@functools.cache
def twelve():
    """Six samples with a novel share of about 0.1, and six with about 0.3."""
    rows = rows_of([0.06, 0.14, 0.1, 0.08, 0.12, 0.1, 0.25, 0.35, 0.3, 0.28, 0.33, 0.27])
    return rows, fitted(*rows)
