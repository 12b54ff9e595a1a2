"""scikit-learn's own estimator checks. They pass no unlabelled rows, which earns a warning."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from osls_jax.sklearn import OpenSetClassifier

ONE_MORE = "predict_proba has a column more than y has classes: the novel one"
CANNOT_APPLY = {
    "check_classifiers_train": ONE_MORE,
    "check_estimator_sparse_array": ONE_MORE,
    "check_estimator_sparse_matrix": ONE_MORE,
    "check_classifiers_classes": "classes_ ends with the novel label, and -1 marks unlabelled rows",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are no unlabelled rows", "ignore:Missing values")
@parametrize_with_checks([OpenSetClassifier()], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_estimator_check(estimator, check):
    check(estimator)
