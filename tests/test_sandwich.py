"""Intervals for clustered rows and survey weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax import Status, methods
from osls_jax._core.inference.sandwich import student_quantile
from osls_jax.sklearn import OpenSetClassifier

CLUSTERS = np.append(np.arange(200), 200 + np.arange(300) // 6)


def clustered(seed):
    """50 clusters of 6 unlabelled rows, each with its own novel share, whose mean is 0.4."""
    rng = np.random.default_rng(seed)
    hidden = (rng.random((50, 6)) < rng.beta(0.4, 0.6, (50, 1))).ravel().astype(int)
    x, u = rng.normal(size=(200, 2)), 1.5 * samples.ONE_MEANS[hidden] + rng.normal(size=(300, 2))
    return samples.Sample(x, np.zeros(200, int), u, hidden)


def test_students_quantile_is_scipys():
    freedom = np.array([1, 2.5, 9, 49, 1e4])
    for level in (0.5, 0.95, 0.99):
        expected = stats.t.ppf((1 + level) / 2, freedom)
        assert_allclose(student_quantile(jnp.array(level), jnp.array(freedom)), expected, rtol=1e-6)


def test_fractional_weights_are_refused_and_counts_are_not(one):
    data = one[0].data(weights_test=np.full(300, 1.5))
    fit = osls.fit(data)
    for call in (osls.intervals, osls.wald_intervals, lambda *_: methods.Mele()(None, data)):
        with pytest.raises(ValueError, match=r"fractional.*sandwich_intervals"):
            call(fit, data)
    with pytest.raises(ValueError, match=r"fractional.*sandwich_intervals"):
        osls.contrast_interval(fit, data, [1, -1])
    assert (jax.jit(osls.intervals)(fit, data).status == Status.INVALID_INPUT).all()
    assert osls.intervals(fit, data, cutoff="chi2").status.max() == Status.CONVERGED
    light = one[0].data(weights_test=np.full(300, 0.5))
    assert osls.intervals(osls.fit(light), light).status.max() == Status.CONVERGED
    counted = one[0].data(weights_test=np.full(300, 2))
    assert osls.intervals(osls.fit(counted), counted).status.max() == Status.CONVERGED


@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
@pytest.mark.parametrize("estimate", ["mele", "robust"])
@pytest.mark.slow
def test_survey_weights_do_not_make_the_estimator_surer_than_its_rows(one, estimate):
    sample, model = one[0], OpenSetClassifier(estimate=estimate)
    weights = {"sample_weight": np.full(200, 99.5), "sample_weight_unlabeled": np.full(300, 99.5)}
    plain = model.fit(sample.x, sample.y, X_unlabeled=sample.u).intervals()
    weighted = model.fit(sample.x, sample.y, X_unlabeled=sample.u, **weights).intervals()
    assert_allclose(np.diff(weighted), np.diff(plain), rtol=0.25)


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        (np.arange(300), "500 rows.*labelled first"),
        (["a", None] * 250, "missing in row 1"),
        (np.minimum(np.arange(500), 200), "Sample 0 lies in a single cluster"),
        (np.maximum(np.arange(500), 199), "Labelled class 0 lies in a single cluster"),
    ],
)
def test_bad_clusters_are_refused(one, clusters, message):
    with pytest.raises(ValueError, match=message):
        osls.sandwich_intervals(one[2], one[1], clusters)


@pytest.mark.slow
def test_the_half_length_is_the_jackknifes_standard_error():
    sample = clustered(0)
    fit = osls.fit(data := sample.data())

    def without(cluster):
        kept = np.split(cluster != CLUSTERS, [200])
        return osls.fit(sample.data(weights_train=kept[0], weights_test=kept[1])).pi[1]

    left = np.array([without(cluster) for cluster in range(250)])
    error = np.sqrt(sum((len(each) - 1) * each.var() for each in np.split(left, [200])))
    ends = osls.sandwich_intervals(fit, data, CLUSTERS, 0.5)
    assert_allclose((ends.upper - ends.lower) / 2, stats.t.ppf(0.75, 49) * error, rtol=0.03)
    named = osls.sandwich_intervals(fit, data, [f"unit {-k}" for k in CLUSTERS], 0.5)
    assert_allclose(named, ends, atol=1e-9)


@pytest.mark.slow
def test_copies_of_rows_and_the_weights_units_add_nothing():
    sample = clustered(1)
    own = osls.sandwich_intervals(osls.fit(data := sample.data(), 0.0), data)
    for unit in (0.002, 3000.0):
        data = sample.data(weights_train=np.full(200, unit), weights_test=np.full(300, unit))
        assert_allclose(osls.sandwich_intervals(osls.fit(data, 0.0), data), own, atol=1e-5)
    half = sample.data(weights_train=np.arange(200) < 100, weights_test=np.arange(300) < 150)
    train, test = np.arange(200) % 100, np.arange(300) % 150
    twice = osls.make_data(sample.x[train], sample.y, sample.u[test])
    found = osls.sandwich_intervals(osls.fit(twice, 0.0), twice, np.append(train, 100 + test))
    assert_allclose(found, osls.sandwich_intervals(osls.fit(half, 0.0), half), atol=1e-5)


@pytest.mark.slow
def test_independent_rows_of_many_samples_get_the_plain_intervals_and_zeros_a_length(many):
    _, data, fit = many
    traced = jax.jit(osls.sandwich_intervals)

    def ratio(seed):
        fit = osls.fit(data := samples.many(seed, spread=1.5).data(), num_novel=2)
        plain, found = osls.intervals(fit, data), traced(fit, data, np.arange(650))
        return np.mean((found.upper - found.lower) / (plain.upper - plain.lower))

    ratios = [ratio(seed) for seed in range(20)]
    expected = stats.t.ppf(0.975, 149) / stats.norm.ppf(0.975) * (150 / 149) ** 0.5
    assert abs(np.mean(ratios) - expected) < 3 * stats.sem(ratios)
    assert np.all(traced(fit, data, np.zeros(650, int)).status == Status.INVALID_INPUT)

    sample = samples.many(pi=[[0.5, 0.5, 0, 0], *samples.MANY_SHARES[1:]], spread=3)
    fit = osls.fit(data := sample.data(), num_novel=2)
    clusters = np.append(np.arange(200), 200 + np.argsort(np.argsort(sample.index)) // 5)
    # None of 30 clusters shows the class.
    upper = 1 - np.exp(-(stats.t.ppf(0.975, 29) ** 2) / 60)
    assert_allclose(traced(fit, data, clusters).upper[0, 2:], upper, rtol=0.1)
