"""The log posterior, and the likelihood of held-out rows."""

import jax
import numpy as np
import pytest
import reference
import samples
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import special, stats

import osls_jax as osls

TRUE = samples.true_params(samples.THREE_MEANS, (0.3, 0.15, 0.25, 0.3))


@given(scale=st.sampled_from([1, 1e3, 1e12]), dtype=st.sampled_from([np.float32, np.float64]))
def test_the_log_posterior_is_that_of_normal_classes_however_far(scale, dtype):
    x, params = scale * samples.three().u[:20], jax.tree.map(dtype, TRUE)
    means = samples.THREE_MEANS
    expected = special.log_softmax(np.log(TRUE.pi) + x @ means.T - (means**2).sum(1) / 2, 1)
    found = osls.log_posterior(params, x)
    assert found.dtype == dtype
    assert_allclose(found, expected, atol=100 * scale * np.finfo(dtype).eps)
    slopes = jax.grad(lambda *each: osls.log_posterior(*each).sum(), (0, 1))(params, dtype(x))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_a_share_of_zero_spoils_no_other_class():
    params, x = TRUE._replace(pi=np.array([0.5, 0, 0.2, 0.3])), samples.three().u[:20]
    assert_allclose(np.exp(osls.log_posterior(params, x)), reference.posterior(*params, x))
    slopes = jax.grad(lambda params: osls.log_posterior(params, x)[:, 3].sum())(params)
    assert all(np.isfinite(leaf).all() for leaf in slopes)


@given(seed=st.integers(0, 999))
def test_the_held_out_likelihood_is_bayes_rule_on_the_true_densities(seed):
    sample, rng = samples.three(seed), np.random.default_rng(seed)
    own, other = rng.integers(3, size=300), rng.integers(3, size=400)
    rows = np.vstack([np.repeat(sample.x, own, 0), np.repeat(sample.u, other, 0)])
    where = np.append(np.repeat(sample.y, own), [3] * other.sum())
    densities = np.stack([stats.multivariate_normal(m).pdf(rows) for m in samples.THREE_MEANS])
    joint = np.bincount(where)[:, None] * np.vstack([densities[:3], TRUE.pi @ densities])
    expected = np.log(joint[where, np.arange(len(rows))] / joint.sum(0)).mean()
    padded = sample._replace(u=np.where(other[:, None] > 0, sample.u, np.nan))
    data = padded.data(weights_train=own, weights_test=other)
    assert_allclose(osls.held_out_log_likelihood(TRUE, data), expected)


def test_it_is_highest_at_the_truth_and_finite_far_from_it():
    sample = samples.gaussian(0, samples.THREE_MEANS, (4000,) * 3, TRUE.pi, 12_000)
    others = [samples.nudged(TRUE, seed) for seed in range(5)]
    others += [TRUE._replace(gamma=1e6 * TRUE.gamma), TRUE._replace(pi=np.eye(4)[0])]
    best, *rest = (osls.held_out_log_likelihood(each, sample.data()) for each in (TRUE, *others))
    assert np.isfinite(rest).all()
    assert best > max(rest)


def test_faulty_data_gives_nan_or_an_error():
    sample = samples.three()
    score = jax.jit(
        lambda y: osls.held_out_log_likelihood(TRUE, osls.make_data(sample.x, y, sample.u, 3))
    )
    assert np.isnan(score(np.append(sample.y[1:], 3)))
    with pytest.raises(ValueError, match="this data needs"):
        osls.held_out_log_likelihood(TRUE, samples.one().data())


@pytest.mark.slow
def test_its_gradient_passes_through_the_fit_to_the_ridge_and_the_features():
    used, held = samples.one(0), samples.one(1)

    @jax.jit
    def score(ridge, bend):
        first, second = (s.mapped(lambda x: x + bend * x**2).data() for s in (used, held))
        return osls.held_out_log_likelihood(osls.fit(first, ridge).params, second)

    check_grads(score, (2.0, 0.05), order=1, modes=["rev"], eps=1e-5, atol=1e-7, rtol=1e-4)
