"""How much drift would explain the novel class away, for people and for programs."""

from typing import Any

import numpy as np

from osls_jax._methods.robust.method import RobustResult

_DRIFTS = np.arange(0, 3.25, 0.25)  # standard deviations; any more is plain to see


def curve(result: RobustResult) -> dict[str, Any] | None:
    """The tipping point and the bound at some drifts, if this concrete result has them."""
    if result.tipping_point is None or np.isnan(result.tipping_point):
        return None
    bounds = np.asarray(result.sensitivity(_DRIFTS))
    return {"tipping_point": float(result.tipping_point), "drifts": _DRIFTS, "at_least": bounds}


def sentence(found: dict[str, Any]) -> str:
    """The tipping point in words."""
    if not found["tipping_point"]:
        return "Tipping point: 0, since even with no drift there may be no novel class."
    return (
        "Tipping point: for no class to be novel, the known ones must have drifted by "
        f"{found['tipping_point']:.2f} standard deviations or more."
    )
