"""Plots on matplotlib Axes. They need the `plot` extra."""

from osls_jax._frontends.plots import distributions, elr_curve, shares, study

__all__ = ["distributions", "elr_curve", "shares", "study"]
