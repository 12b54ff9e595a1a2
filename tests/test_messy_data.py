"""Wild cells, gaps, text and sparse matrices: the clean answer, and a word on what was done."""

import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import samples
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import osls_jax as osls
from osls_jax._applied.tables.columns import Columns
from osls_jax._applied.tables.features import encode
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax.sklearn import OpenSetClassifier, OpenSetWarning


def mele(x, y, u):
    return OpenSetClassifier(estimate="mele").fit(x, y, X_unlabeled=u)


def with_cell(rows, place, value):
    rows = rows.copy()
    rows[place] = value
    return rows


def remarks_on(x, y, u):
    """The table layer alone, which compiles nothing."""
    values, remarks = np.vstack([x, u]), Remarks()
    rows = Rows(np.append(y, [-1] * len(u)), np.ones(len(values)), [("X", np.arange(len(values)))])
    data = encode(Columns([*"abc"], values, {}), rows, 0, remarks).data
    return remarks, data


@pytest.mark.parametrize("value", [99999, -9999, 1e300])
def test_a_wild_cell_does_not_move_the_cores_answer_eager_or_traced(three, value):
    sample, _, fit = three
    u = with_cell(sample.u, (7, 1), value)
    with pytest.warns(OpenSetWarning, match="x_test holds .* at row 7, column 1"):
        data = osls.make_data(sample.x, sample.y, u)
    assert_allclose(osls.fit(data).pi, fit.pi, atol=0.005)
    traced = jax.jit(lambda rows: osls.make_data(sample.x, sample.y, rows))(u)
    assert_allclose(traced.x_test, data.x_test, atol=1e-12)


@pytest.mark.parametrize("estimate", ["auto", "mele"])
def test_the_estimator_names_wild_cells_and_gives_the_clean_answer(three, estimate):
    sample = three[0]
    clean = OpenSetClassifier(estimate=estimate).fit(sample.x, sample.y, X_unlabeled=sample.u)
    x, u = with_cell(sample.x, (3, 0), -99999), with_cell(sample.u, (slice(5, 9), 0), 99999)
    with pytest.warns(OpenSetWarning, match="in X, row 3, column '0'; 99999 in X_unlabeled, row 5"):
        model = OpenSetClassifier(estimate=estimate).fit(x, sample.y, X_unlabeled=u)
    assert_allclose(model.proportions_, clean.proportions_, atol=0.02)
    assert np.mean(model.predict(u) == clean.predict(sample.u)) > 0.95
    assert "Wild cells" in model.summary(resamples=0)


@given(st.integers(0, 2**32 - 1), st.sampled_from(["normal", "exponential", "poisson", "uniform"]))
def test_ordinary_columns_are_left_exactly_as_they_are(seed, law):
    draw = getattr(np.random.default_rng(seed), law)
    x, y, u = draw(size=(300, 3)), np.arange(300) % 3, draw(size=(400, 3))
    remarks, data = remarks_on(x, y, u)
    assert remarks == Remarks()
    for found in (data, osls.make_data(x, y, u)):
        assert_array_equal(np.vstack([found.x_train, found.x_test]), np.vstack([x, u]))


def test_a_distant_novel_class_is_not_taken_for_wild_cells(three):
    sample = three[0]
    u = sample.u + 1000 * (sample.hidden == 3)[:, None]
    assert_array_equal(osls.make_data(sample.x, sample.y, u).x_test, u)
    assert_array_equal(remarks_on(sample.x, sample.y, u)[1].x_test, u)


def holed(rows, rate, seed=0):
    return np.where(np.random.default_rng(seed).random(rows.shape) < rate, np.nan, rows)


def test_missing_values_are_counted_and_filled_when_fitting_and_predicting(three):
    sample, _, fit = three
    x, u = holed(sample.x, 0.03), holed(sample.u, 0.03, 1)
    count = np.isnan(x).sum() + np.isnan(u).sum()
    with pytest.warns(OpenSetWarning, match=f"Missing values, {count} in all"):
        model = mele(x, sample.y, u)
    assert_allclose(model.proportions_, fit.pi, atol=0.03)
    assert np.mean(model.predict(u) == fit.classify(sample.u)) > 0.9


def test_gaps_in_one_sample_alone_are_warned_of_and_fake_no_novel_class():
    alarms, shares = [], []
    for seed in range(10):
        sample = samples.three(seed, (0.5, 0.2, 0.3, 0))
        with warnings.catch_warnings(record=True, action="always") as caught:
            u = holed(sample.u, [0, 0.4, 0], seed)
            model = OpenSetClassifier().fit(sample.x, sample.y, X_unlabeled=u)
        assert any("another rate" in str(w.message) and "'1'" in str(w.message) for w in caught)
        alarms.append(model.p_value_ <= 0.05)
        shares.append(model.proportions_[-1])
    assert sum(alarms) <= 2
    assert np.mean(shares) < 0.04


def test_a_column_that_alone_tells_the_samples_apart_is_named(three):
    sample = three[0]
    remarks, _ = remarks_on(sample.x, sample.y, sample.u + np.array([0, 0, 12]))
    assert "in 'c' they hardly overlap" in remarks.warnings["telltale_column"]
    x, u = with_cell(sample.x, (..., 0), 1), with_cell(sample.u, (..., 0), np.arange(400) % 10 > 0)
    remarks, _ = remarks_on(x, sample.y, u)
    assert "in 'a' only unlabelled rows have 0 (40 rows)" in remarks.warnings["telltale_column"]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_text_column_is_the_column_of_0_and_1_that_it_stands_for(three, dtype):
    sample = three[0].mapped(lambda rows: with_cell(rows, (..., 2), rows[:, 2] > 1))

    def frame(rows):
        words = pd.Series(np.where(rows[:, 2], "yes", "no"), dtype=dtype)
        return pd.DataFrame({"a": rows[:, 0], "b": rows[:, 1], "c": words})

    model = mele(frame(sample.x), sample.y, frame(sample.u)[[*"cab"]])
    plain = mele(sample.x, sample.y, sample.u)
    assert_allclose(model.predict_proba(frame(sample.u)), plain.predict_proba(sample.u), atol=1e-9)
    with pytest.warns(OpenSetWarning, match=r"'maybe' in 'c' \(400 rows\)"):
        model.predict(frame(sample.u).assign(c="maybe"))


def test_columns_are_matched_by_names_of_any_type(three):
    sample, _, fit = three
    x, u = pd.DataFrame(sample.x), pd.DataFrame(sample.u)[[1, 0, 2]]
    model = mele(x, sample.y, u)
    assert_allclose(model.proportions_, fit.pi, atol=1e-7)
    assert_array_equal(model.predict(u), fit.classify(sample.u))
    data = osls.make_data(x, sample.y, sample.u)
    for result in (osls.fit(data), osls.robust_proportions(jax.random.key(0), data)):
        assert_array_equal(result.classify(u), result.classify(sample.u))
        with pytest.raises(ValueError, match="feature names"):
            result.posterior(u.rename(columns={2: 5}))


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, jnp.asarray])
def test_a_small_sparse_matrix_or_a_jax_array_gives_the_dense_answer(three, kind):
    sample, _, fit = three
    model = mele(kind(sample.x), jnp.asarray(sample.y), sample.u)
    assert_allclose(model.proportions_, fit.pi, atol=1e-7)
    assert_array_equal(model.predict(kind(sample.u)), fit.classify(sample.u))


@pytest.mark.slow
def test_a_wide_sparse_matrix_is_never_made_dense(three):
    sample, _, fit = three
    width, rng = 2_000_000, np.random.default_rng(0)
    places = np.repeat([0, 1, 2], 50), rng.choice(width, 150, replace=False)
    spread = scipy.sparse.csr_array((rng.normal(size=150), places), shape=(3, width))
    x, u = (scipy.sparse.csr_array(rows) @ spread for rows in (sample.x, sample.u))
    mele(x, sample.y, u)  # so that what is measured is not the compiler
    tracemalloc.start()
    model = mele(x, sample.y, u)
    predicted, peak = model.predict(u), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 8 * width  # ten of its 700 rows
    assert_allclose(model.proportions_, fit.pi, atol=0.002)
    assert np.mean(predicted == fit.classify(sample.u)) > 0.99
