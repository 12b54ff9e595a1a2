"""The private modules that the pickles of versions 0.1.0 to 0.4.0 name.

The first two named every class by its module, and all four so named functions, studies and
scenarios. Each such module gets a stand-in, which finds today's object for a name.
"""

import functools
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from osls_jax._core.model.params import Params
from osls_jax._methods.drift.method import DriftResult
from osls_jax._methods.drift.mixture import Mixture
from osls_jax._methods.drift.student import products
from osls_jax._methods.lasso.method import LassoResult
from osls_jax._methods.mele import MeleResult
from osls_jax._methods.projection import Projection
from osls_jax._methods.result import Result
from osls_jax._methods.robust.method import RobustResult
from osls_jax._runtime.compiling import jit
from osls_jax._runtime.precision import float64
from osls_jax._stored import old_results as results
from osls_jax._stored.schema import CLASSES, pytree
from osls_jax.baselines._pulse import Heads, Pulse

State = dict[str, Any]


def keep_old_paths() -> None:
    """Make the old modules importable, and have those that remain find the names that have left."""
    for path in _MODULES.split():
        while path:
            name = f"osls_jax.{path}"
            module = sys.modules.setdefault(name, types.ModuleType(name))
            vars(module).setdefault("__getattr__", functools.partial(_find, path))
            path = path.rpartition(".")[0] * path.startswith("_")
    Pulse.__setstate__ = _set_pulse  # type: ignore[attr-defined]


def _find(path: str, name: str) -> Any:
    """What was so named: a class for converting, a record's class, or a public function."""
    found = _CHANGED.get(f"{path}.{name}") or _CHANGED.get(name, name)
    if not isinstance(found, str) or found in CLASSES:
        return CLASSES.get(found, found)
    for public in ("", ".baselines", ".simulation", ".plots") * (not name.startswith("_")):
        if name in (module := importlib.import_module(f"osls_jax{public}")).__all__:
            return getattr(module, name)
    raise AttributeError(f"module 'osls_jax.{path}' has no attribute {name!r}")


@pytree
class MixtureClassifier(NamedTuple):
    """The drift estimate's posterior in version 0.2.0."""

    projection: Projection
    mixture: Mixture

    @property
    def num_features(self) -> int:
        return self.projection.mean.shape[0]

    @jit
    def __call__(self, x: jax.Array) -> jax.Array:
        return self.mixture.chances(products(self.projection(x)))[0].T


class _Plain:
    """Any old object whose attributes alone are needed."""


class _Tuple(tuple[Any, ...]):
    """Any old NamedTuple whose items alone are needed."""

    def __new__(cls, *items: Any) -> "_Tuple":
        return super().__new__(cls, items)


def _becoming(convert: Callable[[State], Result]) -> type:
    """A class whose instances turn into what `convert` makes of their attributes."""

    def set_state(self: Any, state: State) -> None:
        columns = {"_columns": state.pop("_columns")} if "_columns" in state else {}
        new = convert(state)
        object.__setattr__(self, "__class__", type(new))
        vars(self).update(vars(new), **columns)

    return type("Old", (Result,), {"__setstate__": set_state})


def _estimate(state: State) -> Result:
    return Result(classifier=state.pop("_params"), **state)


def _lasso(state: State) -> Result:
    return LassoResult(classifier=Params(state.pop("_gamma"), state["pi"]), **state)


def _drift(state: State) -> Result:
    model = MixtureClassifier(state.pop("_frame"), state.pop("_mixture"))
    return DriftResult(classifier=model, **state)  # type: ignore[arg-type]


def _robust(state: State) -> Result:
    state = dict.fromkeys(("used_model", "at_least", "p_value", "_workings")) | state
    params, workings = state.pop("_params"), state.pop("_workings")
    if workings is None:  # version 0.1.0 had one classifier, and kept no scores
        return RobustResult(classifier=params, **state)
    counts, model, check, _ = workings
    with float64():
        count = _count
        for _ in np.shape(check):  # a batch of results
            count = jax.vmap(count)
        overlap, statistic = jax.device_get(count(*counts))
    mele = MeleResult(state["pi"], classifier=params, _fit=None)  # type: ignore[arg-type]
    found = types.SimpleNamespace(thresholds=counts[0], conformal=counts[1], tail=None)
    vars(found).update(overlap=overlap, statistic=statistic, detectable=None)
    candidate = types.SimpleNamespace(check=check, result=mele)
    return results.robust(state | {"classifier": model, "_mele": candidate, "_count": found})


@jit
def _count(thresholds: Any, conformal: Any) -> tuple[jax.Array, jax.Array]:
    return thresholds.overlap, conformal.statistic


def _set_pulse(self: Pulse, state: State) -> None:
    if "_networks" in state:
        state["classifier"] = Heads(*map(state.pop, ("_networks", "_units", "_log_shift")))
    vars(self).update(state)


_MODULES = """
    _model.data _model.estimate _model.features _model.held_out _model.making _model.params
    _model.profile _model.status _solvers.ascent _solvers.closed_set _solvers.em _solvers.fit
    _solvers.search _solvers.share_model _inference.bootstrap _inference.calibrated
    _inference.distributions _inference.goodness _inference.information _inference.intervals
    _inference.novelty _inference.ratio _inference.robust _inference.sandwich _checked.plan
    _checked.shares _estimates.answer _estimates.classifier _estimates.drifted _estimates.frame
    _estimates.guarantees _estimates.lasso _estimates.mele _estimates.moving _estimates.robust
    _estimates.student _estimates.threshold _estimates.views _frontends.estimator _frontends.inputs
    _frontends.learner _frontends.plots _report.plots _report.study_plots _tables.features
    _tables.filling _tables.sparse _tables.table simulation._runner simulation._scenarios
"""
# By an old class's name, with its module if need be: its record's name, or a class that converts.
_CHANGED: dict[str, Any] = {
    "_estimates.answer.Answer": _Plain,
    "_estimates.mele.Mele": _Plain,
    "_model.estimate.Estimate": _becoming(_estimate),
    "RobustEstimate": _becoming(_robust),
    "DriftEstimate": _becoming(_drift),
    "LassoEstimate": _becoming(_lasso),
    **dict.fromkeys(("Settings", "Workings", "Counts"), _Tuple),
    "_Text": str,
    "_Gaussian": "GaussianScenario",
    "Viewer": "FeatureMap",
    "Curve": "Thresholds",
    "Evidence": "Conformal",
    "Frame": "Projection",
}
