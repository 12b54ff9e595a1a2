"""Each sample's own answer. Samples that may have drifted apart must not be pooled."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from osls_jax._analysis.analysis import Analysis, running_on
from osls_jax._methods.result import can_classify
from osls_jax._methods.robust.method import RobustResult
from osls_jax._methods.trials import Trials
from osls_jax._model.data import Data
from osls_jax._model.folds import LEAST_ROWS
from osls_jax._runtime import padding, progress
from osls_jax._runtime.precision import float64
from osls_jax._runtime.store import Store
from osls_jax._support.storing import stored
from osls_jax._tables.doubts import NO_DOUBTS, Doubts
from osls_jax._tables.pool import Pool

# Runs an analysis, and perhaps returns a posterior to use in place of its own.
Run = Callable[[Analysis, Trials | None], Callable[[Any], np.ndarray] | None]
_SPARE_ROWS = 50_000  # of padding, which cost about as much as one more compilation
_WORKINGS = ("classifier", "mele", "if_unchanged", "if_drifted", "trials")


@stored
class Question(NamedTuple):
    """What is asked of every sample.

    Attributes:
        settings: the front end's own, as in `Analysis.of`.
        classes: their labels, with those of any that were set aside, and the novel one's last.
        fdr: the false discovery rate at which novel rows are to be named, if any.
    """

    method: Any
    settings: Mapping[str, Any]
    seed: int
    classes: Sequence[Any]
    level: float | None
    resamples: int = 0
    fdr: float | None = None

    def of(self, data: Data, room: int = 0, doubts: Doubts = NO_DOUBTS) -> Analysis:
        """An analysis that is yet to be run."""
        return Analysis.of(self.method, self.settings, data, self.seed, room, doubts)


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Answer:
    """One sample's. It keeps no rows and no classifier, so a cohort grows slowly.

    Attributes:
        rows: their positions among the cohort's unlabelled rows.
        found: `Report.in_brief`, unless there is an error.
        chances: the rows' posterior, if the method gives one.
        guarantees: the robust estimate, for naming the novel rows.
        size: the number of independent rows that it is worth.
        gaps: those of its notes that tell of missing values.
        moved: the known classes' root mean square displacement, if they were followed.
        joint: whether the shares and the chances are from the likelihood of many samples.
        doubted: whether its table left anything in doubt.
    """

    rows: np.ndarray
    found: Mapping[str, Any]
    error: str | None = None
    chances: np.ndarray | None = None
    guarantees: RobustResult | None = None
    size: float = 0.0
    gaps: Sequence[str] = ()
    moved: float = np.nan
    joint: bool = False
    doubted: bool = False

    def may_have_drifted(self) -> bool:
        """Whether drift was found, or would explain the data as well as a novel class."""
        return bool({"drift", "drift_or_novel"} & set(self.found.get("warnings", ())))


class Machine(NamedTuple):
    """How a front end has the work done."""

    threads: int = 1
    store: Store | None = None
    run: Run | None = None


def answer_each(
    question: Question,
    pool: Pool,
    members: Mapping[Any, np.ndarray],
    rooms: Mapping[int, int],
    trials: Trials | None,
    machine: Machine,
) -> dict[Any, Answer]:
    """Answer for each sample as if it were alone. One that fails stops no other."""
    used = pool.rows.weights[pool.rows.classes < 0] > 0

    def answer(rows: np.ndarray) -> Answer:
        if (count := used[rows].sum()) < LEAST_ROWS:
            return Answer(rows, {}, f"Too few rows: it has {count}, and needs {LEAST_ROWS}.")
        try:
            return _answer(question, pool, rows, rooms[len(rows)], trials, machine, len(members))
        except (ValueError, ArithmeticError, RuntimeError, MemoryError) as error:
            return Answer(rows, {}, str(error) or type(error).__name__)

    answers = {}
    with _mapping(machine.threads) as each:
        found = each(answer, members.values())
        for done, name in enumerate(members):
            with progress.bar(done, len(members), "samples"):
                answers[name] = next(found)
    return answers


def rooms_for(sizes: Sequence[int]) -> dict[int, int]:
    """For each sample's size, the size to pad it to, so that it shares a larger one's program."""
    rooms, room = {}, max(sizes)
    for size in sorted(set(sizes), reverse=True):
        if 2 * size < room and (room - size) * sum(other <= size for other in sizes) > _SPARE_ROWS:
            room = size
        rooms[size] = room
    return rooms


def part_of(data: Data, rows: np.ndarray) -> Data:
    """The data with these unlabelled rows alone."""
    return dataclasses.replace(data, x_test=data.x_test[rows], weights_test=data.weights_test[rows])


def _answer(
    question: Question,
    pool: Pool,
    rows: np.ndarray,
    room: int,
    trials: Trials | None,
    machine: Machine,
    among: int,
) -> Answer:
    with float64():
        data, encoder, remarks, doubts = pool.prepare(question.seed, rows)
    with running_on(data, machine.store, among=among):
        analysis, posterior = question.of(data, room, doubts), None
        if machine.run is None:
            analysis.run(trials=trials)
        else:
            posterior = machine.run(analysis, trials)
        asked = question.classes, list(encoder.features), remarks, question.level
        report = analysis.report(*asked, question.resamples, fdr=question.fdr, classify=False)
        result, chances = report.result, None
        if can_classify(result):
            x = padding.lengthened(data.x_test, room)  # one shape for all
            chances = (posterior or analysis.posterior)(x)[: len(rows)].copy()
        size = float(analysis.distinct_weights().sum())
    moves, known = getattr(getattr(result, "if_drifted", result), "displacement", np.nan), result.pi
    moved = float(np.sqrt(np.average(np.square(moves) + 0 * known[:-1], weights=known[:-1] + 1e-9)))
    if (kept := report.guarantees) is not None:
        kept = dataclasses.replace(kept, **dict.fromkeys(vars(kept).keys() & _WORKINGS))  # type: ignore[arg-type]
    doubted = any(each is not None and each is not False for each in doubts)
    found = report.in_brief()
    return Answer(rows, found, None, chances, kept, size, remarks.gaps, moved, doubted=doubted)


@contextlib.contextmanager
def _mapping(threads: int) -> Iterator[Any]:
    """`map`, on so many threads."""
    if threads == 1:
        yield map
        return
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield pool.map
    finally:  # after Ctrl-C, no other is begun
        pool.shutdown(wait=False, cancel_futures=True)
