"""Ordinary inputs that would fake a novel class get the right answer, a safe one, or a refusal."""

import json
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from tables import FRAME, LABELS, UNLABELLED, command, fitted, prepared

import osls_jax as osls
from osls_jax._applied.cli.main import main
from osls_jax.sklearn import OpenSetClassifier

pytestmark = pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
TRUTH = np.array([0.4, 0.25, 0.2, 0.15])
SAMPLE = samples.three(pi=TRUTH, spread=3)
NONE = samples.three(pi=(0.45, 0.3, 0.25, 0), spread=3)
STREAM = [0, 1]  # not that of the samples, whose classes would then go with what is drawn here
X, U = FRAME.to_numpy(), UNLABELLED.to_numpy()


def with_last(sample, old, new):
    """Its third column, replaced. The other two tell every class apart."""
    return sample._replace(x=np.c_[sample.x[:, :2], old], u=np.c_[sample.u[:, :2], new])


def piled(rng, code, rows=None):
    new = rng.normal(10, size=400)
    return rng.normal(10, size=300), np.where(
        rng.random(400) < 0.3 if rows is None else rows, code, new
    )


def answer(sample, **settings):
    return OpenSetClassifier(**settings).fit(sample.x, sample.y, X_unlabeled=sample.u)


def shares(sample):
    return np.bincount(sample.hidden, minlength=4) / 400


def holds(model, truth):
    lower, upper = model.intervals().T
    return np.all((lower <= truth) & (truth <= upper))


ARTEFACTS = {
    "a code": lambda rng: piled(rng, -9),
    "a zero": lambda rng: piled(rng, 0),
    "a site": lambda rng: (rng.integers(2, size=300), rng.choice([0, 1, 5], 400)),
    "a site that was rare": lambda rng: (np.arange(300) < 3, rng.random(400) < 0.4),
    "one site of three": lambda rng: (rng.integers(3, size=300), np.zeros(400)),
    "other units": lambda rng: (rng.normal(size=300), rng.normal(0, 10, 400)),
    "a faster clock": lambda rng: (rng.random(300).cumsum(), 2 * rng.random(400).cumsum()),
}


@pytest.mark.parametrize("kind", ARTEFACTS)
def test_an_artefact_is_no_evidence_of_a_class_and_the_intervals_hold(kind):
    columns = ARTEFACTS[kind](np.random.default_rng(STREAM))
    with pytest.warns(osls.OpenSetWarning, match="hold whether that is real or an artefact"):
        model = answer(with_last(NONE, *columns))
    assert holds(model, shares(NONE))
    assert (model.at_least_, model.tipping_point_, model.novel_rows().sum()) == (0, 0, 0)
    assert model.p_value_ > 0.01
    assert holds(answer(with_last(SAMPLE, *columns)), TRUTH)


def test_a_class_that_only_a_pile_shows_is_held_too_and_the_option_settles_it():
    rows = np.arange(400) < 120
    sample = with_last(NONE, *piled(np.random.default_rng(STREAM), -9, rows))
    truth = np.append(np.bincount(NONE.hidden[~rows]) / 400, 0.3)
    doubted = pickle.loads(pickle.dumps(answer(sample)))
    real, missing = (
        answer(sample, keep_columns=[2]),
        answer(sample, missing_values=-9, keep_columns=[2]),
    )
    assert holds(doubted, truth)
    assert holds(real, truth)
    assert real.at_least_ > 0.15
    assert missing.intervals()[-1, 1] < 0.3
    for level in (0.95, 0.8):
        ends = np.array([each.intervals(level) for each in (real, missing)])
        assert_allclose(doubted.intervals(level).T, [ends[..., 0].min(0), ends[..., 1].max(0)])
    assert doubted.if_unchanged_.lower[-1] == 0 < real.if_unchanged_.lower[-1]


@pytest.mark.parametrize("by", [[], ["--by=week"]])
def test_the_command_gives_the_same_intervals_for_one_sample_or_many(
    tmp_path, capsys, monkeypatch, by
):
    monkeypatch.setattr("osls_jax._runtime.cores.use_threads", lambda: None)
    sample = with_last(NONE, *piled(np.random.default_rng(STREAM), -9))
    pd.DataFrame(sample.x, columns=[*"abc"]).assign(kind=sample.y).to_csv(
        tmp_path / "x", index=False
    )
    pd.DataFrame(sample.u, columns=[*"abc"]).assign(week=1).to_csv(tmp_path / "u", index=False)
    for flags, keep in (([], None), (["--keep-columns", "C"], [2]), (["--keep-columns"], True)):
        assert not main(
            ["fit", str(tmp_path / "x"), str(tmp_path / "u"), "--label=kind", *by, *flags]
        )
        lower, upper = answer(sample, keep_columns=keep).intervals()[-1]
        printed = capsys.readouterr().out
        assert f"{lower:.3f}, {upper:.3f}]" in printed
        assert ("piles up" in printed) == (keep is None)


def test_the_columns_of_one_category_are_suspect_together():
    rng = np.random.default_rng(STREAM)
    old, new = np.eye(3)[rng.integers(2, size=600)], np.eye(3)[rng.integers(3, size=600)]
    without = prepared(np.c_[X, old], np.c_[U, new]).doubts.without
    assert_array_equal(without.x_test[:, :4], U)
    assert_array_equal(without.x_test[:, 4:6].sum(1), 1)


def test_gaps_that_depend_on_the_value_are_allowed_for_unless_most_columns_have_gaps():
    u = np.where((SAMPLE.u > 3) & (np.arange(3) == 0), np.nan, SAMPLE.u)
    assert holds(answer(SAMPLE._replace(u=u)), TRUTH)
    assert not prepared(SAMPLE.x, u, SAMPLE.y).doubts.without.x_test[:, 0].any()
    gaps = np.random.default_rng(STREAM).random(U.shape) < 0.2
    assert prepared(X, np.where(gaps, np.nan, U)).doubts.without is None


@pytest.mark.parametrize("law", ["normal", "standard_t", "gamma", "poisson"])
def test_ordinary_tables_are_not_refused_and_seldom_doubted(law):
    doubted = []
    for seed in range(60):
        rng = np.random.default_rng([seed, 2])
        known, width, novel = rng.integers(1, 5), rng.integers(1, 7), rng.choice([0, 0.1, 0.3, 0.5])
        pi = np.append((1 - novel) * rng.dirichlet(np.full(known, 2)), novel)
        y, hidden = np.arange(300) % known, rng.choice(known + 1, 300, p=pi)
        means = rng.uniform(2, 8, (known + 1, width))
        x, u = (
            means[k] + rng.standard_t(3, means[k].shape)
            if law == "standard_t"
            else getattr(rng, law)(means[k])
            for k in (y, hidden)
        )
        osls.make_data(x, y, u)
        doubts = prepared(x, u, y).doubts
        doubted.append(doubts.void or doubts.without is not None)
    assert sum(doubted) <= 3


@pytest.mark.parametrize("kind", ["a code", "a zero", "a site", "one site of three"])
def test_the_core_refuses_what_is_hard_to_take_for_a_class(kind):
    sample = with_last(SAMPLE, *ARTEFACTS[kind](np.random.default_rng(STREAM)))
    with pytest.raises(ValueError, match=r"would fake a novel class: .*'2'.*keep_columns"):
        sample.data()
    assert_array_equal(sample.data(keep_columns=[2]).x_test, sample.u)
    with pytest.raises(ValueError, match="'x9', which is no feature"):
        sample.data(keep_columns=["x9"])


def test_the_core_takes_a_value_that_marks_a_class_which_differs_in_other_ways_too():
    sample = with_last(
        SAMPLE, np.arange(300) % 2, np.where(SAMPLE.hidden == 3, 5, np.arange(400) % 2)
    )
    assert_array_equal(sample.data().x_test, sample.u)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y %H:%M", "%d %b %Y", None])
def test_a_column_of_dates_is_left_out_however_it_is_written(tmp_path, capsys, spelling):
    def dated(frame, first):
        days = pd.Timestamp(first) + pd.to_timedelta(np.arange(600) * 7 % 90, "D")
        return frame.assign(seen=days.strftime(spelling) if spelling else days)

    x, u = dated(FRAME, "2024-01-01"), dated(UNLABELLED, "2024-03-01")
    (model, said), clean = fitted(x, LABELS, u), fitted(FRAME, LABELS, UNLABELLED)[0]
    assert "Dates were left out: 'seen'" in said
    assert_array_equal(model.predict_proba(u), clean.predict_proba(UNLABELLED))
    x.assign(kind=LABELS).to_csv(tmp_path / "x", index=False)
    u.to_csv(tmp_path / "u", index=False)
    assert command(capsys, tmp_path / "x", tmp_path / "u")["features"] == [*"abcd"]


def test_a_clock_is_left_out_and_a_measurement_that_was_sorted_by_is_not():
    old, new = np.random.default_rng(STREAM).random((2, 600)).cumsum(1)
    for clock in (new, old[-1] + 5 * new):
        assert_array_equal(prepared(np.c_[X, old], np.c_[U, clock]).data.x_test, U)
    x, u = (np.argsort(rows[:, 1]) for rows in (X, U))
    found = prepared(X[x], U[u], (LABELS == "T")[x].astype(int))
    assert_array_equal(found.data.x_test, U[u])
    assert "row_order" in found.remarks.warnings


def test_a_class_that_was_set_aside_may_be_the_one_that_seems_novel():
    y, x = SAMPLE.y.copy(), SAMPLE.x.copy()
    y[[0, 70]], x[[0, 70]] = 3, SAMPLE.u[SAMPLE.hidden == 3][:2]
    model = answer(SAMPLE._replace(x=x, y=y))
    assert model.proportions_[-1] > 0.1
    assert holds(model, [*TRUTH, 0])
    assert (model.at_least_, model.p_value_, model.novel_rows().sum()) == (0, 1, 0)
    assert not model.sensitivity([0, 1]).any()
    assert model.intervals()[:3, 0].all()


@pytest.mark.slow
def test_the_core_claims_no_lower_end_beside_a_class_that_was_set_aside():
    data = SAMPLE._replace(y=np.where(np.arange(300) == 0, 3, SAMPLE.y)).data()
    for method in (osls.methods.Robust(), jax.jit(osls.methods.Robust())):
        found = method(jax.random.key(0), data)
        assert not found.lower.any()
        assert (found.at_least, found.p_value, osls.novel_rows(found).sum()) == (0, 1, 0)


def test_with_too_many_small_classes_to_set_aside_the_default_claims_nothing():
    small = samples.small()
    model = answer(small._replace(x=small.x[23:27], y=small.y[23:27]))
    assert_array_equal(model.intervals(), [[0, 1]] * 3)


def test_a_classifiers_probabilities_may_hide_any_novel_share():
    sample = SAMPLE.mapped(lambda x: np.asarray(jax.nn.softmax(x @ samples.THREE_MEANS[:3].T / 4)))
    with pytest.warns(osls.OpenSetWarning, match="its interval reaches 1"):
        model = answer(sample)
    assert model.intervals()[-1, 1] == 1
    assert holds(model, TRUTH)


def test_counts_as_weights_claim_no_more_than_their_rows_can_show():
    def ends(weight):
        model, own = OpenSetClassifier(), np.full(400, weight)
        model.fit(SAMPLE.x, SAMPLE.y, own[:300], X_unlabeled=SAMPLE.u, sample_weight_unlabeled=own)
        return model.intervals()

    assert_allclose(ends(20), ends(1), atol=1e-6)


@pytest.mark.parametrize("units", ["g,mm,%,1/s,", "[g],[mm],-,[s],(text)"])
@pytest.mark.parametrize("where", ["x", "u"])
def test_a_row_of_units_in_one_file_gives_the_clean_files_answer(tmp_path, capsys, units, where):
    paths = tmp_path / "x", tmp_path / "u"
    FRAME.assign(kind=LABELS).to_csv(paths[0], index=False)
    UNLABELLED.assign(kind="").to_csv(paths[1], index=False)
    clean, path = command(capsys, *paths), tmp_path / where
    path.write_text(path.read_text().replace("\n", f"\n{units}\n", 1))
    found = command(capsys, *paths)
    assert (found["features"], found["shares"]) == (clean["features"], clean["shares"])
    assert "the first names the columns" in json.dumps(found["notes"])


def test_a_cohorts_sample_in_other_units_has_no_answer_and_stops_no_other():
    with warnings.catch_warnings(action="ignore"):
        names = np.repeat(["g", "mg"], 300)
        model = fitted(X, LABELS, np.r_[U[:300], 1000 * U[300:]], sample=names)[0]
    errors = [each["error"] for each in model.cohort_.samples.values()]
    assert errors[0] is None
    assert "different scales" in errors[1]
