"""A study's compiled estimators, in calls that keep every device busy."""

import collections
import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from osls_jax._core.model import checks, factors
from osls_jax._runtime.compiling import without_tracebacks
from osls_jax.simulation import _hosts, _memory, _results
from osls_jax.simulation._replicate import AXIS, CONSTANT, Task, batch
from osls_jax.simulation._results import Results

# A CPU is fastest on one replicate at a time: a wide batch leaves the cache, and waits for its
# slowest member. An accelerator needs width to be busy at all.
_CPU_WIDTH, _ACCELERATOR_WIDTH = 1, 256
_NARROW = 4  # a width that any accelerator holds, at which a replicate's memory is measured
# The devices wait for each other after a call, so it should be long; but a checkpoint, the
# progress bar and Ctrl-C wait for it too.
_SECONDS, _MOST_PER_CALL = 1.0, 512  # the replicates are for each device
_IN_FLIGHT = 2  # calls queued at once, so that no device waits for the host


class Batches:
    """A task laid out on devices, in one program for any number of replicates."""

    def __init__(self, task: Task, devices: Sequence[Any], width: int | None) -> None:
        if not len(devices):
            raise ValueError("devices is empty; give some of jax.devices(), or None for all.")
        self._place(task, devices)
        self.is_chosen = width is not None or devices[0].platform == "cpu"
        default = _CPU_WIDTH if self.is_chosen else _NARROW
        self.width = default if width is None else checks.count(width, "batch_size", 1)

    def _place(self, task: Task, devices: Sequence[Any]) -> None:
        self.given, self.devices, self.mesh = task, devices, Mesh(np.array(devices), (AXIS,))
        self.task = _hosts.on_every_device(task, self.mesh)

    def trace(self) -> Any:
        """The program at the present width."""
        return batch.trace(self.task, np.int32(0), np.int32(1), **self._layout())

    @property
    def call(self) -> functools.partial[Any]:
        """A function from a replicate's number to the results of a batch from there."""
        one_each = list({getattr(d, "process_index", 0): d for d in self.devices}.values())
        is_shared = self.devices[0].platform == "cpu" and len(one_each) < len(self.devices)
        if is_shared and factors.can_deadlock(self.trace().jaxpr):
            self._place(self.given, one_each)
        if not self.is_chosen:
            narrow, self.is_chosen = self.width, True
            most = narrow * _memory.times_that_fit(self.trace, self.devices)
            self.width = min(2 ** int(math.log2(max(most, 1))), _ACCELERATOR_WIDTH)
        return functools.partial(batch, self.task, **self._layout())

    def between(self, start: int, stop: int) -> Iterator[Results]:
        """The results of replicates start..stop-1, in order, a call at a time."""
        while start < stop:
            try:
                for results in self._calls(start, stop):
                    start += _results.count(results)
                    yield results
            except Exception as error:
                self.width = _memory.narrower(error, self.width)

    def _calls(self, first: int, stop: int) -> Iterator[Results]:
        """Each is twice as long as the last, until that takes a while."""
        call, queue = without_tracebacks()(self.call), collections.deque[Any]()
        row, steps, last = self.mesh.size * self.width, 1, time.monotonic()
        while queue or first < stop:
            while len(queue) < _IN_FLIGHT and first < stop:
                own = min(steps, math.ceil((stop - first) / row))
                queue.append((call(np.int32(first), np.int32(own)), own, stop - first))
                first += own * row
            found, own, wanted = queue.popleft()
            if not (found := {name: rows for name, rows in found.items() if name != CONSTANT}):
                raise ValueError("There is nothing to record; have an estimator return numbers.")
            depth = _results.count(found) // self.mesh.size
            done = np.arange(self.mesh.size * depth) % depth < own
            yield {
                name: rows[done].reshape(own * row, *rows.shape[2:])[:wanted]
                for name, rows in _hosts.gathered(found, self.mesh).items()
            }
            is_brief, last = time.monotonic() - last < _SECONDS, time.monotonic()
            if _hosts.from_every_host(np.array(is_brief)).all():
                steps = min(max(steps, 2 * own), depth)

    def _layout(self) -> dict[str, Any]:
        depth = math.ceil(_MOST_PER_CALL / self.width)
        return {"mesh": self.mesh, "width": self.width, "depth": depth}
