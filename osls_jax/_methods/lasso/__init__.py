"""The MELE on features that a group lasso selects."""
