"""One result from two, so that it holds whether or not some cells are artefacts."""

import dataclasses
from typing import Any

import numpy as np

from osls_jax._applied.analysis import fields
from osls_jax._methods.result import NO_CLAIM


def joined(given: Any, without: Any) -> Any:
    """The first result, with intervals that hold both, and the second one's guarantees.

    Those hold whether or not the cells that it lacks are artefacts, so they need no joining.
    """
    own: dict[str, Any] = {}
    if given.lower is not None and without.lower is not None:
        own["lower"] = np.minimum(given.lower, without.lower)
        own["upper"] = np.maximum(given.upper, without.upper)
    if fields.is_counted(given) and fields.is_counted(without):
        own |= {name: getattr(without, name) for name in NO_CLAIM}
        own["at_least"] = np.minimum(own["at_least"], given.pi[-1])
    others = fields.readings_of(without)
    for name, reading in ((others and fields.readings_of(given)) or {}).items():
        own[name] = joined(reading, others[name])  # type: ignore[index]
    return dataclasses.replace(given, **own) if own else given
