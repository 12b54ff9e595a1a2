"""The robust estimate: shares from counts of cross-fitted novelty scores, with no model."""
