"""`OpenSetClassifier`: labels, tables and the MELE. Its default answer has a file of its own."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import osls_jax as osls
from osls_jax._runtime.precision import enable_x64
from osls_jax.sklearn import OpenSetClassifier, OpenSetWarning


@pytest.mark.parametrize(
    ("names", "novel"),
    [(["b", "novel", "a"], "novel_"), ([7, -1, 30], 31), ([0.5, 2.0, 1.5], 3.0)],
)
def test_any_labels_give_the_cores_answer_in_sorted_order(three, names, novel):
    sample, data, fit = three
    model = OpenSetClassifier(estimate="mele").fit(
        sample.x, np.array(names)[sample.y], X_unlabeled=sample.u
    )
    order = [*np.argsort(names), 3]
    assert model.classes_.tolist() == [*sorted(names), novel]
    assert_allclose(model.proportions_, fit.pi[np.array(order)], atol=1e-7)
    assert_allclose(
        model.intervals(), np.column_stack(osls.intervals(fit, data)[:2])[order], atol=1e-6
    )
    assert_allclose(
        model.predict_proba(sample.u), osls.posterior(fit.params, sample.u)[:, order], atol=1e-6
    )
    assert model.predict(sample.u).tolist() == [[*names, novel][k] for k in fit.classify(sample.u)]


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: [*y, *[-1] * 400],
        lambda y: np.append(y, [np.nan] * 400),
        lambda y: [*map(str, y), *[None, np.nan, -1, None] * 100],
        lambda y: pd.Categorical([*map(str, y), *[None] * 400], categories=list("2109")),
        lambda y: pd.array([*y, *[None] * 400], dtype="Int64"),
    ],
)
def test_one_table_with_marked_rows_works_in_a_pipeline(three, labels):
    sample, _, fit = three
    pipeline = make_pipeline(StandardScaler(), OpenSetClassifier(estimate="mele"))
    pipeline.fit(np.vstack([sample.x, sample.u]), labels(sample.y))
    assert_allclose(pipeline[-1].proportions_, fit.pi, atol=1e-7)


def test_frames_costs_weights_clone_and_pickle(three):
    sample = three[0]
    x, u = (pd.DataFrame(rows, columns=list("abc")) for rows in (sample.x, sample.u))
    weights, cost = (
        (1.0 + np.arange(300) % 3, 1.0 + np.arange(400) % 2),
        (1 - np.eye(4)) * [[1], [1], [1], [9]],
    )
    model = clone(OpenSetClassifier(novel_label="new", cost=cost, estimate="mele"))
    model.fit(
        x, sample.y, weights[0], X_unlabeled=u[list("cab")], sample_weight_unlabeled=weights[1]
    )
    fit = osls.fit(sample.data(weights_train=weights[0], weights_test=weights[1]))
    expected = np.array([0, 1, 2, "new"], object)[osls.classify(fit.params, sample.u, cost)]
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(u), expected)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(u.rename(columns={"a": "z"}))


def test_it_computes_in_float64_and_leaves_jax_alone(three):
    sample, _, fit = three
    with enable_x64(False):
        model = OpenSetClassifier(estimate="mele").fit(
            sample.x + 1e6, sample.y, X_unlabeled=sample.u + 1e6
        )
        assert model.predict_proba(sample.u).dtype == model.intervals().dtype == np.float64
        assert jax.numpy.ones(1).dtype == np.float32
    assert_allclose(model.proportions_, fit.pi, atol=1e-7)


def test_the_summary_has_the_shares_and_the_warnings():
    sample = samples.three()
    weights = np.where(sample.y == 0, 0.5, 1)
    labels = np.array(["ant", "bee", "cat"])[sample.y]
    with pytest.warns(OpenSetWarning, match="Too few rows for 3 features"):
        model = OpenSetClassifier(estimate="mele").fit(
            sample.x, labels, weights, X_unlabeled=sample.u
        )
    summary = model.summary(resamples=0)
    assert f"| novel | {model.proportions_[3]:.3f} |" in summary
    assert "Too few rows for 3 features: class ant has 30" in summary


def test_with_no_unlabelled_rows_it_warns_and_gives_no_intervals(one):
    with pytest.warns(UserWarning, match="no unlabelled rows"):
        model = OpenSetClassifier().fit(one[0].x, one[0].y)
    assert_allclose(model.proportions_, [1, 0])
    with pytest.raises(ValueError, match="no unlabelled rows"):
        model.intervals()


@pytest.mark.parametrize(
    ("settings", "labels", "message"),
    [
        ({"novel_label": 1}, [0, 1, -1], "known class"),
        ({"cost": np.ones((2, 2))}, [0, 1, -1], "3 by 3"),
        ({"estimate": "best"}, [0, 1, -1], "choose one of"),
        ({"ridge": -1}, [0, 1, -1], "ridge holds -1"),
        ({}, [0, "a", None], "mixes kinds"),
        ({}, [-1, -1, -1], "no labelled rows"),
        ({}, np.array(["a", "b", np.nan]), 'the text "nan"'),
    ],
)
def test_bad_input_is_refused(settings, labels, message):
    with pytest.raises(ValueError, match=message):
        OpenSetClassifier(**settings).fit(np.eye(3), labels)
