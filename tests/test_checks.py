"""The two tests, by Monte Carlo."""

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax._core.inference.bootstrap import sequential_test


def p_value(test, sample, seed):
    data = sample.data()
    result = test(jax.random.key(seed), osls.fit(data), data, resamples=19)
    assert result.failed == 0
    return float(result.p_value)


@pytest.mark.slow
def test_the_novelty_test_finds_a_novel_class(three):
    _, data, fit = three
    result = osls.novelty_test(jax.random.key(0), fit, data, resamples=19)
    assert (result.p_value, result.resamples) == (0.05, 19)
    assert_allclose(result.statistic, osls.elr(fit, data, 3, np.zeros(4))[0], atol=1e-5)


@pytest.mark.slow
def test_unequal_covariances_are_detected_and_quadratic_features_cure_them():
    def sample(seed):
        drawn = samples.three(seed)
        centres = samples.THREE_MEANS[drawn.y], samples.THREE_MEANS[drawn.hidden]
        scale = np.array([1, 2, 0.6, 1])[:, None]
        x, u = (
            c + scale[k] * (v - c) for c, k, v in zip(centres, drawn[1::2], drawn[::2], strict=True)
        )
        return drawn._replace(x=x, u=u)

    linear = [p_value(osls.goodness_of_fit, sample(s), s) for s in range(10)]
    cured = [
        p_value(osls.goodness_of_fit, sample(s).mapped(osls.quadratic_features), s)
        for s in range(20)
    ]
    assert np.mean(np.array(linear) <= 0.05) >= 0.9
    assert np.sum(np.array(cured) <= 0.05) <= stats.binom.ppf(0.999, 20, 0.05)


def test_failed_resamples_are_counted_and_never_help_to_reject():
    def statistic(key, observed):
        failed = ~observed & (jax.random.uniform(key) < 0.05)
        return jax.numpy.where(observed, 9.0, 0.0), failed * jax.numpy.int32(osls.Status.STEP_LIMIT)

    result = sequential_test(jax.random.key(0), statistic, 199, np.float64(0)).test
    assert result.failed > 0
    assert float(result.p_value) == pytest.approx((int(result.failed) + 1) / 200)


def test_the_tests_refuse_a_fit_with_known_shares(three):
    fit = osls.fit(three[1], known_pi={1: 0.2})
    for test in (osls.novelty_test, osls.goodness_of_fit):
        with pytest.raises(ValueError, match="without known_pi"):
            test(jax.random.key(0), fit, three[1])
