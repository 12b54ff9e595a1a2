"""Plumbing with no statistics in it: compiling, devices, threads, files and text."""
