"""What was released still works, and still opens. `released/` has 0.N.0 as vN."""

import functools
import json
import lzma
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import samples
import surface
import toy_study
from numpy.testing import assert_allclose, assert_array_equal
from released import pin
from sklearn.base import clone

import osls_jax.plots
from osls_jax import simulation

RELEASED = Path(__file__).with_name("released")
PINS = {
    f"v{version}, {kind}": pinned
    for version in (2, 3, 4, 5)
    for kind, pinned in pickle.loads(
        lzma.decompress((RELEASED / f"pickles_v{version}.xz").read_bytes())
    ).items()
}


@pytest.mark.slow
def test_every_released_signature_flag_key_column_and_field_is_still_there(tmp_path):
    now = surface.of_python() | surface.of_commands(tmp_path) | surface.of_results()
    for version in (1, 2, 3, 4, 5):
        released = json.loads((RELEASED / f"surface_v{version}.json").read_text())
        for name, parts in released.items():
            if name.endswith(" recorded"):  # one line of names, to which a release may add
                parts, now[name] = parts[0].split(), " ".join(now[name]).split()
            assert set(parts) <= set(now[name]), name
            assert not [part for part in set(now[name]) - set(parts) if part.endswith(" required")]


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (not k.startswith("v5"))) for k in PINS]
)
@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning", "ignore:Trying to unpickle")
def test_a_released_pickle_answers_as_it_did_and_again_once_it_is_stored_anew(kind):
    raw, rows, expected = PINS[kind]
    rows = pd.DataFrame(rows) if isinstance(rows, dict) else rows
    loaded = pickle.loads(raw)
    for each in (loaded, pickle.loads(pickle.dumps(loaded))):
        found = pin.answers(each, rows)
        for name, value in expected.items():
            if value.dtype.kind == "f":
                assert_allclose(found[name], value, atol=1e-7, err_msg=name)
            else:
                assert_array_equal(found[name], value, err_msg=name)


@pytest.mark.parametrize("files", ["files_v4", "files_v5"])
def test_a_released_checkpoint_resumes_and_a_released_grid_opens(tmp_path, files):
    folder = shutil.copytree(RELEASED / files, tmp_path / "files")
    parts, path = (toy_study.scenario, toy_study.estimator), folder / "checkpoint.npz"
    stored, grid = simulation.Study.load(path), simulation.Grid.load(folder / "grid.npz")
    longer = simulation.run(*parts, 12, checkpoint=path)
    assert (len(stored), len(longer), list(grid)) == (8, 12, [(0.0,), (1.0,)])
    for name, values in stored.results.items():
        assert_array_equal(longer.results[name][:8], values)
    fresh = simulation.run_grid(toy_study.shifted, {"shift": (0.0, 1.0)}, parts[1], 4)
    for point, study in grid.items():
        assert study.results.keys() == fresh[point].results.keys()
        assert_allclose(study.results["estimate.mean"], fresh[point].results["estimate.mean"])


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_released_functions_scenarios_and_studies_open(version):
    raw, expected = pickle.loads((RELEASED / f"studies_v{version}.pkl").read_bytes())
    for found in (pickle.loads(raw), pickle.loads(pickle.dumps(pickle.loads(raw)))):
        for name in (name for name in found if name.startswith("osls_jax.")):
            assert found[name] is functools.reduce(getattr, name.split(".")[1:], osls_jax)
        for name in ("paper", "resampled"):
            assert_allclose(found[name](jax.random.key(0))[0].x_test, expected[name])
        assert found["mele"] == simulation.mele(0.5)
        assert_array_equal(found["study"].results["estimate.mean"], expected["study"])
        assert str(found["summary"]) == str(found["study"].summary())
        assert [*map(len, found["grid"].values())] == [4]


@pytest.mark.parametrize("files", ["files_v4", "files_v5"])
def test_a_released_file_of_checks_gives_the_answer_that_it_gave(files):
    found = pin.fit_command(RELEASED / files, "--checked=checks.csv")
    for name, value in json.loads((RELEASED / files / "checked.json").read_text()).items():
        assert_allclose(found[name], value, atol=1e-6)


@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning", "ignore:Trying to unpickle")
@pytest.mark.slow
def test_a_released_estimator_finds_its_tipping_point_and_a_released_result_says_how_to():
    model = pickle.loads(PINS["v4, auto, checked"][0])
    assert_allclose(model.sensitivity([0, model.tipping_point_]), [model.at_least_, 0])
    with pytest.raises(ValueError, match="Fit again"):
        pickle.loads(PINS["v4, Auto, a slight drift"][0]).sensitivity(1)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((RELEASED / "pickles_v1.pkl").read_bytes())


@pytest.mark.filterwarnings("ignore:classes_ is not sorted")
def test_a_released_estimator_gives_the_answers_that_it_gave(stored):
    model, rows, expected = stored["estimator"], stored["rows"], stored["expected"]
    assert_allclose(model.predict_proba(rows), expected["proba"], atol=1e-12)
    assert model.predict(rows).tolist() == expected["predict"]
    assert_allclose(model.intervals(), expected["intervals"], atol=1e-6)
    assert f"{model.proportions_[1]:.3f}" in model.summary(resamples=0)


def test_a_released_estimator_stays_an_mele_when_it_is_cloned(stored):
    assert_array_equal(stored["estimator"].result_.pi, stored["estimator"].proportions_)
    assert clone(stored["estimator"]).estimate == "mele"


def test_released_results_give_the_answers_that_they_gave(stored):
    rows, expected = stored["rows"], stored["expected"]
    assert_array_equal(stored["fit"].classify(rows), expected["fit"])
    assert_array_equal(stored["robust"].classify(3 * rows), expected["robust"])
    assert_array_equal(stored["robust"].pi, expected["robust_pi"])


@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
def test_a_released_estimator_can_quantify(stored):
    model = stored["estimator"]
    rows = np.asarray(model.data_.x_test)
    if hasattr(model, "feature_names_in_"):
        rows = pd.DataFrame(rows, columns=model.feature_names_in_)
    assert_allclose(model.quantify(rows), model.proportions_, atol=1e-6)


@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning", "ignore:Trying to unpickle")
def test_a_released_estimator_takes_checked_rows():
    model, sample = pickle.loads(PINS["v3, drift"][0]), samples.small()
    rows = model.rows_to_check(100)
    model.add_checks(rows, sample.hidden[rows])
    assert_allclose(model.proportions_, np.bincount(sample.hidden) / 100)
    assert model.predict(sample.u[rows[:5]]).tolist() == sample.hidden[rows[:5]].tolist()
