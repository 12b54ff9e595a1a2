"""A rare novel class: exact tails at the top of the ranking, the upper end, and far clusters."""

import jax
import numpy as np
import pytest
import samples
from hypothesis import given, strategies
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import osls_jax as osls
from osls_jax._methods.robust import count


@jax.jit
def answer(scores, data):
    found, _, detectable = count.count(scores, data)
    return found.conformal, found.shares(np.float64(0.95)), detectable


def counted(seed, far, n=600, m=1000, gap=50.0):
    """One known class with normal scores, and so many unlabelled rows above it."""
    scores = np.random.default_rng(seed).normal(size=n + m) + gap * (
        np.arange(n + m) >= n + m - far
    )
    data = osls.make_data(np.zeros(n), np.zeros(n), np.zeros(m))
    return *answer(samples.scored(scores, np.zeros(n + m, int), 1), data), scores


@given(strategies.integers(0, 1000), strategies.integers(8, 60))
def test_with_no_shift_the_p_value_is_scipys_binomial_tail(seed, far):
    test, *_, scores = counted(seed, far)
    ranks = np.ceil(np.geomspace(1, 240, 8) - 1e-9).astype(int)
    above = (scores[600:, None] > np.sort(scores[:600])[::-1][ranks - 1]).sum(0)
    tails = stats.binom.sf(above - 1, above + ranks - 1, 1000 / 1600)
    assert_allclose(test.p_value, min(8 * tails.min(), 1), rtol=1e-6)


@given(strategies.integers(0, 1000), strategies.integers(0, 40), strategies.floats(0.02, 0.5))
def test_the_test_the_rows_and_the_interval_agree(seed, far, fdr):
    test, shares, *_ = counted(seed, far)
    pi, lower, upper = map(np.asarray, shares)
    assert test.p_value <= fdr or not test.discoveries(fdr).any()
    assert ((lower <= pi) & (pi <= upper)).all()
    assert lower[-1] == 0 or test.p_value < 0.05
    assert lower[-1] > 0 or test.p_value >= 0.025
    assert_allclose(pi.sum(), 1)


@pytest.mark.slow
def test_the_upper_end_falls_as_the_samples_grow():
    ends = [
        np.mean([counted(seed, 0, n, 2 * n)[1].upper[-1] for seed in range(10)])
        for n in (500, 5000, 50_000)
    ]
    assert ends[0] > 3 * ends[1] > 9 * ends[2]
    assert ends[1] < 0.015


def test_the_detectable_share_is_found_some_four_times_in_five_and_half_of_it_seldom():
    share, rng = float(counted(0, 0)[2]), np.random.default_rng(0)
    whole, half = (
        np.mean([counted(s, rng.binomial(1000, p))[0].p_value <= 0.05 for s in range(200)])
        for p in (share, share / 2)
    )
    assert 0.75 < whole < 0.97
    assert half < 0.5


def far_rows(kind):
    sample, rng = samples.three(), np.random.default_rng(0)
    u = sample.u.copy()
    if kind == "a cluster":
        u[:5, 0] += 500
    elif kind == "equal rows":
        u[:5, :2] = 255, 1024
    elif kind == "a code":
        u[:5, :2] = 99999
    elif kind == "three codes":
        u[:6, 0] = rng.permutation([997, 998, 999] * 2)
    elif kind == "slips":
        u[:5, 0] = 1e3, 3e3, 1e4, 3e4, 1e5
    return sample._replace(u=u)


@pytest.mark.parametrize("kind", ["a cluster", "equal rows"])
def test_a_few_far_rows_that_lie_together_are_kept_eager_or_traced(kind):
    x, y, u, _ = far_rows(kind)
    assert_array_equal(osls.make_data(x, y, u).x_test, u)
    assert_array_equal(jax.jit(lambda rows: osls.make_data(x, y, rows))(u).x_test, u)


@pytest.mark.parametrize("kind", ["a code", "three codes", "slips"])
def test_codes_and_slips_are_replaced_unless_they_are_to_be_kept(kind):
    x, y, u, _ = far_rows(kind)
    with pytest.warns(osls.OpenSetWarning, match="keep_wild_cells=True"):
        assert np.abs(osls.make_data(x, y, u).x_test).max() < 10
    assert_array_equal(osls.make_data(x, y, u, keep_wild_cells=True).x_test, u)


def test_a_wild_cell_beyond_a_far_cluster_is_still_replaced():
    x, y, u, _ = far_rows("a cluster")
    u[9, 0] = 1e9
    with pytest.warns(osls.OpenSetWarning, match="1 in all"):
        assert_array_equal(osls.make_data(x, y, u).x_test[:9], u[:9])
