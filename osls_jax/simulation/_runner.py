"""Run a study: keep the devices busy, gather the results, and keep the checkpoint current."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from osls_jax._model import checks
from osls_jax._runtime import cores
from osls_jax._support import forks
from osls_jax._support.files import PathLike
from osls_jax._support.text import brief, printable
from osls_jax.simulation import _hosts
from osls_jax.simulation._checkpoint import Checkpoint
from osls_jax.simulation._grid import Grid
from osls_jax.simulation._randomness import check_randomness
from osls_jax.simulation._replicate import AXIS, Estimator, Task, batch
from osls_jax.simulation._scenarios import Scenario
from osls_jax.simulation._study import Results, Study, joined

# A CPU is fastest on one replicate at a time: a wide batch leaves the cache, and waits for its
# slowest member. An accelerator needs width to be busy at all.
_CPU_WIDTH, _ACCELERATOR_WIDTH = 1, 256
_PER_CALL = 8  # replicates for each device in a call, to hide the cost of dispatch
_IN_FLIGHT = 3  # calls queued at once, so that no device waits for another or for the host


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
            argument `key` it asks for a random key of its own, and by `truth` for the truth.
        replicates: how many.
        seed: an integer below 2³².
        batch_size: replicates in one `vmap` on each device: by default 1 on a CPU, else 256.
        devices: by default all of them, on every host that `jax.distributed` has joined.
        checkpoint: a file that is kept current, and resumed from if it exists.
        progress: show a bar on standard error, with this label if it is text.

    Examples:
        >>> def scenario(key):
        ...     return jax.random.normal(key, (100,)), None
        >>> run(scenario, {"mean": lambda data: data.mean()}, replicates=4).results["mean"].shape
        (4,)
    """
    options = seed, batch_size, devices, checkpoint, progress
    return _run(scenario, estimators, None, replicates, *options)


def run_grid(
    make_scenario: Callable[..., Scenario],
    grid: Mapping[str, Sequence[Any]],
    estimators: Estimator | Mapping[str, Estimator],
    replicates: int,
    *,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    **options: Any,
) -> Grid:
    """`run` at every combination of a scenario's parameters, with common random numbers.

    Scenarios that are pytrees of one shape share one compilation. The built-in ones are, and so
    is `jax.tree_util.Partial(function, parameter=value)`.

    Args:
        make_scenario: takes the parameters by keyword, like `paper_scenario`.
        grid: the values of each parameter; they must be hashable, so use tuples for vectors.
        estimators: as in `run`. By a required argument `point`, one asks for the parameters'
            values as a dict. Its floats are traced, and its integers and text are not.
        replicates: how many at each point.
        checkpoint: a folder, for a file at each point.
        progress: show a bar for each point.
        **options: `seed`, `batch_size` and `devices`, as in `run`.

    Returns:
        A dict of the studies, by the tuple of their parameters' values in the order of `grid`.
    """
    points = list(dict.fromkeys(itertools.product(*grid.values())))
    settings = [dict(zip(grid, point, strict=True)) for point in points]
    scenarios = [make_scenario(**setting) for setting in settings]  # fail before any is run
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)
    studies = Grid(parameters=list(grid))
    for number, (point, setting) in enumerate(zip(points, settings, strict=True)):
        studies[point] = _run(
            scenarios[number],
            estimators,
            setting,
            replicates,
            checkpoint=None if checkpoint is None else Path(checkpoint, f"point-{number}.npz"),
            progress=progress and ", ".join(f"{k}={brief(v)}" for k, v in setting.items()),
            **options,
        )
    return studies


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


def _run(
    scenario: Scenario,
    estimators: Estimator | Mapping[str, Estimator],
    point: dict[str, Any] | None,
    replicates: int,
    seed: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
) -> Study:
    replicates = checks.count(replicates, "replicates", 1)
    if checks.count(seed, "seed", 0) >= 2**32:
        raise ValueError(f"seed is {seed}; give an integer below 2**32.")
    forks.refuse_if_forked()
    task = Task.of(scenario, estimators, seed, point)
    names = tuple(task.estimators)
    batches = _Batches(task, jax.devices() if devices is None else devices, batch_size, replicates)
    store = None if checkpoint is None else Checkpoint(Path(checkpoint), task, names)
    if replicates > 1:
        check_randomness(task.scenario)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        *Progress.get_default_columns()[1:],
        MofNCompleteColumn(),
        console=Console(stderr=True),
        disable=not progress or jax.process_index() != 0,
        refresh_per_second=4,
    )

    def shown(label: str, start: int, stop: int) -> Iterator[Results]:
        line = bar.add_task(
            printable(label), total=stop, completed=min(start, stop), visible=stop > 0
        )
        for part in batches.between(start, stop):
            bar.advance(line, len(next(iter(part.values()))))
            yield part

    with bar, cores.one_blas_thread:
        again = functools.partial(shown, "checking the stored replicates", 0)
        parts = [] if store is None else store.resume(again, replicates)
        done = sum(len(next(iter(part.values()))) for part in parts)
        try:
            label = progress if isinstance(progress, str) else "replicates"
            for part in shown(label, done, replicates):
                parts.append(part)
                if store is not None and store.due():
                    store.save(joined(parts))
        finally:  # an interrupted run keeps what it finished
            if store is not None and done < replicates and parts:
                store.save(joined(parts), last=True)
    return Study({name: rows[:replicates] for name, rows in joined(parts).items()}, names, seed)


class _Batches:
    """A task laid out on devices."""

    def __init__(
        self, task: Task, devices: Sequence[Any], width: int | None, replicates: int
    ) -> None:
        if not len(devices):
            raise ValueError("devices is empty; give some of jax.devices(), or None for all.")
        each = math.ceil(replicates / len(devices))
        if width is None:
            width = _CPU_WIDTH if devices[0].platform == "cpu" else _ACCELERATOR_WIDTH
        width = min(checks.count(width, "batch_size", 1), each)
        steps = math.ceil(each / width)
        calls = math.ceil(steps / math.ceil(_PER_CALL / width))
        depth = math.ceil(steps / calls)  # calls of even size, so that the last wastes little
        self.mesh = mesh = Mesh(np.array(devices), (AXIS,))
        placed = _hosts.on_every_device(task, mesh)
        self.size = len(devices) * width * depth
        self.call = functools.partial(batch, placed, mesh=mesh, width=width, depth=depth)

    def between(self, start: int, stop: int) -> Iterator[Results]:
        """The results of replicates start..stop-1, in order, a call at a time."""
        firsts = range(start, stop, self.size)
        calls = (self.call(np.int32(first)) for first in firsts)
        queue = collections.deque(itertools.islice(calls, _IN_FLIGHT))
        for first in firsts:
            results = _hosts.gathered(queue.popleft(), self.mesh)
            results = {name: rows[: stop - first] for name, rows in results.items()}
            queue.extend(itertools.islice(calls, 1))
            yield results
