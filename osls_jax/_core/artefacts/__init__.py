"""Ways in which a column can differ between the samples and be no sign of a class. NumPy only."""
