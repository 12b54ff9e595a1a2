"""The results of `Robust`, `Drift` and `Auto` that versions 0.3.0 and 0.4.0 stored, as today's."""

import dataclasses
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from osls_jax._core.inference.intervals import check_level
from osls_jax._core.model import names
from osls_jax._core.model.data import Data
from osls_jax._core.model.numerics import ramp
from osls_jax._core.model.status import Status
from osls_jax._methods.drift.method import Drift, DriftResult
from osls_jax._methods.mele import Mele
from osls_jax._methods.result import Either, extended
from osls_jax._methods.robust.diagnostics import Diagnostics
from osls_jax._methods.robust.method import RobustResult
from osls_jax._methods.trials import Trials
from osls_jax._runtime.compiling import jit
from osls_jax._stored.old_count import StoredCount
from osls_jax._stored.schema import FORMAT, MIGRATIONS, pytree, restore

State = dict[str, Any]


@pytree
class Blend(NamedTuple):
    """A posterior that lies so far from the count's towards the drift estimate's."""

    weight: Array
    counted: Any
    moved: Any

    def __call__(self, x: Array) -> Array:
        return _between(self.counted(x), self.moved(x), self.weight)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class BlendedResult(RobustResult):
    """That of `Auto`, which passed from the count to `Drift` as the degree of drift grew."""

    drifted: Array
    trials: Trials | None
    if_unchanged: None = None
    if_drifted: DriftResult | None
    _degree: Array | None
    _weight: Array | None

    @property
    def assumption(self) -> str:
        if not self.drifted:
            return super().assumption
        weight = float(np.asarray(self._weight))
        return f"version 0.3.0 was right to give the drift estimate a weight of {weight:.2f}"

    def _at(self, key: Array, data: Data, mele: Mele) -> Any:
        if not self.drifted or self.if_drifted is None or mele.level is None:
            return super()._at(key, data, mele)
        moved = Drift(level=mele.level)._with_intervals(key, data, self.if_drifted)
        level, ends = check_level(mele.level, data), (moved.lower, moved.upper, moved.status)
        lower, upper, status = _blended(self._count, *ends, self._degree, level)
        return dataclasses.replace(self, lower=lower, upper=upper, status=status, if_drifted=moved)


@jit
def _blended(
    count: StoredCount, lower: Array, upper: Array, status: Array, degree: Array, level: Array
) -> tuple[Array, Array, Array]:
    counted, reach, leave = count.shares(level), ramp(degree, 0, 0.3), ramp(degree, 0.7, 1)

    def end(start: Array, finish: Array, outer: Any) -> Array:
        return _between(_between(start, outer(start, finish), reach), finish, leave)

    unsaid = (status == Status.CANNOT_TELL) & (reach < 1)
    status = jnp.where(unsaid, Status.CONVERGED, status).astype(status.dtype)
    return end(counted.lower, lower, jnp.minimum), end(counted.upper, upper, jnp.maximum), status


@jit
def _between(start: Array, finish: Array, part: Array) -> Array:
    return (1 - part) * start + part * finish


def robust(state: State) -> RobustResult:
    """From the old fields, in which `_mele` and `_count` are any objects with theirs."""
    candidate, count, repeats = (state.pop(name, None) for name in ("_mele", "_count", "_repeats"))
    state.pop("_responsibilities", None)
    novel = np.asarray(state["pi"])[..., -1]
    found = Diagnostics.unknown(np.asarray(candidate.check, np.int32), novel)
    mele = candidate.result if np.any(state["used_model"]) else None
    if count is not None:
        test = count.conformal
        tails = np.where(np.asarray(test.weights) > 0, test.tails, np.inf).astype(novel.dtype)
        if repeats is not None:
            n = np.shape(repeats.train)[-1]
            tails = np.take_along_axis(tails, np.asarray(repeats.kept)[..., n:] - n, -1)
        state["_count"] = StoredCount(count.thresholds, test._replace(tails=tails), count.tail)
        overlap = np.asarray(count.overlap) / (novel + 1e-9)
        own = {"overlap": overlap, "statistic": count.statistic, "detectable": count.detectable}
        found = found._replace(**own)
        if mele is not None:
            state["classifier"] = Either(state["used_model"], mele.classifier, state["classifier"])
    return RobustResult(**state, diagnostics=found, repeats=repeats and repeats.counts, mele=mele)


def _drift(state: State) -> DriftResult:
    repeats, trials = state.pop("_repeats"), state.pop("_trials")
    return DriftResult(**state, trials=trials, repeats=repeats and repeats.counts)


def _auto(state: State) -> RobustResult:
    own = {name: state.pop(name) for name in ("drifted", "_degree", "_weight")}
    own |= {"trials": state.pop("_trials"), "if_drifted": (moved := state.pop("_followed"))}
    del state["_drift"]
    counted, still = state["classifier"], robust(state)
    if moved is not None:
        blend = Blend(own["_weight"], counted, moved.classifier)
        own["classifier"] = Either(own["drifted"], blend, still.classifier)
    return extended(still, BlendedResult, **own)


def _with_columns(convert: Callable[[State], Any]) -> Callable[[State], Any]:
    def converted(state: State) -> Any:
        columns = state.pop("_columns", None)
        return names.with_columns(convert(state), columns)

    return converted


def _tested(state: State) -> Any:
    """Version 0.4.0's default, whose `ambiguous` was a property with this rule."""
    found, novel = state["diagnostics"], np.asarray(state["pi"])[..., -1]
    lower = 0 if state["lower"] is None else np.asarray(state["lower"])[..., -1]
    moved = state["if_drifted"]  # a cohort keeps none, and has the outcome among its warnings
    fewer = (novel if moved is None else np.asarray(moved.pi)[..., -1]) < lower
    near = (found.separation < 3.5) | (found.tilt > 2 * found.tilt_error) | (novel > 0.5)
    return restore(FORMAT, "AutoResult", state | {"ambiguous": ~state["drifted"] & fewer & near})


MIGRATIONS.update(
    {
        (3, "RobustResult"): _with_columns(robust),
        (3, "DriftResult"): _with_columns(_drift),
        (3, "AutoResult"): _with_columns(_auto),
        (4, "AutoResult"): _tested,
        **{
            (3, name): lambda state: types.SimpleNamespace(**state)
            for name in ("Candidate", "Count", "Exchangeability", "Repeats")
        },
    }
)
