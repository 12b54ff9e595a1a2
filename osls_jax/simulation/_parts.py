"""Join the parts of a study that ran as separate jobs."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from osls_jax._runtime.files import PathLike
from osls_jax.simulation import _results
from osls_jax.simulation._grid import Grid
from osls_jax.simulation._study import Part, Study

_NAMED = 8  # parts in one message


def join(parts: Iterable[Study | Grid | PathLike]) -> Any:
    """The study or the grid that one run gives, from those that were run with `part=`.

    It raises, and names them, if parts are missing, unfinished, repeated or of another study.

    Args:
        parts: in any order, and each as itself, as its saved file or as its checkpoint.
    """
    if isinstance(parts, str | os.PathLike | Study | Grid):
        raise TypeError("Give join a list of the parts, such as Path(folder).glob('*.npz').")
    found: list[Any] = [each if isinstance(each, Study | Grid) else _loaded(each) for each in parts]
    if not found or len(set(map(type, found))) > 1:
        raise ValueError("Give join one part or more, which are all studies or all grids.")
    if isinstance(found[0], Study):
        return _joined(found, "")
    whole, names = Grid(parameters=found[0].parameters), found[0].parameters
    if any(each.parameters != names for each in found):
        raise ValueError("These grids have different parameters; join the parts of one.")
    for point in dict.fromkeys(point for each in found for point in each):
        where = f" at {dict(zip(names, point, strict=True))}"
        whole[point] = _joined([each[point] for each in found if point in each], where)
    return whole


def _loaded(path: PathLike) -> Any:
    if not Path(path).is_dir() and _results.kind_of(path) != "grid":
        return Study.load(path)
    return Grid.load(path)


def _joined(studies: Sequence[Study], where: str) -> Study:
    parts = [(each.part, each) for each in studies if each.part is not None]
    if len(parts) < len(studies):
        raise ValueError(f"A study{where} is not a part; run each with part=(index, count).")
    parts.sort(key=lambda pair: pair[0].replicates.start)
    (first, model), faults, reached = parts[0], list[str](), 0
    for part, study in parts:
        if (part.total, part.origin, study.seed) != (first.total, first.origin, model.seed):
            raise ValueError(
                f"{part} and {first}{where} are of different studies. Run all with the same seed, "
                "replicates, scenario and estimators, and the same versions installed."
            )
        start, stop = part.replicates.start, part.replicates.start + len(study)
        faults += _fault(first, range(reached, start), "missing")
        faults += _fault(part, range(start, min(reached, stop)), "given twice")
        reached = max(reached, stop)
    if faults := faults + _fault(first, range(reached, first.total), "missing"):
        raise ValueError(f"The parts{where} do not make one study: {'; '.join(faults[:_NAMED])}.")
    results = _results.joined([study.results for _, study in parts])
    return Study(dict(sorted(results.items())), model.estimators, model.seed)


def _fault(part: Part, replicates: range, what: str) -> list[str]:
    if not replicates:
        return []
    own = (part._replace(number=index) for index in range(part.parts))
    indices = [
        each.number
        for each in own
        if each.replicates.start < replicates.stop and replicates.start < each.replicates.stop
    ]
    named = f"part {indices[0]}" if len(indices) == 1 else f"parts {indices[0]} to {indices[-1]}"
    return [f"replicates {replicates[0]} to {replicates[-1]} ({named} of {part.parts}) are {what}"]
