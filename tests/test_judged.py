"""The classifier, judged without labels: its performance, and its sets of classes."""

import csv
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import confusion_matrix

import osls_jax as osls
from osls_jax._applied.analysis.sets import _threshold
from osls_jax._applied.cli.main import main
from osls_jax.sklearn import OpenSetClassifier

pytestmark = pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")


def fitted(sample, **settings):
    return OpenSetClassifier(**settings).fit(sample.x, sample.y, X_unlabeled=sample.u)


def true_confusion(model, sample):
    return confusion_matrix(sample.hidden, model.predict_proba(sample.u).argmax(1), normalize="all")


def holds(figure, truth):
    return (figure.lower - 1e-9 <= truth) & (truth <= figure.upper + 1e-9)


@pytest.mark.parametrize("rows", [8, 9, 10, 19, 200])
def test_a_threshold_is_the_conformal_order_statistic(rows):
    scores = np.random.default_rng(rows).random(rows)
    expected = np.append(-np.inf, np.sort(scores))[(rows + 1) // 10]
    assert _threshold(scores, np.ones(rows), rows, 0.9) == expected


@pytest.mark.parametrize("estimate", ["mele", "robust"])
def test_sets_and_intervals_hold_as_often_as_they_say(estimate):
    held, errors, covered = [], [], []
    for seed in range(12):
        sample, fresh = (samples.three(each, spread=1.5) for each in (seed, 100 + seed))
        model = fitted(sample, estimate=estimate)
        sets, said, truth = (
            model.predict_set(fresh.u, 0.8),
            model.performance(),
            true_confusion(model, sample),
        )
        assert sets.any(1).all()
        assert (model.predict_set(fresh.u, 0.95) >= sets)[sets.sum(1) > 1].all()
        held.append([sets[fresh.hidden == k, k].mean() for k in range(4)])
        errors.append(said.accuracy.estimate - truth.trace())
        covered.append([holds(said.accuracy, truth.trace()), holds(said.confusion, truth).mean()])
        assert_allclose(said.confusion.estimate.sum(0), truth.sum(0), atol=1e-6)
    assert np.all(np.mean(held, 0) > 0.8 - 3 * np.std(held, 0) / 12**0.5)
    # The count understates a novel class that overlaps the rest, and so overstates the accuracy.
    assert abs(np.mean(errors)) < 3 * np.std(errors) / 12**0.5 or estimate == "robust"
    assert np.abs(errors).mean() < 0.04
    assert np.all(np.mean(covered, 0) > 0.95 - 3 * (0.0475 / 12) ** 0.5)


def test_a_classifier_that_knows_its_rows_by_heart_is_cross_fitted():
    def nearest(key, data):
        x, y = np.asarray(data.x_train), np.asarray(data.y_train)

        def posterior(rows):
            return np.eye(3)[y[((np.asarray(rows)[:, None] - x) ** 2).sum(2).argmin(1)]]

        return osls.Result(*np.array([[0.5, 0.5, 0]] * 3), classifier=posterior)

    model = fitted(
        samples.gaussian(0, np.zeros((2, 2)), (200, 200), (0.5, 0.5), 400), estimate=nearest
    )
    assert holds(model.performance().accuracy, 0.5)
    assert model.predict_set([[0, 0]]).tolist() == [[True, True, False]]


def test_drift_widens_the_intervals_and_checked_rows_sharpen_them():
    sample = samples.three(spread=2.5)
    moved = sample._replace(
        u=sample.u + np.array([[2, 0, 0], [0, 2, 0], [0, 0, 2], [0, 0, 0]])[sample.hidden]
    )
    model = fitted(moved)
    before, still = (
        model.performance().accuracy,
        fitted(sample, estimate="mele").performance().accuracy,
    )
    assert before.upper - before.lower > still.upper - still.lower
    for count in (100, 300):
        rows = model.rows_to_check(count)
        after = model.add_checks(rows, model.classes_[moved.hidden[rows]]).performance()
        truth = true_confusion(model, moved)
        assert after.accuracy.upper - after.accuracy.lower < before.upper - before.lower
        assert holds(after.accuracy, truth.trace())
        assert holds(after.recall, np.diag(truth) / truth.sum(1)).all()
        assert_array_equal(model.predict_set(moved.u[rows]), np.eye(4)[moved.hidden[rows]])
    assert_allclose(after.confusion.estimate, np.diag(np.bincount(moved.hidden)) / 400, atol=1e-9)


def test_both_follow_the_classes_order_and_the_cost_and_survive_a_pickle():
    sample, names = samples.three(spread=1.5), np.array(["x", "y", "z"])
    plain = fitted(sample, estimate="mele")
    other = fitted(
        sample._replace(y=names[sample.y]), estimate="mele", novel_label="a", sort_classes=True
    )
    other, order = pickle.loads(pickle.dumps(other)), [3, 0, 1, 2]
    assert_array_equal(other.predict_set(sample.u), plain.predict_set(sample.u)[:, order])
    assert_allclose(other.performance().recall, np.array(plain.performance().recall)[:, order])
    keen = fitted(sample, estimate="mele", cost=(1 - np.eye(4)) * [[1], [1], [1], [20]])
    called = keen.performance().confusion.estimate.sum(0)
    assert_allclose(called[-1], np.mean(keen.predict(sample.u) == keen.classes_[-1]), atol=1e-6)
    assert keen.performance().recall.estimate[-1] > plain.performance().recall.estimate[-1]


def test_a_cohort_is_judged_over_all_its_rows():
    sample = samples.three(spread=2)
    model = OpenSetClassifier(estimate="robust")
    model.fit(sample.x, sample.y, X_unlabeled=sample.u, sample=np.arange(400) % 2)
    assert holds(model.performance().accuracy, true_confusion(model, sample).trace())
    assert model.predict_set(sample.u)[np.arange(400), sample.hidden].mean() > 0.85


def test_the_command_shows_both_in_every_output(tmp_path, capsys):
    sample = samples.three(spread=1.5)
    paths = [str(tmp_path / name) for name in ("train.csv", "test.csv", "out.csv", "page.html")]
    pd.DataFrame(sample.x, columns=list("abc")).assign(label=sample.y).to_csv(paths[0], index=False)
    pd.DataFrame(sample.u, columns=list("abc")).to_csv(paths[1], index=False)
    command = ["fit", *paths[:2], "--label", "label", "--estimate", "mele", "--resamples", "0"]
    model = fitted(sample, estimate="mele", random_state=0)
    assert main([*command, "--json", "--set-level", "0.8", "--predictions", paths[2]]) == 0
    found, sets = json.loads(capsys.readouterr().out), model.predict_set(sample.u, 0.8)
    assert_allclose(
        [*found["performance"]["accuracy"].values()], model.performance().accuracy, 1e-6
    )
    assert_allclose(found["sets"]["mean_size"], sets.sum(1).mean())
    with open(paths[2], encoding="utf-8-sig") as stream:
        written = [row["set"].split(" | ") for row in csv.DictReader(stream)]
    assert written == [np.array(["0", "1", "2", "novel"])[each].tolist() for each in sets]
    assert main([*command, "--report", paths[3]]) == 0
    accuracy = "accuracy: {:.3f} [{:.3f}, {:.3f}]".format(*model.performance().accuracy)
    for text in (capsys.readouterr().out, (tmp_path / "page.html").read_text()):
        assert accuracy in text
        assert "90% set has" in text
