"""Plumbing with no statistics in it: files, pickles, text and optional packages."""
