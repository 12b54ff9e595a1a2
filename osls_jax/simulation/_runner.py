"""Run a study: keep the devices busy, gather the results, and keep the checkpoint current."""

import collections
import functools
import math
import time
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from osls_jax._core.model import checks
from osls_jax._methods.method import Method
from osls_jax._runtime import cores, forks, meshes
from osls_jax._runtime.files import PathLike
from osls_jax._runtime.text import printable
from osls_jax._runtime.warning import OpenSetWarning
from osls_jax.simulation import _hosts, _memory, _results, _untraced
from osls_jax.simulation._checkpoint import Checkpoint
from osls_jax.simulation._randomness import check_randomness
from osls_jax.simulation._replicate import AXIS, CONSTANT, Estimator, Task, TracingError, batch
from osls_jax.simulation._results import EXCEPTION, Results, Tally
from osls_jax.simulation._scenarios import Scenario
from osls_jax.simulation._study import Study

# A CPU is fastest on one replicate at a time: a wide batch leaves the cache, and waits for its
# slowest member. An accelerator needs width to be busy at all.
_CPU_WIDTH, _ACCELERATOR_WIDTH = 1, 256
_NARROW = 4  # a width that any accelerator holds, at which a replicate's memory is measured
# The devices wait for each other after a call, so it should be long; but a checkpoint, the
# progress bar and Ctrl-C wait for it too.
_SECONDS, _MOST_PER_CALL = 1.0, 512  # the replicates are for each device
_IN_FLIGHT = 2  # calls queued at once, so that no device waits for the host


def run(
    scenario: Scenario,
    estimators: Estimator | Mapping[str, Estimator],
    replicates: int,
    *,
    seed: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
) -> Study:
    """Run estimators on replicates of a scenario.

    Replicate r depends only on (seed, r). The batch size, the devices, the other estimators and
    any interruption change nothing beyond rounding.

    Args:
        scenario: a pure function from a key to `(data, truth)`; see `Truth`.
        estimators: a pure function from data to any pytree, or several by name. By a required
            argument `key` it asks for a random key of its own, and by `truth` for the truth. One
            that JAX cannot trace is given NumPy's arrays, in a process on each core.
        replicates: how many.
        seed: an integer below 2³².
        batch_size: replicates in one `vmap` on each device: by default 1 on a CPU, and
            otherwise what its memory holds, up to 256. If memory runs out, it is halved.
        devices: by default all of them, on every host that `jax.distributed` has joined.
        checkpoint: a file that is kept current, and resumed from if it exists. Estimators may
            be added to it or dropped.
        progress: show a bar on standard error, with this label if it is text.

    Examples:
        >>> def scenario(key):
        ...     return jax.random.normal(key, (100,)), None
        >>> run(scenario, {"mean": lambda data: data.mean()}, replicates=4).results["mean"].shape
        (4,)
    """
    options = seed, batch_size, devices, checkpoint, progress
    return run_at(scenario, estimators, None, replicates, *options)


def use_cores(count: int | None = None) -> None:
    """Make a CPU device of each core, so that a study runs on all of them, as `osls study` does.

    Call it before JAX's first operation. It lasts for the process, in which any one computation
    then keeps to one core. Calling it again with the same count does nothing.

    Args:
        count: how many, if not all that this process may use.
    """
    count = cores.available() if count is None else checks.count(count, "count", 1)
    try:
        cores.use_cores(count)
    except RuntimeError:
        if len(jax.local_devices(backend="cpu")) != count:
            raise RuntimeError(
                "JAX has already started, and cannot change its devices; call use_cores before "
                "any other work, in a notebook after restarting the kernel."
            ) from None


def run_at(
    scenario: Scenario,
    estimators: Estimator | Mapping[str, Estimator],
    point: dict[str, Any] | None,
    replicates: int,
    seed: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    stored_point: Any = None,
) -> Study:
    """`run`, at a grid's point if there is one."""
    replicates = checks.count(replicates, "replicates", 1)
    if checks.count(seed, "seed", 0) >= 2**32:
        raise ValueError(f"seed is {seed}; give an integer below 2**32.")
    forks.refuse_if_forked()
    with meshes.unset(), cores.one_blas_thread:
        task = Task.of(scenario, estimators, seed, point)
        names = tuple(estimators) if isinstance(estimators, Mapping) else tuple(task.estimators)
        task = task._replace(estimators={name: task.estimators[name] for name in names})
        work = _Work(task, jax.devices() if devices is None else devices, batch_size, replicates)
        if replicates > 1:
            check_randomness(task.scenario)
        store = checkpoint and Checkpoint(Path(checkpoint), task, work.untraced, stored_point)
        results = work.finish(store or None, progress).whole(names, replicates)
    for name in work.untraced:
        if all(raised := results[f"{name}.{EXCEPTION}"]):
            text = f"Estimator {name!r} failed in every replicate, first with {raised[0]}"
            warnings.warn(printable(text), OpenSetWarning, stacklevel=3)
    return Study(results, names, seed)


class _Work:
    """A task, whose estimators are compiled if they can be."""

    def __init__(
        self, task: Task, devices: Sequence[Any], width: int | None, replicates: int
    ) -> None:
        self.task, self.replicates = task, replicates
        self.batches = functools.cache(
            lambda names: _Batches(task.only(names), devices, width, replicates)
        )
        self.untraced: list[str] = []
        while found := self._next_untraced():
            self.untraced += found

    def finish(self, store: Checkpoint | None, progress: bool | str) -> Tally:
        """Compute whatever the checkpoint lacks."""
        bar = Progress(
            TextColumn("{task.description}", markup=False),
            *Progress.get_default_columns()[1:],
            MofNCompleteColumn(),
            console=Console(stderr=True),
            disable=not progress or jax.process_index() != 0,
            refresh_per_second=4,
        )

        def shown(label: str, names: Collection[str], start: int, stop: int) -> Iterator[Any]:
            for group, parts in self._passes(names, start, stop):
                of = f" of {', '.join(group)}" * (len(group) < len(self.task.estimators))
                line, first = (
                    bar.add_task(printable(label + of), total=stop, completed=start),
                    start,
                )
                for part in parts:
                    yield group, first, part
                    bar.update(line, completed=(first := first + _results.count(part)))

        with bar:
            check = functools.partial(shown, "checking the stored replicates", start=0)
            tally = Tally() if store is None else store.resume(check, self.replicates)
            before, label = (
                dict(tally.counts),
                progress if isinstance(progress, str) else "replicates",
            )
            done = {name: before.get(name, 0) for name in self.task.estimators}
            try:
                for start in sorted({count for count in done.values() if count < self.replicates}):
                    names = [name for name in done if done[name] == start]
                    for group, first, part in shown(label, names, start, self.replicates):
                        tally.add(first, part, group)
                        if store is not None and store.due():
                            store.save(tally)
            finally:  # an interrupted run keeps what it finished
                if store is not None and (tally.counts != before or store.is_stale):
                    store.save(tally, last=True)
        return tally

    def _passes(
        self, names: Collection[str], start: int, stop: int
    ) -> Iterator[tuple[tuple[str, ...], Iterator[Results]]]:
        """The compiled estimators take every device, and then the others every core."""
        if group := tuple(name for name in names if name not in self.untraced):
            yield group, self.batches(group).between(start, stop)
        if group := tuple(name for name in names if name in self.untraced):
            yield group, _untraced.between(self.task.only(group), start, stop)

    def _next_untraced(self) -> list[str]:
        names = tuple(name for name in self.task.estimators if name not in self.untraced)
        try:
            constant = self.batches(names).trace().out_info[CONSTANT]
        except TracingError as failure:
            (name,), error = failure.args, failure.__cause__ or failure
        else:
            return [name for name in constant if _untraced.needs_values(self.task, name, None)]
        is_ours = isinstance(self.task.estimators[name].value, Method)
        if is_ours or not _untraced.needs_values(self.task, name, error):
            raise error
        return [name]


class _Batches:
    """A task laid out on devices."""

    def __init__(
        self, task: Task, devices: Sequence[Any], width: int | None, replicates: int
    ) -> None:
        if not len(devices):
            raise ValueError("devices is empty; give some of jax.devices(), or None for all.")
        self.devices, self.each = devices, math.ceil(replicates / len(devices))
        self.mesh = Mesh(np.array(devices), (AXIS,))
        self.task = _hosts.on_every_device(task, self.mesh)
        self.is_chosen = width is not None or devices[0].platform == "cpu"
        default = _CPU_WIDTH if self.is_chosen else _NARROW
        self.width = default if width is None else checks.count(width, "batch_size", 1)

    def trace(self) -> Any:
        """The program at the present width."""
        return batch.trace(self.task, np.int32(0), np.int32(1), **self._layout())

    @property
    def call(self) -> functools.partial[Any]:
        """A function from a replicate's number to the results of a batch from there."""
        if not self.is_chosen:
            narrow, self.is_chosen = self._layout()["width"], True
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
                self.width = _memory.narrower(error, self._layout()["width"])

    def _calls(self, first: int, stop: int) -> Iterator[Results]:
        """Each is twice as long as the last, until that takes a while."""
        call, queue, steps, last = self.call, collections.deque[Any](), 1, time.monotonic()
        row, depth = self.mesh.size * call.keywords["width"], call.keywords["depth"]
        while queue or first < stop:
            while len(queue) < _IN_FLIGHT and first < stop:
                own = min(steps, math.ceil((stop - first) / row))
                queue.append((call(np.int32(first), np.int32(own)), own, stop - first))
                first += own * row
            found, own, wanted = queue.popleft()
            if not (found := {name: rows for name, rows in found.items() if name != CONSTANT}):
                raise ValueError("There is nothing to record; have an estimator return numbers.")
            done = np.arange(self.mesh.size * depth) % depth < own
            yield {
                name: rows[done].reshape(own * row, *rows.shape[2:])[:wanted]
                for name, rows in _hosts.gathered(found, self.mesh).items()
            }
            is_brief, last = time.monotonic() - last < _SECONDS, time.monotonic()
            if _hosts.from_every_host(np.array(is_brief)).all():
                steps = min(max(steps, 2 * own), depth)

    def _layout(self) -> dict[str, Any]:
        width = min(self.width, self.each)
        depth = math.ceil(min(_MOST_PER_CALL, self.each) / width)
        return {"mesh": self.mesh, "width": width, "depth": depth}
