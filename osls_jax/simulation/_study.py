"""A study's per-replicate results, and the files that hold them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from osls_jax._core.model import checks
from osls_jax._runtime import extras, files
from osls_jax._runtime.files import PathLike
from osls_jax._stored.schema import stored
from osls_jax.simulation import _results
from osls_jax.simulation._results import TRUTH, Results, Tally
from osls_jax.simulation._summary import Summary, compared, summarise

LATEST = 3  # of the file's formats. A checkpoint needs the second, and only a part the third.


@stored
class Part(NamedTuple):
    """Which of a study's replicates one job ran.

    Attributes:
        number: from 0.
        parts: how many there are.
        total: the whole study's replicates.
        origin: a digest of the scenario, the estimators and the versions installed.
    """

    number: int
    parts: int
    total: int
    origin: str = ""

    @classmethod
    def of(cls, part: Any, total: int) -> "Part":
        """From the user's pair."""
        if np.shape(part) != (2,):
            raise ValueError(f"part is {part!r}; give (index, count), such as (0, 8).")
        number, parts = checks.count(part[0], "part's index", 0), checks.count(part[1], "parts", 1)
        if not number < parts <= total:
            raise ValueError(
                f"part is {number, parts}; number the parts from 0 to count - 1, and have no more "
                f"of them than the {total} replicates."
            )
        return cls(number, parts, total)

    @property
    def replicates(self) -> range:
        return range(*(k * self.total // self.parts for k in (self.number, self.number + 1)))

    @property
    def name(self) -> str:
        """For its checkpoint."""
        return f"part-{self.number}-of-{self.parts}"

    def __str__(self) -> str:
        return f"part {self.number} of {self.parts}"


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The result of `run`.

    Attributes:
        results: arrays with a row for each replicate, failed ones included, under dotted names
            such as "truth.pi", "estimate.pi" and "estimate.accuracy".
        estimators: the estimators' names; "estimate" if there was one, unnamed.
        seed: the seed.
        part: if it was run as one, which `.replicates` it has.
    """

    results: Results = dataclasses.field(repr=False)
    estimators: tuple[str, ...]
    seed: int
    part: Part | None = None

    def __len__(self) -> int:
        return _results.count(self.results)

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
        files.write_json(path, {**header_of(self), "results": self.results})

    def save(self, path: PathLike) -> None:
        """Write a file that `load` reads exactly: NumPy's .npz, with no pickle."""
        with files.atomic(path) as stream:
            _results.dump(stream, {**header_of(self), "origin": None}, self.results)

    @staticmethod
    def load(path: PathLike) -> "Study":
        """Read a saved study, or the replicates that a checkpoint holds so far.

        Those are the ones that its last run's estimators have all reached, if they had begun. An
        estimator that was dropped is included if it has as many.
        """
        header, results = _results.read(path, "study", LATEST)
        tally = tally_of(path, header, results)
        if "counts" not in header:
            return study_of(header, results)
        names, stop = dict.fromkeys([*header["estimators"], *tally.counts]), header["replicates"]
        kept = [name for name in names if name != TRUTH and tally.counts.get(name, 0) >= stop]
        return study_of(header | {"estimators": kept}, tally.whole(kept, stop))


def columns_of(study: Study) -> Results:
    """The results as flat columns."""
    columns = {"replicate": np.arange(len(study)) + (study.part.replicates[0] if study.part else 0)}
    for name, rows in study.results.items():
        for index in np.ndindex(rows.shape[1:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            columns[name + suffix] = rows[:, *index]
    return columns


def header_of(study: Study) -> dict[str, Any]:
    """What a file says of a study, in the earliest format that can."""
    return {
        "format": "osls_jax.study",
        "version": 1,
        "seed": int(study.seed),
        "replicates": len(study),
        "estimators": list(study.estimators),
    } | of_part(study.part)


def of_part(part: Part | None) -> dict[str, Any]:
    """What a part adds to a header. An earlier release would take it for a whole study."""
    return {} if part is None else {"version": LATEST, "part": part._asdict()}


def study_of(header: Mapping[str, Any], results: Results) -> Study:
    """The inverse of `header_of`."""
    part = Part(**header["part"]) if "part" in header else None
    return Study(results, tuple(header["estimators"]), header["seed"], part)


def tally_of(path: PathLike, header: Mapping[str, Any], results: Results) -> Tally:
    """All that a file holds."""
    tally = Tally()
    try:
        same = dict.fromkeys([TRUTH, *header["estimators"]], header["replicates"])
        tally.counts = dict(header.get("counts", same))
    except KeyError as error:
        raise _results.damaged(path, "study") from error
    for owner, own in _results.by_owner(results, tally.counts).items():
        if not results or any(len(rows) != tally.counts[owner] for rows in own.values()):
            raise _results.damaged(path, "study")
        tally.parts[owner] = [own]
    return tally
