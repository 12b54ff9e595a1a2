"""scikit-learn's own estimator checks. They pass no unlabelled rows, which earns a warning."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from osls_jax.sklearn import OpenSetClassifier

CANNOT_APPLY = {
    "check_classifiers_train": "predict_proba has a column more than y has classes: the novel one",
    "check_classifiers_classes": "classes_ ends with the novel label, and -1 marks unlabelled rows",
}


@pytest.mark.filterwarnings("ignore:There are no unlabelled rows")
@parametrize_with_checks([OpenSetClassifier()], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_estimator_check(estimator, check):
    check(estimator)
