"""An AnnData gives what its matrix does as a DataFrame, however it is stored."""

import pickle

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from tables import FRAME, LABELS, UNLABELLED, command, fitted

import osls_jax as osls
from osls_jax._applied.tables import limits
from osls_jax._applied.tables import sparse as reducing
from osls_jax._applied.tables.reading import read_tables

DONORS = np.resize(["p", "q", "r"], 600)


def cells(frame, form=np.asarray, **obs):
    index, genes = (
        pd.Index([*map(str, own)], dtype=object) for own in (frame.index, frame.columns)
    )
    columns = {k: pd.Categorical(v, pd.Index(sorted(set(v)), dtype=object)) for k, v in obs.items()}
    found = anndata.AnnData(
        form(frame.to_numpy()), pd.DataFrame(columns, index), pd.DataFrame(index=genes)
    )
    found.layers["twice"] = 2 * found.X
    found.obsm["X_pca"] = frame[[*"abc"]].to_numpy()
    return found


def saved(path, value):
    value.write_h5ad(path)
    return path


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_array])
@pytest.mark.parametrize("backed", [False, True])
def test_genes_go_by_name_and_arguments_by_obs(tmp_path, form, backed):
    x = cells(FRAME.assign(only=1.0), form, kind=LABELS, donor=DONORS)
    u = cells(UNLABELLED[[*"dbca"]], form, donor=DONORS)
    if backed:
        x, u = (anndata.read_h5ad(saved(tmp_path / f"{id(v)}.h5ad", v), "r") for v in (x, u))
    model, said = fitted(x, "kind", u, batch="donor", sample="donor")
    plain = fitted(FRAME, LABELS, UNLABELLED, batch=DONORS, sample=DONORS)[0]
    assert "one sample lacks were left out: only" in said
    assert model.feature_names_in_.tolist() == [*"abcd"]
    assert_array_equal(model.data_.batch, plain.data_.batch)
    pd.testing.assert_frame_equal(model.cohort_.to_frame(), plain.cohort_.to_frame())
    model = pickle.loads(pickle.dumps(model))
    assert_array_equal(model.predict_proba(u[:9]), plain.predict_proba(UNLABELLED[:9]))
    assert model.score(x, "kind") == plain.score(FRAME, LABELS)


def test_a_layer_or_an_embedding_is_chosen_and_faults_are_named():
    x, u = cells(FRAME, kind=LABELS), cells(UNLABELLED)
    assert_array_equal(fitted(x, "kind", u, layer="twice")[0].data_.x_test, 2 * UNLABELLED)
    model = fitted(x, "kind", u, obsm="X_pca")[0]
    assert_array_equal(model.data_.x_test, UNLABELLED[[*"abc"]])
    x.varm["PCs"], u.varm["PCs"] = np.eye(4), -np.eye(4)
    for call, message in (
        (lambda: fitted(x, "kind", u, obsm="X_pca"), "components of its own"),
        (lambda: fitted(x, "type", u), r"column of obs: \['kind'\]"),
        (lambda: fitted(x, "kind", u, layer="raw"), r"layer from \['twice'\]"),
        (lambda: fitted(FRAME, LABELS, UNLABELLED, obsm="X_pca"), "for an AnnData"),
        (lambda: fitted(x, "kind", u)[0].predict(u[:, :2]), "lacks c, d"),
        (lambda: osls.make_data(x, LABELS, u), "x_train is an AnnData"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_many_genes_are_reduced_alike_dense_or_sparse_in_memory_or_in_files(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(reducing, "CELLS_AT_ONCE", 1000)
    mix = np.random.default_rng(0).normal(size=(4, 120))
    x, u = (each.join(each @ pd.DataFrame(mix, [*"abcd"])) for each in (FRAME, UNLABELLED))
    dense, other = (
        fitted(cells(x, form, kind=LABELS), "kind", cells(u.iloc[:, ::-1], form))[0].data_
        for form in (np.asarray, sparse.csr_array)
    )
    assert dense.x_test.shape == (600, 4)
    assert_allclose(dense.x_test, other.x_test)
    paths = saved(tmp_path / "x.h5ad", cells(x, kind=LABELS)), saved(tmp_path / "u.h5ad", cells(u))
    expected = osls.fit(dense).pi
    assert_allclose(command(capsys, *paths)["shares"], expected, atol=1e-5)


def test_the_command_reads_obs_and_writes_the_cells_names(tmp_path, capsys, monkeypatch):
    train = saved(tmp_path / "x.h5ad", cells(FRAME, kind=LABELS, a=DONORS))
    test = saved(tmp_path / "u.h5ad", cells(UNLABELLED[::-1], sparse.csr_array, donor=DONORS))
    found = command(capsys, train, test, "--layer=twice", f"--predictions={tmp_path / 'out.csv'}")
    assert (found["features"], found["notes"]) == (["a (gene)", *"bcd"], [])
    assert pd.read_csv(tmp_path / "out.csv")["row names"].tolist() == [*range(599, -1, -1)]
    assert "obsm from ['X_pca']" in command(capsys, train, test, "--obsm=umap")
    h5py.File(tmp_path / "other.h5", "w").close()
    assert "no AnnData" in command(capsys, tmp_path / "other.h5")
    monkeypatch.setattr(limits, "MOST_BYTES", 9000)
    assert "too large" in command(capsys, train, test)


def test_half_precision_is_read_as_its_values(tmp_path):
    x = np.random.default_rng(0).poisson(1, (40, 150))
    frame = pd.DataFrame(x.astype(np.float16))
    (table,) = read_tables(
        [saved(tmp_path / "x.h5ad", cells(frame.rename(columns={0: "a", 1: "b", 2: "c"})))]
    )
    assert_array_equal(np.transpose(table.columns[1:]), x)


@pytest.mark.parametrize("first", [1234567890123451, 9876543210987654321 // 10])
@pytest.mark.parametrize("dtype", ["int64", "category", "Int64"])
def test_long_ids_in_obs_stay_apart(tmp_path, first, dtype):
    found = cells(FRAME)
    found.obs["donor"] = pd.Series([first, first + 1] * 300, found.obs_names).astype(dtype)
    (table,) = read_tables([saved(tmp_path / "x.h5ad", found)], as_text=["Donor"])
    assert table.text(table.find("donor")).distinct()[0] == [str(first), str(first + 1)]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_backed_matrix_may_be_given_by_itself(tmp_path, form):
    x, u = (
        anndata.read_h5ad(saved(tmp_path / f"{name}.h5ad", cells(frame, form)), backed="r")
        for name, frame in (("x", FRAME), ("u", UNLABELLED))
    )
    model, plain = fitted(x.X, LABELS, u.X)[0], fitted(FRAME, LABELS, UNLABELLED)[0]
    assert_array_equal(model.predict_proba(u.X), plain.predict_proba(UNLABELLED))
    assert_array_equal(model.quantify(u.X), plain.proportions_)
