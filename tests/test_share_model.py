"""The shares as a function of the user's parameters."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_general as twin
import samples
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax import Status
from osls_jax._runtime.closures import Closure

COVARIATES = np.array([[1, 0], [1, 1], [1, 3.0]])
START = np.zeros((2, 3))


def regression(covariates):
    return lambda eta: jax.nn.softmax(jnp.pad(covariates @ eta, ((0, 0), (1, 0))))


@pytest.mark.slow
def test_a_regression_and_its_covariance_equal_the_twin(many):
    sample, data, free = many
    found = osls.fit_share_model(data, regression(COVARIATES), START)
    top, eta, covariance = twin.regression(sample, free.params.gamma, COVARIATES, START)
    assert found.status == Status.CONVERGED
    assert_allclose(found.objective, top, atol=1e-7, rtol=0)
    assert_allclose(found.eta, eta, atol=1e-6)
    assert_allclose(found.covariance, covariance, atol=1e-6)
    assert_allclose(found.pi, regression(COVARIATES)(found.eta))
    assert_allclose(found.log_el, twin.log_el(*found.params, sample), atol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(found)).pi, found.pi)


@pytest.mark.slow
def test_neither_the_covariates_units_nor_a_poor_start_matter(many):
    data, years = many[1], COVARIATES @ [[1, 2e6], [0, 1e3]]
    own = osls.fit_share_model(data, regression(COVARIATES), START)
    assert_allclose(osls.fit_share_model(data, regression(years), START).pi, own.pi, atol=1e-6)
    assert_allclose(
        osls.fit_share_model(data, regression(COVARIATES), START - 2).pi, own.pi, atol=1e-6
    )
    repeated = osls.fit_share_model(data, regression(np.ones((3, 2))), START)
    assert repeated.status == Status.SINGULAR
    assert np.isnan(repeated.covariance).all()


@pytest.mark.slow
def test_the_models_own_order_of_novel_classes_and_its_zeros_are_kept():
    truth = np.array([[0.5, 0.3, 0, 0.2], [0.2, 0.2, 0.2, 0.4], [0.2, 0.2, 0.2, 0.4]])
    sample = samples.many(pi=truth, spread=2)._replace(checked=np.full(450, -1))

    def shares(eta):
        first = jnp.insert(jax.nn.softmax(jnp.append(eta["first"], 0)), 2, 0)
        return jnp.stack([first, *[jax.nn.softmax(jnp.append(eta["later"], 0))] * 2])

    found = osls.fit_share_model(
        sample.data(), shares, {"first": np.zeros(2), "later": np.zeros(3)}
    )
    assert (found.status, found.pi[0, 2], found.covariance.shape) == (Status.CONVERGED, 0, (5, 5))
    assert_allclose(found.pi, truth, atol=3 * 0.5 / 150**0.5)
    assert_allclose(shares(found.eta), found.pi)


@pytest.mark.slow
def test_a_model_with_every_share_free_is_the_fit(one):
    _, data, fit = one
    found = osls.fit_share_model(data, lambda share: jnp.stack([1 - share, share]), 0.9)
    assert_allclose([found.eta, found.log_el], [fit.pi[1], fit.log_el], atol=1e-7)
    assert_allclose(found.covariance, osls.covariance(fit, data)[-1:, -1:], rtol=1e-5)


@pytest.mark.slow
def test_it_is_differentiable_in_what_the_model_closes_over_and_maps(many):
    def outputs(covariates):
        found = osls.fit_share_model(many[1], regression(covariates), START)
        return found.eta[1, 1] + 10 * found.covariance[4, 4] + found.log_el

    step = 1e-4 * np.random.default_rng(0).normal(size=(3, 2))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outputs)))(
        np.array([COVARIATES + step, COVARIATES - step])
    )
    assert_allclose((slopes.mean(0) * step).sum(), (values[0] - values[1]) / 2, rtol=1e-4)


@pytest.mark.slow
def test_the_ratio_of_a_true_model_has_its_chi_square_mean(many):
    eta = np.array([[0, 0.3, -0.3], [0.1, -0.2, 0.2]])
    truth = np.asarray(regression(COVARIATES)(eta))

    def replicate(seed):
        data = samples.many(seed, truth, spread=1.5).data()
        free, found = (
            osls.fit(data, num_novel=2),
            osls.fit_share_model(data, regression(COVARIATES), START),
        )
        assert found.converged
        errors = np.ravel(found.eta - eta)
        return 2 * (free.log_el - found.log_el), errors @ np.linalg.solve(found.covariance, errors)

    found = np.array([replicate(seed) for seed in range(100)])
    assert np.all(np.abs(found.mean(0) - [9 - 6, 6]) < 3 * stats.sem(found))


def test_a_function_is_known_by_what_it_computes():
    x, table = jnp.ones(3), np.arange(3.0)
    apply = jax.jit(lambda closure, x: closure(x))

    def reads(x):
        return x * table

    assert_allclose(apply(first := Closure.of(reads, x), x), [0, 1, 2])
    table = table + 1
    assert_allclose(apply(Closure.of(reads, x), x), [1, 2, 3])
    for factor in (2.0, 3.0):
        inner = jax.jit(lambda x, own=factor * table: x * own)
        assert_allclose(apply(Closure.of(inner, x), x), factor * table)
    assert Closure.of(lambda x: x * np.arange(3.0), x).program == first.program


@pytest.mark.parametrize(
    ("shares", "eta", "message"),
    [
        (jax.nn.softmax, np.zeros(4), r"needs \(3, 4\)"),
        (jax.nn.softmax, np.zeros((3, 2)), r"needs \(3, 3\)"),
        (jax.nn.softmax, np.zeros((3, 3)), "checked holds 3"),
        (jnp.exp, np.zeros((3, 4)), "sums to 4"),
        (jnp.abs, np.full((3, 4), 0.25), "for every eta"),
        (jnp.negative, np.ones((3, 4)), r"lie in \[0, 1\]"),
        (jax.nn.softmax, np.full((3, 4), np.nan), "must be finite"),
        (jax.nn.softmax, [], "eta is empty"),
    ],
)
def test_a_model_that_gives_no_shares_is_refused(shares, eta, message):
    with pytest.raises(ValueError, match=message):
        osls.fit_share_model(samples.many().data(), shares, eta)
