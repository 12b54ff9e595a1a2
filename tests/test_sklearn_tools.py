"""`OpenSetClassifier` among scikit-learn's metrics, pipelines and model selection."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer, roc_auc_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_validate
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from osls_jax.sklearn import OpenSetClassifier, OpenSetWarning

pytestmark = pytest.mark.filterwarnings("ignore:Too few rows", "ignore:The starts disagree")
NAMES = np.array(["cat", "ox", "zebra", "novel"], object)


def mele(**settings):
    return OpenSetClassifier(estimate="mele", **settings)


def pooled(sample, labels, mark):
    return np.vstack([sample.x, sample.u]), [*labels, *[mark] * len(sample.u)]


@pytest.mark.parametrize(
    ("names", "mark", "settings"),
    [
        ([-1, 0, 1], None, {"unlabeled_label": None}),
        ([-2, -1, 1], np.nan, {}),
        ([1, 2, 3], 0, {"unlabeled_label": 0}),
        (["a", "b", "c"], "?", {"unlabeled_label": "?"}),
        (["a", "b", "c"], None, {}),
        ([0, 1, 2], -1, {}),
    ],
)
def test_marked_rows_are_unlabelled_and_are_not_scored(three, names, mark, settings):
    sample, _, fit = three
    x, y = pooled(sample, np.array(names, object)[sample.y], mark)
    model = mele(**settings).fit(x, y)
    assert model.classes_[:3].tolist() == names
    assert_allclose(model.proportions_, fit.pi, atol=1e-7)
    assert model.score(x, y) == pytest.approx(np.mean(fit.classify(sample.x) == sample.y))
    with pytest.raises(ValueError, match="No row to be scored"):
        model.score(x[300:], y[300:])


@pytest.mark.filterwarnings("ignore:The known classes have moved")
def test_minus_one_beside_none_is_a_class_or_is_asked_about(three):
    sample = three[0]
    model = mele().fit(*pooled(sample, np.where(sample.y == 0, -1, 1), None))
    assert model.classes_.tolist() == [-1, 1, 2]
    with pytest.raises(ValueError, match="unlabeled_label=None if it is a class"):
        mele().fit(*pooled(sample, sample.y - 1, None))


def test_positive_unlabelled_labels_as_people_write_them(one):
    sample, _, fit = one
    x, y = pooled(sample, [True] * 200, False)
    with pytest.warns(OpenSetWarning, match="unlabeled_label=0"):
        mele().fit(x, np.array(y, int))
    model = mele(unlabeled_label=0).fit(x, y)
    assert_allclose(model.proportions_, fit.pi, atol=1e-7)
    assert model.classes_[0] is True
    predicted = mele(unlabeled_label=False, novel_label=False).fit(x, y).predict(sample.u)
    assert_array_equal(predicted, np.asarray(fit.classify(sample.u) == 0), strict=True)


def test_sorted_classes_give_metrics_the_right_columns(three):
    sample, _, fit = three
    right = roc_auc_score(sample.hidden, fit.posterior(sample.u), multi_class="ovr")
    cost = (1 - np.eye(4)) * [[1], [9], [1], [1]]
    model = mele(sort_classes=True, cost=cost).fit(sample.x, NAMES[sample.y], X_unlabeled=sample.u)
    assert get_scorer("roc_auc_ovr")(model, sample.u, NAMES[sample.hidden]) == pytest.approx(right)
    order = [0, 3, 1, 2]
    assert_array_equal(model.classes_, NAMES[order])
    assert_allclose(model.proportions_, np.asarray(fit.pi)[order], atol=1e-7)
    assert f"| novel | {fit.pi[3]:.3f} | [{model.intervals()[1, 0]:.3f}" in model.summary(
        resamples=0
    )
    expected = fit.classify(sample.u, (1 - np.eye(4)) * [[1], [1], [1], [9]])
    assert_array_equal(model.predict(sample.u), NAMES[expected])

    model = mele().fit(sample.x, NAMES[sample.y], X_unlabeled=sample.u)
    assert_array_equal(model.classes_, NAMES)
    with pytest.warns(OpenSetWarning, match="sort_classes=True"):
        model.predict_proba(sample.u)


def test_a_grid_search_prefers_the_better_model_and_predictions_are_held_out(three):
    sample = three[0]
    x, y = pooled(sample, sample.y + 1, 0)
    search = GridSearchCV(mele(unlabeled_label=0), {"ridge": [1e4, 0.01]}, cv=2).fit(x, y)
    assert search.best_params_ == {"ridge": 0.01}
    chances = cross_val_predict(search.best_estimator_, x, y, cv=2, method="predict_proba")
    assert np.mean(chances[:300].argmax(1) == sample.y) == pytest.approx(search.best_score_)


@pytest.mark.parametrize(
    "use",
    [
        lambda x, y: cross_val_predict(mele(), x, y, cv=2, method="predict_proba"),
        lambda x, y: CalibratedClassifierCV(mele(), cv=2).fit(x, y),
        lambda x, y: BaggingClassifier(mele(), 1).fit(x, y).predict(x),
    ],
)
@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning", "ignore::RuntimeWarning")
def test_tools_with_no_room_for_the_novel_class_give_no_answer(three, use):
    with pytest.raises((ValueError, IndexError)):
        use(*pooled(three[0], three[0].y, -1))


@pytest.mark.parametrize("wrapper", [lambda m: VotingClassifier([("m", m)]), OneVsRestClassifier])
def test_ensembles_that_take_the_mark_for_a_class_are_told_what_to_do(one, wrapper):
    with pytest.warns(OpenSetWarning, match="closed-set classifier.*learner="):
        wrapper(mele()).fit(*pooled(one[0], one[0].y, -1))


def test_a_fitted_model_can_be_calibrated_on_rows_of_every_class(three):
    sample, _, fit = three
    model = FrozenEstimator(mele().fit(sample.x, sample.y, X_unlabeled=sample.u))
    calibrated = CalibratedClassifierCV(model).fit(sample.u, sample.hidden)
    assert np.mean(calibrated.predict(sample.u) == fit.classify(sample.u)) > 0.9


@pytest.mark.slow
def test_unlabelled_rows_as_many_as_the_labelled_stay_whole_in_a_tuple(three):
    sample, u = three[0], three[0].u[:300]

    def sizes(rows):
        options = {"cv": 2, "params": {"X_unlabeled": rows}, "return_estimator": True}
        models = cross_validate(mele(), sample.x, sample.y, **options)["estimator"]
        return {len(model.data_.x_test) for model in models}

    assert sizes((u,)) == {300}
    assert sizes(u) == {150}


def test_unlabelled_rows_that_skip_a_pipelines_steps_are_refused(three):
    sample, _, fit = three
    with pytest.raises(ValueError, match="skipped the Pipeline's earlier steps"):
        make_pipeline(StandardScaler(), mele()).fit(
            sample.x, sample.y, opensetclassifier__X_unlabeled=sample.u
        )
    search = GridSearchCV(mele(), {"ridge": [0.01]}, cv=2)
    with pytest.raises(ValueError, match="skipped the Pipeline's earlier steps"):
        make_pipeline(StandardScaler(), search).fit(
            sample.x, sample.y, gridsearchcv__X_unlabeled=sample.u
        )
    with sklearn.config_context(enable_metadata_routing=True):
        steps = [("scale", StandardScaler()), ("model", mele().set_fit_request(X_unlabeled=True))]
        pipeline = Pipeline(steps, transform_input=["X_unlabeled"])
        pipeline.fit(sample.x, sample.y, X_unlabeled=sample.u)
    assert_allclose(pipeline[-1].proportions_, fit.pi, atol=1e-7)
