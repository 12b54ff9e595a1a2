"""Run a study: gather the results of each kind of estimator, and keep the checkpoint current."""

import functools
import math
import time
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from osls_jax._core.model import checks
from osls_jax._methods.method import Method
from osls_jax._runtime import cores, forks, meshes
from osls_jax._runtime.files import PathLike
from osls_jax._runtime.text import printable
from osls_jax._runtime.warning import OpenSetWarning
from osls_jax.simulation import _hosts, _results, _untraced
from osls_jax.simulation._batches import Batches
from osls_jax.simulation._checkpoint import Checkpoint
from osls_jax.simulation._foreign import UnscorableError
from osls_jax.simulation._origins import Origins
from osls_jax.simulation._randomness import check_randomness, draws_entropy
from osls_jax.simulation._replicate import CONSTANT, Estimator, Task, TracingError
from osls_jax.simulation._results import EXCEPTION, Results, Tally
from osls_jax.simulation._scenarios import Scenario
from osls_jax.simulation._study import Part, Study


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
    part: tuple[int, int] | None = None,
    time_limit: float | None = None,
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
        part: (index, count), to run only that share of the replicates, with the index from 0;
            `join` makes the whole. Its checkpoint's name gets a suffix such as ".part-0-of-8".
        time_limit: seconds, after which it writes the checkpoint and raises `TimeoutError`.

    Examples:
        >>> def scenario(key):
        ...     return jax.random.normal(key, (100,)), None
        >>> run(scenario, {"mean": lambda data: data.mean()}, replicates=4).results["mean"].shape
        (4,)
    """
    deadline = deadline_of(time_limit, checkpoint)
    if checkpoint is not None and part is not None:
        own = Part.of(part, replicates).name
        checkpoint = Path(checkpoint).with_suffix(f".{own}{Path(checkpoint).suffix}")
    options = seed, batch_size, devices, checkpoint, progress, part, deadline
    return run_at(scenario, estimators, None, replicates, *options)


def deadline_of(time_limit: float | None, checkpoint: PathLike | None) -> float:
    """When to stop, by `time.monotonic`."""
    if time_limit is None:
        return math.inf
    if checkpoint is None:
        raise ValueError("A time limit would lose what was finished; give a checkpoint too.")
    return time.monotonic() + float(checks.scalar(time_limit, "time_limit", 0, math.inf))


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
    part: tuple[int, int] | None = None,
    deadline: float = math.inf,
    stored_point: Any = None,
    shared: tuple[Scenario, dict[str, Any]] | None = None,
) -> Study:
    """`run`, at a grid's point if there is one.

    Args:
        shared: the scenario and the point in the forms that are compiled. Those depend on the rest
            of the grid, so the digests are of the point's own.
    """
    replicates = checks.count(replicates, "replicates", 1)
    if checks.count(seed, "seed", 0) >= 2**32:
        raise ValueError(f"seed is {seed}; give an integer below 2**32.")
    own = None if part is None else Part.of(part, replicates)
    wanted = range(replicates) if own is None else own.replicates
    forks.refuse_if_forked()
    with meshes.unset(), cores.one_blas_thread:
        task = Task.of(scenario, estimators, seed, point)
        names = tuple(estimators) if isinstance(estimators, Mapping) else tuple(task.estimators)
        task = task._replace(estimators={name: task.estimators[name] for name in names})
        if replicates > 1:
            check_randomness(task.scenario)
        alike = task if shared is None else Task.of(shared[0], estimators, seed, shared[1])
        alike = alike._replace(estimators=task.estimators)
        work = _Work(task, alike, jax.devices() if devices is None else devices, batch_size, wanted)
        origins = Origins(task, work.untraced)
        own = own and own._replace(origin=origins.whole())
        store = checkpoint and Checkpoint(Path(checkpoint), origins, stored_point, own)
        results = work.finish(store or None, progress, deadline).whole(names, len(wanted))
    for name in work.untraced:
        if all(raised := results[f"{name}.{EXCEPTION}"]):
            text = f"Estimator {name!r} failed in every replicate, first with {raised[0]}"
            warnings.warn(printable(text), OpenSetWarning, stacklevel=3)
    return Study(results, names, seed, own)


class _Work:
    """A task, whose estimators are compiled if they can be."""

    def __init__(
        self, task: Task, alike: Task, devices: Sequence[Any], width: int | None, wanted: range
    ) -> None:
        self.task, self.first, self.replicates = (
            alike._replace(point=task.point),
            wanted[0],
            len(wanted),
        )
        self.batches = functools.cache(lambda names: Batches(alike.only(names), devices, width))
        self.untraced: list[str] = []
        while found := self._next_untraced():
            self.untraced += found

    def finish(self, store: Checkpoint | None, progress: bool | str, deadline: float) -> Tally:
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
                        if deadline < math.inf:
                            self._check_time(tally, deadline)
            finally:  # an interrupted run keeps what it finished
                if store is not None and (tally.counts != before or store.is_stale):
                    store.save(tally, last=True)
        return tally

    def _check_time(self, tally: Tally, deadline: float) -> None:
        least = min(tally.counts.get(name, 0) for name in self.task.estimators)
        is_late = _hosts.from_every_host(np.array(time.monotonic() >= deadline)).any()
        if is_late and least < self.replicates:
            raise TimeoutError(
                f"The time limit came after {least} of {self.replicates} replicates. The "
                "checkpoint has all that was finished; run the same again to go on."
            )

    def _passes(
        self, names: Collection[str], start: int, stop: int
    ) -> Iterator[tuple[tuple[str, ...], Iterator[Results]]]:
        """The compiled estimators take every device, and then the others every core."""
        start, stop = self.first + start, self.first + stop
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
            found = [name for name in constant if _untraced.needs_values(self.task, name, None)]
            return found or [name for name in names if draws_entropy(self.task, name)]
        is_ours = isinstance(self.task.estimators[name].value, Method)
        if (
            is_ours
            or isinstance(error, UnscorableError)
            or not _untraced.needs_values(self.task, name, error)
        ):
            raise error
        return [name]
