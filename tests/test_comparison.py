"""`Cohort.compare`, against SciPy's tests and by Monte Carlo."""

import types

import cohorts
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax._applied.analysis import comparison
from osls_jax._applied.analysis.regression import holm, regress

NAMES = [f"s{s}" for s in range(12)]
GROUPS = pd.Series(["healthy"] * 6 + ["ill"] * 6, NAMES, name="status")


@pytest.fixture(scope="module")
def cohort():
    return cohorts.twelve()[1].cohort_


@pytest.fixture(scope="module")
def shares(cohort):
    return cohort.to_frame().pivot(index="sample", columns="class", values="share").loc[NAMES]


def test_two_groups_of_like_samples_get_the_t_test(cohort, shares):
    found, expected = cohort.compare(GROUPS[::-1]), stats.ttest_ind(shares[6:], shares[:6])
    columns = "class", "term", "estimate", "lower", "upper", "p_value", "p_adjusted"
    assert tuple(found) == columns
    assert found["class"].tolist() == [*cohorts.NAMES]
    assert set(found.term) == {"status: ill vs healthy"}
    assert_allclose(found.estimate, shares[6:].mean() - shares[:6].mean())
    # The t test may see less spread than sampling the rows must give, and is then not believed.
    assert np.all(found.p_value >= expected.pvalue * (1 - 1e-6))
    ends = np.array(expected.confidence_interval())[:, -1]
    assert_allclose(found.iloc[-1, 3:6].astype(float), [*ends, expected.pvalue[-1]], rtol=1e-6)
    assert found.p_adjusted.iloc[-1] == pytest.approx(4 * expected.pvalue[-1])


def test_a_reference_class_that_some_samples_lack_is_refused():
    x, y, u, hidden, names = cohorts.twelve()[0]
    kept = ~((hidden == "c") & np.isin(names, NAMES[6:]))
    lacking = cohorts.fitted(x, y, u[kept], hidden, names[kept]).cohort_
    with pytest.raises(ValueError, match=r"relative_to is 'c', but the samples 's6', 's7'"):
        lacking.compare(GROUPS, relative_to="c")
    assert len(lacking.compare(GROUPS, relative_to="a")) == 3


@pytest.mark.parametrize("word", ["90+", "<18", "47 years", "old"])
def test_a_word_among_numbers_is_named(cohort, word):
    ages = pd.Series([*range(30, 37), word, *range(40, 44)], NAMES, name="age")
    with pytest.raises(ValueError, match="which is not a number") as error:
        cohort.compare(ages)
    assert f"'age' is '{word}' for sample 's7'" in str(error.value)


def test_an_effect_that_allows_for_bias_holds_every_effect_within_the_samples_own_ends():
    rng = np.random.default_rng(0)
    design, y = np.c_[np.arange(12) > 5, np.ones(12)], rng.normal(0.1 * (np.arange(12) > 5), 0.01)
    down, up = rng.uniform(0, 0.1, (2, 12))
    plain = regress(design, y, np.ones(12), np.zeros(12))
    biased = plain.biased(np.array([True, False]), down, up)
    least, most = -down[6:].mean() - up[:6].mean(), up[6:].mean() + down[:6].mean()
    assert_allclose(biased.ends(0.95) - plain.ends(0.95), [[least, 0], [most, 0]], atol=1e-12)
    assert plain.p_values()[0] < 0.001
    assert (biased.p_values()[0] < 0.05) == (biased.ends(0.95)[0, 0] > 0)


def test_pairs_get_the_paired_test(cohort, shares):
    table = GROUPS.to_frame().assign(patient=[*range(6), 5, 0, 1, 2, 3, 4])
    expected = stats.ttest_rel(shares.novel.iloc[[7, 8, 9, 10, 11, 6]], shares.novel[:6])
    for found in (
        cohort.compare(table, pairs="patient"),
        cohort.compare(GROUPS, pairs=table.patient),
    ):
        assert found.p_value.iloc[-1] == pytest.approx(expected.pvalue)


def test_covariates_get_least_squares_and_no_line_for_an_intercept(cohort, shares):
    age = np.array([30, 41, 52, 63, 35, 47, 58, 69, 33, 44, 55, 66])
    site = pd.Categorical([*"xyz"] * 4, categories=[*"zyx"])
    found = cohort.compare(pd.DataFrame({"age": age, "site": site}, NAMES))
    design = np.column_stack([age, site == "y", site == "x", np.ones(12)])
    assert found.term.unique().tolist() == ["age", "site: y vs z", "site: x vs z"]
    assert_allclose(found.estimate, np.linalg.lstsq(design, shares)[0][:3].ravel(), atol=1e-9)


def test_against_a_steady_class_one_rise_is_not_the_others_fall(cohort):
    assert (cohort.compare(GROUPS).p_adjusted < 0.05).sum() > 1
    found = cohort.compare(GROUPS, relative_to="a").set_index("class")
    assert (found.p_adjusted < 0.05).to_dict() == {"b": False, "c": False, "novel": True}


def test_groups_that_differ_in_drift_are_warned_of():
    x, y, u, hidden, sample = cohorts.twelve()[0]
    moved = u + np.isin(sample, NAMES[6:])[:, None] * [0, 0.6, 0]
    with pytest.warns(osls.OpenSetWarning, match="drift.*'status: ill vs healthy'.*direction"):
        cohorts.fitted(x, y, moved, hidden, sample).cohort_.compare(GROUPS)


def test_a_sample_with_no_answer_is_left_out_aloud():
    cohort = cohorts.fitted(*cohorts.rows_of([0.2] * 12, [400] * 11 + [2])).cohort_
    with pytest.warns(osls.OpenSetWarning, match="leaves out 's11'"):
        found = cohort.compare(GROUPS)
    pd.testing.assert_frame_equal(found, cohort.compare(GROUPS[:11], leave_out="s11"))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (GROUPS.drop("s4"), "no value for the samples 's4'"),
        (GROUPS.mask(GROUPS.index == "s4"), "no value for the samples 's4'"),
        (GROUPS.rename({"s4": "S4"}), "that the cohort lacks: 'S4'"),
        (GROUPS.reset_index(drop=True), "Index it by the cohort's own"),
        (GROUPS.rename({"s4": "s5"}), "'s5' twice"),
        (GROUPS.mask(GROUPS.index == "s4", "odd"), "group 'odd' has one sample"),
        (GROUPS.map(lambda _: "same"), "in every sample"),
        (GROUPS.to_frame().assign(site=GROUPS), "cannot be told apart"),
    ],
)
def test_a_faulty_table_is_refused(cohort, groups, message):
    with pytest.raises(ValueError, match=message):
        cohort.compare(groups)


@pytest.mark.parametrize("told", [1, 0])
def test_the_level_holds_when_one_group_is_far_less_precise(told):
    """Whether the regression is told so or not. A pooled t test would reject in a fifth."""
    rng, group = np.random.default_rng(0), np.arange(12) < 4
    design, variances = np.column_stack([group, np.ones(12)]), np.where(group, 16.0, 1)
    draws = rng.normal(size=(1500, 12)) * np.sqrt(variances + 0.5)
    found = [regress(design, y, variances**told, np.zeros(12)).p_values()[0] for y in draws]
    assert np.mean(np.less(found, 0.05)) < 0.07 + 2 * np.sqrt(0.07 * 0.93 / len(draws))


def test_precise_samples_count_for_more():
    rng, variances = np.random.default_rng(0), np.tile([1.0, 100], 6)
    design = np.column_stack([np.arange(12) < 6, np.ones(12)])
    draws = rng.normal(size=(300, 12)) * np.sqrt(variances)
    found = [regress(design, y, variances, np.zeros(12)).estimates[0] for y in draws]
    assert np.std(found) < np.std(draws[:, :6].mean(1) - draws[:, 6:].mean(1)) / 2


@given(st.lists(st.floats(0, 1), min_size=1, max_size=6), st.floats(0.01, 0.5))
def test_holms_values_reject_what_his_procedure_does(p_values, alpha):
    count, rejected = len(p_values), set()
    for step, j in enumerate(np.argsort(p_values)):
        if p_values[j] * (count - step) > alpha:
            break
        rejected.add(j)
    assert set(np.flatnonzero(holm(np.array(p_values)) <= alpha)) == rejected


def test_a_few_estimates_of_0_with_short_intervals_fake_no_difference():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(300):
        pi = np.where(rng.permutation(12) < 2, 0, rng.uniform(0.02, 0.1, 12))
        ends = np.array([pi, 0 * pi, np.where(pi > 0, 0.45, 0.04)])
        design = types.SimpleNamespace(matrix=np.c_[np.ones(12), np.arange(12) < 6])
        rejected.append(comparison._of_share(design, ends, np.full(12, 300), 0.95).p_values()[1])
    assert np.mean(np.less(rejected, 0.05)) < 0.05 + 3 * (0.05 * 0.95 / 300) ** 0.5
