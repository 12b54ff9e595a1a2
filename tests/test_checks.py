"""The two tests and the robust estimate, by Monte Carlo."""

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax._inference.bootstrap import sequential_test


def p_value(test, sample, seed):
    data = sample.data()
    result = test(jax.random.key(seed), osls.fit(data), data, resamples=19)
    assert result.failed == 0
    return float(result.p_value)


def assert_valid(p_values):
    """Neither too many small p-values, nor too few large ones, by three standard errors."""
    for level in (0.05, 0.5):
        error = (level * (1 - level) / len(p_values)) ** 0.5
        assert abs(np.mean(np.array(p_values) <= level) - level) < 3 * error


def test_the_novelty_test_holds_its_size_under_label_shift():
    null = (0.6, 0.3, 0.1, 0)
    assert_valid([p_value(osls.novelty_test, samples.three(s, null), s) for s in range(100)])


def test_the_novelty_test_finds_a_novel_class(three):
    _, data, fit = three
    result = osls.novelty_test(jax.random.key(0), fit, data, resamples=19)
    assert (result.p_value, result.resamples) == (0.05, 19)
    assert_allclose(result.statistic, osls.elr(fit, data, 3, np.zeros(4))[0], atol=1e-5)


def test_the_test_of_fit_holds_its_size():
    assert_valid([p_value(osls.goodness_of_fit, samples.three(s), s) for s in range(150)])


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

    result = sequential_test(jax.random.key(0), statistic, 199, np.float64(0))
    assert result.failed > 0
    assert float(result.p_value) == pytest.approx((int(result.failed) + 1) / 200)


def test_the_tests_refuse_a_fit_with_known_shares(three):
    fit = osls.fit(three[1], known_pi={1: 0.2})
    for test in (osls.novelty_test, osls.goodness_of_fit):
        with pytest.raises(ValueError, match="without known_pi"):
            test(jax.random.key(0), fit, three[1])


def robust(sample, seed=0):
    return osls.robust_proportions(jax.random.key(seed), sample.data())


def test_robust_shares_are_the_mele_where_its_conditions_hold():
    results = [
        (robust(samples.one(s, spread=0.8), s), samples.one(s, spread=0.8)) for s in range(20)
    ]
    assert np.mean([estimate.used_model for estimate, _ in results]) >= 0.8
    for estimate, sample in results:
        if estimate.used_model:
            assert_allclose(estimate.pi, osls.fit(sample.data()).pi, atol=1e-9)


def test_robust_shares_find_no_novel_class_where_there_is_none():
    estimates = [robust(samples.one(s, (1, 0)), s) for s in range(40)]
    assert np.mean([each.pi[1] for each in estimates]) < 0.02
    assert np.mean([each.lower[1] == 0 for each in estimates]) >= 0.85


def test_robust_shares_survive_a_novel_class_that_no_line_separates():
    sample = samples.one(0, spread=0)
    ring = 6 * sample.u / np.linalg.norm(sample.u, axis=1, keepdims=True)
    sample = sample._replace(u=np.where(sample.hidden[:, None] == 1, ring, sample.u))
    estimate = robust(sample)
    assert not estimate.used_model
    assert_allclose(estimate.pi[1], sample.hidden.mean(), atol=0.04)
    assert estimate.lower[1] < sample.hidden.mean() < estimate.upper[1]


def test_robust_shares_under_vmap_isolate_a_bad_member_and_ignore_padding():
    sample, keys = (
        samples.gaussian(0, 4 * samples.THREE_MEANS[:3], (20, 20), (0.5, 0.2, 0.3), 60),
        jax.random.split(jax.random.key(0), 3),
    )
    used = np.arange(60) < 50
    u = np.stack([sample.u, np.where(used[:, None], sample.u, 1e6), np.nan * sample.u])
    batch = jax.vmap(
        lambda key, u: osls.robust_proportions(key, sample._replace(u=u).data(weights_test=used)),
        (None, 0),
    )(keys[0], u)
    assert_allclose(batch.pi[0], np.bincount(sample.hidden[:50]) / 50, atol=0.08)
    assert_allclose(batch.pi[1], batch.pi[0], atol=1e-9)
    assert batch.status.tolist() == [0, 0, osls.Status.NON_FINITE]
    assert np.isnan(batch.pi[2]).all()


def test_too_few_rows_to_hold_out_are_refused():
    with pytest.raises(ValueError, match="Class 1 has 2 rows"):
        osls.robust_proportions(
            jax.random.key(0), osls.make_data(np.arange(7), [0] * 5 + [1] * 2, np.arange(9))
        )
