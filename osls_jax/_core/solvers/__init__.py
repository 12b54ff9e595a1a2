"""Solvers that maximise the likelihood, their starts, and `fit`."""
