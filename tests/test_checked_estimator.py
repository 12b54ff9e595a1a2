"""`rows_to_check` and `add_checks`."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import osls_jax as osls
from osls_jax._applied.checked.labels import CheckedLabels
from osls_jax._core.model.status import CHECK_ROWS
from osls_jax.sklearn import OpenSetClassifier

NAMES = np.array(["B cell", "CD4 T", "monocyte", "novel"], object)
SAMPLE = samples.three()
TRUTH = NAMES[SAMPLE.hidden]


def fitted(sample=SAMPLE, fit=(), **settings):
    model = OpenSetClassifier(**{"estimate": "mele"} | settings)
    with warnings.catch_warnings(action="ignore", category=osls.OpenSetWarning):
        return model.fit(sample.x, NAMES[sample.y], X_unlabeled=sample.u, **dict(fit))


@pytest.fixture(scope="module")
def shared():
    model = fitted()
    model.intervals()
    return model


@pytest.fixture
def model(shared):
    return copy.deepcopy(shared)


def answer(model):
    return np.column_stack([model.proportions_, model.intervals()])


def test_the_shares_are_the_stratified_mean_and_everything_says_so(model):
    strata, before = np.digitize(model.predict_proba(SAMPLE.u)[:, -1], [0.1, 0.5]), answer(model)
    rows = model.rows_to_check()
    assert model.add_checks(rows, TRUTH[rows]) is model
    weights = (np.bincount(strata) / np.bincount(strata[rows]))[strata[rows]] / 400
    assert_allclose(model.proportions_, np.bincount(SAMPLE.hidden[rows], weights))
    assert (np.ptp(model.intervals(0.8), axis=1) < np.ptp(model.intervals(), axis=1)).all()
    assert (model.estimate_, model.novel_kinds_) == ("checked", {})
    assert_array_equal(model.details_.pi, model.proportions_)
    summary = model.summary(resamples=0)
    assert "from 50 checked rows" in summary
    line = "| novel    | {:.3f} | [{:.3f}, {:.3f}] |         {:.3f} |"
    assert line.format(*answer(model)[-1], before[-1, 0]) in summary
    stored = pickle.dumps(model)
    assert b"osls_jax._" not in stored
    assert_allclose(answer(pickle.loads(stored)), answer(model))
    with warnings.catch_warnings(action="ignore", category=osls.OpenSetWarning):
        assert_allclose(model.quantify(SAMPLE.u), before[:, 0])


def test_the_length_to_expect_is_the_mean_length_if_the_model_is_right(model):
    posterior, rng = model.predict_proba(SAMPLE.u), np.random.default_rng(0)
    expected, rows, lengths = model.expected_length(), model.rows_to_check(), []
    for _ in range(40):
        labels = [rng.choice(NAMES, p=chances) for chances in posterior[rows]]
        with warnings.catch_warnings(action="ignore", category=osls.OpenSetWarning):
            lengths.append(np.ptp(copy.copy(model).add_checks(rows, labels).intervals()[-1]))
    assert abs(np.mean(lengths) - expected) < 0.05 * expected + 3 * stats.sem(lengths)


def test_two_rounds_are_one_larger_plan_even_for_a_model_that_never_handed_them_out(model, shared):
    first = model.rows_to_check(30)
    assert_array_equal(model.rows_to_check(30), first)
    model.add_checks(first[::-1], TRUTH[first[::-1]])
    second, length = model.rows_to_check(20), np.ptp(model.intervals()[-1])
    assert model.expected_length(200) < model.expected_length(20) < length
    model.add_checks(pd.Series(second), pd.Series(TRUTH[second]))
    both = np.append(first, second)
    assert len(set(both)) == 50
    assert_allclose(answer(copy.deepcopy(shared).add_checks(both, TRUTH[both])), answer(model))
    with pytest.raises(ValueError, match="351 checks were asked for, but 350 rows are left"):
        model.rows_to_check(351)


def test_a_checked_row_is_classified_as_its_label_says_even_with_gaps_or_a_twin():
    u = SAMPLE.u.copy()
    u[::7, 1], u[200:] = np.nan, u[:200]
    model = fitted(SAMPLE._replace(u=u))
    before, rows = model.predict(u), model.rows_to_check(50)
    with warnings.catch_warnings(action="ignore", category=osls.OpenSetWarning):
        model.add_checks(rows, TRUTH[rows])
    expected = before.copy()
    expected[rows] = TRUTH[rows]
    assert (expected != before).sum() > 10
    assert_array_equal(model.predict(u), expected)
    assert_array_equal(model.novel_clusters() >= 0, expected == "novel")
    alone = np.setdiff1d(rows, (rows + 200) % 400)  # out of the sample's order, it may be its twin
    assert_array_equal(model.predict(u[alone]), before[alone])


def test_a_checked_row_is_known_again_among_other_rows(model):
    rows = model.rows_to_check()
    assert (model.predict(SAMPLE.u[rows]) != TRUTH[rows]).any()
    model.add_checks(rows, TRUTH[rows])
    assert_array_equal(model.predict(np.vstack([SAMPLE.x, SAMPLE.u[rows]]))[300:], TRUTH[rows])
    assert_array_equal(model.predict(SAMPLE.u[rows] * (1 + 1e-15)), TRUTH[rows])


def test_named_kinds_divide_the_novel_share(model):
    rows = model.rows_to_check()
    labels = np.where(TRUTH == "novel", np.where(SAMPLE.u[:, 0] > 1, "NK", "T cell"), TRUTH)[rows]
    model.add_checks(rows, [a.lower() if i % 2 else a for i, a in enumerate(labels)])
    kinds = {name.lower(): found for name, found in model.novel_kinds_.items()}
    assert set(kinds) == {"nk", "t cell"}
    assert_allclose(kinds["nk"][0] + kinds["t cell"][0], model.proportions_[-1])
    assert 0 < kinds["nk"][1] < kinds["nk"][0] < kinds["nk"][2] < model.intervals()[-1, 1]
    assert model.summary(resamples=0).count("Novel rows labelled") == 2


def test_blanks_are_allowed_for_until_they_are_filled_in(model, shared):
    rows = model.rows_to_check()
    whole = answer(copy.deepcopy(shared).add_checks(rows, TRUTH[rows]))
    with pytest.warns(osls.OpenSetWarning, match=r"5 of the 50 rows drawn.*would be"):
        model.add_checks(rows[1:], [None, np.nan, "", -1, *TRUTH[rows[5:]]])
    assert (model.intervals()[:, 0] <= whole[:, 1] + 1e-12).all()
    assert (np.ptp(model.intervals(), axis=1) > np.ptp(whole[:, 1:], axis=1) + 0.05).all()
    assert_allclose(answer(model.add_checks(rows[:5], TRUTH[rows[:5]])), whole)


def test_rows_picked_by_eye_are_refused_and_random_ones_need_the_users_word(model):
    before, picked = answer(model), np.argsort(model.predict_proba(SAMPLE.u)[:, -1])[-50:]
    model.rows_to_check()
    with pytest.raises(ValueError, match=r"at_random=True\. Rows picked by eye"):
        model.add_checks(picked, TRUTH[picked])
    assert_array_equal(answer(model), before)
    random = np.random.default_rng(0).choice(400, 50, replace=False)
    model.add_checks(random, TRUTH[random], at_random=True)
    assert "your word that 50" in model.summary(resamples=0)
    rest = model.rows_to_check(350)
    model.add_checks(rest, TRUTH[rest])
    exact = [stats.binomtest(int(k), 400).proportion_ci() for k in np.bincount(SAMPLE.hidden)]
    assert_allclose(model.proportions_, np.bincount(SAMPLE.hidden) / 400)
    assert_allclose(model.intervals(), exact, atol=1 / 400)


def test_weights_count_and_rows_of_no_weight_are_never_drawn():
    weights = np.where(SAMPLE.hidden == 3, 3.0, 1.0) * (np.arange(400) >= 50)
    model = fitted(fit={"sample_weight_unlabeled": weights})
    with pytest.raises(ValueError, match="unequal weights"):
        model.add_checks([60], ["novel"], at_random=True)
    rows = model.rows_to_check(350)
    assert rows.min() == 50
    model.add_checks(rows, TRUTH[rows])
    assert_allclose(model.proportions_, np.bincount(SAMPLE.hidden, weights) / weights.sum())


def test_the_drift_warning_ends_with_the_remedy_and_checks_then_contradict_the_model():
    sample = samples.three(pi=(0.4, 0.3, 0.3, 0), spread=2)
    with pytest.warns(osls.OpenSetWarning) as caught:
        model = OpenSetClassifier(estimate="mele", sort_classes=True, novel_label=-5).fit(
            sample.x, sample.y, X_unlabeled=sample.u + 3
        )
    assert [w for w in caught if "moved" in str(w.message) and str(w.message).endswith(CHECK_ROWS)]
    assert osls.Status.CANNOT_TELL.message.endswith(CHECK_ROWS)
    rows = model.rows_to_check()
    with pytest.warns(osls.OpenSetWarning, match=r"contradict the model: they put -5 in \[0.000"):
        model.add_checks(rows, sample.hidden[rows])
    assert model.proportions_[0] == model.intervals()[0, 0] == 0
    assert CHECK_ROWS not in model.summary(resamples=0)


def test_a_class_that_was_set_aside_gets_its_share_from_the_checks():
    sample = samples.small()
    names, y = np.array(["a", "c", "novel", "b"]), np.append(3, sample.y[1:])
    truth = names[np.where(np.arange(100) < 20, 3, sample.hidden)]
    with warnings.catch_warnings(action="ignore", category=osls.OpenSetWarning):
        model = OpenSetClassifier().fit(sample.x, names[y], X_unlabeled=sample.u)
        assert model.proportions_[1] == 0
        rows = model.rows_to_check(100)
        model.add_checks(rows, truth[rows])
    assert_allclose(model.proportions_, [np.mean(truth == name) for name in model.classes_])
    assert_array_equal(model.predict(sample.u), truth)
    assert_array_equal(model.novel_rows(), truth == "novel")
    assert "| b     | 0.200 | [0.1" in model.summary(resamples=0)


def test_a_result_with_no_classifier_can_be_checked_too():
    model = fitted(estimate=lambda key, data: osls.Result(np.full(4, 0.25)), level=0.95)
    rows = model.rows_to_check()
    model.add_checks(rows, TRUTH[rows])
    assert_allclose(model.proportions_, np.bincount(SAMPLE.hidden[rows]) / 50)
    assert "95% interval" in model.summary(resamples=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r, y: ([*r, r[0]], [*y, "other"]), "given twice, as .* and as 'other'"),
        (lambda r, y: (r, ["monocytes", *y[1:]]), r"labels\[0\].*the known class 'monocyte'"),
        (lambda r, y: (r, SAMPLE.hidden[r]), "is a number, but the classes have names"),
        (lambda r, y: (r, y[1:]), "one label for each"),
        (lambda r, y: (r + 400, y), "positions among the 400"),
        (lambda r, y: (np.isin(np.arange(400), r), y), "list of positions"),
        (lambda r, y: (r, [None] * 50), "Every label .* is blank"),
    ],
)
def test_a_fault_is_named_and_leaves_the_model_as_it_was(model, change, message):
    rows, before = model.rows_to_check(), answer(model)
    with pytest.raises(ValueError, match=message):
        model.add_checks(*change(rows, TRUTH[rows]))
    assert_array_equal(answer(model), before)
    assert_array_equal(model.rows_to_check(), rows)


@pytest.mark.parametrize(
    ("known", "label", "meant"),
    [
        ("B cell", " b_CELL ", "known"),
        ("007", "7", "known"),
        ("1.5", "1,5", "known"),
        (1, "1.0", "known"),
        ("True", "TRUE", "known"),
        ("+ve", "'+ve", "known"),
        ("NA", "NA", "known"),
        ("B cell", "T cell", "novel"),
        ("CD4 T", "CD8 T", "novel"),
        ("type 1", "type 2", "novel"),
        (1, -2, "novel"),
        ("NK", "Novel: NKT", "novel"),
        ("NK", "?", "blank"),
        ("NK", "NKT", "doubtful"),
        ("B cell", "Bcell", "doubtful"),
        ("B cell", "B-cell", "doubtful"),
        ("Adelie", "Adélie", "doubtful"),
        ("cat", "cta", "doubtful"),
    ],
)
def test_what_a_label_means(known, label, meant):
    labels = CheckedLabels([known, "novel"])
    if meant == "doubtful":
        with pytest.raises(ValueError, match=f"spell it alike.*'novel: {label}'"):
            labels.add(0, label, "here")
    else:
        labels.add(0, label, "here")
        assert labels.codes == {0: {"blank": -1, "known": 0, "novel": 1}[meant]}


def test_labels_indexed_by_the_rows_in_another_order_are_refused(model):
    rows = model.rows_to_check(50)
    labels = pd.Series(TRUTH)[rows]
    with warnings.catch_warnings(action="error"):
        copy.deepcopy(model).add_checks(rows, labels)
    with pytest.raises(ValueError, match=r"labels.loc\[rows\]"):
        model.add_checks(rows, labels.sort_index())


@pytest.mark.parametrize(
    "word",
    [
        *("unsure", "Not sure", "?", "??", "skip", "SKIPPED", "can't tell", "don’t know", "idk"),
        *("maybe monocyte", "monocyte?", "B cell or CD4 T", "B cell/monocyte", "unknown", "n.a."),
        *("--", "TBD", "weiß nicht", "je ne sais pas", "不明"),
    ],
)
def test_a_word_of_doubt_is_a_blank_and_is_named(model, word):
    rows, blank = model.rows_to_check(50), copy.deepcopy(model)
    for each, label in ((blank, None), (model, word)):
        with pytest.warns(osls.OpenSetWarning, match="Blank labels: 10 of") as said:
            each.add_checks(rows, np.where(np.arange(50) % 5, TRUTH[rows], label))
    assert_array_equal(answer(model), answer(blank))
    assert f"counting '{word}'" in str(said[0].message)


@pytest.mark.parametrize("word", ["NK cell", "doublet", "novel: unknown", "skin", "other"])
def test_any_other_word_is_novel_and_the_summary_says_so(model, word):
    rows, plain = model.rows_to_check(50), copy.deepcopy(model)
    plain.add_checks(rows, TRUTH[rows])
    model.add_checks(rows, np.where(TRUTH[rows] == "novel", word, TRUTH[rows]))
    assert_array_equal(answer(model), answer(plain))
    assert f"Read as novel: '{word.removeprefix('novel: ')}'" in model.summary(resamples=0)


def test_an_error_rate_moves_each_end_by_itself_and_stays_for_later_rounds(model):
    plain = copy.deepcopy(model)
    for rate in (0.05, 0):
        rows = model.rows_to_check(50)
        model.add_checks(rows, TRUTH[rows], error_rate=rate)
        plain.add_checks(rows, TRUTH[rows])
        assert_allclose(answer(model), (answer(plain) + np.array([0, -0.05, 0.05])).clip(0, 1))
    assert model.expected_length() == pytest.approx(plain.expected_length() + 0.1)
    assert "up to 5% of the labels being wrong" in model.summary(resamples=0)
    with pytest.raises(ValueError, match="error_rate"):
        model.add_checks(rows, TRUTH[rows], error_rate=5)


@pytest.mark.filterwarnings("ignore:The checked rows contradict")
def test_checks_leave_the_models_own_findings_as_they_were(model):
    def findings():
        lines = model.summary(resamples=0).partition("Not tested")[2].splitlines()
        return [line for line in lines if not line.startswith("Warning")]

    before, rows = findings(), model.rows_to_check(200)
    model.add_checks(rows, np.where(TRUTH[rows] == "B cell", "novel", "B cell"))
    assert any("called novel" in line for line in before)
    assert findings() == before
    assert_array_equal(model.novel_clusters() >= 0, model.predict(SAMPLE.u) == "novel")
