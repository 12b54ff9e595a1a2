"""PULSE, Mul-PU and the closed-set model."""

import jax
import numpy as np
import pytest
import reference
import samples
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import osls_jax as osls
from osls_jax import baselines


@settings(max_examples=200)
@given(seed=st.integers(0, 2**31), grid=st.sampled_from([2, 1, 0.3, 1e-9]), shift=st.floats(-8, 4))
def test_best_bin_equals_brute_force_with_ties(seed, grid, shift):
    rng = np.random.default_rng(seed)
    pure, mixed = rng.normal(size=60), rng.normal(size=83) - shift * (rng.random(83) < rng.random())
    pure, mixed = np.round(pure / grid), np.round(mixed / grid)
    assert_allclose(baselines.best_bin(pure, mixed), reference.best_bin(pure, mixed), atol=1e-12)


@pytest.mark.parametrize("hidden", [(64, 64), ()])
@pytest.mark.slow
def test_pulse_recovers_separable_shares_with_and_without_shift(hidden):
    mixes = [(0.14, 0.23, 0.33, 0.3), (0.5, 0.1, 0.1, 0.3), (0.5, 0.3, 0.2, 0)]
    means, counts = 4 * samples.THREE_MEANS, (600, 1000, 1400)
    drawn = [samples.gaussian(seed, means, counts, pi, 4000) for seed, pi in enumerate(mixes)]
    keys = jax.random.split(jax.random.key(0), len(drawn))

    def run(key, data):
        result = baselines.pulse(key, data, hidden=hidden, epochs=16)
        return result.pi, result.classify(data.x_test)

    pi, classes = jax.vmap(run)(
        keys, jax.tree.map(lambda *a: np.stack(a), *(s.data() for s in drawn))
    )
    # Each estimate counts 800 held-out rows, so its standard error is 0.018 at most.
    assert_allclose(pi, mixes, atol=3 * 0.018)
    assert_allclose(pi.sum(1), 1)
    assert np.mean(classes == np.array([s.hidden for s in drawn])) > 0.95


def test_pulse_needs_rows_to_hold_out():
    with pytest.raises(ValueError, match="Class 0 has 3 rows, and PULSE needs 5"):
        baselines.pulse(jax.random.key(0), osls.make_data(np.arange(3), np.zeros(3), np.arange(9)))


def test_mul_pu_given_the_meles_shares_is_the_meles_classifier(three):
    sample, data, fit = three
    result = baselines.mul_pu(data, fit.pi)
    assert result.status == osls.Status.CONVERGED
    assert_array_equal(result.classify(3 * sample.u), fit.classify(3 * sample.u))


def test_mul_pu_maximises_its_own_likelihood(three):
    sample, data, fit = three
    pi, gamma = np.array([0.25, 0.1, 0.2, 0.45]), np.vstack([np.zeros(4), fit.params.gamma])
    best = optimize.minimize(
        lambda z: -reference.mul_pu_objective(z.reshape(3, 4), pi, sample),
        (gamma[:3] - gamma[3]).ravel(),
    ).x.reshape(3, 4)
    expected = np.pad(reference.extended(sample.u) @ best.T, ((0, 0), (0, 1))).argmax(1)
    assert_array_equal(baselines.mul_pu(data, pi, 0.0).classify(sample.u), expected)


def test_mul_pu_is_most_accurate_near_the_true_novel_share():
    assumed, accuracy = np.array([0.05, 0.3, 0.55]), np.zeros(3)
    fresh = samples.gaussian(99, samples.THREE_MEANS, (1, 1, 1), (0.3, 0.15, 0.25, 0.3), 5000)
    for seed in range(5):
        for index, novel in enumerate(assumed):
            result = baselines.mul_pu(samples.three(seed).data(), [0.6 - novel, 0.15, 0.25, novel])
            accuracy[index] += np.mean(result.classify(fresh.u) == fresh.hidden)
    assert assumed[accuracy.argmax()] == 0.3


def test_mul_pu_needs_every_share(three):
    with pytest.raises(ValueError, match="needs every share"):
        baselines.mul_pu(three[1], {3: 0.3})


def test_the_closed_set_model_is_the_profile_with_no_novel_class(three):
    sample, data, _ = three
    result = baselines.closed_set(data)
    start = samples.nudged(osls.Params(result.params.gamma[:2], result.pi[:3]), 0)
    objective, _, pi = reference.maximum(sample, 0.01, *start)
    assert result.converged
    assert_allclose(result.pi, [*pi, 0], atol=1e-7)
    assert_allclose(result.objective, objective, atol=1e-6, rtol=0)
    assert result.classify(sample.u).max() == 2
