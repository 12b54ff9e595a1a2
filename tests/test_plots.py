"""Plots draw the numbers they are given, and users' text as it is."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax import plots, simulation

LABELS = ["_hidden", r"$\broken$", "<b>", "new"]


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())  # broken math would raise here


def test_the_ratio_curve_crosses_the_bound_at_the_intervals_ends(three, ax):
    _, data, fit = three
    assert plots.elr_curve(fit, data, 3, ax=ax) is ax
    ends = osls.intervals(fit, data)
    assert_allclose(
        np.interp([ends.lower[3], ends.upper[3]], *ax.lines[0].get_data()), 3.84, atol=0.02
    )


def test_shares(ax):
    pi = np.array([0.1, 0.2, 0.3, 0.4])
    plots.shares({"_a$^$": (pi, pi - 0.05, pi + 0.1)}, labels=LABELS, truth=pi, ax=ax)
    assert_allclose(
        [segment[:, 0] for segment in ax.collections[0].get_segments()],
        np.column_stack([pi - 0.05, pi + 0.1]),
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == LABELS
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a$^$", "truth"]


def test_distributions(three, ax):
    _, data, fit = three
    plots.distributions(fit.params, data, 1, labels=LABELS, name="$^$", ax=ax)
    x, y = ax.lines[3].get_data()
    assert_allclose(y[350], osls.cdf(fit.params, data, [np.inf, x[350], np.inf])[3, 0])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == LABELS


def test_a_study(ax):
    results = {"truth.pi": np.full((2, 2), 0.5), "a.pi": np.array([[0.4, 0.6], [0.6, 0.4]])}
    study = simulation.Study(results, ("a",), 0)
    assert_allclose(plots.study(study, ax=ax).lines[0].get_ydata().astype(float), [0.1, 0.1])
    with pytest.raises(ValueError, match="choose one of"):
        plots.study(study, "coverage", ax=ax)


def test_the_picture_keeps_every_row_and_shows_each_move(three, ax):
    sample = three[0]._replace(u=three[0].u + np.array([2, 0, 0]))
    plots.samples(sample.data(), sample.hidden, labels=LABELS, ax=ax)
    drawn = [np.transpose(line.get_data()) for line in ax.lines]
    assert [len(rows) for rows in drawn[:6:2]] == np.bincount(sample.y).tolist()
    assert [len(rows) for rows in (*drawn[1::2], drawn[6])] == np.bincount(sample.hidden).tolist()
    assert_allclose([arrow.xy for arrow in ax.texts], [rows.mean(0) for rows in drawn[1::2]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == LABELS
    with pytest.raises(ValueError, match="each unlabelled row"):
        plots.samples(sample.data(), sample.y, ax=ax)


def test_shares_by_sample_fill_a_bar_with_the_novel_one_first(ax):
    pi = np.array([0.1, 0.2, 0.3, 0.4])
    plots.shares_by_sample({"$^$": (pi, pi - 0.05, pi + 0.1)}, labels=LABELS, ax=ax)
    spans = [(bar.get_x(), bar.get_width()) for bar in ax.patches]
    assert_allclose(spans, [(0.4, 0.1), (0.5, 0.2), (0.7, 0.3), (0, 0.4)])
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], [0.35, 0.5])


@pytest.mark.parametrize("plot", [plots.shares, plots.shares_by_sample])
@pytest.mark.parametrize("word", ["long name ", "NO_SPACES"])
def test_long_names_leave_everything_inside_the_figure_and_still_differ(plot, word):
    names, pi = [word * 40 + middle + word * 40 for middle in "ab"], np.array([0.5, 0.3, 0.2])
    figure = Figure(figsize=(6.4, 3), layout="constrained")
    ax = plot(dict.fromkeys(names, (pi, pi / 2, pi)), labels=[*names, "new"], ax=figure.subplots())
    figure.draw_without_rendering()
    texts = [*ax.get_yticklabels(), ax.xaxis.label, *ax.get_legend().get_texts()]
    assert all(
        figure.bbox.padded(1).contains(*p) for t in texts for p in t.get_window_extent().corners()
    )
    assert len({text.get_text() for text in ax.get_yticklabels()}) == len(ax.get_yticklabels())
