"""Which maximiser serves a problem of a given size."""

from types import ModuleType

from osls_jax._model.data import Data
from osls_jax._solvers import lbfgs, newton

AUTO_NEWTON_PARAMETERS = 700  # up to here Newton's few steps outweigh the cost of each
MAX_DENSE_PARAMETERS = 4000  # a Hessian of 128 MB, of which several copies are alive at once
_MAX_EM_STEPS = 2000


def num_parameters(data: Data) -> int:
    """The length of θ."""
    return data.num_known * (data.x_train.shape[1] + 2)


def is_wide(data: Data) -> bool:
    """Whether the problem is better solved with no matrix, and from fewer starts."""
    return num_parameters(data) > AUTO_NEWTON_PARAMETERS


def maximiser(data: Data, method: str = "auto") -> ModuleType:
    """The module `newton` or `lbfgs`; both have `maximise` and `inverse_curvature`."""
    if method in ("auto", "em"):
        return lbfgs if is_wide(data) else newton
    return {"newton": newton, "lbfgs": lbfgs}[method]


def rounds(data: Data) -> int:
    """How many rounds of starts to allow. A wide problem's are too dear for a second."""
    return 1 if is_wide(data) else 2


def max_steps(data: Data, method: str) -> int:
    """The default limit on the steps from each start."""
    return _MAX_EM_STEPS if method == "em" else int(maximiser(data, method).MAX_STEPS)


def check_method(method: str, data: Data) -> None:
    """Raise unless `method` names a maximiser that can take this data."""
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
