"""Plots on matplotlib Axes. They need the `plot` extra."""

from osls_jax._report.plots import (
    distributions,
    elr_curve,
    samples,
    sensitivity,
    shares,
    shares_by_sample,
    trials,
)
from osls_jax._report.study_plots import grid, study, zip_plot

__all__ = [
    "distributions",
    "elr_curve",
    "grid",
    "samples",
    "sensitivity",
    "shares",
    "shares_by_sample",
    "study",
    "trials",
    "zip_plot",
]
