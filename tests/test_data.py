"""Input: what is refused, with which words, and what just works."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import osls_jax as osls
from osls_jax._runtime.precision import enable_x64

X, Y, U = np.arange(8.0).reshape(4, 2), np.array([0, 0, 1, 1]), np.ones((3, 2))


def spoiled(array, index, value):
    array = array.astype(type(value) if isinstance(value, float) else object)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x_train": spoiled(X, (2, 1), np.nan)}, "x_train holds nan at row 2, column 1"),
        ({"x_test": spoiled(U, (1, 0), np.inf)}, "x_test holds inf at row 1, column 0"),
        ({"x_train": spoiled(X, (3, 0), "red")}, "'red' at row 3, column 0"),
        ({"x_train": spoiled(X, (1, 1), None)}, "None at row 1, column 1"),
        ({"x_train": np.ma.masked_equal(X, 5)}, "row 2, column 1"),
        ({"x_train": X + 1j}, "not a real number"),
        ({"x_train": [[1, 2], [3], [4, 5], [6, 7]]}, "rows of different lengths"),
        ({"x_train": np.ones((4, 2, 2))}, r"matrix of \(rows, features\)"),
        ({"x_test": np.ones((3, 3))}, "2 columns but x_test has 3"),
        ({"x_test": np.ones((0, 2))}, "unlabelled sample needs at least one row"),
        ({"x_test": []}, "x_test is empty"),
        ({"y_train": [0, 1, 1]}, "x_train has 4 rows"),
        ({"y_train": [0, 0, 2, 2]}, "Class 1 has no labelled rows"),
        ({"y_train": [1, 1, 2, 2]}, "Class 0 has no labelled rows"),
        ({"y_train": [0, -1, 1, 1]}, "-1.0 at row 1"),
        ({"y_train": [0, 0.5, 1, 1]}, "0.5 at row 1"),
        ({"y_train": [0, np.nan, 1, 1]}, "nan at row 1"),
        ({"y_train": list("aabb")}, "'a' at row 0"),
        ({"num_known": 1}, "at row 2; labels must be the integers 0..0"),
        ({"num_known": 3}, "Class 2 has no labelled rows"),
        ({"weights_train": [0, 0, 1, 1]}, "Class 0 has no labelled rows"),
        ({"weights_train": [1, -1, 1, 1]}, "weights_train holds -1 at row 1"),
        ({"weights_test": [0, 0, 0]}, "unlabelled sample is empty"),
        ({"weights_test": [1, 1]}, "one weight each to 3 rows"),
        (
            {
                "x_train": pd.DataFrame(X, columns=["a", "b"]),
                "x_test": pd.DataFrame(U, columns=["b", "a"]),
            },
            "Column 0 is 'a' in x_train but 'b' in x_test",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        osls.make_data(**{"x_train": X, "y_train": Y, "x_test": U, **changes})


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.int64, np.uint8, np.bool_, pd.DataFrame])
def test_lists_integers_booleans_and_frames_become_floats(convert):
    data = osls.make_data(convert(X), Y.astype(float).tolist(), convert(U))
    assert data.x_train.dtype == np.float64
    assert_array_equal(data.x_train, np.asarray(convert(X), float))
    assert_array_equal(data.y_train, Y)


def test_a_vector_is_one_feature():
    assert osls.make_data([1, 2, 3], [0, 0, 0], [4, 5]).x_test.shape == (2, 1)


def test_padding_may_hold_anything():
    data = osls.make_data(spoiled(X, (3, 0), np.nan), [0, 0, 1, 7], U, weights_train=[1, 1, 1, 0])
    assert data.num_known == 2


def test_data_does_not_follow_later_changes_to_the_input():
    x = np.zeros((64, 2))
    data = osls.make_data(x, np.zeros(64), U)
    x += 1
    assert not data.x_train.any()


def test_traced_labels_need_the_number_of_classes():
    with pytest.raises(ValueError, match="pass num_known"):
        jax.jit(osls.make_data)(X, Y, U)


def test_float32_refuses_a_column_that_it_would_erase():
    with enable_x64(False):
        with pytest.raises(ValueError, match="Column 0 varies too little"):
            osls.make_data(X + 1e9, Y, U + 1e9)
        with pytest.raises(ValueError, match="overflows float32"):
            osls.make_data(X * 1e300, Y, U)
        assert osls.make_data(X * 1e9, Y, U * 1e9).x_train.dtype == np.float32


def test_quadratic_features():
    expected = [[1, 1, 1, 1, 1], [3, 3, 9, 9, 9]]
    assert_allclose(osls.quadratic_features(X[1:3], center=[1, 2]), expected)
    assert_allclose(osls.quadratic_features([[2, -3]]), [[2, -3, 4, -6, 9]])


def test_every_status_has_a_sentence():
    assert all(status.message.endswith(".") for status in osls.Status)
