"""The rows called novel, in clusters: alone, from the estimator, and in the command's output."""

import json

import numpy as np
import pandas as pd
import pytest
import samples
from hypothesis import given, settings, strategies
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import osls_jax as osls
from osls_jax import plots
from osls_jax._applied.analysis.clusters import novel_clusters
from osls_jax._applied.cli.main import main
from osls_jax.sklearn import OpenSetClassifier

pytestmark = pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
MEANS = np.array([[0, 0, 0], [6, 0, 0], [0, 6, 0], [0, 0, -9], [6, 0, 9.0]])


def two_novel(seed=0):
    return samples.gaussian(seed, MEANS, (60, 100, 140), (0.3, 0.2, 0.25, 0.17, 0.08), 400)


def clusters_of(u, distinct=None):
    x, y, every = *two_novel()[:2], np.ones(len(u), bool)
    return novel_clusters(osls.make_data(x, y, u), every, every if distinct is None else distinct)


@settings(derandomize=True)
@given(strategies.integers(0, 1000), strategies.integers(1, 4), strategies.floats(1, 2))
def test_it_finds_as_many_clusters_as_there_are_however_stretched(seed, count, stretch):
    rng, hidden = np.random.default_rng(seed), np.arange(150) % count
    u = rng.normal(size=(150, 3)) * [1, stretch, 1] + 10 * hidden[:, None] * np.array([1, 0, 0])
    assert adjusted_rand_score(hidden, clusters_of(u)) == 1


def test_rows_beyond_the_graph_and_copies_join_their_nearest_and_the_largest_comes_first():
    hidden = (np.arange(1500) < 400).astype(int)
    u = np.random.default_rng(0).normal(size=(1500, 3)) + 12 * hidden[:, None]
    assert_array_equal(clusters_of(u), hidden)
    copies = np.repeat(np.arange(0, 1500, 25), 20)
    assert_array_equal(clusters_of(u[copies], np.arange(1200) % 20 == 0), hidden[copies])


@pytest.mark.parametrize("rows", [1, 9, 12, 30])
def test_a_few_rows_or_equal_ones_are_one_cluster(rows):
    assert not clusters_of(np.random.default_rng(0).normal(size=(rows, 3))).any()
    assert not clusters_of(np.ones((rows, 3))).any()


@pytest.mark.parametrize("move", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_the_estimator_divides_just_the_rows_that_it_calls_novel_after_drift_too(move):
    x, y, u, hidden = two_novel()
    u, labels = u + move * np.array([1, 1, 0]), np.array(["a", "x", "z"])[y]
    model = OpenSetClassifier(sort_classes=True).fit(x, labels, X_unlabeled=u)
    found = model.novel_clusters()
    assert model.details_.drifted == (move > 0)
    assert_array_equal(found >= 0, model.predict(u) == "novel")
    assert np.mean(found == np.maximum(hidden - 3, -1)) > 0.9
    assert "form 2 clusters" in model.summary()


def test_the_command_describes_each_cluster_and_adds_its_column_last(tmp_path, capsys):
    x, y, u, hidden = two_novel()
    train, test, out = (tmp_path / f"{name}.csv" for name in ("train", "test", "out"))
    pd.DataFrame(x, columns=list("abc")).assign(y=y).to_csv(train, index_label="novel_cluster")
    pd.DataFrame(u, columns=list("abc")).to_csv(test, index_label="novel_cluster")
    flags = ["--label=y", "--drop=novel_cluster", "--resamples=0", f"--predictions={out}"]
    assert main(["fit", str(train), str(test), *flags, "--json"]) == 0
    answer, rows = json.loads(capsys.readouterr().out), pd.read_csv(out)
    assert list(rows)[-3:] == ["novel_cluster (input)", "novel_cluster", "set"]
    found = answer["novel_clusters"]
    assert [each["rows"] for each in found] == [(rows.novel_cluster == k).sum() for k in (0, 1)]
    assert [each["nearest"] for each in found] == ["0", "1"]
    assert_allclose([each["share"] for each in found], np.bincount(hidden)[3:] / 400, atol=0.02)
    assert_allclose([each["differences"]["c"] for each in found], [-9, 9], atol=1)
    assert 0 < answer["detectable"] < 0.1


def test_the_picture_gives_each_cluster_a_colour_of_its_own():
    sample, ax = two_novel(), Figure().subplots()
    predicted, clusters = np.minimum(sample.hidden, 3), np.maximum(sample.hidden - 3, -1)
    plots.samples(sample.data(), predicted, clusters=clusters, labels=[*"abc", "$n$"], ax=ax)
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names[3:] == ["$n$, cluster 0", "$n$, cluster 1"]
    crosses = [line for line in ax.lines if line.get_marker() == "x"]
    assert [len(line.get_xdata()) for line in crosses] == np.bincount(sample.hidden)[3:].tolist()
    assert len({handle.get_color() for handle in ax.get_legend().legend_handles}) == 5
    with pytest.raises(ValueError, match="clusters must"):
        plots.samples(sample.data(), predicted, clusters=[0, 1], ax=ax)
