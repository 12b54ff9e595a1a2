"""What a concrete result may hold beyond its shares. Each is None if the result lacks it."""

from typing import Any

import numpy as np

from osls_jax._inference.bootstrap import BootstrapTest
from osls_jax._methods.drift.method import DriftResult
from osls_jax._methods.drift.trials import Trials
from osls_jax._methods.mele import MeleResult
from osls_jax._methods.repeats import Repeats
from osls_jax._methods.result import Result
from osls_jax._methods.robust.count import Count
from osls_jax._methods.robust.mele_checks import Candidate
from osls_jax._model.status import Status
from osls_jax._solvers.fit import Fit


def candidate_of(result: Result) -> Candidate | None:
    """How the MELE fared, if it was considered beside the robust count."""
    return getattr(result, "_mele", None)


def mele_of(result: Result) -> MeleResult | None:
    """The MELE, if it was fitted, whether or not it is the answer."""
    if candidate := candidate_of(result):
        return candidate.result
    return result if isinstance(result, MeleResult) else None


def fit_of(result: Result) -> Fit | None:
    """The MELE's fit, if that is the answer."""
    mele = mele_of(result)
    return mele.fit if mele and getattr(result, "used_model", True) else None


def goodness_of(result: Result) -> BootstrapTest | None:
    """The test of fit, if choosing the estimate took one."""
    return getattr(candidate_of(result), "goodness", None)


def count_of(result: Result) -> Count | None:
    """The robust count's details, from which the guarantees come."""
    return getattr(result, "_count", None)


def drift_of(result: Result) -> DriftResult | None:
    """The drift estimate, if it has any part in the answer."""
    if isinstance(result, DriftResult):
        return result
    return getattr(result, "_followed", None) if getattr(result, "drifted", False) else None


def trials_of(result: Any) -> Trials | None:
    """The trials on the labelled batches, if those were given."""
    return getattr(result, "_trials", None)


def repeats_of(result: Result) -> Repeats | None:
    """The rows that were merged, if there were any."""
    repeats = getattr(result, "_repeats", None)
    return repeats if repeats is not None and np.any(repeats.counts) else None


def status_of(result: Result) -> Status:
    """The status of the shares, apart from their intervals."""
    return Status(int((fit_of(result) or result).status))


def interval_statuses(result: Result) -> Any:
    """The status of each class's interval."""
    if fit_of(result) and (own := getattr(mele_of(result), "_interval_status", None)) is not None:
        return own
    on_edge = np.equal(result.lower, 0) | np.equal(result.upper, 1)  # type: ignore[arg-type]
    return np.maximum(np.where(on_edge, Status.BOUNDARY, Status.CONVERGED), result.status)
