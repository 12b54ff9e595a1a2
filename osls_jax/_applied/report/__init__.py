"""Warnings, text, JSON and plots, from whichever fields a `Result` has."""
