"""From tables to reports, for the command and the scikit-learn estimator."""
