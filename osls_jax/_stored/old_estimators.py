"""The estimators and cohorts that versions 0.1.0 to 0.4.0 stored, as today's.

Only the estimator imports this, so the records of the applied layer are known by then.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from osls_jax import methods
from osls_jax._methods.mele import Mele, from_fit
from osls_jax._stored.schema import CLASSES, FORMAT, MIGRATIONS, check_format

State = dict[str, Any]

_SIGNS = {  # the warning that stood for each
    "drifted": "drift",
    "ambiguous": "drift_or_novel",
    "repeated": "repeated_rows",
    "rival": "starts_disagree",
    "cannot_tell": "cannot_tell",
    "failed": "not_converged",
}


def upgraded(state: State) -> State:
    """An `OpenSetClassifier`'s attributes, of any format."""
    check_format(version := state.pop("_format", 0))
    if version == FORMAT:
        return state
    state = {"estimate": "mele"} | state  # which is all that version 0.1.0 gave
    if "_answer" in state:
        state |= _of_version_2(state.pop("_answer").__dict__, state)
    elif "result_" in state:
        state |= _of_version_1(state.pop("result_"), state)
    return _as_one_analysis(state) if "_analysis" in state else state


def _of_version_1(fit: Any, state: State) -> State:
    """It kept only the fit and its data."""
    data, columns = state["data_"], tuple(state.get("feature_names_in_", ())) or None
    seed = state["random_state"] if isinstance(state["random_state"], int) else 0
    mele = Mele(level=state["level"], ridge=float(fit.ridge), method=fit.method)
    x, y, weights = map(np.asarray, (data.x_train, data.y_train, data.weights_train))
    return {
        "estimate_": "mele",
        "_analysis": _first_fits(mele, mele, data, seed % 2**32, {"result": from_fit(fit)}),
        "_remarks": CLASSES["Remarks"](),
        "_inputs": CLASSES["Inputs"](columns),
        "_order": np.arange(len(state["classes_"])),
        "_marks": (-1, "-1"),
        "_labelled": (CLASSES["Samples"]({"X": x}, columns, state["n_features_in_"]), y, weights),
    }


def _of_version_2(old: State, state: State) -> State:
    remarks, parts, found = state["_remarks"].__dict__, vars(old["mele"]), dict[str, Any]()
    remarks["warnings"] = remarks.pop("doubts", remarks.get("warnings"))
    estimate, level, seed, *rest = old["settings"]
    given = dict(zip(("ridge", "method", "novel_distance"), rest, strict=True), level=level)
    method, mele = (
        kind(**{name: value for name, value in given.items() if name in vars(kind())})
        for kind in (getattr(methods, estimate.title()), Mele)
    )
    if "fit" in parts:
        found["mele"] = from_fit(parts["fit"])
    if "ends" in parts:
        lower, upper, each = parts["ends"]
        ends = {"lower": lower, "upper": upper, "status": each.max(), "_interval_status": each}
        found["mele"] = dataclasses.replace(found["mele"], **ends)
    if "robust" in old:
        used = found.get("mele") if old["robust"].used_model else None
        found["robust"] = dataclasses.replace(old["robust"], mele=used)
    own = {"drift": old.get("drifted"), "lasso": old.get("lasso")}.get(state["estimate_"])
    found["result"] = own or found["robust" if old.get("is_checked") else "mele"]
    return {"_analysis": _first_fits(method, mele, old["data"], seed, found)}


def _first_fits(method: Any, mele: Mele, data: Any, seed: int, found: State) -> Any:
    key = jax.random.PRNGKey(np.uint32(seed))
    keys = np.vstack([key, jax.random.split(key, 3)[:2]])
    own = jax.device_get({"data": data, "found": found})
    return _fits({"method": method, "mele": mele, "keys": keys, **own})


def _as_one_analysis(state: State) -> State:
    """Up to version 0.4.0 the estimator itself held what goes with the answers."""
    names = "_remarks", "_learned", "_trials", "_checking", "_checked", "_closed_set"
    remarks, learned, trials, checking, checked, closed = (state.pop(name, None) for name in names)
    own, data = state["_analysis"], state["data_"]
    if isinstance(own, CLASSES["Fits"]):  # its answer is worded when it is first asked for
        own.learned, seed = learned, int(own.keys[0][-1])
        classes = state["classes_"][state["_order"].argsort()].tolist()
        question = CLASSES["Question"](own.method, vars(own.mele), seed, classes, None)
        features = state["_inputs"].names(data.x_train.shape[1])
        own = CLASSES["Analysis"](question, own.data, features, remarks, {}, trials, own)
    more = {"checking": checking, "checked": checked, "is_closed": bool(closed)}
    labelled = (*state["_labelled"], state.pop("_batch", data.batch))
    return state | {"_analysis": dataclasses.replace(own, **more), "_labelled": labelled}


def _fits(state: State) -> Any:
    """Its intervals, even those yet to be found, keep the paper's cut-off."""
    own = (name for name in ("method", "mele") if isinstance(state[name], Mele))
    state = state | {name: dataclasses.replace(state[name], cutoff="chi2") for name in own}
    return CLASSES["Fits"](**state)


def _answer(state: State) -> Any:
    warnings = state["found"].get("warnings", ())
    signs = CLASSES["Signs"](**{name: key in warnings for name, key in _SIGNS.items()})
    return CLASSES["Answer"](**state, signs=signs)


MIGRATIONS.update(
    {
        **{(version, "Analysis"): _fits for version in (3, 4)},
        (4, "Answer"): _answer,
        (4, "CohortAnalysis"): lambda state: CLASSES["Analysis"](**state),
    }
)
