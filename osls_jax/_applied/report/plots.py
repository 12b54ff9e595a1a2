"""Plots. Each draws on the given matplotlib Axes, or on a new one, and returns it."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from osls_jax._applied.analysis import fields
from osls_jax._applied.analysis.trials import as_dict
from osls_jax._applied.report.axes import axes_of, class_names, legend, offset, shortened
from osls_jax._core.inference.distributions import masses
from osls_jax._core.inference.intervals import intervals
from osls_jax._core.inference.ratio import elr
from osls_jax._core.inference.region import ShareRegion
from osls_jax._core.model import checks
from osls_jax._core.model.data import Data, check_data, pooled_features, pooled_weights
from osls_jax._core.model.params import Params
from osls_jax._core.model.status import Status
from osls_jax._core.solvers.fit import Fit, check_fit
from osls_jax._methods.projection import projected
from osls_jax._methods.robust.diagnostics import MAX_DRIFT
from osls_jax._runtime import extras

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000  # of each sample


def elr_curve(
    fit: Fit, data: Data, k: int, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """R_{N,k} against π_k, with the χ² bound and the interval, which is wider if the class is weak.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        k: a class in 0..K.
        level: the confidence level.
        ax: where to draw.
    """
    check_fit(fit, data)
    checks.scalar(k, "k", 0, data.num_known)
    ends = intervals(fit, data, level)
    lower, upper, estimate = (float(values[k]) for values in (ends.lower, ends.upper, fit.pi))
    if np.isnan(lower):
        raise ValueError(f"There is no curve to draw. {Status(int(ends.status[k])).message}")
    margin = 0.3 * (upper - lower)
    values = np.linspace(max(lower - margin, 0), min(upper + margin, 1), 41)
    bound = NormalDist().inv_cdf((1 + level) / 2) ** 2
    ax = axes_of(ax)
    ax.plot(values, np.asarray(elr(fit, data, k, values)), color="C0")
    ax.axhline(bound, color="0.4", linewidth=1)
    ax.axvspan(lower, upper, color="C0", alpha=0.12, linewidth=0)
    ax.axvline(estimate, color="C3", linestyle="--", linewidth=1)
    ax.set(xlabel=rf"$\pi_{{{k}}}$", ylabel="likelihood ratio", ylim=(0, 3 * bound))
    ax.set_title(f"{estimate:.3f} in [{lower:.3f}, {upper:.3f}]")
    return ax


def region(
    found: ShareRegion,
    *,
    labels: Sequence[Any] | None = None,
    truth: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A joint confidence region, in the shares of its first two classes.

    Args:
        found: from `share_region`.
        labels: all the classes' names.
        truth: all the true shares, to mark.
        ax: where to draw.
    """
    if not isinstance(found, ShareRegion):
        raise TypeError(f"Got a {type(found).__name__}; pass the result of osls_jax.share_region.")
    corners, pair = np.asarray(found.outline()), np.asarray(found.classes[:2])
    if np.isnan(corners).any():
        raise ValueError(f"There is no region to draw. {found.fit.message}")
    ax, names = axes_of(ax), class_names(labels, len(found.fit.pi))
    ax.fill(*corners.T, facecolor=("C0", 0.2), edgecolor="C0")
    ax.plot(*np.asarray(found.fit.pi)[pair], "o", color="C0")
    if truth is not None:
        ax.plot(*np.asarray(truth)[pair], "k+", markersize=12)
    ax.set_xlabel(f"share of {names[pair[0]]}", parse_math=False)
    ax.set_ylabel(f"share of {names[pair[1]]}", parse_math=False)
    return ax


def shares(
    estimates: Mapping[str, tuple[Any, Any, Any]],
    *,
    labels: Sequence[Any] | None = None,
    truth: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each class's share with its interval, for one estimator or several side by side.

    Args:
        estimates: `{name: (pi, lower, upper)}`.
        labels: the K + 1 classes' names.
        truth: true shares to mark.
        ax: where to draw.
    """
    arrays = _stacked(estimates)
    names = class_names(labels, arrays.shape[2])
    ax, places, handles = axes_of(ax), np.arange(len(names)), {}
    for index, (name, (pi, lower, upper)) in enumerate(zip(estimates, arrays, strict=True)):
        rows = places + offset(index, len(arrays))
        ax.hlines(rows, lower, upper, color=f"C{index}")
        (handles[name],) = ax.plot(pi, rows, "o", color=f"C{index}", clip_on=False)
    if truth is not None:
        (handles["truth"],) = ax.plot(np.asarray(truth), places, "k|", markersize=18, clip_on=False)
    ax.set_yticks(places, names, parse_math=False)
    ax.set(xlabel="share of the unlabelled sample", xlim=(0, None), ylim=(len(names) - 0.5, -0.5))
    ax.grid(axis="x", alpha=0.3)
    if len(handles) > 1:
        legend(ax, list(handles.values()), list(handles))
    return ax


def shares_by_sample(
    estimates: Mapping[Any, tuple[Any, Any, Any]],
    *,
    labels: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A bar of shares for each sample. The novel one comes first, with its interval.

    Args:
        estimates: `{sample: (pi, lower, upper)}`. A sample whose shares are NaN is left blank.
        labels: the K + 1 classes' names.
        ax: where to draw.
    """
    pi, lower, upper = _stacked(estimates).swapaxes(0, 1)
    ax, places, bars = axes_of(ax), np.arange(len(pi)), []
    starts = pi[:, -1:] + np.cumsum(pi, 1) - pi
    for k, colour in enumerate(_colours(pi.shape[1] - 1)):
        bars.append(ax.barh(places, pi[:, k], left=starts[:, k], color=colour, alpha=0.75))
    bars.append(ax.barh(places, pi[:, -1], color="0.55"))
    ax.hlines(places, lower[:, -1], upper[:, -1], color="black")
    ax.set_yticks(places, shortened(estimates), parse_math=False)
    ax.set(xlabel="share of the sample", xlim=(0, 1), ylim=(len(pi) - 0.5, -0.5))
    legend(ax, bars, class_names(labels, pi.shape[1]), beside=True)
    return ax


def samples(
    data: Data,
    predicted: Any,
    *,
    clusters: Any = None,
    labels: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Both samples in the two directions that best part the classes, to judge an answer by eye.

    Labelled rows are rings, and unlabelled ones dots, or crosses if they are called novel. An
    arrow runs from each known class's labelled rows to those that are called by its name.

    Args:
        data: from `make_data`. Of a sample with over 5,000 rows, so many are drawn.
        predicted: each unlabelled row's class in 0..K, as from `result.classify(data.x_test)`.
        clusters: as from `OpenSetClassifier.novel_clusters`, to give each its own colour.
        labels: the K + 1 classes' names.
        ax: where to draw.
    """
    check_data(data)
    known, predicted = data.num_known, np.asarray(checks.numeric(predicted, "predicted"))
    if predicted.shape != data.weights_test.shape or not np.isin(predicted, range(known + 1)).all():
        raise ValueError(f"predicted must give each unlabelled row a class in 0..{known}.")
    names, predicted = class_names(labels, known + 1), predicted.astype(int)
    if clusters is not None:
        clusters = np.asarray(checks.numeric(clusters, "clusters")).astype(int)
        if clusters.shape != predicted.shape:
            raise ValueError("clusters must give each unlabelled row a cluster, or -1.")
        predicted = np.where(predicted == known, known + np.maximum(clusters, 0), predicted)
    if (count := max(predicted.max() + 1 - known, 1)) > 1:
        names[-1:] = (f"{names[-1]}, cluster {k}" for k in range(count))
    points, n = _plane(data, predicted), len(data.x_train)
    before = _drawn(points[:, :n], data.y_train, data.weights_train, known)
    after = _drawn(points[:, n:], predicted, data.weights_test, known + count)
    ax, handles, colours = axes_of(ax), [], _colours(known + count - 1)
    for k, colour in enumerate(colours[:known]):
        old, new = before[k], after[k]
        ax.plot(*old, "o", ms=3.5, mfc="none", mec=colour, mew=0.5, alpha=0.3, zorder=1)
        handles += ax.plot(*new, "o", ms=2.8, color=colour, mew=0, alpha=0.8)
        if old.size and new.size:
            arrow = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", new.mean(1), old.mean(1), arrowprops=arrow, zorder=4)
    for rows, colour in zip(after[known:], ["black", *colours[known:]], strict=True):
        handles += ax.plot(*rows, "x", ms=3.5, color=colour, mew=0.7, alpha=0.8)
    ax.set(xticks=[], yticks=[], xlabel="rings: labelled; dots: unlabelled; arrows: moves")
    legend(ax, handles, names, beside=True)
    return ax


def sensitivity(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The lower bound on the novel share against the drift that is allowed for.

    Args:
        result: of `methods.Auto` or `methods.Robust`, or an `OpenSetClassifier`.
        ax: where to draw.
    """
    if not hasattr(result, "sensitivity"):
        raise TypeError(
            f"Got a {type(result).__name__}; pass the result of methods.Auto or methods.Robust."
        )
    result.sensitivity(0)  # which says so if there is no curve
    tipping_point = float(
        result.tipping_point_ if hasattr(result, "classes_") else result.tipping_point
    )
    drifts, ax = np.linspace(0, 1.1 * max(tipping_point, MAX_DRIFT), 111), axes_of(ax)
    ax.plot(drifts, np.asarray(result.sensitivity(drifts)), color="C0", clip_on=False)
    ax.axvline(tipping_point, color="C3", linestyle="--", linewidth=1)
    ax.set(xlabel="drift, in standard deviations", ylabel="lower bound on the novel share")
    ax.set(xlim=(0, drifts[-1]), ylim=(0, None), title=f"The tipping point is {tipping_point:.2f}")
    return ax


def trials(result: Any, *, labels: Sequence[Any] | None = None, ax: "Axes | None" = None) -> "Axes":
    """How the drift estimate did on the labelled batches: each trial's novel share, and the truth.

    A mark far below the diagonal is a withheld class that was missed.

    Args:
        result: of `methods.Auto` or `methods.Drift`, or an `OpenSetClassifier`, given `batch`.
        labels: the K + 1 classes' names. An estimator has its own.
        ax: where to draw.
    """
    if hasattr(result, "classes_"):
        tried = result.trials_
    elif tried := fields.trials_of(result):
        checks.one_result(result.pi)
        tried = as_dict(tried, class_names(None, len(result.pi)))
    if not tried or not tried["each"]:
        raise ValueError("There are no trials to draw; give batch=, with two or more batches.")
    return draw_trials(tried, axes_of(ax), labels)


def draw_trials(tried: Mapping[str, Any], ax: "Axes", labels: Any = None) -> "Axes":
    """`trials`, from their summary."""
    known, handles = tried["classes"], {}
    names = class_names([*known, ""] if labels is None else labels, len(known) + 1)
    names[-1] = "no class"
    withheld = np.array([[*known, None].index(each["withheld"]) for each in tried["each"]])
    truth, estimate = np.array([(each["truth"], each["estimate"]) for each in tried["each"]]).T
    top = 1.08 * max(truth.max(), estimate.max(), 0.1)
    ax.plot([0, top], [0, top], color="0.7", lw=0.8, zorder=0)
    for k, colour in enumerate([*_colours(len(known)), "0.4"]):
        if (own := withheld == k).any():
            mark = "x" if k == len(known) else "o"
            (handles[k],) = ax.plot(truth[own], estimate[own], mark, color=colour, ms=5, alpha=0.8)
    ax.set(xlabel="true novel share", ylabel="estimate", aspect="equal")
    ax.set_title(f"{len(truth)} trials on {tried['batches']} labelled batches")
    legend(ax, list(handles.values()), [names[k] for k in handles], beside=True)
    ax.get_legend().set_title("withheld")  # type: ignore[union-attr]
    return ax


def distributions(
    params: Params,
    data: Data,
    feature: int = 0,
    *,
    labels: Sequence[Any] | None = None,
    name: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Every class's fitted distribution function of one feature, the novel class's included.

    Args:
        params: θ, usually `fit.params`.
        data: the data that was fitted.
        feature: the feature's column.
        labels: the K + 1 classes' names.
        name: the feature's name.
        ax: where to draw.
    """
    checks.scalar(feature, "feature", 0, data.x_train.shape[1] - 1)
    mass, values = np.asarray(masses(params, data)), np.asarray(pooled_features(data))[:, feature]
    if np.isnan(mass).any():
        raise ValueError("These parameters are infeasible for this data; pass its own fit.params.")
    order = np.argsort(values)
    order = order[mass.sum(0)[order] > 0]
    ax = axes_of(ax)
    lines = [ax.step(values[order], np.cumsum(row[order]), where="post")[0] for row in mass]
    for line in lines[data.num_known :]:
        line.set(linestyle="--")
    lines[-1].set(color="black")
    ax.set_xlabel(f"feature {feature}" if name is None else shortened([name])[0], parse_math=False)
    ax.set_ylabel("fitted distribution function")
    legend(ax, lines, class_names(labels, len(mass)))
    return ax


def _plane(data: Data, predicted: np.ndarray) -> np.ndarray:
    """The pooled rows in the two directions that best part the classes of both samples."""
    z, weights = np.asarray(projected(data)), np.asarray(pooled_weights(data))
    if len(z) == 1:  # the samples lie one above the other
        return np.vstack([z, np.arange(len(weights)) < len(data.x_train)])
    groups = np.append(data.y_train, data.num_known + predicted)
    members = (groups == np.unique(groups[weights > 0])[:, None]) * weights
    centres = z @ members.T / members.sum(1)
    # A little of the rows' own spread settles the second direction if the centres lie on a line.
    spread = np.cov(centres, ddof=0) + 0.05 * np.cov(z, aweights=weights, ddof=0)
    return np.linalg.eigh(spread)[1][:, :-3:-1].T @ z


def _drawn(points: np.ndarray, classes: Any, weights: Any, count: int) -> list[np.ndarray]:
    """One sample's points by class, without padding, and cut at random to a number that shows."""
    rows = np.flatnonzero(np.asarray(weights))
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_POINTS]
    return [points[:, rows[np.asarray(classes)[rows] == k]] for k in range(count)]


def _stacked(estimates: Mapping[Any, tuple[Any, Any, Any]]) -> np.ndarray:
    arrays = [np.asarray(parts, float) for parts in estimates.values()]
    if len({a.shape for a in arrays}) != 1 or arrays[0].ndim != 2 or len(arrays[0]) != 3:
        raise ValueError("Give estimates as {name: (pi, lower, upper)}, each of length K + 1.")
    return np.stack(arrays)


def _colours(known: int) -> list[Any]:
    """One for each known class. None is grey, which is left to the novel class."""
    if known < 10:
        return [f"C{k + (k >= 7)}" for k in range(known)]
    return list(
        extras.require("matplotlib", "plot").colormaps["turbo"](np.linspace(0.05, 1, known))
    )
