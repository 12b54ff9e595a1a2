"""`at_least`, `p_value` and `novel_rows`, against plain counts and by Monte Carlo."""

import jax
import numpy as np
import pytest
import samples
from hypothesis import given, strategies
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import osls_jax as osls
from osls_jax._methods.robust.count import count
from osls_jax._methods.robust.scores import Scores


@jax.jit
def evidence(scores, chances, data):
    return count(Scores(scores, chances, scores, None), data)[0].conformal


def scored(seed, pi, gap=3.0):
    """Class 1 scores far higher than class 0, and is far commoner among the unlabelled rows."""
    rng = np.random.default_rng(seed)
    y, hidden = np.repeat([0, 1], [450, 150]), rng.choice(3, 400, p=pi)
    classes = np.append(y, hidden)
    scores = np.array([0, 1.5, 1.5 + gap])[classes] + rng.normal(size=1000)
    nearest = (classes == 1) ^ (rng.random(1000) < 0.1)
    data = osls.make_data(np.zeros(600), y, np.zeros(400))
    return evidence(scores, np.eye(2)[nearest.astype(int)].T, data), hidden == 2


def at_most(rate, values):
    """A Monte Carlo mean of values in [0, 1], within three standard errors."""
    return np.mean(values) <= rate + 3 * (rate * (1 - rate) / len(values)) ** 0.5


@given(strategies.integers(0, 1000), strategies.floats(0.02, 0.5))
def test_with_one_class_tails_are_conformal_p_values_and_the_rows_are_scipys(seed, fdr):
    rng = np.random.default_rng(seed)
    scores = np.round(rng.normal(size=300) + 3 * (np.arange(300) > 270), 1)  # with ties
    found = evidence(scores, np.ones((1, 300)), osls.make_data([0] * 200, [0] * 200, [0] * 100))
    tails = (1 + (scores[None, :200] >= scores[200:, None]).sum(1)) / 201
    assert_allclose(found.tails, tails)
    adjusted = stats.false_discovery_control(tails) * (1 - float(found.at_least(0.95)))
    assert_array_equal(found.discoveries(fdr), adjusted <= fdr)


@given(strategies.integers(0, 1000), strategies.floats(0.5, 0.999))
def test_the_bound_leaves_0_just_when_the_test_rejects(seed, level):
    found = scored(seed, (0.5, 0.44, 0.06))[0]
    assert (found.at_least(level) > 0) == (found.p_value < 1 - level)


def test_a_weight_counts_as_so_many_rows():
    rng = np.random.default_rng(0)
    scores, y = rng.normal(size=90) + 3 * (np.arange(90) > 75), np.arange(50) % 2
    chances, weights = np.eye(2)[np.arange(90) % 2].T, rng.integers(0, 4, 90)
    data = osls.make_data(y, y, [0] * 40, weights_train=weights[:50], weights_test=weights[50:])
    rows, labels = np.repeat(np.arange(90), weights), np.repeat(y, weights[:50])
    repeated = osls.make_data(labels, labels, np.zeros(weights[50:].sum()))
    a, b = evidence(scores, chances, data), evidence(scores[rows], chances[:, rows], repeated)
    assert_allclose([a.p_value, a.at_least(0.9)], [b.p_value, b.at_least(0.9)])
    assert_array_equal(np.repeat(a.discoveries(0.2), weights[50:]), b.discoveries(0.2))


@pytest.mark.parametrize("share", [0, 0.05, 0.3])
@pytest.mark.slow
def test_they_hold_under_a_large_shift_towards_a_class_that_scores_high(share):
    runs = [scored(seed, (0.1, 0.9 - share, share)) for seed in range(300)]
    bounds = np.array([found.at_least(0.95) for found, _ in runs])
    named = [(np.asarray(found.discoveries(0.1)), novel) for found, novel in runs]
    assert at_most(0.05, bounds > share)
    assert at_most(0.1, [(rows & ~novel).sum() / max(rows.sum(), 1) for rows, novel in named])
    if share == 0.3:
        assert bounds.mean() > 0.15
        assert np.mean([rows[novel].mean() for rows, novel in named]) > 0.75


@pytest.mark.slow
def test_cross_fitted_scores_raise_no_more_false_alarms_than_the_level():
    results = [
        osls.robust_proportions(jax.random.key(seed), samples.small(seed, (0.1, 0.9, 0)).data())
        for seed in range(200)
    ]
    assert at_most(0.05, [result.p_value <= 0.05 for result in results])
    assert at_most(0.1, [osls.novel_rows(result, 0.1).any() for result in results])


def test_novel_rows_refuses_what_it_cannot_use(one):
    with pytest.raises(TypeError, match="robust_proportions"):
        osls.novel_rows(one[2])
    with pytest.raises(ValueError, match="fdr holds 10"):
        osls.novel_rows(osls.robust_proportions(jax.random.key(0), samples.small().data()), 10)
