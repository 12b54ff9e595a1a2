"""The method that both front ends answer with, unless they are told otherwise."""

import dataclasses

from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PRNGKeyArray

from osls_jax._methods.drift.check import DriftCheck, check_drift
from osls_jax._methods.mele import Mele
from osls_jax._methods.method import Method
from osls_jax._methods.result import extended
from osls_jax._methods.robust.method import RobustResult, count_or_mele, with_intervals
from osls_jax._model.data import Data
from osls_jax._solvers.fit import SolverName
from osls_jax._support.storing import pytree


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class AutoResult(RobustResult):
    """The result of `Auto`: that of `Robust`, with the drift check's.

    Attributes:
        drifted: whether most known classes have moved between the samples. If so, trust neither
            the novel share nor its test, and use `Drift`.
    """

    drifted: Bool[Array, ""]
    _drift: DriftCheck = dataclasses.field(repr=False)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method[AutoResult]):
    """The default: `Robust`'s answer, with a check for drift.

    With fewer than 3 rows in a class or in the unlabelled sample, none can be held out. The answer
    is then the MELE, and `at_least` and `p_value` are NaN.

    Args:
        level: the confidence level of the intervals and of `at_least`.
        ridge: the MELE's penalty, as in `fit`.
        method: the MELE's solver, as in `fit`.
    """

    ridge: ArrayLike = 0.01
    method: SolverName = dataclasses.field(default="auto", metadata={"static": True})

    _description = "the MELE where its model is seen to hold, and otherwise the robust count"

    def _estimate(self, key: PRNGKeyArray, data: Data, scores: Array | None = None) -> AutoResult:
        drift = check_drift(data)
        result = count_or_mele(key, data, Mele(**vars(self)), scores, fall_back=True)
        return extended(result, AutoResult, drifted=drift.found, _drift=drift)

    def _with_intervals(self, key: PRNGKeyArray, data: Data, result: AutoResult) -> AutoResult:
        return with_intervals(key, data, Mele(**vars(self)), result)
