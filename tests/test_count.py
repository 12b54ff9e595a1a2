"""The count's equations, each against a plain version, on scores that are given outright."""

import jax
import numpy as np
import pytest
import samples
from hypothesis import given, strategies
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax._methods.robust import count

SIZES = np.array([60, 100, 140, 400.0])


@jax.jit
def answer(scores, data):
    found = count.count(scores, data)[0]
    return found.shares(np.float64(0.95)), found.counted


def counted(seed, pi=(0.3, 0.15, 0.25, 0.3), gap=4.0, confusion=None):
    """Normal scores, and nearest classes that are drawn from the rows of a confusion matrix."""
    sample, rng = samples.three(seed, pi), np.random.default_rng([seed, 1])
    confusion = np.vstack([0.85 * np.eye(3) + 0.05 if confusion is None else confusion, [1, 0, 0]])
    classes = np.append(sample.y, sample.hidden)
    nearest = (rng.random((700, 1)) > confusion[classes].cumsum(1)).sum(1)
    scores = rng.normal(size=700) + gap * (classes == 3)
    return jax.device_get(answer(samples.scored(scores, nearest, 3), sample.data()))


def at_least(rate, hits):
    return np.mean(hits) >= rate - 3 * (rate * (1 - rate) / len(hits)) ** 0.5


@given(strategies.integers(0, 1000))
def test_with_many_rows_the_known_shares_solve_the_linear_equations(seed):
    rng = np.random.default_rng(seed)
    confusion = (np.eye(3) + 0.2 * rng.random((3, 3))) * rng.uniform(0.2, 0.6, (3, 1))
    pi = 0.8 * rng.dirichlet([5] * 3)
    found = jax.jit(count.known_shares)(np.vstack([confusion, pi @ confusion]), 1e6 * SIZES)
    assert_allclose(found, pi, atol=1e-5)


def test_the_standard_error_is_that_of_simulated_counts():
    rng, pi, kept = np.random.default_rng(0), np.array([0.3, 0.15, 0.25]), np.array([0.5, 0.7, 0.9])
    sizes = 10 * SIZES.astype(int)
    below = rng.multinomial(sizes[-1], np.append(pi * kept, 1 - pi @ kept), 4000)[:, :3] / sizes[-1]
    novel = 1 - (below / (rng.binomial(sizes[:-1], kept, (4000, 3)) / sizes[:-1])).sum(1)
    found = count.standard_errors(pi, kept[None], 1.0 * sizes, 0.0)
    assert_allclose(found, novel.std(), rtol=4 / np.sqrt(8000))


def test_the_upper_bound_is_exact_for_the_binormal_curve_that_it_assumes():
    kept = np.append(count._KEPT, 1)
    hidden = stats.norm.cdf(stats.norm.ppf(kept) - stats.norm.ppf(0.95)) / kept
    given = 0.3 * (1 - hidden), 0.02 / kept, np.float64(0.2)
    strict, loose = count.upper_bounds(*given, np.array([0.95, 0.7]))
    assert_allclose(strict[0], 0.3)
    assert loose[0] > 0.4


@pytest.mark.parametrize(("gap", "longest"), [(stats.norm.ppf(0.95), 0.45), (6, 0.25)])
def test_every_interval_covers_if_half_of_the_novel_rows_stand_out(gap, longest):
    pi = np.array([0.3, 0.15, 0.25, 0.3])
    _, lower, upper = np.swapaxes([counted(seed, gap=gap)[0] for seed in range(150)], 0, 1)
    assert all(at_least(0.95, hits) for hits in ((lower <= pi) & (pi <= upper)).T)
    assert (upper - lower).mean(0).max() < longest


@pytest.mark.parametrize(("errors", "outscored"), [(0, 0.95), (0.3, 0.7)])
def test_a_class_that_is_not_shown_may_overlap_as_the_known_ones_do(errors, outscored):
    pi, confusion = (0.35, 0.25, 0.3, 0.1), (1 - errors) * np.eye(3) + errors / 3
    gap = stats.norm.ppf(outscored)
    upper = np.array([counted(seed, pi, gap, confusion)[0][2][-1] for seed in range(100)])
    assert at_least(0.95, upper >= 0.1)
    assert (upper.mean() < 0.3) == (errors == 0)


def test_classes_that_cannot_be_told_apart_share_their_rows_and_get_wide_intervals():
    alike, pi = np.array([[1, 0, 0], [0, 0.4, 0.6], [0, 0.4, 0.6]]), (0.4, 0.25, 0.35, 0)
    found, lower, upper = np.swapaxes([counted(s, pi, 0, alike)[0] for s in range(60)], 0, 1)
    assert at_least(0.95, (lower[:, 1] <= 0.25) & (upper[:, 1] >= 0.25))
    apart, alike = (upper - lower).mean(0)[:2]
    assert alike > max(0.5, 2 * apart)
    assert np.abs(found[:, 1] - 0.25).max() < 0.2


def test_a_count_that_says_nothing_is_not_converged_and_calls_no_row_novel():
    """Three labelled rows must stand for a sample in which the rest are ignored."""
    sample = samples.small(0, (0.1, 0.9, 0))
    weights = np.isin(np.arange(50), [0, 1, 2, 25, 26, 27]), np.arange(100) < 4
    data = sample.data(weights_train=weights[0], weights_test=weights[1])
    found = osls.robust_proportions(jax.random.key(0), data)
    assert (found.lower[-1], found.pi[-1], found.upper[-1]) == (0, 0, 1)
    assert found.status == osls.Status.CANNOT_TELL
    assert 2 not in found.classify(sample.u)
