"""The MELE as a study runs it: the fit, then its intervals."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from osls_jax._inference.coverage import covers
from osls_jax._methods.mele import Mele
from osls_jax._methods.result import Result
from osls_jax._model import checks
from osls_jax._model.data import Data
from osls_jax._solvers.fit import SolverName, fit


def mele(
    ridge: float = 0.01, level: float | None = 0.95, method: SolverName = "auto"
) -> Callable[[Data], Result]:
    """`methods.Mele`, as an estimator that takes no key.

    Args:
        ridge: as in `fit`.
        level: the intervals' level, or None to leave them out.
        method: as in `fit`.
    """
    checks.scalar(ridge, "ridge", 0, jnp.inf)
    if level is not None:
        level = float(checks.scalar(level, "level", 0, 1, strict=True))
    return _Mele(float(ridge), level, method)


def mele_with_coverage(data: Data, pi: list[float], ridge: float, level: float) -> Result:
    """`mele`, but that it records only whether each interval would hold the true share."""
    result = fit(data, ridge)
    covered, status = covers(result, data, jnp.asarray(pi, result.pi.dtype), level)
    status = jnp.maximum(result.status, status)
    return _Covering(result.pi, status=status, classifier=result.params, coverage=covered)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Covering(Result):
    coverage: jax.Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Mele:
    ridge: ArrayLike
    level: ArrayLike | None
    method: SolverName = dataclasses.field(metadata={"static": True})

    def __call__(self, data: Data) -> Result:
        return Mele(**vars(self))(None, data)  # type: ignore[arg-type]
