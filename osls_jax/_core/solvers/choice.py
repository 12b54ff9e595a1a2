"""Which solver serves a problem of a given size."""

import math
from typing import NamedTuple

from jax.typing import ArrayLike

from osls_jax._core.model.data import Data
from osls_jax._core.solvers import lbfgs, newton, proximal
from osls_jax._core.solvers.ascent import Solver

AUTO_NEWTON_PARAMETERS = 700  # up to here Newton's few steps outweigh the cost of each
MAX_DENSE_PARAMETERS = 4000  # a Hessian of 128 MB, of which several copies are alive at once
_MAX_EM_STEPS = 2000
_COSTLY_ROUND = 600_000  # products for each row, in one Newton step from every start
_BRIEF = (
    2_000_000  # rows times parameters times ascents, which take a tenth of a second unoptimised
)


class Size(NamedTuple):
    """A problem's numbers of classes, of coefficients for each, and of unlabelled samples."""

    classes: int
    width: int
    samples: int

    @classmethod
    def of(cls, data: Data, novel: int = 1) -> "Size":
        return cls(data.num_known + novel, data.x_train.shape[1] + 1, data.num_samples or 1)

    @property
    def parameters(self) -> int:
        """The length of θ."""
        return (self.classes - 1) * (self.width + self.samples)

    @property
    def is_wide(self) -> bool:
        """Whether the problem is better solved with no matrix.

        For C classes a Newton step costs about C (q + 1) / 2 gradients, and then a Cholesky
        factorisation. Further samples add only small blocks to that.
        """
        return max(self.classes * self.width, self._dense) > AUTO_NEWTON_PARAMETERS

    @property
    def races(self) -> bool:
        """Whether finishing every start costs too much, so that only the best after a few steps is.

        A Newton step forms a Gram matrix for each pair of classes, and there are C + 1 starts.
        """
        cost = (self.classes + 1) * math.comb(self.classes, 2) * self.width**2
        return self.is_wide or cost > _COSTLY_ROUND

    @property
    def rounds(self) -> int:
        """How many rounds of starts to allow. Large problems get only one."""
        return 1 if self.races else 2

    def is_brief(self, data: Data, ascents: int) -> bool:
        """Whether so many ascents by Newton's method take far less time than compiling them."""
        return (len(data.x_train) + len(data.x_test)) * self.parameters * ascents <= _BRIEF

    def solver(self, method: str = "auto", lasso: ArrayLike | None = None) -> Solver:
        """The solver that `method` names. For EM, it is the M-step's."""
        if lasso is not None:
            return proximal.SOLVER
        if method in ("auto", "em"):
            return lbfgs.SOLVER if self.is_wide else newton.SOLVER
        return {"newton": newton.SOLVER, "lbfgs": lbfgs.SOLVER}[method]

    def max_steps(self, method: str, lasso: ArrayLike | None = None) -> int:
        """The default limit on the steps from each start."""
        return _MAX_EM_STEPS if method == "em" else self.solver(method, lasso).max_steps

    def check_method(self, method: str) -> None:
        """Raise unless `method` names a solver that can take the problem."""
        if method not in ("auto", "newton", "em", "lbfgs"):
            raise ValueError(f'method is {method!r}; choose "auto", "newton", "em" or "lbfgs".')
        if method == "newton":
            require_dense(self._dense, 'method="newton"', 'use method="lbfgs" or "auto"')

    @property
    def _dense(self) -> int:
        """The rows of the matrix that Newton's method factorises."""
        return self._replace(samples=1).parameters


def for_dense(usual: Solver, count: int) -> Solver:
    """The solver for a problem with so many parameters of the shares, which form no blocks."""
    return lbfgs.SOLVER if count > AUTO_NEWTON_PARAMETERS else usual


def require_dense(size: int, purpose: str, remedy: str) -> None:
    """Refuse at once to form a matrix that would not fit in memory."""
    if size > MAX_DENSE_PARAMETERS:
        raise ValueError(
            f"{purpose} needs a dense {size} by {size} matrix, and the limit is "
            f"{MAX_DENSE_PARAMETERS} parameters; {remedy}."
        )
