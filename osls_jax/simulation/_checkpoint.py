"""Checkpoints: when to write one, and whether one belongs to the run at hand."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from osls_jax._runtime.store import versions
from osls_jax._support import files, fingerprint
from osls_jax.simulation import _code
from osls_jax.simulation._hosts import from_every_host
from osls_jax.simulation._replicate import Task, replicate
from osls_jax.simulation._study import Results, Study, read, write

_INTERVAL = 1.0  # seconds between writes, or more where writing would take over 5% of the time
_SPOT_CHECK = 16  # replicates, to show that the same program gives the same results elsewhere


class Checkpoint:
    """One run's file. Among several hosts only the first touches it."""

    def __init__(self, path: Path, task: Task, estimators: tuple[str, ...]) -> None:
        self.path, self.estimators, self.seed = path, estimators, int(task.seed)
        program, shapes = jax.make_jaxpr(replicate, return_shape=True)(task, np.int32(0))
        self.shapes: dict[str, Any] = shapes
        # The program holds whatever the user's functions close over, which nothing else shows.
        digest, callables = fingerprint.of_program(program)
        self.origin: dict[str, Any] = {
            "parameters": fingerprint.of_values(task),
            "program": digest,
            "environment": versions(),
        }
        if callables:
            self.origin["callables"] = _code.of_callables(callables)
        self.next_write = 0.0

    def resume(self, recompute: Callable[[int], Iterator[Results]], wanted: int) -> list[Results]:
        """The stored results, in a list that is empty if there is no file yet.

        Args:
            recompute: gives so many of the first replicates, in parts. Where digests cannot show
                that the file is this study's, its results must.
            wanted: how many replicates the run is for.
        """
        stored: Results = {}
        refusal, doubted = None, 0
        if jax.process_index() == 0:
            try:
                stored, doubted = self._read()
            except (ValueError, OSError) as error:
                refusal = error
        done = len(next(iter(stored.values()), ()))
        failed, done, doubted = from_every_host(np.array([refusal is not None, done, doubted]))[0]
        if failed:
            raise refusal or ValueError(f"Process 0 refused {self.path}; see its error.")
        if not done:
            return []
        blank = {name: np.zeros((done, *s.shape), s.dtype) for name, s in self.shapes.items()}
        stored = {name: from_every_host(stored.get(name, blank[name]))[0] for name in blank}
        first = 0
        for part in recompute(int(min(doubted, done, wanted))):
            if not _agree({name: rows[first:] for name, rows in stored.items()}, part):
                raise self._mismatch("other settings, or by a version whose results differ")
            first += len(next(iter(part.values())))
        return [stored]

    def due(self) -> bool:
        """Whether it is time to write again."""
        return time.monotonic() >= self.next_write

    def save(self, results: Results, last: bool = False) -> None:
        """Replace the file atomically. While another program holds it, all but the last skip it."""
        began = time.monotonic()
        if jax.process_index() == 0:
            with contextlib.nullcontext() if last else contextlib.suppress(PermissionError):
                write(self.path, Study(results, self.estimators, self.seed), self.origin, last)
        self.next_write = began + max(_INTERVAL, 20 * (time.monotonic() - began))

    def _read(self) -> tuple[Results, int]:
        """The results, and how many of them must be recomputed before they are believed."""
        files.check_writable(self.path)
        if not self.path.exists():
            return {}, 0
        study, origin = read(self.path)
        if origin is None:
            raise self._mismatch("Study.save, not as a checkpoint")
        if study.seed != self.seed:
            raise self._mismatch(f"seed {study.seed}, not {self.seed}")
        layout = {name: (rows.shape[1:], rows.dtype) for name, rows in study.results.items()}
        if layout != {name: (s.shape, s.dtype) for name, s in self.shapes.items()}:
            raise self._mismatch("other settings: the results' names, shapes or dtypes differ")
        moved = origin["environment"] != self.origin["environment"]
        alike = all(origin[part] == self.origin[part] for part in ("parameters", "program"))
        if not alike and not moved:
            raise self._mismatch("other settings of the scenario or the estimators")
        callables = self.origin.get("callables", "")
        if not alike or callables is None or callables != origin.get("callables", ""):
            return study.results, len(study)
        return study.results, _SPOT_CHECK if moved or callables else 0

    def _mismatch(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.path} was written with {cause}. It was left as it is; restore those settings "
            "to resume it, or give another path."
        )


def _agree(stored: Results, fresh: Results) -> bool:
    """Whether two runs' shared replicates agree to rounding, which step counts need not."""
    for name, rows in fresh.items():
        slack = float(np.finfo(rows.dtype).eps) ** 0.45 if rows.dtype.kind == "f" else 0
        same = np.allclose(rows, stored[name][: len(rows)], slack, slack, equal_nan=True)
        if not same and not name.endswith(".steps"):
            return False
    return True
