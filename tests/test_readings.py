"""The default's two readings, the size of drift that picks one, and intervals that hold both."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax import methods
from osls_jax._applied.analysis.moves import check_drift
from osls_jax._applied.cli.main import main
from osls_jax._methods.robust import diagnostics, mele_checks
from osls_jax._methods.robust.features import make_features
from osls_jax._methods.robust.scores import score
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
    chosen = expected[by > 0]
    for reading, other in zip((found.if_unchanged, found.if_drifted), expected, strict=True):
        assert isinstance(reading, osls.Result)
        assert reading.assumption == other.assumption
        for name in ("pi", "lower", "upper"):
            assert_allclose(getattr(reading, name), getattr(other, name), atol=1e-12)
        assert_allclose(reading.posterior(sample.u), other.posterior(sample.u), atol=1e-12)
    assert_allclose(found.pi, chosen.pi, atol=1e-12)
    assert_allclose(found.posterior(sample.u), chosen.posterior(sample.u), atol=1e-12)
    assert_allclose(found.upper[-1], chosen.upper[-1], atol=1e-12)
    assert 0 < found.lower[-1] <= chosen.lower[-1]
    assert ("by at most 1 standard deviation and" in found.assumption) == (by == 0)
    claims = found.at_least > 0, found.p_value < 0.05, osls.novel_rows(found).any()
    assert claims == (by == 0,) * 3


@pytest.mark.parametrize("factor", [1.6, 2, 3])
def test_a_change_of_spread_that_moves_no_centre_is_not_shown_as_a_novel_class(factor):
    """As when the same cells are read more deeply. Tripled, it can pass for a diffuse class."""
    held = []
    for sample in (moved(0, NONE_NOVEL, seed) for seed in range(5)):
        centres = CENTRES[sample.hidden]
        data = sample._replace(u=centres + factor * (sample.u - centres)).data()
        found = methods.Auto()(KEY, data)
        assert factor > 2 or not check_drift(data).found
        assert found.if_drifted.lower[-1] == 0
        held.append(found.lower[-1] == 0 and (found.drifted or found.ambiguous))
    assert sum(held) >= (4 if factor > 2 else 5)


@pytest.mark.slow
def test_where_the_meles_novel_class_is_a_known_one_moved_it_is_not_the_answer():
    found = [methods.Auto()(KEY, moved([1.2, 0, 0], seed=seed).data()) for seed in range(8)]
    found += [
        methods.Auto()(
            KEY, moved([[0] * 3, [0] * 3, [0, 0, 0.9], [0] * 3], (0.2, 0.2, 0.6, 0), s).data()
        )
        for s in range(4)
    ]
    assert sum(each.if_unchanged.used_model for each in found) >= 3
    assert not any(each.used_model for each in found)
    for each, truth in zip(found, [0.3] * 8 + [0] * 4, strict=True):
        assert each.lower[-1] <= truth <= each.upper[-1]


def test_no_mele_is_fitted_for_a_plain_drift_or_where_no_class_is_shown(monkeypatch):
    monkeypatch.setattr(methods.Mele, "_estimate", lambda *_: pytest.fail("it was fitted"))
    for sample, check in ((moved(1.2), "DRIFTED"), (moved(0, NONE_NOVEL), "NO_CLEAR_CLASS")):
        found = methods.Auto()(KEY, sample.data())
        assert found.diagnostics.mele_check == mele_checks.Check[check]


@pytest.mark.parametrize("share", [0.6, 0.9])
def test_a_sample_that_is_mostly_novel_is_counted(share):
    found = methods.Auto()(KEY, moved(0, (*[(1 - share) / 3] * 3, share)).data())
    assert not found.drifted
    assert abs(found.pi[-1] - share) < 0.08
    assert share - 0.35 < found.lower[-1] < share < found.upper[-1]


@pytest.mark.parametrize("by", [2, 3, 6])
def test_one_cluster_alone_may_be_a_known_class_or_a_novel_one(by):
    found = methods.Auto()(KEY, moved([0, 0, -by], (1, 0, 0, 0)).data())
    assert found.ambiguous
    assert_allclose([found.lower[-1], found.upper[-1], found.upper[0]], [0, 1, 1], atol=0.01)


def test_a_max_drift_of_0_takes_the_classes_as_unchanged():
    for data in (moved(0).data(), moved(1.2).data()):
        found, expected = methods.Auto(max_drift=0)(KEY, data), methods.Robust()(KEY, data)
        assert not found.drifted
        assert not found.ambiguous
        for name in ("pi", "lower", "upper", "at_least", "p_value", "tipping_point"):
            assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-12)
    with pytest.raises(ValueError, match="max_drift"):
        methods.Auto(max_drift=-1)(KEY, data)


def test_a_slight_drift_is_taken_off_the_count_and_the_classifier_follows():
    samples_ = [moved([0.35, 0.35, 0], seed=seed) for seed in range(8)]
    found = [(methods.Auto()(KEY, each.data()), each) for each in samples_]
    less = [(f, s) for f, s in found if not f.drifted and f.pi[-1] < f._count.pi[-1] - 0.02]
    assert less
    for each, sample in less:
        assert abs(each.pi[-1] - 0.3) < abs(each._count.pi[-1] - 0.3)
        assert_allclose(each.posterior(sample.u).mean(0), each.pi, atol=3 / 400)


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


@pytest.mark.parametrize("size", [0, 0.5, 1.5])
def test_the_tilt_gives_the_size_of_a_normal_shift(size):
    sample, rng = samples.three(), np.random.default_rng(0)
    data, classes = sample.data(), np.append(sample.y, sample.hidden % 3)
    scores = rng.normal(size=(300, 700)) + size * (np.arange(700) >= 300)
    tilts = jax.vmap(lambda own: diagnostics.tilt(samples.scored(own, classes, 3), data))(scores)[0]
    found = diagnostics.Diagnostics(False, tilts.mean(), tilts.std() / 300**0.5, *[0] * 7)
    # Ranks among so few labelled rows are coarse, which understates a large shift by a twentieth.
    assert found.drift_size(-4) <= size + 0.01
    assert found.drift_size(4) >= 0.95 * size - 0.01


@pytest.mark.parametrize(
    ("tilt", "error", "remaining", "pi", "drift"),
    [
        (0.06, 0.002, 1, [0.4, 0.4, 0.2], False),  # significant, but slight
        (0.14, 0.06, 1, [0.4, 0.4, 0.2], False),  # large, but perhaps chance
        (0.14, 0.014, 1, [0.4, 0.4, 0.2], True),
        (0.14, 0.014, 1, [0.8, 0.2], False),
        (0, 0.02, 0.1, [0.05, 0.45, 0.5], True),  # one class has vanished
        (0, 0.02, 0.1, [0.05, 0.05, 0.9], False),  # all are few
        (0, 0.3, 1, [0.01, 0.01, 0.98], True),
    ],
)
def test_the_size_of_a_drift_decides_and_not_its_significance(tilt, error, remaining, pi, drift):
    found = diagnostics.Diagnostics(False, np.float64(tilt), error, remaining, *[0] * 6)
    assert diagnostics.finds_drift(found, np.array(pi)) == drift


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
def test_where_slight_drift_would_do_as_well_the_intervals_hold_both_and_it_says_so():
    sample = only_the_typical_labelled()
    with pytest.warns(osls.OpenSetWarning, match="would both explain") as caught:
        model = fitted(sample)
    model = pickle.loads(pickle.dumps(model))
    first, second = model.if_unchanged_, model.if_drifted_
    assert first.lower[-1] > 0 == second.lower[-1]
    assert second.upper[-1] < 0.4
    lower, upper = model.intervals().T
    assert ((lower <= NONE_NOVEL) & (upper >= first.pi)).all()
    (said,) = (str(each.message) for each in caught if "both explain" in str(each.message))
    for text in (said, model.summary()):
        assert f"{first.pi[-1]:.3f}, in [{first.lower[-1]:.3f}, {first.upper[-1]:.3f}], if" in text
        assert f"{second.upper[-1]:.3f}], if they have drifted" in text
        assert "rows_to_check" in text


@pytest.mark.slow
def test_that_is_usual_under_slight_drift_and_rare_for_a_class_that_stands_clear():
    slight = [methods.Auto()(KEY, moved([0.5, 0, 0], NONE_NOVEL, s).data()) for s in range(20)]
    clean = [methods.Auto()(KEY, moved(0, seed=seed).data()) for seed in range(20)]
    assert np.mean([each.if_unchanged.lower[-1] > 0 for each in slight]) >= 0.2
    assert np.mean([each.lower[-1] == 0 for each in slight]) >= 0.9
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
    assert answer["lower"][-1] <= answer["if_drifted"]["shares"][-1] < answer["shares"][-1]
    assert answer["if_unchanged"]["lower"][-1] > 0
    assert "may have moved" in answer["if_drifted"]["assumption"]
    assert all(words in plot.read_text() for words in ("if unchanged", "if drifted"))
