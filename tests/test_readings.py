"""The default's two readings, the test of drift that picks one, and the warning where none can."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import osls_jax as osls
from osls_jax import methods
from osls_jax._commands.cli import main
from osls_jax._methods.robust import diagnostics, mele_checks
from osls_jax._methods.robust.features import make_features
from osls_jax._methods.robust.scores import score
from osls_jax._report.moves import check_drift
from osls_jax.sklearn import OpenSetClassifier

KEY = jax.random.key(0)
CENTRES = 3 * samples.THREE_MEANS
NONE_NOVEL = (0.5, 0.3, 0.2, 0)


def moved(moves, pi=(0.3, 0.15, 0.25, 0.3), seed=0):
    sample = samples.three(seed, pi, spread=3)
    return sample._replace(u=sample.u + np.broadcast_to(moves, (4, 3))[sample.hidden])


def only_the_typical_labelled(seed=0):
    sample, rng = moved(0, NONE_NOVEL, seed), np.random.default_rng([seed, 1])
    noise = rng.normal(size=(1000, 3))
    noise = noise[(noise**2).sum(1) < stats.chi2.ppf(0.75, 3)][:300]
    return sample._replace(x=CENTRES[sample.y] + noise)


def fitted(sample, **settings):
    return OpenSetClassifier(**settings).fit(sample.x, sample.y, X_unlabeled=sample.u)


@pytest.mark.parametrize("by", [0, 1.2])
def test_both_readings_are_there_and_the_answer_is_one_of_them(by):
    sample = moved(by)
    found, *expected = (
        m(KEY, sample.data()) for m in (methods.Auto(), methods.Robust(), methods.Drift())
    )
    assert found.drifted == (by > 0)
    assert not found.ambiguous
    pairs = zip(
        (found.if_unchanged, found.if_drifted, found), (*expected, expected[by > 0]), strict=True
    )
    for reading, other in pairs:
        assert isinstance(reading, osls.Result)
        assert reading.assumption == other.assumption
        for name in ("pi", "lower", "upper"):
            assert_allclose(getattr(reading, name), getattr(other, name), atol=1e-12)
        assert_allclose(reading.posterior(sample.u), other.posterior(sample.u), atol=1e-12)
    claims = found.at_least > 0, found.p_value < 0.05, osls.novel_rows(found).any()
    assert claims == (by == 0,) * 3


@pytest.mark.parametrize("factor", [1.6, 3])
def test_it_notices_a_change_of_spread_that_moves_no_centre(factor):
    """As when the same cells are read more deeply."""
    drifted = []
    for sample in (moved(0, NONE_NOVEL, seed) for seed in range(5)):
        centres = CENTRES[sample.hidden]
        data = sample._replace(u=centres + factor * (sample.u - centres)).data()
        found = methods.Auto()(KEY, data)
        assert factor > 2 or not check_drift(data).found
        assert found.drifted or found.ambiguous
        assert found.if_drifted.lower[-1] == 0
        drifted.append(found.drifted)
    assert np.mean(drifted) > 0.5


@pytest.mark.slow
def test_classes_that_have_all_moved_are_drift_though_the_density_ratio_model_fits():
    found = [methods.Auto()(KEY, moved([1.2, 0, 0], seed=seed).data()) for seed in range(8)]
    fitting = [
        each for each in found if each.if_unchanged.used_model and each.diagnostics.is_tilted
    ]
    assert len(fitting) >= 3
    assert all(each.drifted and abs(each.pi[-1] - 0.3) < 0.1 for each in fitting)


def test_a_large_novel_class_beside_a_known_one_that_has_vanished_is_drift():
    sample = moved([[0, 0, -4], [0] * 3, [0] * 3, [0] * 3], NONE_NOVEL)
    found = methods.Auto()(KEY, sample.data())
    assert found.if_unchanged.pi[-1] > 0.4
    assert found.diagnostics.remaining < 0.15
    assert found.drifted
    absent = methods.Auto()(KEY, moved(0, (0, 0.5, 0.45, 0.05)).data())
    assert not absent.drifted


def test_the_tilt_is_a_difference_of_mean_ranks_with_the_error_that_it_claims():
    sample, rng = samples.three(), np.random.default_rng(0)
    data, classes = sample.data(), np.append(sample.y, sample.hidden % 3)
    tilt = jax.jit(diagnostics.tilt)

    def of(scores):
        return tilt(samples.scored(scores, classes, 3), data)

    scores, gaps, sizes = rng.normal(size=700) + 0.5 * (np.arange(700) >= 300), [], []
    for k in range(3):
        old, new = scores[:300][sample.y == k], scores[300:][classes[300:] == k]
        ranks = [stats.percentileofscore(old, each, "mean") / 85 for each in (old, new)]
        old, new = (each[each < 1] for each in ranks)
        gaps.append(new.mean() - old.mean())
        sizes.append(len(new))
    assert_allclose(of(scores)[0], np.average(gaps, weights=sizes))
    null = np.array([of(rng.normal(size=700)) for _ in range(400)])
    assert_allclose(np.std(null[:, 0] / null[:, 1]), 1, atol=4 / np.sqrt(800))


@pytest.mark.parametrize(
    ("tilt", "error", "excused", "drift"),
    [(0.016, 0.002, 0, 0), (0.03, 0.002, 0, 1), (0.04, 0.014, 0, 0), (0.14, 0.014, 1, 0)],
)
def test_a_tilt_is_drift_if_it_is_significant_not_slight_and_not_excused(
    tilt, error, excused, drift
):
    found = diagnostics.Diagnostics(False, np.float64(tilt), error, 1.0, *[0] * 6)
    assert diagnostics.finds_drift(found, np.bool(excused)) == drift


@pytest.mark.slow
def test_the_test_of_the_model_holds_its_size_and_finds_a_class_of_another_spread():
    def p_value(seed, spread):
        sample = samples.one(seed, spread=0.8)
        centres, wide = 0.8 * samples.ONE_MEANS[sample.hidden], spread ** sample.hidden[:, None]
        data = sample._replace(u=centres + wide * (sample.u - centres)).data()
        rival = score(KEY, data, make_features(KEY, data)).samples
        return jax.jit(mele_checks.fit_p_value)(osls.fit(data), data, rival)

    assert sum(p_value(seed, 1) <= 0.05 for seed in range(60)) <= stats.binom.ppf(0.999, 60, 0.05)
    assert np.mean([p_value(seed, 2.5) <= 0.005 for seed in range(20)]) >= 0.8


@pytest.mark.filterwarnings("ignore:The novel class overlaps")
def test_where_slight_drift_would_do_as_well_it_warns_with_a_second_reading_that_covers():
    sample = only_the_typical_labelled()
    with pytest.warns(osls.OpenSetWarning, match="would both explain") as caught:
        model = fitted(sample)
    model = pickle.loads(pickle.dumps(model))
    first, second = model.if_unchanged_, model.if_drifted_
    assert first.lower[-1] > 0 == second.lower[-1]
    assert second.upper[-1] < 0.4
    assert_array_equal(model.intervals().T, [first.lower, first.upper])
    (said,) = (str(each.message) for each in caught if "both explain" in str(each.message))
    for text in (said, model.summary()):
        assert f"{first.pi[-1]:.3f}, in [{first.lower[-1]:.3f}, {first.upper[-1]:.3f}], if" in text
        assert f"{second.upper[-1]:.3f}], if they have drifted" in text
        assert "rows_to_check" in text


@pytest.mark.slow
def test_that_warning_is_usual_under_slight_drift_and_rare_for_a_class_that_stands_clear():
    slight = [methods.Auto()(KEY, only_the_typical_labelled(seed).data()) for seed in range(20)]
    clean = [methods.Auto()(KEY, moved(0, seed=seed).data()) for seed in range(20)]
    warned = [each.if_drifted if each.ambiguous else each for each in slight]
    assert np.mean([each.lower[-1] == 0 for each in warned]) >= 0.75
    assert np.mean([each.ambiguous for each in clean]) <= 0.1


@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
def test_another_estimate_finds_the_readings_when_it_is_asked_for_them():
    sample = moved(0)
    default, other = fitted(sample), fitted(sample, estimate="drift")
    for name in ("if_unchanged_", "if_drifted_"):
        assert name in dir(default)
        assert name not in dir(other)
        assert_allclose(getattr(other, name).upper, getattr(default, name).upper)


def test_the_json_and_the_plot_show_both(tmp_path, capsys):
    sample, path, plot = only_the_typical_labelled(), tmp_path / "all.csv", tmp_path / "a.svg"
    rows = pd.DataFrame(np.vstack([sample.x, sample.u]), columns=list("abc"))
    rows.assign(kind=[*sample.y, *[None] * 400]).to_csv(path, index=False)
    assert (
        main(["fit", str(path), "--label=kind", "--json", "--resamples=0", f"--plot={plot}"]) == 0
    )
    answer = json.loads(capsys.readouterr().out)
    assert "drift_or_novel" in answer["warnings"]
    assert answer["if_unchanged"]["shares"] == answer["shares"]
    assert answer["if_drifted"]["shares"][-1] < answer["lower"][-1]
    assert "may have moved" in answer["if_drifted"]["assumption"]
    assert all(words in plot.read_text() for words in ("if unchanged", "if drifted"))
