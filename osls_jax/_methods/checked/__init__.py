"""Shares from a few unlabelled rows that are drawn at random and then checked by a person."""
