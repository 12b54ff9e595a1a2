"""Both front ends give the answer of `robust_proportions`, say why, and warn of any doubt."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

import osls_jax as osls
from osls_jax._applied.cli.main import main
from osls_jax._runtime.precision import enable_x64
from osls_jax.sklearn import OpenSetClassifier, OpenSetWarning

RELEASED_KEYS = {"classes", "level", "shares", "lower", "upper", "interval_status", "status"}
RELEASED_KEYS |= {"log_el", "novelty_test", "goodness_of_fit", "robust", "warnings", "features"}


def fitted(sample, **settings):
    return OpenSetClassifier(**settings).fit(sample.x, sample.y, X_unlabeled=sample.u)


def core(sample, seed=0, level=0.95):
    return osls.methods.Auto(level=level)(jax.random.key(seed), sample.data())


def command(folder, sample, *flags):
    pd.DataFrame(sample.x).add_prefix("x").assign(y=sample.y).to_csv(folder / "a.csv", index=False)
    pd.DataFrame(sample.u).add_prefix("x").to_csv(folder / "b.csv", index=False)
    assert main(["fit", str(folder / "a.csv"), str(folder / "b.csv"), "--label=y", *flags]) == 0


def test_the_estimator_gives_the_cores_answer_and_keeps_it_through_a_pickle():
    sample, cost = samples.small(), (1 - np.eye(3)) * [[1], [1], [50]]
    expected, narrow = core(sample, 3), core(sample, 3, 0.8)
    with enable_x64(False):
        model = pickle.loads(pickle.dumps(fitted(sample, random_state=3, cost=cost)))
        found = model.intervals(), model.intervals(0.8), model.predict_proba(sample.u)
        assert model.result_.pi.dtype == np.float64
    assert model.estimate_ == "robust"
    assert_allclose(model.proportions_, expected.pi)
    assert_allclose([model.at_least_, model.p_value_], [expected.at_least, expected.p_value])
    assert_allclose(found[0].T, [expected.lower, expected.upper])
    assert_allclose(found[1].T, [narrow.lower, narrow.upper])
    assert_allclose(found[2], expected.posterior(sample.u))
    assert_array_equal(model.predict(sample.u), expected.classify(sample.u, cost))
    assert_array_equal(model.novel_rows(0.2), osls.novel_rows(expected, 0.2))
    assert_allclose(model.result_.pi, osls.fit(sample.data()).pi)
    assert "needs no model, since the MELE needs 50 rows in each class" in model.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A novel class and a slight drift")
def test_where_the_model_holds_it_is_the_mele_with_the_users_ridge():
    models = [fitted(samples.one(seed, spread=0.8), ridge=0.5) for seed in range(3)]
    model = next(model for model in models if model.estimate_ == "mele")
    fit = osls.fit(model.data_, 0.5)
    assert_allclose(model.proportions_, fit.pi)
    assert_allclose(model.intervals(0.9).T, osls.intervals(fit, model.data_, 0.9)[:2])
    assert "Estimate: the MELE, since the density ratio model is seen to hold." in model.summary()


def test_the_command_gives_the_cores_answer_with_the_mele_under_its_own_key(tmp_path, capsys):
    sample = samples.small()
    outputs = f"--predictions={tmp_path / 'out.csv'}", f"--plot={tmp_path / 'out.svg'}"
    command(tmp_path, sample, "--json", "--fdr=0.2", "--resamples=19", *outputs)
    answer, expected = json.loads(capsys.readouterr().out), core(sample)
    assert set(answer) >= RELEASED_KEYS
    assert (answer["estimate"], answer["status"], answer["warnings"]) == ("robust", "converged", {})
    for key in ("lower", "upper", "at_least", "p_value"):
        assert_allclose(answer[key], getattr(expected, key))
    assert_allclose(answer["shares"], expected.pi)
    assert_allclose(answer["novelty_test"]["p_value"], answer["p_value"])
    assert set(answer["novelty_test"]) == set(answer["goodness_of_fit"])
    fit = osls.fit(sample.data())
    assert_allclose([*answer["mele"]["shares"], answer["log_el"]], [*fit.pi, fit.log_el])

    rows = pd.read_csv(tmp_path / "out.csv")
    assert list(rows) == [
        "row",
        "predicted",
        "p(0)",
        "p(1)",
        "p(novel)",
        "novel_at_fdr",
        "novel_cluster",
        "set",
    ]
    assert_allclose(rows.iloc[:, 2:5], expected.posterior(sample.u), atol=1e-12)
    assert_array_equal(rows["novel_at_fdr"], osls.novel_rows(expected, 0.2))
    assert "intervals (robust)" in (tmp_path / "out.svg").read_text()


def test_the_command_prints_the_summary_and_can_set_both_estimates_side_by_side(tmp_path, capsys):
    sample = samples.small()
    command(tmp_path, sample)
    named = sample.mapped(lambda x: pd.DataFrame(x).add_prefix("x"))
    assert capsys.readouterr().out == fitted(named, novel_label="novel").summary() + "\n"
    command(tmp_path, sample, "--estimate=mele", "--robust", "--resamples=0")
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("| novel"))
    shares = [float(cell) for cell in row.split("|")[2:5:2]]
    assert_allclose(shares, [osls.fit(sample.data()).pi[2], core(sample).pi[2]], atol=5e-4)


def test_fit_warns_of_no_novel_class_from_the_callers_line():
    with pytest.warns(OpenSetWarning, match="No evidence of a novel class") as caught:
        model = fitted(samples.small(0, (0.3, 0.7, 0)))
    assert caught[0].filename == __file__
    assert model.intervals()[2, 0] == 0


def warnings_of(sample):
    with pytest.warns(OpenSetWarning) as caught:
        model = fitted(sample)
    return model, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("sizes", "estimate", "words"),
    [
        ((46, 4), "robust", "class 1 has 4,"),
        ((48, 2), "robust", "set aside: 1 in X"),
        ((5, 2), "mele", "class 1 has 2,"),
    ],
)
@pytest.mark.slow
def test_a_rare_class_is_named_or_set_aside_unless_the_whole_table_is_small(sizes, estimate, words):
    kept = samples.gaussian(0, samples.SMALL_MEANS, sizes, (0.5, 0.2, 0.3), 100)
    model, text = warnings_of(kept._replace(u=samples.small().u))
    assert model.estimate_ == estimate
    assert words in text


def test_fit_warns_of_probabilities_as_features():
    sample = samples.small()
    chances = LogisticRegression().fit(*samples.small(1)[:2]).predict_proba
    padded = sample.mapped(lambda x: np.pad(chances(x), ((0, 0), (0, 2))))
    assert "classifier's probabilities" in warnings_of(padded)[1]


@pytest.mark.slow
def test_fit_warns_of_overlap_where_the_model_is_no_help():
    sample = samples.one(0, (0.4, 0.6), spread=0)  # the novel class is the known one, but wider
    sample = sample._replace(u=sample.u * np.where(sample.hidden == 1, 2.2, 1)[:, None])
    model, text = warnings_of(sample)
    assert "overlaps the known ones" in text
    assert model.proportions_[1] < 0.6


@pytest.mark.parametrize("learner", [ExtraTreesClassifier(30), SVC(), KNeighborsClassifier()])
@pytest.mark.filterwarnings("ignore:The novel class overlaps")
@pytest.mark.slow
def test_any_classifier_can_be_the_learner(learner):
    """Its scores are held out by sample, so a class must be mostly unlabelled to stand out."""
    sample, fresh = (samples.small(seed, (0.25, 0.25, 0.5), 1.5) for seed in (0, 1))
    model = fitted(sample, learner=learner, max_drift=0)
    lower, upper = model.intervals()[2]
    assert 0 < lower < 0.5 < upper
    assert model.proportions_[2] != fitted(sample).proportions_[2]
    assert model.score(fresh.u, fresh.hidden) > 0.85
    assert_allclose(model.predict_proba(sample.u).mean(0), model.proportions_, atol=0.03)
    assert not hasattr(learner, "classes_")
    again = clone(model).fit(sample.x, sample.y, X_unlabeled=sample.u)
    assert_array_equal(again.predict_proba(fresh.u), model.predict_proba(fresh.u))


def test_a_learner_that_cannot_serve_is_refused():
    sample = samples.small()
    with pytest.raises(TypeError, match="scikit-learn classifier"):
        fitted(sample, learner=SVC)
    with pytest.raises(ValueError, match="takes no sample_weight"):
        OpenSetClassifier(learner=KNeighborsClassifier()).fit(
            sample.x, sample.y, 1.0 + sample.y, X_unlabeled=sample.u
        )


@pytest.mark.slow
def test_the_phone_data_gets_no_warning_of_a_mode_far_below(phone):
    model = fitted(samples.withheld(*phone, 3, 0), estimate="mele")
    assert model.result_.starts_agreeing < model.result_.starts_run
    assert "Warning" not in model.summary(resamples=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
def test_on_the_phone_data_the_linear_scores_and_classifier_find_the_dearest_class(phone):
    """Its classes are slabs along one direction among twenty, which a kernel cannot see."""
    split = [samples.withheld(*phone, 3, seed) for seed in range(3)]
    models = [fitted(sample) for sample in split]
    assert_allclose([model.proportions_[-1] for model in models], 0.4, atol=0.05)
    assert np.mean([m.score(s.u, s.hidden) for m, s in zip(models, split, strict=True)]) > 0.88
