"""Plumbing with no statistics in it: files, text and optional packages."""
