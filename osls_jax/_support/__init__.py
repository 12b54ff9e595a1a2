"""Plumbing with no statistics in it: files, pickles, text, forks and optional packages."""
