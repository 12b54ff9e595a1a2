"""The studies at each point of a grid, and its files."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from osls_jax._runtime import files
from osls_jax._runtime.files import PathLike
from osls_jax._stored.schema import stored
from osls_jax.simulation import _export, _results
from osls_jax.simulation._study import LATEST, Study, header_of, study_of
from osls_jax.simulation._summary import Summary


@stored
class Grid(dict[tuple[Any, ...], Study]):
    """The result of `run_grid`: a dict of studies, by the tuple of their parameters' values.

    `|` joins two grids of the same parameters.

    Attributes:
        parameters: their names, in that order.
    """

    def __init__(
        self, studies: Mapping[Any, Any] | Any = (), parameters: Sequence[str] = ()
    ) -> None:
        super().__init__(studies)
        self.parameters = tuple(parameters)

    @property
    def _studies(self) -> dict[tuple[Any, ...], Study]:
        return dict(self)

    def __or__(self, other: Any) -> "Grid":  # type: ignore[override]
        if getattr(other, "parameters", self.parameters) != self.parameters:
            raise ValueError(
                f"One grid has the parameters {self.parameters}, and the other {other.parameters}; "
                "give both the same, in the same order."
            )
        return Grid({**self, **other}, self.parameters)

    def compare(self, a: str, b: str, alpha: float = 0.05) -> "Grid":
        """`Study.compare` at every point: a grid of summaries, for the same tables and plots."""
        return Grid({k: study.compare(a, b, alpha) for k, study in self.items()}, self.parameters)

    def save(self, path: PathLike) -> None:
        """Write one file that `load` reads exactly: NumPy's .npz, with no pickle."""
        studies, results = [], _results.Results()
        for number, (point, study) in enumerate(self.items()):
            values = stored_point(dict(zip(self.parameters, point, strict=True)))
            if values is None or not isinstance(study, Study):
                raise ValueError(
                    f"The point {point} cannot be saved. It must hold a study, and its values must "
                    "be numbers, text, None or tuples of those; name any other, and look it up."
                )
            studies.append({**header_of(study), "point": values})
            results |= {f"{number}/{name}": rows for name, rows in study.results.items()}
        version = 2 if any("part" in each for each in studies) else 1
        header = {"format": "osls_jax.grid", "version": version, "parameters": self.parameters}
        with files.atomic(path) as stream:
            _results.dump(stream, {**header, "studies": studies}, results)

    @staticmethod
    def load(path: PathLike) -> "Grid":
        """Read a saved grid, or every point that a checkpoint's folder holds so far."""
        if Path(path).is_dir():
            points = points_in(Path(path))
            found = [(point, Study.load(file)) for file, point in points.items()]
            names = {tuple(sorted(point or ())) for point in points.values()}
            if len(names) != 1 or None in points.values():
                raise ValueError(
                    f"{path} does not hold the points of one grid, or holds some that an earlier "
                    "release wrote; give it to run_grid as the checkpoint, which returns its grid."
                )
            parameters = list(next(iter(points.values())))
        else:
            header, results = _results.read(path, "grid", 2)
            parameters, found = header["parameters"], []
            for number, each in enumerate(header["studies"]):
                start = f"{number}/"
                own = {k.removeprefix(start): v for k, v in results.items() if k.startswith(start)}
                found.append((each["point"], study_of(each, own)))
        return Grid({_tupled([p[k] for k in parameters]): study for p, study in found}, parameters)

    def to_frame(self, alpha: float = 0.05) -> Any:
        """`Summary.to_frame` at every point, with a column for each parameter.

        A parameter that has the name of another column gets the prefix "grid.".

        Args:
            alpha: as in `Study.summary`.
        """
        return _export.frame(points_of(self, alpha))

    def to_latex(
        self,
        measures: Sequence[str] | None = None,
        *,
        k: int | None = None,
        digits: int = 3,
        alpha: float = 0.05,
    ) -> str:
        """`Summary.to_latex`, with a block of rows for each point."""
        return _export.latex_table(points_of(self, alpha), measures, k, digits)


def points_of(grid: Grid, alpha: float) -> _export.Points:
    """Each point's parameters by name, and its summary."""
    return [
        (
            dict(zip(grid.parameters, point, strict=True)),
            each if isinstance(each, Summary) else each.summary(alpha),
        )
        for point, each in grid.items()
    ]


def stored_point(setting: Mapping[str, Any]) -> dict[str, Any] | None:
    """A point's parameters in JSON's types, or None if some value has no such form."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, tuple):
            return [*map(plain, value)]
        if not isinstance(value, str | int | float | None) or value != value:
            raise TypeError
        return value

    try:
        return {name: plain(value) for name, value in setting.items()}
    except TypeError:
        return None


def points_in(folder: Path) -> dict[Path, Any]:
    """A checkpoint's files in order, each with its `stored_point` or None."""
    names = filter(
        None, (re.fullmatch(r"point-(\d+)\.npz", each.name) for each in folder.iterdir())
    )
    paths = [folder / name[0] for name in sorted(names, key=lambda name: int(name[1]))]
    found = dict.fromkeys(paths)
    for path in paths:
        with contextlib.suppress(ValueError):  # it is refused when its results are wanted
            found[path] = _results.read(path, "study", LATEST, only_header=True)[0].get("point")
    return found


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


jax.tree_util.register_pytree_node(
    Grid,
    lambda grid: ([dict(grid)], grid.parameters),
    lambda names, own: Grid(next(iter(own)), names),
)
