"""The pickles of versions 0.1.0 and 0.2.0.

They name private classes by their modules. Each module that is gone gets a stand-in here, whose
classes turn into today's as they are loaded. Version 0.2.0 also names `Remarks` in
`_tables.features`, which must go on importing it.
"""

import dataclasses
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from osls_jax._legacy import results
from osls_jax._methods.drift.method import DriftResult
from osls_jax._methods.drift.mixture import Mixture
from osls_jax._methods.drift.student import products
from osls_jax._methods.lasso.method import LassoResult
from osls_jax._methods.mele import MeleResult, from_fit
from osls_jax._methods.projection import Projection
from osls_jax._methods.result import Result
from osls_jax._methods.robust.method import RobustResult
from osls_jax._model.params import Params
from osls_jax._runtime.compiling import compiled
from osls_jax._runtime.precision import float64
from osls_jax._support.storing import pytree
from osls_jax.baselines._pulse import Heads, Pulse

State = dict[str, Any]


def keep_old_paths() -> None:
    """Make the old modules importable. What they stand for is imported only on demand."""
    for path, names in _MODULES.items():

        def find(name: str, names: dict[str, Any] = names) -> Any:
            if name not in names:
                raise AttributeError(name)
            if not isinstance(names[name], str):
                return names[name]
            module, _, own = names[name].partition(":")
            return getattr(importlib.import_module(f"osls_jax.{module}"), own or name)

        module = sys.modules[f"osls_jax.{path}"] = types.ModuleType(f"osls_jax.{path}")
        vars(module).update(__getattr__=find, __path__=[])
    Pulse.__setstate__ = _set_pulse  # type: ignore[attr-defined]


def estimator_state(state: State) -> State:
    """An old `OpenSetClassifier`'s attributes, as today's."""
    from osls_jax._analysis import settings
    from osls_jax._analysis.analysis import Analysis, running_on
    from osls_jax._estimator.inputs import Inputs, Samples
    from osls_jax._tables.remarks import Remarks

    if "_answer" in state:
        old, remarks = state.pop("_answer").__dict__, state["_remarks"].__dict__
        remarks["warnings"] = remarks.pop("doubts", remarks.get("warnings"))
        estimate, level, seed, *rest = old["settings"]
        given = dict(zip(("ridge", "method", "novel_distance"), rest, strict=True), level=level)
        with running_on(old["data"]):
            analysis = Analysis.of(settings.choose(estimate, given), given, old["data"], seed)
        vars(analysis).update(results.with_papers_cutoff(vars(analysis)))
        analysis.found = _found(old, state["estimate_"])
        return state | {"_analysis": analysis}
    if (fit := state.pop("result_", None)) is None:
        return state
    # Version 0.1.0 kept only the fit and its data.
    data, columns = state["data_"], tuple(state.get("feature_names_in_", ())) or None
    seed = state["random_state"] if isinstance(state["random_state"], int) else 0
    with running_on(data):
        analysis = Analysis.of(None, {"level": state["level"]}, data, seed % 2**32).adopt(fit)
    vars(analysis).update(results.with_papers_cutoff(vars(analysis)))
    x, y, weights = map(np.asarray, (data.x_train, data.y_train, data.weights_train))
    return state | {
        "estimate_": "mele",
        "_analysis": analysis,
        "_learned": None,
        "_remarks": Remarks(),
        "_inputs": Inputs(columns),
        "_order": np.arange(len(state["classes_"])),
        "_marks": (-1, "-1"),
        "_labelled": (Samples({"X": x}, columns, state["n_features_in_"]), y, weights),
    }


def _found(old: State, name: str) -> State:
    """What an `Answer` of version 0.2.0 had computed, as `Analysis.found`."""
    parts, found = vars(old["mele"]), {}
    if "fit" in parts:
        found["mele"] = from_fit(parts["fit"])
    if "ends" in parts:
        lower, upper, each = parts["ends"]
        ends = {"lower": lower, "upper": upper, "status": each.max(), "_interval_status": each}
        found["mele"] = dataclasses.replace(found["mele"], **ends)
    if "robust" in old:
        mele = found.get("mele") if old["robust"].used_model else None
        found["robust"] = dataclasses.replace(old["robust"], mele=mele)
    own = {"drift": old.get("drifted"), "lasso": old.get("lasso")}.get(name)
    return found | {"result": own or found["robust" if old.get("is_checked") else "mele"]}


@pytree
class MixtureClassifier(NamedTuple):
    """The drift estimate's posterior in version 0.2.0."""

    projection: Projection
    mixture: Mixture

    @property
    def num_features(self) -> int:
        return self.projection.mean.shape[0]

    @compiled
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


@compiled
def _count(thresholds: Any, conformal: Any) -> tuple[jax.Array, jax.Array]:
    return thresholds.overlap, conformal.statistic


def _set_pulse(self: Pulse, state: State) -> None:
    if "_networks" in state:
        state["classifier"] = Heads(*map(state.pop, ("_networks", "_units", "_log_shift")))
    vars(self).update(state)


_ROBUST = {
    "RobustEstimate": _becoming(_robust),
    "Workings": _Tuple,
    "Counts": _Tuple,
    **dict.fromkeys(("robust_proportions", "novel_rows"), "_methods.robust.method"),
}
# For each old module, its names: a class, or today's module and, after a colon, today's name.
_MODULES: dict[str, dict[str, Any]] = {
    "_inference.robust": _ROBUST,
    "_model.estimate": {"Estimate": _becoming(_estimate)},
    "_estimates": {},
    "_estimates.answer": {"Answer": _Plain, "Settings": _Tuple},
    "_estimates.mele": {"Mele": _Plain},
    "_estimates.robust": _ROBUST,
    "_estimates.classifier": {"Classifier": "_legacy.count"},
    "_estimates.views": {"Viewer": "_legacy.count:FeatureMap"},
    "_estimates.threshold": {"Curve": "_legacy.count:Thresholds"},
    "_estimates.guarantees": {"Evidence": "_methods.robust.conformal:Conformal"},
    "_estimates.drifted": {
        "DriftEstimate": _becoming(_drift),
        "drifted_proportions": "_methods.drift.method",
    },
    "_estimates.frame": {"Frame": "_methods.projection:Projection"},
    "_estimates.moving": {"Mixture": "_methods.drift.mixture"},
    "_estimates.student": {"Classes": "_methods.drift.student"},
    "_estimates.lasso": {"LassoEstimate": _becoming(_lasso), "lasso_fit": "_methods.lasso.method"},
    "_frontends": {},
    "_frontends.cli": {"main": "_commands.cli"},  # which an editable install's `osls` names
    "_frontends.estimator": {"_Text": str},
    "_frontends.inputs": dict.fromkeys(("Inputs", "Samples"), "_estimator.inputs"),
    "_frontends.learner": {"LearnedPosterior": "_estimator.learner"},
}
