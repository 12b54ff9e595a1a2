"""Run a study at each point of a grid."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from osls_jax._runtime import meshes
from osls_jax._runtime.files import PathLike
from osls_jax._runtime.text import brief
from osls_jax.simulation import _sharing
from osls_jax.simulation._grid import Grid, points_in, stored_point
from osls_jax.simulation._replicate import Estimator
from osls_jax.simulation._runner import deadline_of, run_at
from osls_jax.simulation._scenarios import Scenario
from osls_jax.simulation._study import Part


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

    Points whose shapes agree share one compilation, if the scenarios are pytrees, as the built-in
    ones are, or if `make_scenario` can be traced.

    Args:
        make_scenario: takes the parameters by keyword, like `paper_scenario`.
        grid: the values of each parameter; they must be hashable, so use tuples for vectors.
        estimators: as in `run`. By a required argument `point`, one asks for the parameters'
            values as a dict. Its floats are traced, with any integer among a parameter's floats.
            Its other integers and its text are not.
        replicates: how many at each point.
        checkpoint: a folder, for a file at each point. Points may be added to it, in any order.
        progress: show a bar for each point.
        **options: `seed`, `batch_size`, `devices`, `part` and `time_limit`, as in `run`. A part
            has its share of the replicates at every point, and a subfolder of the checkpoint.

    Returns:
        A dict of the studies, by the tuple of their parameters' values in the order of `grid`.
    """
    points = list(dict.fromkeys(itertools.product(*grid.values())))
    settings = [dict(zip(grid, point, strict=True)) for point in points]
    deadline = deadline_of(options.pop("time_limit", None), checkpoint)
    if checkpoint is not None and options.get("part") is not None:
        checkpoint = Path(checkpoint) / Part.of(options["part"], replicates).name
    with meshes.unset():  # all of them, so as to fail before any is run
        scenarios = [make_scenario(**setting) for setting in settings]
        shared = _sharing.forms(make_scenario, settings, scenarios)
    paths = [None] * len(points) if checkpoint is None else _files(Path(checkpoint), settings)
    studies = Grid(parameters=list(grid))
    for point, setting, scenario, path, alike in zip(
        points, settings, scenarios, paths, shared, strict=True
    ):
        studies[point] = run_at(
            scenario,
            estimators,
            setting,
            replicates,
            checkpoint=path,
            progress=progress and ", ".join(f"{k}={brief(v)}" for k, v in setting.items()),
            stored_point=stored_point(setting),
            shared=alike,
            deadline=deadline,
            **options,
        )
    return studies


def _files(folder: Path, settings: list[dict[str, Any]]) -> list[Any]:
    """Each point's own. A file that names no point is that of the point in its place."""
    folder.mkdir(parents=True, exist_ok=True)
    held, paths = points_in(folder) if jax.process_index() == 0 else {}, []
    for number, point in enumerate(map(stored_point, settings)):
        named = [path for path, own in held.items() if own is not None and own == point]
        unnamed = (
            path
            for n in itertools.count(number)
            if held.get(path := folder / f"point-{n}.npz") is None and path not in paths
        )
        paths.append(named[0] if named else next(unnamed))
    return paths
