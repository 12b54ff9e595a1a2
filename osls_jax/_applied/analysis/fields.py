"""What a concrete result may hold beyond its shares. Each is None if the result lacks it."""

from typing import Any

import numpy as np

from osls_jax._core.model.status import Status
from osls_jax._core.solvers.fit import Fit
from osls_jax._methods.drift.method import DriftResult
from osls_jax._methods.mele import MeleResult
from osls_jax._methods.result import READINGS, Result
from osls_jax._methods.robust.diagnostics import Diagnostics
from osls_jax._methods.robust.mele_checks import Check
from osls_jax._methods.robust.method import RobustResult
from osls_jax._methods.trials import Trials


def diagnostics_of(result: Result) -> Diagnostics | None:
    """Those of the robust count, and of the MELE beside it."""
    return result.diagnostics if isinstance(result, RobustResult) else None


def is_counted(result: Result) -> bool:
    """Whether the rows were scored and counted, from which the guarantees come."""
    found = diagnostics_of(result)
    return found is not None and int(found.mele_check) != Check.CANNOT_COUNT


def mele_of(result: Result) -> MeleResult | None:
    """The MELE, if it was kept, whether or not it is the answer."""
    own = result if isinstance(result, MeleResult) else getattr(result, "mele", None)
    return own if isinstance(own, MeleResult) and not np.isnan(own.pi).any() else None


def fit_of(result: Result) -> Fit | None:
    """The MELE's fit, if that is the answer."""
    mele = mele_of(result)
    return mele.fit if mele and getattr(result, "used_model", True) else None


def drift_of(result: Result) -> DriftResult | None:
    """The drift estimate, if it is the answer."""
    if isinstance(result, DriftResult):
        return result
    return getattr(result, "if_drifted", None) if getattr(result, "drifted", False) else None


def readings_of(result: Result) -> dict[str, Any] | None:
    """The default's two readings, by name."""
    found = {name: getattr(result, name, None) for name in READINGS}
    return found if all(found.values()) and is_counted(result) else None


def trials_of(result: Any) -> Trials | None:
    """The trials on the labelled batches, if those were given."""
    found = getattr(result, "trials", None)
    return found if isinstance(found, Trials) else None


def repeats_of(result: Result) -> list[int] | None:
    """How many labelled and unlabelled rows were merged, if any were."""
    counts = (
        getattr(result, "repeats", None) if isinstance(result, DriftResult | RobustResult) else None
    )
    return np.asarray(counts).tolist() if counts is not None and np.any(counts) else None


def status_of(result: Result) -> Status:
    """The status of the shares, apart from their intervals."""
    return Status(int((fit_of(result) or result).status))


def statuses(result: Result) -> list[Status]:
    """That of the shares, and the worst of any intervals'."""
    ends = [] if result.lower is None else [Status(int(interval_statuses(result).max()))]
    return [status_of(result), *ends]


def tipping_point_of(result: RobustResult) -> float | None:
    """The least drift that would explain the novel class away."""
    found = result.tipping_point
    return None if found is None or np.isnan(found) else float(found)


def interval_statuses(result: Result) -> Any:
    """The status of each class's interval."""
    if fit_of(result) and (own := getattr(mele_of(result), "interval_status", None)) is not None:
        return own
    on_edge = np.equal(result.lower, 0) | np.equal(result.upper, 1)  # type: ignore[arg-type]
    return np.maximum(np.where(on_edge, Status.BOUNDARY, Status.CONVERGED), result.status)
