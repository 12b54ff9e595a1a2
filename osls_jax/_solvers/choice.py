"""Which solver serves a problem of a given size."""

import math

from jax.typing import ArrayLike

from osls_jax._model.data import Data
from osls_jax._solvers import lbfgs, newton, proximal
from osls_jax._solvers.ascent import Solver

AUTO_NEWTON_PARAMETERS = 700  # up to here Newton's few steps outweigh the cost of each
MAX_DENSE_PARAMETERS = 4000  # a Hessian of 128 MB, of which several copies are alive at once
_MAX_EM_STEPS = 2000
_COSTLY_ROUND = 600_000  # products for each row, in one Newton step from every start


def num_parameters(data: Data, novel: int = 1) -> int:
    """The length of θ, with `novel` novel classes."""
    return (data.num_known + novel - 1) * (data.x_train.shape[1] + 1 + (data.num_samples or 1))


def is_wide(data: Data, novel: int = 1) -> bool:
    """Whether the problem is better solved with no matrix.

    For C classes a Newton step costs about C (q + 1) / 2 gradients, and then a Cholesky
    factorisation. Further samples add only small blocks to that.
    """
    classes, width = data.num_known + novel, data.x_train.shape[1] + 1
    return max(classes * width, (classes - 1) * (width + 1)) > AUTO_NEWTON_PARAMETERS


def races(data: Data, novel: int = 1) -> bool:
    """Whether finishing every start costs too much, so that only the best after a few steps is.

    A Newton step forms a Gram matrix for each pair of classes, and there are C + 1 starts.
    """
    classes, width = data.num_known + novel, data.x_train.shape[1] + 1
    return is_wide(data, novel) or (classes + 1) * math.comb(classes, 2) * width**2 > _COSTLY_ROUND


def solver(
    data: Data, method: str = "auto", lasso: ArrayLike | None = None, novel: int = 1
) -> Solver:
    """The solver that `method` names. For EM, it is the M-step's."""
    if lasso is not None:
        return proximal.SOLVER
    if method in ("auto", "em"):
        return lbfgs.SOLVER if is_wide(data, novel) else newton.SOLVER
    return {"newton": newton.SOLVER, "lbfgs": lbfgs.SOLVER}[method]


def for_dense(usual: Solver, count: int) -> Solver:
    """The solver for a problem with so many parameters of the shares, which form no blocks."""
    return lbfgs.SOLVER if count > AUTO_NEWTON_PARAMETERS else usual


def rounds(data: Data, novel: int = 1) -> int:
    """How many rounds of starts to allow. Large problems get only one."""
    return 1 if races(data, novel) else 2


def max_steps(data: Data, method: str, lasso: ArrayLike | None = None, novel: int = 1) -> int:
    """The default limit on the steps from each start."""
    return _MAX_EM_STEPS if method == "em" else solver(data, method, lasso, novel).max_steps


def check_method(method: str, data: Data, novel: int = 1) -> None:
    """Raise unless `method` names a solver that can take this data."""
    if method not in ("auto", "newton", "em", "lbfgs"):
        raise ValueError(f'method is {method!r}; choose "auto", "newton", "em" or "lbfgs".')
    if method == "newton":
        size = (data.num_known + novel - 1) * (data.x_train.shape[1] + 2)
        require_dense(size, 'method="newton"', 'use method="lbfgs" or "auto"')


def require_dense(size: int, purpose: str, remedy: str) -> None:
    """Refuse at once to form a matrix that would not fit in memory."""
    if size > MAX_DENSE_PARAMETERS:
        raise ValueError(
            f"{purpose} needs a dense {size} by {size} matrix, and the limit is "
            f"{MAX_DENSE_PARAMETERS} parameters; {remedy}."
        )
