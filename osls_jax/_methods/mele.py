"""The paper's estimator and its likelihood ratio intervals, as a method."""

import dataclasses

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Int, PRNGKeyArray

from osls_jax._core.inference.cutoff import Cutoff, check_cutoff
from osls_jax._core.inference.intervals import Intervals, intervals
from osls_jax._core.model import folds
from osls_jax._core.model.data import Data
from osls_jax._core.solvers.fit import Fit, SolverName, fit
from osls_jax._methods.method import Method, check_setting
from osls_jax._methods.result import Result
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class MeleResult(Result):
    """The result of `Mele`. Its status is the worst of the fit's and the intervals'."""

    _fit: Fit = dataclasses.field(repr=False)
    _interval_status: Int[Array, "K+1"] | None = dataclasses.field(default=None, repr=False)

    @property
    def fit(self) -> Fit:
        """The `Fit`, which `elr`, `novelty_test` and the rest of the core take."""
        return self._fit

    @property
    def interval_status(self) -> Int[Array, "K+1"] | None:
        """The `Status` of each share's interval, or None if there are none."""
        return self._interval_status


def from_fit(found: Fit) -> MeleResult:
    """A fit as a result with no intervals."""
    return MeleResult(found.pi, status=found.status, classifier=found.params, _fit=found)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Mele(Method[MeleResult]):
    """The paper's maximum empirical likelihood estimator: `fit`, and then `intervals`.

    It assumes the density ratio model, and overstates a novel share that is small or 0. It makes no
    use of its key, and is the one method that is differentiable, in the data and in its settings.
    With under 3 unlabelled rows, every interval is [0, 1].

    Args:
        level: the confidence level, or None to leave the intervals out.
        ridge: as in `fit`.
        method: the solver, as in `fit`.
        cutoff: as in `intervals`.
    """

    level: ArrayLike | None = 0.95  # type: ignore[assignment]
    ridge: ArrayLike = 0.01
    method: SolverName = dataclasses.field(default="auto", metadata={"static": True})
    cutoff: Cutoff = dataclasses.field(default="auto", metadata={"static": True})

    _description = "the MELE"
    _differentiable = True

    def _check_settings(self) -> None:
        check_setting("ridge", self.ridge)
        check_cutoff(self.cutoff)
        if self.level is not None:
            check_setting("level", self.level)

    def _estimate(self, key: PRNGKeyArray, data: Data) -> MeleResult:
        return from_fit(fit(data, self.ridge, self.method))

    def _with_intervals(self, key: PRNGKeyArray, data: Data, result: MeleResult) -> MeleResult:
        assert self.level is not None
        ends = intervals(result.fit, data, self.level, cutoff=self.cutoff)
        return with_ends(result, ends, data)


def with_ends(
    result: MeleResult, ends: Intervals, data: Data, *, counts: bool = False
) -> MeleResult:
    """The result with these intervals.

    Args:
        counts: whether it stands in for a count, and so claims nothing if no row can be held out.
    """
    lower, upper, status = _concluded(ends, result.fit.status, data, counts=counts)
    return dataclasses.replace(
        result, lower=lower, upper=upper, status=status, _interval_status=ends.status
    )


@jit
def _concluded(
    ends: Intervals, status: Array, data: Data, *, counts: bool
) -> tuple[Array, Array, Array]:
    few = (~folds.can_hold_out(data) if counts else folds.says_nothing(data)) & ~jnp.isnan(
        ends.lower
    )
    status = jnp.maximum(status, ends.status.max())
    return jnp.where(few, 0, ends.lower), jnp.where(few, 1, ends.upper), status
