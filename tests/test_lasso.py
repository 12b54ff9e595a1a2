"""The group lasso in `fit`, and `lasso_fit`. The data is `samples.three`, with noise added."""

import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
import reference
import samples
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import osls_jax as osls
from osls_jax._applied.cli.main import main
from osls_jax._applied.padding import padded
from osls_jax.sklearn import OpenSetClassifier

LASSO, TRUTH = 20.0, (0.3, 0.15, 0.25, 0.3)


def noisy(seed=0, noise=5, spread=1.0, counts=(60, 100, 140)):
    """Three informative features, and then noise, in unlike units."""
    rng = np.random.default_rng([seed, 1])
    units = np.resize([1, 100, 0.01], 3 + noise)
    sample = samples.gaussian(seed, spread * samples.THREE_MEANS, counts, TRUTH, 400)
    return sample.mapped(lambda x: np.hstack([x, rng.normal(size=(len(x), noise))]) * units + 3)


def standard_slopes(gamma, sample):
    """β − mean β on standardised features, for all K + 1 classes."""
    slopes = np.pad(np.asarray(gamma)[:, 1:], ((1, 0), (0, 0))) * reference.pooled(sample).std(0)
    return slopes - slopes.mean(0)


@settings(max_examples=8, phases=[Phase.generate])
@given(seed=st.integers(0, 1000), lasso=st.floats(8, 40))
@pytest.mark.slow
def test_the_optimality_conditions_hold(seed, lasso):
    sample = noisy(seed)
    fit = osls.fit(sample.data(), 0.5, lasso=lasso)
    gamma, pi = map(np.asarray, fit.params)
    slope = reference.gamma_gradient(gamma, pi, sample) - reference.penalty(gamma, sample, 0.5)[1]
    assert fit.converged
    assert_allclose(slope[:, 0], 0, atol=0.01)
    slope[:, 1:] -= slope[:, :1] * reference.pooled(sample).mean(0)
    pulls = np.vstack([-slope.sum(0), slope])[:, 1:] / reference.pooled(sample).std(0)
    slopes = standard_slopes(gamma, sample)
    lengths = np.linalg.norm(slopes, axis=0)
    kept = lengths > 0
    assert_allclose(pulls[:, kept], lasso * slopes[:, kept] / lengths[kept], atol=0.01)
    assert (np.linalg.norm(pulls[:, ~kept], axis=0) <= lasso).all()
    assert_allclose(pi, reference.posterior(gamma, pi, sample.u).mean(0), atol=1e-5)


@pytest.mark.slow
def test_it_is_the_maximum_that_a_slow_penalised_em_finds():
    sample = noisy(spread=1.5)
    fit = osls.fit(sample.data(), 0, lasso=LASSO)
    gamma, pi = reference.lasso_em(sample, LASSO)
    assert_allclose(fit.pi, pi, atol=1e-4)
    assert_allclose(
        standard_slopes(fit.params.gamma, sample), standard_slopes(gamma, sample), atol=1e-3
    )
    assert_array_equal(fit.params.gamma == 0, gamma == 0)
    assert (gamma[:, 4:] == 0).any()
    penalty = LASSO * np.linalg.norm(standard_slopes(gamma, sample), axis=0).sum()
    assert_allclose(fit.objective, reference.log_el(gamma, pi, sample) - penalty, atol=1e-4)


@pytest.mark.slow
def test_it_treats_the_classes_alike():
    sample = noisy()
    fit = osls.fit(sample.data(), lasso=LASSO)
    turned = osls.fit(sample._replace(y=(sample.y + 1) % 3).data(), lasso=LASSO)
    assert_allclose(turned.pi[np.array([1, 2, 0, 3])], fit.pi, atol=1e-5)


def test_with_every_feature_dropped_it_says_that_nothing_is_determined():
    fit = osls.fit(noisy().data(), lasso=1e4)
    assert not fit.params.gamma[:, 1:].any()
    assert fit.status == osls.Status.SINGULAR


@pytest.mark.slow
def test_derivatives_on_the_support_match_finite_differences():
    sample = noisy(spread=1.5)
    direction = np.random.default_rng(0).normal(size=sample.u.shape) * sample.u.std(0)

    def outputs(change):
        data = sample._replace(u=sample.u + change[0] * direction).data()
        gamma, pi = osls.fit(data, lasso=LASSO + 100 * change[1]).params
        return jax.numpy.append(pi, gamma[:, 1:] * sample.x.std(0)[None])

    found = jax.jit(jax.jacrev(outputs))(np.zeros(2))
    expected = [(outputs(step) - outputs(-step)) / 4e-3 for step in 2e-3 * np.eye(2)]
    assert np.abs(expected).max(1).min() > 0.02
    assert_allclose(found.T, expected, atol=5e-3, rtol=0.01)
    assert not found[outputs(np.zeros(2)) == 0].any()


@pytest.mark.slow
def test_mul_pu_at_the_fits_shares_is_the_fits_classifier():
    sample = noisy(spread=1.5)
    fit = osls.fit(sample.data(), lasso=LASSO)
    result = osls.baselines.mul_pu(sample.data(), fit.pi, lasso=LASSO)
    wrecked = sample.u + 1e6 * ~np.asarray(fit.params.gamma[:, 1:]).any(0)
    assert result.status == osls.Status.CONVERGED
    assert_array_equal(result.classify(wrecked), fit.classify(sample.u))


def test_what_a_lasso_cannot_do_is_refused():
    data = noisy().data()
    with pytest.raises(ValueError, match=r"use osls_jax\.lasso_fit"):
        osls.intervals(osls.fit(data, lasso=LASSO), data)
    with pytest.raises(ValueError, match="own solver"):
        osls.fit(data, method="newton", lasso=1)
    with pytest.raises(ValueError, match="lasso holds -1"):
        osls.fit(data, lasso=-1)
    with pytest.raises(ValueError, match="Class 0 has 3 rows, and lasso_fit needs 4"):
        osls.lasso_fit(jax.random.key(0), osls.make_data(np.arange(3), np.zeros(3), np.arange(9)))


@functools.cache
def selected(seed):
    sample = noisy(seed, 60, 1.5, (170, 170, 170))  # rows enough for a few features in each half
    return sample, osls.lasso_fit(jax.random.PRNGKey(0), padded(sample.data()))


@pytest.mark.slow
def test_only_the_selected_features_decide_a_class():
    sample, result = selected(0)
    classes = result.classify(sample.u)
    assert result.selected[:3].all()
    assert np.mean(classes == sample.hidden) > 0.88
    assert_array_equal(result.classify(sample.u + 1e6 * ~np.asarray(result.selected)), classes)


@pytest.mark.slow
def test_faults_in_traced_data_are_a_status():
    data = padded(selected(0)[0].data())
    data.x_test[0, 0] = np.nan
    result = osls.lasso_fit(jax.random.PRNGKey(0), data)
    assert result.status == osls.Status.NON_FINITE
    assert np.isnan(result.pi).all()


@pytest.mark.slow
def test_padding_and_vmap_change_nothing():
    sample, expected = selected(0)
    keys = jax.numpy.stack([jax.random.PRNGKey(0), jax.random.PRNGKey(1)])
    found = jax.vmap(osls.lasso_fit, (0, None))(keys, sample.data())
    assert_array_equal(found.selected[0], expected.selected)
    assert_allclose(found.lower[0], expected.lower, atol=1e-5)
    assert np.abs(found.halves[0] - found.halves[1]).max() > 1e-3


@pytest.mark.slow
def test_both_front_ends_name_the_features(tmp_path, capsys):
    sample, expected = selected(0)
    names = [f"gene {j}" for j in range(sample.x.shape[1])]
    x, u = (pd.DataFrame(rows, columns=names) for rows in (sample.x, sample.u))
    model = OpenSetClassifier(estimate="lasso").fit(x, sample.y, X_unlabeled=u)
    assert model.selected_features_ == [names[j] for j in np.flatnonzero(expected.selected)]
    assert_allclose(model.intervals(), np.transpose([expected.lower, expected.upper]), atol=1e-5)
    assert_array_equal(model.predict(u), expected.classify(sample.u))
    assert "Selected features: 'gene 0', 'gene 1', 'gene 2'" in model.summary()

    with pytest.warns(osls.OpenSetWarning, match="selected features: class 0 has 50"):
        OpenSetClassifier(estimate="lasso").fit(x[120:], sample.y[120:], X_unlabeled=u)

    pd.concat([x.assign(kind=sample.y.astype(str)), u]).to_csv(tmp_path / "all.csv", index=False)
    main(["fit", str(tmp_path / "all.csv"), "--label", "kind", "--estimate", "lasso", "--json"])
    report = json.loads(capsys.readouterr().out)
    assert (report["estimate"], report["selected"]) == ("lasso", model.selected_features_)
    assert_allclose(report["shares"], expected.pi, atol=1e-5)
