"""The paper's model, its solvers and its inference, as pure functions."""
