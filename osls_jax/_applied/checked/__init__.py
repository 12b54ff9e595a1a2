"""Rows that a person checks: their order, their labels, and the files that carry them."""
