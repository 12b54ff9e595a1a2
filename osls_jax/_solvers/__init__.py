"""Maximisers of the likelihood, their starts, and `fit`."""
