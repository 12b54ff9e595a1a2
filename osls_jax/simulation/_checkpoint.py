"""Checkpoints: when to write one, and which of its results belong to the run at hand."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from osls_jax._runtime import files
from osls_jax.simulation import _hosts, _results
from osls_jax.simulation._origins import Origins
from osls_jax.simulation._results import TRUTH, Results, Tally
from osls_jax.simulation._study import LATEST, Part, of_part, study_of, tally_of

_INTERVAL = 1.0  # seconds between writes, or more where writing would take over 5% of the time
_SPOT_CHECK = 16  # replicates, to show that the same program gives the same results elsewhere
_CHANGED = "other settings of the scenario or the estimators"


class Checkpoint:
    """One run's file. Among several hosts only the first touches it.

    Args:
        own: the origins of this run's results.
        point: a grid's, in JSON's types, by which the file is found again.
    """

    def __init__(self, path: Path, own: Origins, point: Any, part: Part | None) -> None:
        self.path, self.own, self.point, self.part = path, own, point, part
        self.task, self.untraced = own.task, own.untraced
        self.origins: dict[str, dict[str, Any]] = {}
        self.next_write, self.is_stale = 0.0, False

    def resume(self, recompute: Callable[..., Iterator[Any]], wanted: int) -> Tally:
        """The stored results, if there is a file yet.

        Args:
            recompute: gives some estimators' replicates up to `stop` in parts, each as its
                estimators, its first number and its results. Where digests cannot show that the
                file is this study's, its results must.
            wanted: how many replicates the run is for.
        """
        names, (header, results) = list(self.task.estimators), self._read()
        tally = tally_of(self.path, header, results) if results else Tally()
        if header.get("version") == 1:  # which has one origin for them all
            shared = header["origin"] | {"of": header["estimators"]}
            self.origins = dict.fromkeys(tally.counts, shared)
        else:
            self.origins = header.get("origins", {})
        doubted = {name: self._doubted(name, tally) for name in names if name in self.origins}
        if results and not doubted and self._doubted(TRUTH, tally) == np.inf:
            raise self._mismatch(f"none of these estimators, and {_CHANGED} or another version")
        due = {name: min(count, tally.counts[name]) for name, count in doubted.items()}
        for count in sorted(set(due.values()) - {0}):
            these = [name for name in due if due[name] == count]
            for group, first, part in recompute(these, stop=int(min(count, wanted))):
                if not _agree({k: rows[first:] for k, rows in tally.whole(group).items()}, part):
                    raise self._mismatch("other settings, or by a version whose results differ")
        self.origins |= {
            name: self.own.of(name) for name in (TRUTH, *names) if due.get(name, 0) <= wanted
        }
        self.is_stale = bool(results) and any(
            header.get(k) != v for k, v in ({"point": self.point} | of_part(self.part)).items()
        )
        return tally

    def due(self) -> bool:
        """Whether it is time to write again."""
        return time.monotonic() >= self.next_write

    def save(self, tally: Tally, last: bool = False) -> None:
        """Replace the file atomically. While another program holds it, all but the last skip it."""
        began, names = time.monotonic(), list(self.task.estimators)
        header = {
            **{"format": "osls_jax.study", "version": 2, "seed": int(self.task.seed)},
            "replicates": min(tally.counts.get(name) or tally.counts[TRUTH] for name in names),
            **{"estimators": names, "counts": tally.counts, "point": self.point},
            "origins": {name: self.origins[name] for name in tally.counts},
        } | of_part(self.part)
        if jax.process_index() == 0:
            with (
                contextlib.nullcontext() if last else contextlib.suppress(PermissionError),
                files.atomic(self.path, keep_draft=last) as stream,
            ):
                _results.dump(stream, header, tally.whole(tally.counts.keys() - {TRUTH}))
        self.next_write = began + max(_INTERVAL, 20 * (time.monotonic() - began))

    def _read(self) -> tuple[dict[str, Any], Results]:
        """The first host's file, on every host."""
        own: tuple[dict[str, Any], Results] = {}, {}
        refusal = None
        if jax.process_index() == 0:
            try:
                files.check_writable(self.path)
                own = _results.read(self.path, "study", LATEST) if self.path.exists() else own
            except (ValueError, OSError) as error:
                refusal, own = error, ({"refused": str(error)}, {})
        header, results = _hosts.results_of_every_host(*own)[0]
        if "refused" in header:
            raise refusal or ValueError(header["refused"])
        if "format" in header and not (header.get("origin") or header.get("origins")):
            raise self._mismatch("Study.save, not as a checkpoint")
        if results and header["seed"] != self.task.seed:
            raise self._mismatch(f"seed {header['seed']}, not {self.task.seed}")
        stored, asked = (
            each and each.replicates
            for each in (study_of(header, {}).part if results else self.part, self.part)
        )
        if stored != asked:
            raise self._mismatch("another part, or as a part of another number of replicates")
        return header, results

    def _doubted(self, name: str, tally: Tally) -> float:
        """How many of its stored replicates must be recomputed before they are believed."""
        stored = self.origins[name]
        is_traced = name not in self.untraced
        layout = {
            k: (rows.shape[1:], rows.dtype) for k, rows in tally.whole({name} - {TRUTH}).items()
        }
        if is_traced and layout != self.own.trace(name)[1]:
            raise self._mismatch("other settings: the results' names, shapes or dtypes differ")
        group = stored.get("of", [name])
        if "of" in stored and set(group) - (self.task.estimators.keys() - self.untraced):
            return np.inf
        own = self.own.trace(*group)[0] if is_traced else self.own.of(name)
        moved = stored["environment"] != own["environment"]
        alike = all(stored[part] == own[part] for part in ("parameters", "program"))
        if not alike and not moved:
            raise self._mismatch(_CHANGED if name == TRUTH else f"{_CHANGED}, as {name!r} shows")
        callables = own.get("callables", "")
        if not alike or callables is None or callables != stored.get("callables", ""):
            return np.inf
        return _SPOT_CHECK if moved or (callables and is_traced) else 0

    def _mismatch(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.path} was written with {cause}. It was left as it is; restore those settings "
            "to resume it, or give another path. A changed estimator may be added by a new name."
        )


def _agree(stored: Results, fresh: Results) -> bool:
    """Whether two runs' shared replicates agree to rounding, which step counts need not."""
    count = _results.count(fresh)
    try:
        both = _results.joined([fresh, {name: rows[:count] for name, rows in stored.items()}])
    except ValueError:
        return False
    for name, rows in both.items():
        slack = float(np.finfo(rows.dtype).eps) ** 0.45 if rows.dtype.kind == "f" else 0
        rows = rows != "" if rows.dtype.kind == "U" else rows  # an exception's words may vary
        same = np.allclose(rows[:count], rows[count:], slack, slack, equal_nan=True)
        if not same and not name.endswith(".steps"):
            return False
    return True
