"""What follows from a fit: intervals, covariances, distributions and tests."""
