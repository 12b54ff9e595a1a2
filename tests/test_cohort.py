"""`fit(sample=)`: each sample's own answer, the clusters, the monitor, and checks over them all."""

import copy
import pickle
import warnings
from unittest import mock

import cohorts
import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

import osls_jax as osls
from osls_jax._applied.analysis import analyse
from osls_jax._runtime import programs
from osls_jax.sklearn import OpenSetClassifier


def shares_of(model, column="share"):
    return model.cohort_.to_frame().pivot(index="sample", columns="class", values=column)


def test_each_sample_is_answered_as_if_alone_and_the_whole_is_their_mean():
    x, y, u, hidden, sample = cohorts.rows_of([0.1, 0.4, 0.2], [400, 90, 2])
    order = np.random.default_rng(0).permutation(len(u))
    u, hidden, sample = u[order], hidden[order], sample[order]
    with pytest.warns(osls.OpenSetWarning, match=r"no answer.*s2 \(Too few rows"):
        model = OpenSetClassifier(estimate=cohorts.count).fit(x, y, X_unlabeled=u, sample=sample)
    frame = model.cohort_.to_frame()
    assert list(frame) == ["sample", "class", "share", "lower", "upper"]
    assert list(model.cohort_.samples) == frame["sample"].unique().tolist() == [*pd.unique(sample)]
    truth = pd.crosstab(sample, hidden, normalize="index")
    assert_allclose(shares_of(model)[:2], truth[:2], atol=0.003)
    assert shares_of(model).loc["s2"].isna().all()
    assert_allclose(model.proportions_, np.average(shares_of(model)[:2], 0, [400, 90]))
    assert_allclose(
        model.intervals()[:, 1], np.average(shares_of(model, "upper")[:2], 0, [400, 90])
    )
    assert np.mean(model.predict(u) == hidden) > 0.99
    assert np.mean(model.predict(u + 1e-3) == hidden) > 0.98
    with pytest.raises(ValueError, match="level that it was fitted with"):
        model.intervals(0.5)


def test_a_sample_that_fails_costs_the_others_nothing():
    def fussy(key, data):
        if np.sum(data.weights_test) == 90:
            raise FloatingPointError("not this one")
        return cohorts.count(key, data)

    rows = cohorts.rows_of([0.1, 0.4], [400, 90])
    found = cohorts.fitted(*rows, estimate=fussy).cohort_.samples
    assert (found["s1"]["error"], found["s1"]["shares"]) == ("not this one", None)
    assert_array_equal(found["s0"]["shares"], cohorts.fitted(*rows).cohort_.samples["s0"]["shares"])


def test_samples_may_be_named_among_the_labelled_rows_or_by_dates():
    (x, y, u, _, sample), model = cohorts.twelve()
    days = pd.Series(pd.to_datetime("2024-01-01") + pd.to_timedelta(np.arange(4800) // 400, "W"))
    every = pd.concat([pd.Series([pd.NaT] * len(x), dtype=days.dtype), days])
    other = OpenSetClassifier(estimate=cohorts.count).fit(
        np.vstack([x, u]), np.append(y, [None] * len(sample)), sample=every
    )
    assert list(other.cohort_.samples) == days.unique().tolist()
    assert_array_equal(other.cohort_.to_frame().share, model.cohort_.to_frame().share)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (["a"] * 7 + [None] + ["b"] * 392, "sample.*7"),
        ([1.0] * 399 + [np.nan], "sample.*399"),
        (["a"] * 399, "399"),
    ],
)
def test_samples_with_gaps_are_refused(sample, message):
    with pytest.raises(ValueError, match=message):
        cohorts.fitted(*cohorts.rows_of([0.1])[:4], sample)


def test_a_model_of_one_sample_has_no_cohort():
    with pytest.raises(NotFittedError, match="fit with sample="):
        _ = cohorts.fitted(*cohorts.rows_of([0.1])[:4], None).cohort_


def test_samples_of_many_sizes_share_their_programs():
    cohorts.fitted(*cohorts.rows_of([0.2], 400), estimate="mele")
    before = len(programs._PROGRAMS)
    model = cohorts.fitted(*cohorts.rows_of([0.2] * 4, [400, 35, 120, 260]), estimate="mele")
    assert len(programs._PROGRAMS) == before
    assert shares_of(model).notna().all(axis=None)


def test_a_stored_cohort_takes_a_further_sample_without_fitting_the_others():
    x, y, u, _, sample = rows = cohorts.twelve()[0]
    whole = cohorts.fitted(*rows, estimate="mele")
    old = sample != "s11"
    model = pickle.loads(
        pickle.dumps(cohorts.fitted(x, y, u[old], 0, sample[old], estimate="mele"))
    )
    before = model.cohort_.to_frame()
    with mock.patch.object(analyse, "answer_of", wraps=analyse.answer_of) as spy:
        model.add_samples(u[~old], "s11")
    assert spy.call_count == 1
    pd.testing.assert_frame_equal(model.cohort_.to_frame()[:-4], before)
    assert_allclose(shares_of(model), shares_of(whole), atol=1e-6)
    assert_array_equal(model.predict(u[~old]), whole.predict(u[~old]))
    with pytest.raises(ValueError, match="already has a sample 's3'"):
        model.add_samples(u[:50], "s3")
    assert len(model.cohort_.samples) == 12


def test_clusters_are_matched_across_moved_samples_and_a_lone_one_is_doubted():
    x, y, u, hidden, sample = cohorts.rows_of([0.2, 0.2, 0.2, 0])
    odd = (sample == "s1") & (hidden == "novel") & (np.arange(len(u)) % 2 == 0)
    u[odd] += [0, -12, 9]
    u[sample == "s2"] += [0.7, -0.7, 0]
    model = cohorts.fitted(x, y, u, hidden, sample)
    clusters = model.cohort_.clusters()
    assert clusters.samples.tolist() == [["s0", "s1", "s2"], ["s1"]]
    assert clusters.alone.tolist() == [False, True]
    assert_array_equal(model.novel_clusters() == 1, odd)
    assert clusters.shares[1]["s1"] == pytest.approx(odd.sum() / 400, abs=0.005)
    assert "cluster 1 in s1. Such a cluster may be that sample's artefact" in model.summary()


def test_checks_go_where_the_answer_is_unsure_and_all_of_them_give_the_truth():
    x, y, u, hidden, sample = cohorts.rows_of([0.2] * 3, [400, 400, 40])
    hidden[(sample == "s1") & (hidden == "a")] = "novel"  # which no feature shows
    model = cohorts.fitted(x, y, u, hidden, sample)
    rows = model.rows_to_check(120)
    rates = pd.Series(sample[rows]).value_counts() / pd.Series(sample).value_counts()
    assert rates["s2"] > 2 * rates["s0"] > 0
    with pytest.warns(osls.OpenSetWarning, match="believe|contradict|overlap"):
        model.add_checks(rows, hidden[rows])
    truth = pd.crosstab(sample, hidden, normalize="index")
    assert (shares_of(model, "lower") <= truth).all(axis=None)
    assert (truth <= shares_of(model, "upper")).all(axis=None)
    assert model.cohort_.samples["s1"]["estimate"] == "checked"
    rows = model.rows_to_check(720)
    with pytest.warns(osls.OpenSetWarning):
        model.add_checks(rows, hidden[rows])
    assert_allclose(shares_of(model), truth, atol=1e-9)
    assert_allclose(model.proportions_, pd.Series(hidden).value_counts(True).sort_index())


def test_a_sample_added_after_checks_keeps_them_and_gets_the_next():
    x, y, u, hidden, sample = cohorts.rows_of([0.1, 0.1, 0.6])
    model = cohorts.fitted(x, y, u[:800], 0, sample[:800])
    rows = model.rows_to_check(60)
    before = model.add_checks(rows, hidden[rows]).cohort_.to_frame()
    model.add_samples(u[800:], "s2")
    pd.testing.assert_frame_equal(model.cohort_.to_frame()[:8], before)
    assert model.proportions_[-1] == pytest.approx(shares_of(model).novel.mean(), abs=0.02)
    assert np.all(model.rows_to_check(20) >= 800)


@pytest.fixture(scope="module")
def weeks():
    """By the default: nothing new, drift, nothing new, a tiny sample, and then a novel class."""
    x, y, u, hidden, sample = cohorts.rows_of([0, 0, 0, 0, 0.1, 0.1], [400, 400, 300, 2, 400, 250])
    u[sample == "s1"] += [1.5, -1.5, 1]
    return cohorts.fitted(x, y, u, hidden, sample, estimate="auto"), u, sample


@pytest.mark.slow
def test_the_monitor_tells_an_alarm_from_drift_and_from_no_answer(weeks):
    found = weeks[0].cohort_.monitor()
    states = ["no alarm", "drift", "no alarm", "no answer", "alarm", "alarm"]
    assert (found.alarm, list(found.states.values())) == ("s4", states)
    assert np.isnan(found.p_values["s1"])
    assert sum(found.thresholds.values()) == pytest.approx(0.05 * (1 - 20 / 26))
    assert found.to_frame().state.tolist() == states
    assert "In s1 drift was found or suspected, which is neither" in repr(found)
    assert weeks[0].cohort_.monitor(1e-300).alarm is None
    with pytest.raises(ValueError, match="only the default estimate"):
        cohorts.twelve()[1].cohort_.monitor()


@pytest.mark.slow
def test_each_sample_has_the_readings_and_warnings_that_it_has_alone(weeks):
    model, u, sample = copy.deepcopy(weeks)
    with pytest.warns(osls.OpenSetWarning, match="drifted"):
        alone = model.quantify(u[sample == "s1"], full_output=True)
    own = model.cohort_.samples["s1"]
    assert (own["estimate"], own["joint"], "drift" in own["warnings"]) == ("drift", False, True)
    assert_allclose(own["shares"], alone.proportions_, atol=1e-9)
    assert_allclose(own["if_unchanged"]["shares"], alone.if_unchanged_.pi, atol=1e-9)
    assert not model.novel_rows()[sample == "s1"].any()
    assert model.novel_rows()[sample == "s4"].sum() > 25


@pytest.mark.slow
@pytest.mark.parametrize("move", [0, 0.6])
def test_the_joint_likelihood_answers_only_where_its_model_holds(move):
    parts = [
        samples.gaussian(s, samples.PAPER_MEANS, [400] * 3, [*[(1 - v) / 3] * 3, v], 150)
        for s, v in enumerate(np.linspace(0.1, 0.6, 8))
    ]
    x, y, sample = parts[0].x, parts[0].y, np.repeat(np.arange(8), 150)
    u = np.vstack([part.u for part in parts])
    u[:, 4] += move * (-1.0) ** sample  # which the pooled rows hardly show
    model = cohorts.fitted(x, y, u, 0, sample, estimate="auto")
    joint = np.array([each["joint"] for each in model.cohort_.samples.values()])
    assert joint.sum() >= 6 if move == 0 else not joint.any()
    if move == 0:
        used = joint[sample]
        codes = np.unique(sample[used], return_inverse=True)[1]
        expected = osls.fit(osls.make_data(x, y, u[used], sample=codes)).pi
        assert_allclose(shares_of(model)[joint], expected, atol=1e-5)
        for each in model.cohort_.samples.values():  # a sample's own drift is still allowed for
            assert each["upper"][-1] >= each["if_unchanged"]["upper"][-1] - 1e-9
            assert each["lower"][-1] == 0 or each["tipping_point"] > 1


@pytest.mark.slow
def test_the_monitor_goes_by_date_and_a_slip_does_not_ring_it():
    x, y, u, hidden, sample = cohorts.rows_of([0, 0, 0.3, 0.3])
    days = pd.Series(sample).map({f"s{s}": f"{13 + 5 * s}/01/2025" for s in range(4)}).to_numpy()
    model = cohorts.fitted(x, y, u[::-1], None, days[::-1], estimate="auto")
    assert model.cohort_.monitor().alarm == "23/01/2025"
    rows, alarms = model.rows_to_check(100), []
    labels = hidden[::-1][rows]
    labels[np.argmax(days[::-1][rows] == "13/01/2025")] = "novel"
    for rate in (0, 0.05):
        with warnings.catch_warnings(action="ignore"):
            alarms.append(
                copy.deepcopy(model).add_checks(rows, labels, rate).cohort_.monitor().alarm
            )
    assert alarms == ["13/01/2025", "23/01/2025"]
