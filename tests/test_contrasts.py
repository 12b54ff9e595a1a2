"""Likelihood ratio intervals of linear combinations of the shares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import samples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax import Status

CUTOFF = stats.chi2.ppf(0.95, 1)


def assert_ends_meet_the_cutoff(sample, fit, weights, found):
    for end in (found.lower, found.upper):
        top = reference.contrast_maximum(sample, 0.01, *fit.params, weights, float(end))
        assert_allclose(2 * (fit.objective - top), CUTOFF, atol=1e-3)


@pytest.mark.parametrize(
    "weights", [[1, 0, 0, -1], [0, 1, 1, 0], [-2, 0.5, 7, 1.6], [1e-3, 0, 0, 0]]
)
def test_the_ratio_meets_the_cutoff_at_both_ends_by_another_optimiser(three, weights):
    sample, data, fit = three
    found = osls.contrast_interval(fit, data, weights)
    assert found.lower < found.estimate < found.upper
    assert found.status == Status.CONVERGED
    assert_allclose(found.estimate, np.dot(weights, fit.pi), atol=1e-9)
    assert_ends_meet_the_cutoff(sample, fit, weights, found)


@pytest.mark.parametrize("rare", [0.15, 0.005, 0.0])
def test_one_share_and_its_complement_have_the_interval_of_that_share(rare):
    data = samples.three(pi=(0.5 - rare, rare, 0.2, 0.3)).data()
    fit = osls.fit(data)
    for weights, *ends in zip(np.eye(4), *osls.intervals(fit, data, 0.9), strict=True):
        own, rest = (osls.contrast_interval(fit, data, w, 0.9) for w in (weights, 1 - weights))
        assert_allclose(own[1:], ends, atol=1e-6)
        assert_allclose([1 - rest.upper, 1 - rest.lower, rest.status], ends, atol=1e-6)


def test_a_share_at_zero_does_not_stop_a_difference():
    sample = samples.three(pi=(0.5, 0, 0.2, 0.3))
    fit = osls.fit(data := sample.data())
    for weights in ([0, 1, -1, 0], [0, 5, 1, -1]):
        assert_ends_meet_the_cutoff(
            sample, fit, weights, osls.contrast_interval(fit, data, weights)
        )


@given(seed=st.integers(0, 999), scale=st.sampled_from([-3.0, 0.01, 50.0]), shift=st.floats(-9, 9))
def test_the_interval_follows_any_change_of_the_weights_units(three, seed, scale, shift):
    _, data, fit = three
    weights = np.random.default_rng(seed).normal(size=4)
    own, moved = (osls.contrast_interval(fit, data, w) for w in (weights, scale * weights + shift))
    assert moved.status == Status.CONVERGED
    assert_allclose(np.sort((np.array(moved[1:3]) - shift) / scale), own[1:3], atol=1e-6)


def test_equal_weights_leave_no_doubt_and_faults_are_named(three):
    _, data, fit = three
    assert_allclose(osls.contrast_interval(fit, data, [2] * 4), [2, 2, 2, Status.CONVERGED])
    foreign = osls.contrast_interval(fit, samples.three(seed=1).data(), [1, -1, 0, 0])
    assert_allclose(foreign, [np.nan] * 3 + [Status.INVALID_INPUT])
    for weights, message in (([1, -1, 0], "give 4 numbers"), ([1, np.inf, 0, 0], "finite")):
        with pytest.raises(ValueError, match=message):
            osls.contrast_interval(fit, data, weights)


@pytest.mark.slow
def test_known_shares_stay_fixed(three):
    _, data, _ = three
    fit = osls.fit(data, known_pi={1: 0.15})
    lower, upper, _ = osls.intervals(fit, data)
    found = osls.contrast_interval(fit, data, [0, 4, 0, 1])
    assert_allclose(found[1:3], [0.6 + lower[3], 0.6 + upper[3]], atol=1e-6)
    assert_allclose(osls.contrast_interval(fit, data, [1, 3, 1, 1])[:3], [1.3] * 3)


@pytest.mark.slow
def test_it_maps_over_weights_in_float32(three):
    sample, data, fit = three
    weights, narrow = np.array([[1, -1, 0, 0], [0, 0, 0, np.nan]]), sample.mapped(np.float32).data()
    found = jax.vmap(osls.contrast_interval, (None, None, 0))(osls.fit(narrow), narrow, weights)
    expected = [
        osls.contrast_interval(fit, data, weights[0]),
        [np.nan] * 3 + [Status.INVALID_INPUT],
    ]
    assert_allclose(np.transpose(found), expected, atol=1e-3)


@pytest.mark.slow
def test_its_derivatives_are_those_of_finite_differences(three):
    sample = three[0]

    def ends(u, ridge, weights, level):
        data = osls.make_data(sample.x, sample.y, u)
        return jnp.stack(osls.contrast_interval(osls.fit(data, ridge), data, weights, level)[:3])

    point, rng = (sample.u, 0.5, np.array([1.0, -1, 0, 0]), 0.9), np.random.default_rng(0)
    slopes = jax.jit(jax.jacrev(ends, (0, 1, 2, 3)))(*point)
    for index, slope in enumerate(slopes):
        step = 1e-4 * rng.normal(size=np.shape(point[index]))
        ahead, behind = (
            ends(*(p + s * step if i == index else p for i, p in enumerate(point))) for s in (1, -1)
        )
        expected = np.reshape(slope, (3, -1)) @ step.ravel()
        assert_allclose(expected, (ahead - behind) / 2, rtol=5e-3, atol=1e-10)
