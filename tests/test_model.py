"""λ, ℓ(θ), the classifier and the tuned kernel, against the paper's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import samples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import osls_jax as osls
from osls_jax._core.model import design as design_module
from osls_jax._core.model import normal
from osls_jax._core.model.design import make_design
from osls_jax._core.model.numerics import log
from osls_jax._core.model.problems import FreeShares, Profile, TiedShares

seeds = st.integers(0, 2**31)


@given(seed=seeds, size=st.floats(0, 0.4))
def test_lambda_and_log_el_equal_the_paper(case, seed, size):
    sample, data, fit = case
    params = samples.nudged(fit.params, seed, size)
    multiplier = osls.solve_lambda(params.gamma, data)
    assert multiplier.status == osls.Status.CONVERGED
    assert_allclose(multiplier.value, reference.multiplier(params.gamma, sample), atol=1e-10)
    assert_allclose(osls.profile_log_el(params, data), reference.log_el(*params, sample), atol=1e-8)


def test_lambda_at_the_mele_has_its_closed_form(case):
    sample, data, fit = case
    sizes = np.append(np.bincount(sample.y), 0) + len(sample.u) * fit.pi
    assert_allclose(
        osls.solve_lambda(fit.params.gamma, data).value, sizes[1:] / sizes.sum(), atol=1e-9
    )


@pytest.mark.parametrize("shift", [40.0, -40.0, 800.0, -800.0])
def test_an_infeasible_theta_has_a_status_and_no_nan(case, shift):
    _, data, fit = case
    params = fit.params._replace(gamma=fit.params.gamma.at[-1, 0].add(shift))
    multiplier = osls.solve_lambda(params.gamma, data)
    assert multiplier.status == osls.Status.INFEASIBLE
    assert np.isfinite(multiplier.value).all()
    assert osls.profile_log_el(params, data) == -np.inf


def test_exponents_in_the_thousands_do_not_overflow(three):
    sample, data, fit = three
    params = fit.params._replace(gamma=300 * fit.params.gamma)
    ratios = np.pad(reference.extended(reference.pooled(sample)) @ params.gamma.T, ((0, 0), (1, 0)))
    assert ratios.max() > 1000
    # So steep a model gives nearly every row to one class, and λ counts them.
    counts = np.bincount(ratios.argmax(1)) / len(ratios)
    assert_allclose(osls.solve_lambda(params.gamma, data).value, counts[1:], atol=2e-3)
    assert np.isfinite(osls.profile_log_el(params, data))


def test_equal_classes_leave_the_likelihood_at_zero(three):
    _, data, fit = three
    assert osls.profile_log_el(
        fit.params._replace(gamma=0 * fit.params.gamma), data
    ) == pytest.approx(0)


def test_shares_of_zero_are_allowed_and_negative_ones_are_not(three):
    sample, data, fit = three
    for pi in ([0, 0.5, 0.2, 0.3], [0.5, 0.2, 0.3, 0]):
        params = fit.params._replace(pi=np.array(pi))
        assert_allclose(osls.profile_log_el(params, data), reference.log_el(*params, sample))
    assert (
        osls.profile_log_el(fit.params._replace(pi=np.array([0.6, 0.5, -0.1, 0])), data) == -np.inf
    )


@given(seed=seeds)
def test_posterior_and_costs_equal_the_paper(case, seed):
    sample, _, fit = case
    params, classes = samples.nudged(fit.params, seed), len(fit.pi)
    expected = reference.posterior(*params, sample.u)
    cost = np.random.default_rng(seed).uniform(0.1, 5, (classes, classes)) * (1 - np.eye(classes))
    risks = [sum(cost[k, j] * expected[:, k] for k in range(classes)) for j in range(classes)]
    assert_allclose(osls.posterior(params, sample.u), expected, atol=1e-12)
    assert_array_equal(osls.classify(params, sample.u), expected.argmax(1))
    assert_array_equal(osls.classify(params, sample.u, cost), np.argmin(risks, 0))


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (np.ones((3, 3)), "2 by 2"),
        ([[0, -1], [1, 0]], "row 0, column 1"),
        ([[0, 1], [np.nan, 0]], "row 1, column 0"),
        ([[1, 1], [1, 0]], "0 on the diagonal"),
        (np.zeros((2, 2)), "all zero"),
    ],
)
def test_a_malformed_cost_matrix_is_refused(one, cost, message):
    with pytest.raises(ValueError, match=message):
        osls.classify(one[2].params, one[0].u, cost)


def test_what_cannot_be_classified_is_never_given_a_class(one):
    sample, _, fit = one
    assert np.all(jax.jit(osls.classify)(fit.params, sample.u, -np.ones((2, 2))) == -1)
    assert np.all(
        osls.classify(fit.params._replace(gamma=np.nan * fit.params.gamma), sample.u) == -1
    )
    with pytest.raises(ValueError, match="3 columns but the model has 2"):
        osls.posterior(fit.params, np.ones((4, 3)))
    with pytest.raises(ValueError, match="row 0, column 1"):
        osls.posterior(fit.params, [[0, np.nan]])


@pytest.mark.parametrize("form", ["free", "tied", "profile"])
def test_the_structured_hessian_equals_automatic_differentiation(three, form):
    _, data, fit = three

    @jax.jit
    def both(data):
        design, _ = make_design(data, jnp.array(0.3))
        problem, extra = {
            "free": (FreeShares(design), 3),
            "tied": (TiedShares(design, jnp.array([0.2, 0.5, 0.7, 1])), 0),
            "profile": (Profile(design, jnp.array([np.nan, 0.2, np.nan, np.nan])), 4),
        }[form]
        z = jnp.asarray(np.random.default_rng(0).uniform(0.2, 1, fit.params.gamma.size + extra))
        return problem.expand(z), (
            *jax.value_and_grad(problem.value)(z),
            jax.hessian(problem.value)(z),
        )

    structured, plain = both(data)
    for ours, theirs in zip(structured, plain, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@given(st.floats(1e-300, 1e300) | st.floats(0.5, 2))
def test_the_vectorised_logarithm_is_numpys(x):
    points = x * np.linspace(1, 2, 64)
    assert_allclose(log(jnp.asarray(points)), np.log(points), rtol=1e-15, atol=0)
    assert_allclose(jax.grad(log)(jax.numpy.asarray(x)), 1 / x, rtol=1e-15)
    assert_array_equal(log(jnp.array([0, 1, np.nan])), [-np.inf, 0, np.nan])


@given(st.floats(-30, 5))
def test_the_normal_distribution_is_scipys(z):
    z, p = jnp.asarray(z), jnp.asarray(stats.norm.cdf(z))
    assert_allclose(jax.value_and_grad(normal.ndtr)(z), [p, stats.norm.pdf(z)], rtol=1e-11)
    assert_allclose(normal.ndtri(p), z, atol=1e-9)
    assert_allclose(normal.normal_quantile(p), stats.norm.isf((1 - p) / 2), atol=1e-9)


def test_the_normal_distribution_keeps_its_infinite_ends():
    ends = jnp.array([-np.inf, np.inf, np.nan])
    assert_array_equal(normal.ndtr(ends), [0, 1, np.nan])
    assert_array_equal(normal.ndtri(jnp.array([0, 1, np.nan])), ends)


def test_gram_matrices_are_the_same_in_chunks(three, monkeypatch):
    design, _ = jax.jit(make_design)(three[1], 0.0)
    weights = np.random.default_rng(0).normal(size=(5, 700))
    expected = np.einsum("pi,ai,bi->pab", weights, design.features, design.features)
    monkeypatch.setattr(design_module, "_CHUNK", 1)
    assert_allclose(design.grams(weights), expected, atol=1e-10)
    assert_allclose(design._replace(tables=None).grams(jnp.asarray(weights)), expected, atol=1e-10)
