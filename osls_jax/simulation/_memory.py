"""How wide a batch an accelerator's memory holds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from osls_jax.simulation._hosts import from_every_host

_UNSTATED = 11 * 2**30  # bytes, of a device that does not say: what JAX takes of Colab's card
_USED = 0.6  # of those that are free, since the compiler's trials and the queued calls take some


def times_that_fit(trace: Callable[[], Any], devices: Sequence[Any]) -> float:
    """How many times a program's memory fits on each of the devices. Every host finds the same."""
    needs = trace().lower().compile().memory_analysis()
    own = [each for each in devices if getattr(each, "process_index", 0) == jax.process_index()]
    free = min(map(_free, own), default=np.inf)
    needed = needs.temp_size_in_bytes + needs.output_size_in_bytes if needs else 0
    return float(from_every_host(np.array(_USED * free / max(needed, 1))).min())


def narrower(error: Exception, width: int) -> int:
    """The width to go on with, if this error says that memory ran out. Otherwise it is raised."""
    if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
        raise error
    if width > 1 and jax.process_count() == 1:  # hosts could not agree on where to go on from
        return width // 2
    remedy = "give a smaller batch_size" if width > 1 else "use fewer rows, or devices of the CPU"
    raise MemoryError(
        f"A batch of {width} does not fit in the device's memory; {remedy}. Any checkpoint keeps "
        "what was finished."
    ) from error


def _free(device: Any) -> int:
    stated: Any = getattr(device, "memory_stats", dict)() or {}
    return stated.get("bytes_limit", _UNSTATED) - stated.get("bytes_in_use", 0)
