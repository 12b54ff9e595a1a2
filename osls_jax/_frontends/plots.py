"""Plots. Each draws on the given matplotlib Axes, or on a new one, and returns it."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

import osls_jax as osls
from osls_jax._model import checks
from osls_jax._model.data import pooled_features
from osls_jax._support import extras
from osls_jax._support.text import printable
from osls_jax.simulation import Study, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def elr_curve(
    fit: osls.Fit, data: osls.Data, k: int, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """R_{N,k} against π_k, with the χ² bound and the interval where the curve is below it.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        k: a class in 0..K.
        level: the confidence level.
        ax: where to draw.
    """
    checks.scalar(k, "k", 0, data.num_known)
    ends = osls.intervals(fit, data, level)
    lower, upper, estimate = (float(values[k]) for values in (ends.lower, ends.upper, fit.pi))
    if np.isnan(lower):
        raise ValueError(f"There is no curve to draw. {osls.Status(int(ends.status[k])).message}")
    margin = 0.3 * (upper - lower)
    values = np.linspace(max(lower - margin, 0), min(upper + margin, 1), 41)
    bound = NormalDist().inv_cdf((1 + level) / 2) ** 2
    ax = _axes(ax)
    ax.plot(values, np.asarray(osls.elr(fit, data, k, values)), color="C0")
    ax.axhline(bound, color="0.4", linewidth=1)
    ax.axvspan(lower, upper, color="C0", alpha=0.12, linewidth=0)
    ax.axvline(estimate, color="C3", linestyle="--", linewidth=1)
    ax.set(xlabel=rf"$\pi_{{{k}}}$", ylabel="likelihood ratio", ylim=(0, 3 * bound))
    ax.set_title(f"{estimate:.3f} in [{lower:.3f}, {upper:.3f}]")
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
    arrays = {name: np.asarray(parts, float) for name, parts in estimates.items()}
    if not arrays or any(a.ndim != 2 or len(a) != 3 for a in arrays.values()):
        raise ValueError("Give estimates as {name: (pi, lower, upper)}, each of length K + 1.")
    names = _class_names(labels, next(iter(arrays.values())).shape[1])
    ax, places, handles = _axes(ax), np.arange(len(names)), {}
    for index, (name, (pi, lower, upper)) in enumerate(arrays.items()):
        rows = places + _offset(index, len(arrays))
        ax.hlines(rows, lower, upper, color=f"C{index}")
        (handles[name],) = ax.plot(pi, rows, "o", color=f"C{index}", clip_on=False)
    if truth is not None:
        (handles["truth"],) = ax.plot(np.asarray(truth), places, "k|", markersize=18, clip_on=False)
    ax.set_yticks(places, names, parse_math=False)
    ax.set(xlabel="share of the unlabelled sample", xlim=(0, None), ylim=(len(names) - 0.5, -0.5))
    ax.grid(axis="x", alpha=0.3)
    if len(handles) > 1:
        _legend(ax, list(handles.values()), list(handles))
    return ax


def distributions(
    params: osls.Params,
    data: osls.Data,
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
    masses, values = (
        np.asarray(osls.masses(params, data)),
        np.asarray(pooled_features(data))[:, feature],
    )
    if np.isnan(masses).any():
        raise ValueError("These parameters are infeasible for this data; pass its own fit.params.")
    order = np.argsort(values)
    order = order[masses.sum(0)[order] > 0]
    ax = _axes(ax)
    lines = [ax.step(values[order], np.cumsum(row[order]), where="post")[0] for row in masses]
    lines[-1].set(color="black", linestyle="--")
    ax.set_xlabel(f"feature {feature}" if name is None else printable(name), parse_math=False)
    ax.set_ylabel("fitted distribution function")
    _legend(ax, lines, _class_names(labels, len(masses)))
    return ax


def study(summary: Summary | Study, measure: str = "rmse", *, ax: "Axes | None" = None) -> "Axes":
    """One measure for every estimator and class, with bars of two Monte Carlo standard errors.

    Args:
        summary: a study, or its summary.
        measure: a name in `summary.measures`, such as "rmse", "bias", "coverage" or "accuracy".
        ax: where to draw.
    """
    measures = (summary.summary() if isinstance(summary, Study) else summary).measures
    found = {name: own[measure] for name, own in measures.items() if measure in own}
    if not found:
        available = sorted({name for own in measures.values() for name in own})
        raise ValueError(f"No estimator has the measure {measure!r}; choose one of {available}.")
    ax, handles = _axes(ax), []
    size = max(each.value.size for each in found.values())
    for index, (value, error, _) in enumerate(found.values()):
        places = np.arange(value.size) + _offset(index, len(found))
        handles.append(ax.errorbar(places, value.ravel(), 2 * error.ravel(), fmt="o", capsize=3))
    ax.set_xticks(range(size), _class_names(None, size) if size > 1 else [""])
    ax.set_xlim(-0.5, size - 0.5)
    ax.set_ylabel(printable(measure), parse_math=False)
    ax.grid(axis="y", alpha=0.3)
    _legend(ax, handles, list(found))
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    return (
        extras.require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        if ax is None
        else ax
    )


def _offset(index: int, count: int) -> float:
    return 0.5 * (index - (count - 1) / 2) / count


def _class_names(labels: Sequence[Any] | None, classes: int) -> list[str]:
    if labels is None:
        return [f"class {k}" for k in range(classes - 1)] + ["novel"]
    if len(labels) != classes:
        raise ValueError(f"There are {len(labels)} labels; give {classes}, the novel one last.")
    return [printable(label) for label in labels]


def _legend(ax: "Axes", handles: Sequence[Any], names: Sequence[str]) -> None:
    """Names are set afterwards, or a leading underscore would hide one and $…$ be read as math."""
    legend = ax.legend(handles, ["name"] * len(names))
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=printable(name), parse_math=False)
