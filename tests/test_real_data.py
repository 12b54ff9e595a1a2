"""The estimator on real data, where the likelihood has many modes."""

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

import osls_jax as osls

TRUTH = [0.2, 0.2, 0.2, 0.4]


@pytest.mark.slow
def test_phone_shares_in_every_split_raw_or_standardised(phone):
    x, y = phone
    for seed in range(10):
        raw = osls.fit(samples.withheld(x, y, 3, seed).data())
        standardised = osls.fit(samples.withheld((x - x.mean(0)) / x.std(0), y, 3, seed).data())
        assert raw.converged
        assert_allclose(raw.pi, TRUTH, atol=0.05)
        assert_allclose(standardised.pi, raw.pi, atol=1e-6)
    assert osls.fit(samples.withheld(x, y, 3, 0).data(), 0.0).status == osls.Status.SEPARATED


@pytest.mark.slow
def test_phone_intervals_are_as_wide_as_the_papers_and_differentiable(phone):
    sample = samples.withheld(*phone, 3, 0)

    def novel(u):
        data = osls.make_data(sample.x, sample.y, u)
        fit = osls.fit(data)
        ends = osls.intervals(fit, data)
        return jax.numpy.array([ends.lower[3], fit.pi[3], ends.upper[3]])

    direction = np.random.default_rng(0).normal(size=sample.u.shape) * sample.u.std(0)
    at = jax.jit(lambda u: jax.jvp(novel, (u,), (direction,)))
    (ends, slope), (ahead, _), (behind, _) = (
        at(sample.u + h * direction) for h in (0, 1e-5, -1e-5)
    )
    assert_allclose(ends[2] - ends[0], 0.442 - 0.387, rtol=0.2)
    assert_allclose(slope, (ahead - behind) / 2e-5, rtol=5e-3, atol=1e-5)


@pytest.mark.slow
def test_default_starts_nearly_always_match_a_start_from_the_true_labels():
    x, y = load_iris(return_X_y=True)
    reached = []
    for seed in range(30):
        sample = samples.withheld(x, y, seed % 3, seed)
        rows, labels = np.vstack([sample.x, sample.u]), np.append(sample.y, sample.hidden)
        means = np.array([rows[labels == k].mean(0) for k in range(3)])
        slopes = np.linalg.solve(np.cov((rows - means[labels]).T), means.T).T
        scores = np.column_stack([-0.5 * (slopes * means).sum(1), slopes])
        start = osls.Params(scores[1:] - scores[0], np.bincount(sample.hidden) / len(sample.u))
        default, informed = osls.fit(sample.data()), osls.fit(sample.data(), init=start)
        reached.append(default.objective > informed.objective - 1e-3)
    assert np.mean(reached) >= 0.9


@pytest.mark.slow
def test_robust_shares_on_iris_beat_the_mele_and_cover():
    x, y = load_iris(return_X_y=True)
    robust, plain, covered, lengths = [], [], [], []
    for seed in range(30):
        data = samples.withheld(x, y, seed % 3, seed).data()
        estimate = osls.robust_proportions(jax.random.key(seed), data)
        robust.append(abs(estimate.pi[2] - 0.5))
        plain.append(abs(osls.fit(data).pi[2] - 0.5))
        covered.append(estimate.lower[2] <= 0.5 <= estimate.upper[2])
        lengths.append(estimate.upper[2] - estimate.lower[2])
        assert not estimate.used_model
    assert np.mean(robust) < min(np.mean(plain), 0.04 + 2 * np.std(robust) / 30**0.5)
    assert np.mean(covered) >= 0.9
    assert np.mean(lengths) < 0.5  # from 50 labelled rows


@pytest.mark.slow
def test_the_closed_set_fit_converges_on_all_four_classes_of_phone(phone):
    scenario = osls.simulation.resampled_scenario(*phone, None, pi=[0.15, 0.2, 0.3, 0.35, 0])
    summary = osls.simulation.run(scenario, osls.baselines.closed_set, 40).summary()
    assert summary.failed["estimate"] == 0
    assert summary.measures["estimate"]["rmse"].value.max() < 0.02
