"""Run a study at each point of a grid."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from osls_jax._runtime import meshes
from osls_jax._runtime.files import PathLike
from osls_jax._runtime.text import brief
from osls_jax.simulation._grid import Grid, points_in, stored_point
from osls_jax.simulation._replicate import Estimator, Task, draw, drawn
from osls_jax.simulation._runner import run_at
from osls_jax.simulation._scenarios import Scenario
from osls_jax.simulation._traced import Traced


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

    Points that differ only in floats share one compilation, if the scenarios are pytrees of one
    shape, as the built-in ones are, or if `make_scenario` can be traced.

    Args:
        make_scenario: takes the parameters by keyword, like `paper_scenario`.
        grid: the values of each parameter; they must be hashable, so use tuples for vectors.
        estimators: as in `run`. By a required argument `point`, one asks for the parameters'
            values as a dict. Its floats are traced, and its integers and text are not.
        replicates: how many at each point.
        checkpoint: a folder, for a file at each point. Points may be added to it, in any order.
        progress: show a bar for each point.
        **options: `seed`, `batch_size` and `devices`, as in `run`.

    Returns:
        A dict of the studies, by the tuple of their parameters' values in the order of `grid`.
    """
    points = list(dict.fromkeys(itertools.product(*grid.values())))
    settings = [dict(zip(grid, point, strict=True)) for point in points]
    with meshes.unset():  # all of them, so as to fail before any is run
        scenarios = [_scenario_at(make_scenario, setting) for setting in settings]
    paths = [None] * len(points) if checkpoint is None else _files(Path(checkpoint), settings)
    studies = Grid(parameters=list(grid))
    for point, setting, scenario, path in zip(points, settings, scenarios, paths, strict=True):
        studies[point] = run_at(
            scenario,
            estimators,
            setting,
            replicates,
            checkpoint=path,
            progress=progress and ", ".join(f"{k}={brief(v)}" for k, v in setting.items()),
            stored_point=stored_point(setting),
            **options,
        )
    return studies


def _scenario_at(make: Callable[..., Scenario], setting: dict[str, Any]) -> Scenario:
    """A closure would be compiled at each point. So it is made anew inside the program, from traced
    floats, if that is seen to draw what it draws itself."""
    own = make(**setting)
    has_floats = any(isinstance(v, float | np.floating) for v in jax.tree.leaves(setting))
    if not has_floats or not jax.tree_util.all_leaves([own]):
        return own
    shared = jax.tree_util.Partial(_made, make, setting)
    try:
        plain, traced = (
            jax.tree.leaves(drawing(Task(Traced.of(each), {}, np.uint32(0)), np.int32(0))[:2])
            for drawing, each in ((draw, own), (drawn, shared))
        )
        return shared if all(_alike(*pair) for pair in zip(plain, traced, strict=True)) else own
    except Exception:  # it needs the values themselves, or is at fault, which the run will report
        return own


def _alike(plain: Any, traced: Any) -> bool:
    plain, traced = np.asarray(plain), np.asarray(traced)
    slack = (
        100 * np.finfo(traced.dtype).eps * np.abs(plain).max() if traced.dtype.kind == "f" else 0
    )
    return plain.shape == traced.shape and bool(np.allclose(plain, traced, 0, slack))


def _made(make: Callable[..., Scenario], setting: dict[str, Any], key: Any) -> tuple[Any, Any]:
    return make(**setting)(key)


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
