"""Known classes that move: the warning, the estimate, and what the front ends make of them."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import osls_jax as osls
from osls_jax import simulation
from osls_jax._applied.analysis.moves import check_drift
from osls_jax._applied.cli.main import main
from osls_jax._methods.drift.student import Classes, products
from osls_jax.sklearn import OpenSetClassifier

KEY = jax.random.key(0)
MOVES = np.array([[1.2, 0, 0.3], [1.0, -0.6, 0], [1.3, 0, -0.5], [0, 0, 0]])


def drifted(seed=0, pi=(0.3, 0.15, 0.25, 0.3), by=1.0):
    sample = samples.three(seed, pi, spread=3)
    return sample._replace(u=sample.u + by * MOVES[sample.hidden])


def composition(sample):
    return np.bincount(sample.hidden, minlength=4) / len(sample.hidden)


def test_the_classes_have_students_density():
    rng = np.random.default_rng(0)
    z, centres, roots = rng.normal(size=(3, 9)), rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3))
    found = Classes(centres, roots @ roots.mT).log_densities(products(z))[0]
    expected = [
        stats.multivariate_t(centre, root @ root.T + 0.1 * np.eye(3), df=6).logpdf(z.T)
        for centre, root in zip(centres, roots, strict=True)
    ]
    assert np.ptp(found - np.array(expected)) < 1e-9


@pytest.mark.parametrize("pi", [(0.3, 0.15, 0.25, 0.3), (0.5, 0.3, 0.1, 0.1), (0.5, 0.3, 0.2, 0)])
def test_it_finds_the_shares_the_moves_and_the_classes(pi):
    for sample in (drifted(seed, pi) for seed in range(3)):
        found = osls.drifted_proportions(KEY, sample.data())
        assert found.status == osls.Status.CONVERGED
        assert_allclose(found.pi, composition(sample), atol=0.02)
        assert np.all((found.lower <= composition(sample)) & (composition(sample) <= found.upper))
        # A centre's standard error is up to 0.2 in each of the two samples.
        assert_allclose(found.displacement, np.linalg.norm(MOVES[:3], axis=1), atol=0.6)
        assert np.mean(found.classify(sample.u) == sample.hidden) > 0.97
        assert (found.distance > 5) == (pi[-1] > 0) == (found.pi[-1] > 0)


def test_a_class_nearer_than_the_novel_distance_counts_as_known():
    data = drifted().data()
    distance = osls.drifted_proportions(KEY, data).distance
    found = osls.drifted_proportions(KEY, data, novel_distance=1.5 * distance)
    assert found.pi[-1] == 0 == found.distance
    assert found.upper[-1] > 0.25
    with pytest.raises(ValueError, match="novel_distance holds 0"):
        osls.drifted_proportions(KEY, data, novel_distance=0)


def test_it_follows_a_move_far_longer_than_the_classes_lie_apart():
    for sample in (drifted(seed) for seed in range(3)):
        found = osls.drifted_proportions(KEY, sample._replace(u=sample.u + 15).data())
        assert_allclose(found.pi, composition(sample), atol=0.03)
        assert_allclose(found.displacement, np.linalg.norm(15 + MOVES[:3], axis=1), rtol=0.15)
        assert np.mean(found.classify(sample.u + 15) == sample.hidden) > 0.95


def test_it_cannot_tell_when_the_classes_pattern_is_lost():
    found = osls.drifted_proportions(KEY, drifted(by=12).data())
    assert found.status == osls.Status.CANNOT_TELL
    assert_array_equal([found.lower, found.upper], [[0] * 4, [1] * 4])


@pytest.mark.parametrize("method", [osls.methods.Auto(), osls.methods.Drift()])
@pytest.mark.slow
def test_a_sample_that_is_all_novel_could_as_well_be_one_class_that_has_moved(method):
    for seed in range(3):
        found = method(KEY, drifted(seed, (0, 0, 0, 1)).data())
        assert_allclose([found.lower[-1], found.upper[-1]], [0, 1], atol=0.05)


@given(seed=st.integers(0, 99), exponent=st.integers(-6, 6))
def test_units_and_what_padding_holds_change_nothing(seed, exponent):
    sample, weights = drifted(seed), np.arange(400) < 350
    other = sample._replace(u=np.where(weights[:, None], sample.u, np.nan))
    other = other.mapped(lambda x: (x + 5) * [10.0**exponent, 1, 3])
    first, second = (
        osls.drifted_proportions(KEY, s.data(weights_test=weights)) for s in (sample, other)
    )
    assert_allclose([first.pi, first.upper], [second.pi, second.upper], atol=1e-7)


@pytest.mark.slow
def test_it_maps_over_samples_in_float32_and_a_bad_one_fails_alone():
    sample = drifted().mapped(np.float32)
    stack = np.stack([sample.u, np.where(np.arange(400)[:, None] == 7, np.nan, sample.u)])
    found = jax.vmap(lambda u: osls.drifted_proportions(KEY, sample._replace(u=u).data()))(stack)
    assert found.status.tolist() == [osls.Status.CONVERGED, osls.Status.NON_FINITE]
    assert found.pi.dtype == np.float32
    assert_allclose(found.pi[0], osls.drifted_proportions(KEY, drifted().data()).pi, atol=1e-4)
    assert np.isnan(found.pi[1]).all()


def test_the_warning_tells_drift_from_a_novel_class():
    def rate(make):
        return np.mean([check_drift(make(seed).data()).found for seed in range(40)])

    assert rate(drifted) >= 0.9
    assert rate(lambda seed: drifted(seed, by=0)) <= 0.1
    assert rate(samples.three) <= 0.1
    assert rate(lambda seed: (s := samples.one(seed))._replace(u=s.u + 1)) == 0


@pytest.mark.slow
def test_the_estimator_warns_and_then_gives_the_cores_answer():
    sample = drifted()
    x, u = (pd.DataFrame(rows, columns=list("abc")) for rows in (sample.x, sample.u))
    with pytest.warns(osls.OpenSetWarning) as caught:
        OpenSetClassifier(estimate="mele").fit(x, sample.y, X_unlabeled=u)
    assert any("most in 'a'" in str(w.message) and '"drift"' in str(w.message) for w in caught)
    with pytest.warns(osls.OpenSetWarning, match="drifted between the samples, most in 'a'"):
        model = OpenSetClassifier().fit(x, sample.y, X_unlabeled=u)
    assert (model.estimate_, model.at_least_, model.p_value_) == ("drift", 0, 1)
    assert not model.novel_rows().any()
    assert_allclose(model.proportions_, composition(sample), atol=0.02)
    assert np.all(np.diff(model.intervals(0.8)) < np.diff(model.intervals()))
    assert "Given two or more, by batch=" in model.summary()

    model = OpenSetClassifier(estimate="drift").fit(x, sample.y, X_unlabeled=u)
    model = pickle.loads(pickle.dumps(model))
    core = osls.drifted_proportions(jax.random.PRNGKey(0), sample.data(), 0.8)
    assert_allclose(model.proportions_, core.pi, atol=1e-9)
    assert_allclose(model.intervals(0.8).T, [core.lower, core.upper], atol=1e-9)
    assert_allclose(model.details_.displacement, core.displacement, atol=1e-9)
    assert_array_equal(model.predict(u), core.classify(sample.u))
    assert "nearest to class 0. In standard deviations, they differ from it most in 'c' (+" in (
        model.summary()
    )
    assert not hasattr(model, "at_least_")
    with pytest.warns(osls.OpenSetWarning) as caught:
        model.quantify(u + 12 * MOVES[sample.hidden])
    assert any("Cannot tell" in str(w.message) for w in caught)


def test_the_command(tmp_path, capsys):
    sample, path = drifted(), tmp_path / "all.csv"
    rows = pd.DataFrame(np.vstack([sample.x, sample.u]), columns=list("abc"))
    rows.assign(kind=[*sample.y, *[None] * 400]).to_csv(path, index=False)
    command = ["fit", str(path), "--label=kind", "--json", "--resamples=0"]
    assert main([*command, "--estimate=mele"]) == 0
    assert "drift" in json.loads(capsys.readouterr().out)["warnings"]
    assert main([*command, "--estimate=drift", f"--picture={tmp_path / 'a.svg'}"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert_allclose(answer["shares"], composition(sample), atol=0.02)
    assert (answer["warnings"], answer["p_value"]) == ({}, None)
    assert len(answer["drift"]["displacement"]) == 3
    assert_allclose(answer["novel_features"]["differences"]["c"], 7.2, atol=0.7)
    assert "as classified" in (tmp_path / "a.svg").read_text()
    for flag in ("--fdr=0.1", "--ridge=0", "--resamples=199"):
        assert main([*command, "--estimate=drift", flag]) == 2
        assert flag.partition("=")[0] in capsys.readouterr().err
    assert main([*command, "--novel-distance=3"]) == 2


@pytest.mark.parametrize("drift", [MOVES[:3], MOVES[0], 1.5])
def test_a_scenarios_drift_moves_the_known_unlabelled_rows_alone(drift):
    (still, before), (data, truth) = (
        simulation.gaussian_scenario(samples.THREE_MEANS, [0.25] * 4, n=30, m=40, drift=d)(KEY)
        for d in (None, drift)
    )
    assert_array_equal(data.x_train, still.x_train)
    assert not np.allclose(data.x_test, still.x_test)
    moves = np.array([(truth.x - before.x)[truth.y == k].mean(0) for k in range(4)])
    assert not moves[3].any()
    if np.ndim(drift):
        assert_allclose(moves[:3], np.broadcast_to(drift, (3, 3)), atol=1e-12)
    else:
        assert_allclose(np.linalg.norm(moves[:3], axis=1), drift)
