"""A study's per-replicate results, and the files that hold them."""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from osls_jax._support import extras, files
from osls_jax._support.files import PathLike
from osls_jax.simulation._summary import Summary, compared, summarise

Results = dict[str, np.ndarray]

_FORMAT = "osls_jax.study"
_VERSION = 1


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The result of `run`.

    Attributes:
        results: arrays with a row for each replicate, failed ones included, under dotted names
            such as "truth.pi", "estimate.pi" and "estimate.accuracy".
        estimators: the estimators' names; "estimate" if there was one, unnamed.
        seed: the seed.
    """

    results: Results = dataclasses.field(repr=False)
    estimators: tuple[str, ...]
    seed: int

    def __len__(self) -> int:
        return len(next(iter(self.results.values())))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Bias, RMSE, coverage and the rest, with Monte Carlo errors and a count of each status.

        Args:
            alpha: the level at or below which a `p_value` counts as a rejection.
        """
        return summarise(self.results, self.estimators, alpha)

    def compare(self, a: str, b: str, alpha: float = 0.05) -> Summary:
        """Each measure of estimator `a` less that of `b`, as a summary of one estimator, "a - b".

        Both saw the same replicates, so the Monte Carlo errors are those of paired differences.
        A measure is compared over the replicates in which it is finite for both, and a replicate
        has failed if it did for either.

        Args:
            a: an estimator's name.
            b: another's.
            alpha: as in `summary`.
        """
        return compared(self.results, self.estimators, a, b, alpha)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each replicate, and columns like "estimate.pi[0]"."""
        return extras.require("pandas", "pandas").DataFrame(columns_of(self))

    def to_csv(self, path: PathLike) -> None:
        """Write the table of `to_frame`."""
        files.write_columns(path, columns_of(self))

    def to_json(self, path: PathLike) -> None:
        """Write the seed, the estimators' names and the results. NaN becomes null."""
        files.write_json(path, {**_header(self), "results": self.results})

    def save(self, path: PathLike) -> None:
        """Write a file that `load` reads exactly: NumPy's .npz, with no pickle."""
        write(path, self, None)

    @staticmethod
    def load(path: PathLike) -> "Study":
        """Read a saved study, or the replicates that a checkpoint holds so far."""
        return read(path)[0]


def columns_of(study: Study) -> Results:
    """The results as flat columns."""
    columns = {"replicate": np.arange(len(study))}
    for name, rows in study.results.items():
        for index in np.ndindex(rows.shape[1:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            columns[name + suffix] = rows[:, *index]
    return columns


def joined(parts: Sequence[Results]) -> Results:
    """Results with the same names, end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def write(path: PathLike, study: Study, origin: dict[str, Any] | None, insist: bool = True) -> None:
    """Write a study atomically, with what a resumed run must match if it is a checkpoint."""
    header = {**_header(study), "names": list(study.results), "origin": origin}
    arrays: dict[str, Any] = {f"result_{i}": rows for i, rows in enumerate(study.results.values())}
    with files.atomic(path, insist=insist) as stream:
        np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read(path: PathLike) -> tuple[Study, dict[str, Any] | None]:
    """The inverse of `write`. The archive's checksums reveal damage."""
    damage = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, OSError)
    with open(path, "rb") as stream:
        try:
            if zipfile.ZipFile(stream).testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
            stream.seek(0)
            archive = np.load(stream, allow_pickle=False)
            header = json.loads(archive["header"].tobytes())
            if header["format"] != _FORMAT:
                raise KeyError("format")
            if header["version"] <= _VERSION:
                results = {name: archive[f"result_{i}"] for i, name in enumerate(header["names"])}
                if {len(rows) for rows in results.values()} != {header["replicates"]}:
                    raise ValueError("rows are missing")
                return Study(results, tuple(header["estimators"]), header["seed"]), header["origin"]
        except (*damage, RuntimeError) as error:
            raise ValueError(
                f"{path} is damaged, or is not an osls_jax study. It was left as it is; move it "
                "away to start afresh, or give another path."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to "
        f"{_VERSION}; upgrade osls_jax."
    )


def _header(study: Study) -> dict[str, Any]:
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "seed": int(study.seed),
        "replicates": len(study),
        "estimators": list(study.estimators),
    }
