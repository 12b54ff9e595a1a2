"""Plots on matplotlib Axes. They need the `plot` extra."""

from osls_jax._applied.report.plots import (
    distributions,
    elr_curve,
    region,
    samples,
    sensitivity,
    shares,
    shares_by_sample,
    trials,
)
from osls_jax._applied.report.study_plots import grid, study, zip_plot
from osls_jax._stored.schema import publish as _publish

__all__ = [
    "distributions",
    "elr_curve",
    "grid",
    "region",
    "samples",
    "sensitivity",
    "shares",
    "shares_by_sample",
    "study",
    "trials",
    "zip_plot",
]

_publish(globals())
