"""The MELE as a study runs it: the fit, then its intervals."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from osls_jax._core.inference.coverage import covers
from osls_jax._core.inference.cutoff import Cutoff, check_cutoff
from osls_jax._core.model import checks
from osls_jax._core.model.data import Data, check_data
from osls_jax._core.solvers.fit import SolverName, fit
from osls_jax._methods.mele import Mele
from osls_jax._methods.result import Result
from osls_jax._stored.schema import stored_as
from osls_jax.simulation._truth import Truth


def mele(
    ridge: float = 0.01,
    level: float | None = 0.95,
    method: SolverName = "auto",
    *,
    ends: bool = True,
    cutoff: Cutoff = "auto",
) -> Callable[..., Result]:
    """`methods.Mele`, as an estimator that takes no key.

    Args:
        ridge: as in `fit`.
        level: the intervals' level, or None to leave them out.
        method: as in `fit`.
        ends: if False, record only whether each interval holds the true share. That takes the
            ratio at the truth alone, which is quicker, but it gives no lengths.
        cutoff: as in `intervals`.
    """
    check_cutoff(cutoff)
    checks.scalar(ridge, "ridge", 0, jnp.inf)
    if level is not None:
        level = float(checks.scalar(level, "level", 0, 1, strict=True))
    return (_Mele if ends or level is None else _CoveringMele)(float(ridge), level, method, cutoff)


@stored_as("Covering")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Covering(Result):
    coverage: jax.Array | None = None


@stored_as("StudyMele")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Mele:
    ridge: ArrayLike
    level: ArrayLike | None
    method: SolverName = dataclasses.field(metadata={"static": True})
    cutoff: Cutoff = dataclasses.field(default="auto", metadata={"static": True})

    def __call__(self, data: Data) -> Result:
        return Mele(**vars(self))(None, data)  # type: ignore[arg-type]


@stored_as("CoveringMele")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _CoveringMele(_Mele):
    def __call__(self, data: Data, truth: Any) -> Result:  # type: ignore[override]
        check_data(data)
        pi, result = (
            truth.pi if isinstance(truth, Truth) else truth,
            fit(data, self.ridge, self.method),
        )
        if not hasattr(pi, "__len__") or len(pi) != len(result.pi):
            raise ValueError("ends=False needs the true shares; make the scenario return a Truth.")
        assert self.level is not None
        pi = jnp.asarray(pi, result.pi.dtype)
        covered, status = covers(result, data, pi, self.level, self.cutoff)
        status = jnp.maximum(result.status, status)
        return _Covering(result.pi, status=status, classifier=result.params, coverage=covered)
