"""`calibrated_intervals`. Its coverage is measured by `benchmarks/small_shares.py`."""

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax._core.inference import calibrated


@pytest.mark.slow
def test_resamples_are_drawn_from_the_constrained_fits_own_masses(three):
    sample, data, fit = three
    held = osls.fit(data, init=fit.params, known_pi={3: 0.1})
    gamma, pi = map(np.asarray, held.params)
    ratios = np.exp(
        np.pad(gamma, ((1, 0), (0, 0))) @ reference.extended(reference.pooled(sample)).T
    )
    masses = ratios * reference.weights(gamma, sample)
    masses[-1] = pi @ masses
    cumulative = calibrated._cumulative_masses(held, data, held.known_pi)
    assert_allclose(cumulative, masses.cumsum(1), atol=1e-6)

    drawn = [calibrated._resample(jax.random.key(index), cumulative, data) for index in range(50)]
    for k, rows in ((0, [d.x_train[sample.y == 0] for d in drawn]), (3, [d.x_test for d in drawn])):
        rows = np.concatenate(rows)
        errors = (rows.mean(0) - masses[k] @ reference.pooled(sample)) / stats.sem(rows)
        assert np.abs(errors).max() < 4


@pytest.mark.slow
def test_with_a_clear_novel_class_its_cutoff_is_near_chi_squares(three):
    _, data, fit = three
    plain, found = (
        osls.intervals(fit, data),
        osls.calibrated_intervals(jax.random.key(0), fit, data),
    )
    assert (found.status == osls.Status.CONVERGED).all()
    assert ((found.lower <= plain.lower + 1e-9) & (found.upper >= plain.upper - 1e-9)).all()
    ratios = [osls.elr(fit, data, 3, end[3]) for end in found[:2]]
    assert_allclose(*ratios, rtol=1e-3)
    assert ratios[0] < stats.chi2.ppf(0.995, 1)  # the 95th of 99 passes this once in 6,000


def test_the_cutoff_is_the_order_statistic_and_failures_count_as_infinite():
    ratios = np.random.default_rng(0).permutation(np.arange(1.0, 100))
    assert_allclose(calibrated._bound(ratios, 0.95) ** 2, 95)
    assert_allclose(calibrated._bound(ratios, 0.9) ** 2, 90)
    assert_allclose(calibrated._bound(ratios / 100, 0.95) ** 2, stats.chi2.ppf(0.95, 1))
    assert calibrated._bound(np.where(ratios < 6, np.inf, ratios), 0.95) > 100


def test_bad_arguments_are_refused(three):
    _, data, fit = three
    with pytest.raises(ValueError, match=r"too few for a level of 0\.995; give at least 399"):
        osls.calibrated_intervals(jax.random.key(0), fit, data, 0.995, resamples=99)
    with pytest.raises(ValueError, match="without known_pi"):
        osls.calibrated_intervals(jax.random.key(0), osls.baselines.closed_set(data), data)


@pytest.mark.slow
def test_traced_it_gives_the_eager_answer(one):
    _, data, fit = one

    def ends(key):
        return osls.calibrated_intervals(key, fit, data, resamples=39)[:2]

    keys = jax.random.split(jax.random.key(0), 2)
    assert_allclose(np.array(jax.vmap(ends)(keys))[:, 1], ends(keys[1]), atol=1e-5)
