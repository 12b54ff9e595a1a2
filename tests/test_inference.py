"""Ratios, intervals, the information matrix and the fitted distributions."""

import numpy as np
import pytest
import reference
import samples
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax import Status


def test_interval_ends_equal_a_slow_optimiser_with_bracketing(case):
    sample, data, fit = case
    ours = osls.intervals(fit, data)
    expected = [reference.interval(sample, 0.01, *fit.params, k) for k in range(len(fit.pi))]
    assert_allclose(np.column_stack(ours[:2]), expected, atol=1e-6)
    assert np.all(ours.status == Status.CONVERGED)


def test_the_ratio_is_the_true_profile_and_meets_the_bound_at_the_ends(three):
    sample, data, fit = three
    ends = osls.intervals(fit, data, 0.9)
    for k in range(4):
        expected = 2 * (fit.objective - reference.maximum(sample, 0.01, *fit.params, {k: 0.4})[0])
        values = np.array([0.4, ends.lower[k], ends.upper[k], fit.pi[k]])
        ratios = osls.elr(fit, data, k, values)
        assert_allclose(ratios, [expected, *[stats.chi2.ppf(0.9, 1)] * 2, 0], atol=1e-5)
        assert ratios.min() >= 0


@pytest.mark.slow
def test_constrained_em_agrees(three):
    sample, data, fit = three
    for k, value in [(0, 0.22), (3, 0.38)]:
        expected = 2 * (fit.objective - reference.maximum(sample, 0.01, *fit.params, {k: value})[0])
        assert_allclose(osls.elr(fit, data, k, value, method="em"), expected, atol=1e-6)


@pytest.mark.parametrize("rare", [0.0, 0.005])
def test_an_end_on_the_boundary_says_so(rare):
    data = samples.three(pi=(0.5 - rare, rare, 0.2, 0.3)).data()
    fit = osls.fit(data)
    ends = osls.intervals(fit, data)
    at_zero, at_upper, *_ = osls.elr(fit, data, 1, np.array([0, ends.upper[1], 0.1, 0.2]))
    assert at_zero < 3.84
    assert (ends.lower[1], ends.status[1]) == (0, Status.BOUNDARY)
    assert_allclose(at_upper, stats.chi2.ppf(0.95, 1), atol=1e-4)


def test_with_no_information_the_interval_is_everything(one):
    data = one[0].mapped(np.zeros_like).data()
    ends = osls.intervals(osls.fit(data), data)
    assert_allclose(ends[:2], [[0, 0], [1, 1]])
    assert np.all(ends.status == Status.SINGULAR)


@pytest.mark.slow
def test_a_fit_that_is_beaten_is_reported(three):
    _, data, best = three
    short = osls.fit(data, init=samples.nudged(best.params, 0, 1.0), max_steps=1)
    ratio = osls.elr(short, data, 3, np.full(4, best.pi[3]), full_output=True)
    assert np.isnan(ratio.value).all()
    assert np.all(ratio.status == Status.NOT_MAXIMUM)
    assert_allclose(ratio.params.pi[0], best.pi, atol=1e-6)
    assert np.all(osls.intervals(short, data).status == Status.NOT_MAXIMUM)


def test_a_fit_of_other_data_is_noticed(three):
    ends = osls.intervals(three[2], samples.three(seed=1).data())
    assert np.all(ends.status == Status.INVALID_INPUT)
    assert np.isnan(ends.lower).all()


@pytest.mark.slow
def test_inference_keeps_known_shares_fixed(three):
    sample, data, _ = three
    fit = osls.fit(data, known_pi={1: 0.15})
    ends, errors = osls.intervals(fit, data), osls.wald_intervals(fit, data).standard_error.pi
    at_end = reference.maximum(sample, 0.01, *fit.params, {1: 0.15, 3: float(ends.upper[3])})[0]
    assert_allclose([ends.lower[1], ends.upper[1], errors[1]], [0.15, 0.15, 0])
    assert_allclose(2 * (fit.objective - at_end), stats.chi2.ppf(0.95, 1), atol=1e-4)
    assert_allclose(errors, (ends.upper - ends.lower) / 3.92, rtol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, data: osls.intervals(fit, data, 95), "level holds 95"),
        (lambda fit, data: osls.elr(fit, data, 2, 0.5), "k holds 2"),
        (lambda fit, data: osls.elr(fit, data, 0.5, 0.5), "number of a class"),
        (lambda fit, data: osls.elr(fit, data, 1, 1.5), "value holds 1.5"),
        (lambda fit, data: osls.quantiles(fit.params, data, [50]), "levels holds 50"),
        (lambda fit, _: osls.intervals(fit, samples.three().data()), "data that was fitted"),
    ],
)
def test_bad_arguments_are_refused(one, call, message):
    with pytest.raises(ValueError, match=message):
        call(one[2], one[1])


def test_information_equals_finite_differences(three):
    sample, data, fit = three
    params = samples.nudged(fit.params, 3, 0.05)
    theta, h = np.append(params.gamma, params.pi[1:]), 1e-4

    def log_el(t):
        return reference.log_el(t[:12].reshape(3, 4), np.append(1 - t[12:].sum(), t[12:]), sample)

    def second(a, b):
        return (
            log_el(theta + a + b)
            - log_el(theta + a - b)
            - log_el(theta - a + b)
            + log_el(theta - a - b)
        ) / (4 * h * h)

    steps = h * np.eye(len(theta))
    expected = -np.array([[second(a, b) for a in steps] for b in steps]) / 700
    assert_allclose(osls.information(params, data), expected, atol=1e-6, rtol=1e-5)


@pytest.mark.slow
def test_information_approaches_the_appendix():
    means, pi = np.array([[0, 0], [1, 0], [0, 1.0]]), np.array([0.3, 0.3, 0.4])
    truth = samples.true_params(means, pi)
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    grid = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    masses = np.outer(masses, masses).ravel() / masses.sum() ** 2
    limit = reference.appendix_information(*truth, np.array([0.2, 0.3]), 0.5, grid, masses)

    def error(size, seed):
        data = samples.gaussian(seed, means, (size // 5, 3 * size // 10), pi, size // 2).data()
        return np.linalg.norm(osls.information(truth, data) - limit) / np.linalg.norm(limit)

    small, large = (np.mean([error(size, seed) for seed in range(3)]) for size in (4_000, 400_000))
    assert large < 0.01
    assert large < small / 3  # a tenth, on average


def test_covariance_inverts_the_information(three):
    _, data, _ = three
    fit = osls.fit(data, 0.0)
    covariance, wald = osls.covariance(fit, data), osls.wald_intervals(fit, data, 0.9)
    assert_allclose(covariance, np.linalg.inv(700 * osls.information(fit.params, data)), atol=1e-9)
    errors = np.sqrt(np.insert(np.diag(covariance), 12, covariance[12:, 12:].sum()))
    assert wald.status == Status.CONVERGED
    assert_allclose(np.append(*wald.standard_error), errors)
    assert_allclose(np.append(*wald.upper), np.append(*fit.params) + stats.norm.ppf(0.95) * errors)


def test_the_covariance_has_the_fits_penalty(three):
    _, data, _ = three
    fit = osls.fit(data, 5.0)
    ends = osls.intervals(fit, data, 0.05)  # so narrow that the profile is a parabola
    errors = osls.wald_intervals(fit, data).standard_error.pi
    assert_allclose((ends.upper - ends.lower) / 2, stats.norm.ppf(0.525) * errors, rtol=2e-3)


def test_a_singular_information_is_reported(three):
    data = three[0].mapped(lambda x: x[:, [0, 2, 2]]).data()
    wald = osls.wald_intervals(osls.fit(data), data)
    assert wald.status == Status.SINGULAR
    assert np.isnan(wald.standard_error.gamma[:, 2:]).all()
    assert np.isfinite(np.append(wald.standard_error.gamma[:, :2], wald.standard_error.pi)).all()
    data = samples.three(spread=10).data()
    assert np.isnan(osls.covariance(osls.fit(data, 0.0), data)).all()


def test_fitted_distributions_equal_the_paper(three):
    sample, data, fit = three
    x, gamma = reference.pooled(sample), np.asarray(fit.params.gamma)
    ratios = np.exp(np.pad(gamma @ reference.extended(x).T, ((1, 0), (0, 0))))
    masses = reference.weights(gamma, sample) * ratios
    points = np.vstack([x[:5], [0.5, np.inf, np.inf], [np.inf] * 3])
    assert_allclose(osls.masses(fit.params, data), masses, atol=1e-12)
    assert_allclose(masses.sum(1), 1)
    assert_allclose(osls.cdf(fit.params, data, points), masses @ (x[:, None] <= points).all(2))
    assert_allclose(osls.means(fit.params, data), masses @ x)
    levels = [0.1, 0.5, 0.9]
    expected = [np.quantile(x, levels, 0, weights=w, method="inverted_cdf") for w in masses]
    assert_allclose(osls.quantiles(fit.params, data, levels), expected)
    # The novel class has about 120 rows, of which the fit is not sure.
    assert_allclose(osls.means(fit.params, data)[3], samples.THREE_MEANS[3], atol=4 * 0.13)
