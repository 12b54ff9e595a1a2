"""From a study's replicates to a paper's tables and figures."""

import pickle
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from osls_jax import plots
from osls_jax.simulation import Grid, Study


def study(seed=0, replicates=200, names=("a", "b"), spread=1.0):
    """Two estimators whose errors are mostly the same."""
    rng, results = np.random.default_rng(seed), {"truth.pi": np.tile([0.6, 0.4], (replicates, 1))}
    common = 0.05 * spread * rng.normal(size=(replicates, 2))
    for name, bias in zip(names, (0, 0.02), strict=True):
        pi = results["truth.pi"] + common + rng.normal(bias, 0.01, common.shape)
        own = {"pi": pi, "lower": pi - 0.08, "upper": pi + 0.1, "p_value": rng.random(replicates)}
        results |= {f"{name}.{field}": rows for field, rows in own.items()}
    return Study(results, names, seed)


def grid(**options):
    points = [(spread, kind) for spread in (2.0, 0.5, 1.0) for kind in ("p", "q")]
    return Grid({point: study(spread=point[0], **options) for point in points}, ["spread", "value"])


def test_p_values_give_a_rejection_rate_and_keep_their_mean():
    p_values = np.array([0.01, 0.05, 0.08, 0.9, np.nan])
    own = Study({"a.p_value": p_values, "a.fit.p_value": p_values / 2}, ("a",), 0)
    measures = own.summary().measures["a"]
    assert_allclose(measures["rejection"], [0.5, stats.sem([1, 1, 0, 0]), 4])
    assert_allclose([measures[name].value for name in ("fit.rejection", "p_value")], [0.75, 0.26])
    assert own.summary(alpha=0.1).measures["a"]["rejection"].value == 0.75
    assert "rejection 0.5 (0.29); 1 not finite" in str(own.summary())


def test_the_empirical_standard_error_is_morris_white_and_crowthers():
    own = study(replicates=20_000)
    found, spread = own.summary().measures["b"]["empirical_se"], own.results["b.pi"].std(0, ddof=1)
    assert_allclose(found.value, spread)
    assert_allclose(found.error, spread / np.sqrt(2 * 19_999), rtol=0.05)


def test_a_comparison_is_a_paired_t_test_and_counts_what_it_leaves_out():
    own = study()
    own.results["a.pi"][0] = own.results["b.pi"][1] = np.nan
    found, test = (
        own.compare("a", "b"),
        stats.ttest_rel(*(own.results[f"{n}.pi"][2:] for n in "ab")),
    )
    bias = found.measures["a - b"]["bias"]
    assert_allclose(bias.value / bias.error, test.statistic)
    assert (bias.finite.tolist(), found.failed) == ([198, 198], {"a - b": 2})
    with pytest.raises(ValueError, match=r"choose one of \['a', 'b'\]"):
        own.compare("a", "c")


@pytest.mark.parametrize("measure", ["rmse", "empirical_se", "coverage", "rejection"])
def test_a_differences_error_is_its_spread_over_many_studies(measure):
    found = [study(seed).compare("a", "b").measures["a - b"][measure] for seed in range(300)]
    values, errors, _ = np.array(found).swapaxes(0, 1)
    assert_allclose(np.sqrt((errors**2).mean(0)), values.std(0), rtol=3.5 / np.sqrt(2 * 300))
    first, second = (own[measure].value for own in study().summary().measures.values())
    assert_allclose(values[0], first - second)


def test_frames_are_tidy_and_hold_every_figure():
    studies = grid()
    frame = studies.to_frame()
    assert list(frame)[:5] == ["spread", "grid.value", "estimator", "measure", "class"]
    assert not frame.duplicated(list(frame)[:5]).any()
    own = frame[(frame["spread"] == 0.5) & (frame["grid.value"] == "q")].iloc[:, 2:]
    summary = studies[0.5, "q"].summary()
    assert own.reset_index(drop=True).equals(summary.to_frame())
    for (name, measure), rows in own.groupby(["estimator", "measure"]):
        expected = summary.measures[name][measure]
        assert_array_equal(rows[["value", "error", "finite"]].T.squeeze(), expected)
        assert rows["class"].isna().all() == (expected.value.ndim == 0)


def test_a_grid_is_still_a_dict():
    studies = grid()
    assert isinstance(studies, dict)
    assert jax.tree.map(len, studies) == dict.fromkeys(studies, 200)
    assert pickle.loads(pickle.dumps(studies)).to_frame().equals(studies.to_frame())


def test_the_latex_table_has_each_figure_in_its_place():
    own = study()
    own.results["b.pi"][0] = np.nan
    rows = [line[:-3].split(" & ") for line in own.summary().to_latex().split("\n") if "&" in line]
    assert rows[0] == [
        "estimator",
        "share",
        "bias",
        "RMSE",
        "coverage",
        "length",
        "rejection",
        "failed",
    ]
    assert [row[0] + row[-1] for row in rows[1:]] == ["a0", "", "b1", ""]
    rmse = own.summary().measures["b"]["rmse"]
    assert rows[4][1:4:2] == [r"$\pi_{1}$", f"${rmse.value[1]:.3f}$ (${rmse.error[1]:.3f}$)"]
    table = grid().to_latex(["coverage"], k=-1, digits=2)
    assert (table.count(r"\midrule"), table.count(r"\pi_{1}"), table.count(r"\pi_{0}")) == (
        6,
        12,
        0,
    )
    with pytest.raises(ValueError, match="choose one of"):
        own.summary().to_latex(["rsme"])


@given(name=st.text("\\{}$&#^_%~[*\n x", min_size=1, max_size=8))
def test_latex_takes_no_name_for_a_command(name):
    table = study(replicates=3, names=("a", name)).summary().to_latex(["bias"], k=0)
    cell = table.split("\n")[-3].rpartition(r" & $\pi")[0]
    safe = r"\\[{}$&#_%]|\\text(backslash|asciicircum|asciitilde)\{\}|\{[\[*]\}|[ xn]"
    assert len(re.findall(safe, cell)) == len(name) + name.count("\n")
    assert not re.sub(safe, "", cell)


def test_a_measure_is_drawn_against_a_parameter_with_its_errors(tmp_path):
    studies, ax = grid(names=("_a$^$", "b")), Figure().subplots()
    plots.grid(studies, "rmse", ax=ax).figure.savefig(tmp_path / "grid.png")
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["_a$^$, value=p", "b, value=p", "_a$^$, value=q", "b, value=q"]
    expected = [studies[s, "p"].summary().measures["b"]["rmse"] for s in (0.5, 1.0, 2.0)]
    value, error, _ = np.array(expected)[..., 1].T
    bars = np.array(ax.containers[1].lines[2][0].get_segments())
    assert_allclose(bars[:, 1], np.c_[[0.5, 1, 2], value + 2 * error])
    ax = plots.grid(studies, "rejection", "value", ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_xticklabels()] == ["p", "q"]
    with pytest.raises(ValueError, match="choose one of"):
        plots.grid(studies, "rmse", "size", ax=ax)


def test_the_zip_plot_puts_the_misses_above_the_coverage():
    own = study()
    own.results["b.lower"][0] = np.nan
    ax = plots.zip_plot(own, "b", ax=Figure().subplots())
    hits, misses = (np.array([s for s in c.get_segments() if len(s) == 2]) for c in ax.collections)
    coverage = own.summary().measures["b"]["coverage"].value[1]
    assert_allclose(hits[..., 1].max(), 100 * coverage)
    assert misses[..., 1].min() > 100 * coverage
    assert np.all(hits[..., 0].prod(1) <= 0)
    assert np.all(misses[..., 0].prod(1) > 0)
    errors = hits[np.argsort(hits[:, 0, 1]), 0, 0] + 0.08
    assert np.all(np.diff(np.maximum(errors / 0.08, -errors / 0.1)) >= 0)
    with pytest.raises(ValueError, match="choose one of"):
        plots.zip_plot(own, ax=ax)
