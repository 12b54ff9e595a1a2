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


def num_parameters(data: Data) -> int:
    """The length of θ."""
    return data.num_known * (data.x_train.shape[1] + 2)


def is_wide(data: Data) -> bool:
    """Whether the problem is better solved with no matrix.

    A Newton step costs about (K + 1)(q + 1) / 2 gradients, and then a Cholesky factorisation.
    """
    gram = (data.num_known + 1) * (data.x_train.shape[1] + 1)
    return max(gram, num_parameters(data)) > AUTO_NEWTON_PARAMETERS


def races(data: Data) -> bool:
    """Whether finishing every start costs too much, so that only the best after a few steps is.

    A Newton step forms a Gram matrix for each pair of classes, and there are K + 2 starts.
    """
    known, width = data.num_known, data.x_train.shape[1] + 1
    return is_wide(data) or (known + 2) * math.comb(known + 1, 2) * width**2 > _COSTLY_ROUND


def solver(data: Data, method: str = "auto", lasso: ArrayLike | None = None) -> Solver:
    """The solver that `method` names. For EM, it is the M-step's."""
    if lasso is not None:
        return proximal.SOLVER
    if method in ("auto", "em"):
        return lbfgs.SOLVER if is_wide(data) else newton.SOLVER
    return {"newton": newton.SOLVER, "lbfgs": lbfgs.SOLVER}[method]


def rounds(data: Data) -> int:
    """How many rounds of starts to allow. Large problems get only one."""
    return 1 if races(data) else 2


def max_steps(data: Data, method: str, lasso: ArrayLike | None = None) -> int:
    """The default limit on the steps from each start."""
    return _MAX_EM_STEPS if method == "em" else solver(data, method, lasso).max_steps


def check_method(method: str, data: Data) -> None:
    """Raise unless `method` names a solver that can take this data."""
    if method not in ("auto", "newton", "em", "lbfgs"):
        raise ValueError(f'method is {method!r}; choose "auto", "newton", "em" or "lbfgs".')
    if method == "newton":
        require_dense(data, 'method="newton"', 'use method="lbfgs" or "auto"')


def require_dense(data: Data, purpose: str, remedy: str) -> None:
    """Refuse at once to form a matrix that would not fit in memory."""
    size = num_parameters(data)
    if size > MAX_DENSE_PARAMETERS:
        raise ValueError(
            f"{purpose} needs a dense {size} by {size} matrix, and the limit is "
            f"{MAX_DENSE_PARAMETERS} parameters; {remedy}."
        )
