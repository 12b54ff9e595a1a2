"""Plots on matplotlib Axes. They need the `plot` extra."""

from osls_jax._report.plots import (
    distributions,
    elr_curve,
    samples,
    shares,
    shares_by_sample,
    study,
    trials,
)

__all__ = ["distributions", "elr_curve", "samples", "shares", "shares_by_sample", "study", "trials"]
