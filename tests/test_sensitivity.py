"""The lower bound under a drift of a given size, and the drift at which it reaches 0."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from osls_jax import methods, plots, simulation
from osls_jax._applied.cli.main import main
from osls_jax._methods.robust.conformal import Conformal
from osls_jax.sklearn import OpenSetClassifier

KEY, SAMPLE, DRIFTS = jax.random.key(0), samples.three(spread=3), np.linspace(0, 6, 25)


@pytest.fixture(scope="module")
def found():
    return methods.Auto()(KEY, SAMPLE.data())


def test_a_level_whose_tail_rounds_to_zero_claims_nothing():
    result = methods.Robust(level=1 - 1e-7)(KEY, SAMPLE.mapped(np.float32).data())
    assert result.pi.dtype == np.float32
    assert (result.at_least, result.tipping_point) == (0, 0)


@jax.jit
def bound(scores, drift):
    """For scores that have nothing to do with the rows' classes."""
    scored, unit = samples.scored(scores, np.zeros(700, int), 3), jax.numpy.full(3, 1 / 300)
    return Conformal.of(scored, unit, SAMPLE.data()).under_drift(drift, 0.95)


@pytest.mark.parametrize("drift", [0, 0.5, 1.0])
@pytest.mark.parametrize("novel", [0, 80])
def test_the_bound_holds_under_the_worst_drift_of_that_size_and_is_not_idle(drift, novel):
    rng, rows = np.random.default_rng(0), np.arange(700)
    scores = rng.normal(size=(400, 700)) + drift * (rows >= 300) + 9 * (rows >= 700 - novel)
    bounds = np.array([bound(each, 1.0 * drift) for each in scores])
    assert np.sum(bounds > novel / 400) <= stats.binom.ppf(0.999, 400, 0.05)
    assert bounds.mean() >= 0.6 * novel / 400
    if drift and not novel:  # the bound that allows for no drift does not hold
        assert np.mean([bound(each, 0.0) > 0 for each in scores]) > 0.5


def test_the_curve_falls_from_at_least_to_0_at_the_tipping_point(found):
    curve, tip = np.asarray(found.sensitivity(DRIFTS)), float(found.tipping_point)
    assert_allclose(curve[0], found.at_least)
    assert (np.diff(curve) <= 0).all()
    assert_array_equal(curve > 0, tip > DRIFTS)
    assert found.sensitivity(tip) == 0 < found.sensitivity(tip - 1e-4)
    with pytest.raises(ValueError, match="drifts"):
        found.sensitivity([-1])


def test_the_interval_starts_at_the_curve_and_reaches_0_past_the_tipping_point(found):
    for limit in (1.0, 2.0, found.tipping_point + 0.01):
        own = methods.Auto(max_drift=float(limit))(KEY, SAMPLE.data())
        assert_allclose(own.lower[-1], found.sensitivity(limit), atol=1e-12)
        assert own.ambiguous == (limit > found.tipping_point)
        assert_allclose(own.upper[-1], found.upper[-1])


def test_with_no_novel_class_no_drift_is_needed():
    assert methods.Auto()(KEY, samples.three(0, (0.5, 0.3, 0.2, 0), 3).data()).tipping_point == 0


def test_a_small_class_that_lies_far_off_survives_the_default_drift():
    sample = samples.three(0, (0.5, 0.3, 0.2, 0), 3)
    sample.u[:30] = 20 + np.random.default_rng(0).normal(size=(30, 3))
    own = methods.Auto()(KEY, sample.data())
    assert 0 < own.lower[-1] < 30 / 400 < own.upper[-1]
    assert own.tipping_point > 2


@pytest.mark.slow
def test_the_meles_class_is_explained_away_by_a_move_of_its_distance():
    """On the paper's design it lies √3 from two known classes."""
    scenario = simulation.paper_scenario()
    each = [methods.Auto()(KEY, scenario(jax.random.key(seed))[0]) for seed in range(8)]
    tips = np.array([own.tipping_point for own in each])
    assert all(own.used_model and own.lower[-1] == own.sensitivity(1) > 0.2 for own in each)
    assert abs(tips.mean() - 3**0.5) < 0.15


@pytest.mark.slow
def test_a_study_measures_it():
    def curve(key, data):
        own = methods.Robust()(key, data)
        return {"tipping_point": own.tipping_point, "curve": own.sensitivity(np.array([0, 9.0]))}

    scenario = simulation.gaussian_scenario(samples.SMALL_MEANS, [0.4, 0.2, 0.4], n=50, m=100)
    results = simulation.run(scenario, curve, 2).results
    assert (results["estimate.tipping_point"] > 0).all()
    assert_array_equal(results["estimate.curve"] > 0, [[True, False]] * 2)


@pytest.mark.parametrize("estimate", ["auto", "drift"])
def test_the_estimator_gives_the_cores_curve_and_draws_it(found, estimate):
    model = OpenSetClassifier(estimate=estimate).fit(SAMPLE.x, SAMPLE.y, X_unlabeled=SAMPLE.u)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.sensitivity(DRIFTS), found.sensitivity(DRIFTS), atol=1e-9)
    assert_allclose(model.tipping_point_, found.tipping_point, atol=1e-5)
    drifts, bounds = plots.sensitivity(model).lines[0].get_data()
    assert_allclose(bounds, found.sensitivity(drifts), atol=1e-9)


def test_the_command_says_it_and_shows_the_curve(found, tmp_path, capsys):
    path, page, plot = (tmp_path / name for name in ("all.csv", "a.html", "a.svg"))
    rows = pd.DataFrame(np.vstack([SAMPLE.x, SAMPLE.u]), columns=list("abc"))
    rows.assign(kind=[*SAMPLE.y, *[None] * 400]).to_csv(path, index=False)
    usual = ["fit", str(path), "--label=kind", "--resamples=0"]
    assert main([*usual, f"--report={page}", f"--sensitivity={plot}"]) == 0
    assert f"drifted by {found.tipping_point:.2f} standard" in capsys.readouterr().out
    assert f"{found.sensitivity(1.5):.3f}" in page.read_text().partition("What drift would")[2]
    assert f"The tipping point is {found.tipping_point:.2f}" in plot.read_text()
    assert main([*usual, "--json", "--max-drift=1.5"]) == 0
    answer = json.loads(capsys.readouterr().out)
    curve = answer["sensitivity"]
    assert_allclose(curve["at_least"], found.sensitivity(curve["drifts"]), atol=1e-9)
    assert_allclose(answer["lower"][-1], found.sensitivity(1.5), atol=1e-9)
    assert answer["tipping_point"] == curve["tipping_point"]
    assert main([*usual, "--estimate=robust", "--max-drift=2"]) == 2
    assert "cannot use --max-drift" in capsys.readouterr().err
