"""Slips that once gave a wrong share with no word: ids, misspelt labels, and other scales."""

import csv
import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from osls_jax._applied.cli.main import main
from osls_jax._applied.tables.columns import Columns, read_columns
from osls_jax._applied.tables.features import encode
from osls_jax._applied.tables.prepared import Roles, prepare
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax._applied.tables.typed import from_frame
from osls_jax.sklearn import OpenSetClassifier

pytestmark = pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
SAMPLE = samples.small()
X, U = (pd.DataFrame(rows).add_prefix("x") for rows in (SAMPLE.x, SAMPLE.u))
NAMES = np.array(["barolo", "grignolino"], object)[SAMPLE.y]
RNG = np.random.default_rng(0)
ROWS = Rows(np.repeat([0, 1, -1], [50, 50, 100]), np.ones(200), [(s, np.arange(100)) for s in "XU"])


def fitted(x, y, u, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = OpenSetClassifier(**settings).fit(x, y, X_unlabeled=u)
    return model, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("name", "values", "left_out", "warned"),
    [
        ("n", np.tile(np.arange(100), 2), True, False),
        ("n", np.arange(200, 0, -1), True, False),
        ("n", np.arange(200) % 50, True, False),
        ("Unnamed: 0", RNG.permutation(900)[:200], True, False),
        ("time", np.cumsum(RNG.exponential(size=200)), True, False),
        ("n", np.tile(np.arange(0, 200, 2), 2), True, False),
        ("n", np.append(np.sort(RNG.choice(900, 100)), RNG.choice(900, 100)), False, True),
        ("n", RNG.permutation(200), True, False),
        ("n", np.append(RNG.permutation(100), RNG.permutation(100)), True, False),
        ("n", np.append(np.nan, np.arange(199)), True, False),
        ("income", RNG.permutation(900)[:200], False, False),
        ("grade", np.tile([1, 2, np.nan, 3, np.nan], 40), False, False),
        ("patient id", np.arange(200) % 7, False, False),
        ("marker", np.repeat([0, 9, 0, 9], 50) + RNG.normal(size=200), False, False),
        ("flag", np.repeat([0, 1, 0, 1], 50), False, False),
    ],
)
def test_row_numbers_are_left_out_and_other_trends_are_named(name, values, left_out, warned):
    columns = Columns(["a", name], np.column_stack([np.sin(np.arange(200) ** 2), values]), {})
    found = prepare(columns, ROWS, Roles(), Remarks(), 0).whole
    assert (name not in found.encoder.features) == left_out
    assert ("row_order" in found.remarks.warnings) == warned
    kept = prepare(columns, ROWS, Roles(keep=[name]), Remarks(), 0).whole
    assert (list(kept.encoder.features), kept.doubts.without) == (["a", name], None)


@pytest.mark.slow
def test_the_answer_with_a_row_number_is_that_without_it():
    x, u = (frame.assign(id=range(len(frame))) for frame in (X, U))
    (model, said), clean = fitted(x, NAMES, u), fitted(X, NAMES, U)[0]
    assert "left out: 'id'. To keep them, give keep_row_numbers=True" in said
    assert_array_equal(model.proportions_, clean.proportions_)
    assert_array_equal(model.predict(u), clean.predict(U))
    assert_array_equal(model.quantify(u.assign(id=7)), clean.proportions_)
    kept = fitted(x, NAMES, u, keep_row_numbers=True, estimate="mele")[0]
    assert kept.data_.x_train.shape[1] == x.shape[1]


@pytest.mark.slow
def test_rows_with_nothing_but_a_number_count_for_nothing():
    x, u = X.assign(id=range(len(X))), U.reindex(range(len(U) + 30))
    (model, said), clean = fitted(x, NAMES, u.assign(id=u.index)), fitted(X, NAMES, U)[0]
    assert re.search(f"30 in all, count for nothing .* X_unlabeled, row {len(U)}", said)
    assert_allclose(model.proportions_, clean.proportions_)
    assert_array_equal(model.novel_rows(), np.pad(clean.novel_rows(), (0, 30)))


def misspelt():
    return np.where(np.arange(len(NAMES)) == 0, "barolp", NAMES)


@pytest.mark.parametrize("sort", [False, True])
def test_a_misspelt_label_costs_one_row_and_is_still_listed(sort):
    settings = {"sort_classes": sort, "novel_label": "fresh"}
    model, said = fitted(X, misspelt(), U, **settings)
    clean, model = fitted(X[1:], NAMES[1:], U, **settings)[0], pickle.loads(pickle.dumps(model))
    assert "'barolp' in X, row 0, perhaps for 'barolo'" in said
    assert_array_equal(model.classes_, np.insert(clean.classes_, 1, "barolp"))
    assert_allclose(model.proportions_, np.insert(clean.proportions_, 1, 0))
    assert_allclose(model.quantify(U), model.proportions_)
    assert_allclose(model.intervals(), np.insert(clean.intervals(), 1, [0, 1], 0))
    assert_allclose(model.predict_proba(U), np.insert(clean.predict_proba(U), 1, 0, 1))
    assert_array_equal(model.novel_clusters(), clean.novel_clusters())
    assert "| barolp     | 0.000 | [0.000, 1.000] |" in model.summary(resamples=0)


@pytest.mark.slow
@pytest.mark.parametrize("estimate", ["drift", "lasso"])
def test_every_estimate_that_holds_rows_out_sets_a_misspelt_label_aside(estimate):
    model, said = fitted(X, misspelt(), U, estimate=estimate)
    clean = fitted(X[1:], NAMES[1:], U, estimate=estimate)[0]
    assert "perhaps for 'barolo'" in said
    assert_allclose(model.proportions_, np.insert(clean.proportions_, 1, 0))


@pytest.mark.parametrize("by", [[], ["--by=site"]])
@pytest.mark.slow
def test_the_command_sets_aside_a_misspelt_label_and_a_row_number(
    tmp_path, capsys, monkeypatch, by
):
    monkeypatch.setattr("osls_jax._runtime.cores.use_threads", lambda: None)
    paths = [str(tmp_path / name) for name in ("x.csv", "u.csv", "p.csv")]
    X.assign(grape=misspelt()).to_csv(paths[0])
    U.assign(site="a").to_csv(paths[1])
    flags = ["--label=grape", "--json", "--resamples=0", f"--predictions={paths[2]}", *by]
    assert main(["fit", *paths[:2], *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    own, clean = report.get("groups", [report])[0], fitted(X[1:], NAMES[1:], U)[0]
    assert report["classes"] == ["barolo", "barolp", "grignolino", "novel"]
    assert "--keep-row-numbers" in report["notes"][-1]
    assert "row 2, perhaps for 'barolo'" in own["warnings"]["small_class"]
    assert_allclose(own["shares"], np.insert(clean.proportions_, 1, 0), atol=1e-6)
    assert (own["lower"][1], own["upper"][1]) == (0, 1)
    with open(paths[2], encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["predicted"] for row in rows] == clean.predict(U).tolist()
    assert {row["p(barolp)"] for row in rows} == {"0.0"}


@pytest.mark.parametrize("error", ["#REF!", "#¿NOMBRE?", "#ДЕЛ/0!", "#GETTING_DATA", "Err:502"])
def test_a_spreadsheets_error_is_no_class_and_no_category(error):
    with pytest.raises(ValueError, match=f"'{re.escape(error)}' is a spreadsheet's error"):
        fitted(X, [error, *NAMES[1:]], U)
    frame = pd.DataFrame({"tag": ["#wow!", error, "b"] * 2, "size": ["1", error, "2"] * 2})
    columns = read_columns([from_frame("X", frame, list(frame))], list(frame))
    assert columns.categories == {0: ["#wow!", "b"]}
    assert_array_equal(columns.values[:3], [[0, 1], [np.nan, np.nan], [1, 2]])


@pytest.mark.parametrize(("rows", "estimate"), [(1, "auto"), (2, "auto"), (2, "mele")])
def test_one_or_two_unlabelled_rows_say_nothing(rows, estimate):
    model, said = fitted(X, NAMES, U[:rows], estimate=estimate)
    assert_array_equal(model.intervals(), [[0, 1]] * 3)
    assert "nothing is known of the shares" in said
    assert "Not tested" in model.summary()


def test_a_column_of_vectors_gives_the_answer_of_its_entries():
    x, u = (pd.DataFrame({"embedding": list(rows)}) for rows in (SAMPLE.x, SAMPLE.u))
    model, clean = fitted(x, NAMES, u)[0], fitted(X, NAMES, U)[0]
    assert_allclose(model.quantify(u), clean.proportions_)
    assert_allclose(model.predict_proba(u), clean.predict_proba(U))
    assert_allclose(model.predict_proba(u.embedding), clean.predict_proba(U))
    with pytest.raises(ValueError, match="lists of the same lengths"):
        model.predict(u.map(lambda row: row[:2]))


@pytest.mark.parametrize("rows", [X.to_dict("list"), X.to_records(), iter(SAMPLE.x)])
def test_what_is_no_table_is_named(rows):
    with pytest.raises(TypeError, match=r"X is a .*; give .*DataFrame"):
        fitted(rows, NAMES, U)


def test_a_missing_date_in_an_array_is_a_gap():
    x, u = (np.round(100 * rows).astype(int).astype("M8[s]") for rows in (SAMPLE.x, SAMPLE.u))
    x[0, 0] = "NaT"
    assert "Missing values, 1 in all" in fitted(x, NAMES, u)[1]


@pytest.mark.parametrize(
    ("change", "refused"),
    [
        (lambda u: 12 * u, True),
        (lambda u: u / 20, True),
        (lambda u: 2 * u, False),
        (lambda u: u + 50 * (np.arange(100) < 40)[:, None], False),
    ],
)
def test_samples_on_different_scales_are_seen_from_the_data(change, refused):
    x, u = np.random.default_rng(0).normal(size=(2, 100, 3))
    columns = Columns([*"abc"], np.vstack([x, change(u)]), {})
    assert not encode(columns, ROWS, 0, Remarks(), kept=range(3)).remarks.warnings
    if refused:
        with pytest.raises(ValueError, match="different scales"):
            encode(columns, ROWS, 0, Remarks())
    else:
        assert "different_scales" not in encode(columns, ROWS, 0, Remarks()).remarks.warnings


@pytest.mark.slow
def test_a_learner_that_works_in_place_changes_nothing():
    def answer(copy):
        x, u = SAMPLE.x + 50, SAMPLE.u + 50
        learner = make_pipeline(StandardScaler(copy=copy), LogisticRegression())
        model = fitted(x, NAMES, u, learner=learner)[0]
        return model.predict_proba(u), model.data_.x_test, x, u

    for own, other in zip(answer(False), answer(True), strict=True):
        assert_allclose(own, other)
