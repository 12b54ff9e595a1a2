"""`analyse`: the one place that orders the work, for one sample or many and for both front ends."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from osls_jax._applied import padding, progress
from osls_jax._applied.analysis import fields, joint, warnings
from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.analysis.answers import Answer, Question, answer_of, ends_of
from osls_jax._applied.analysis.fits import Fits, part_of
from osls_jax._applied.running import running_on
from osls_jax._applied.tables.prepared import Prepared
from osls_jax._core.model.folds import LEAST_ROWS
from osls_jax._core.solvers.closed_set import closed_set
from osls_jax._methods.result import can_classify
from osls_jax._methods.trials import Trials
from osls_jax._runtime import cores

Run = Callable[[Fits, Trials | None], Any]  # finds a sample's result, as `Fits.run` does

_SPARE_ROWS = 50_000  # of padding, which cost about as much as one more compilation


def analyse(
    prepared: Prepared,
    question: Question,
    *,
    run: Run | None = None,
    trials: Trials | None = None,
    threads: int = 1,
) -> Analysis:
    """Answer for each sample by itself, and then together for those in which the model holds.

    Args:
        run: in place of the method's own scores.
        trials: those that an earlier analysis made on the same labelled rows.
        threads: on which to answer for many samples.
    """
    data, encoder, _, doubts = prepared.whole
    data, features = jax.device_get(data), list(encoder.features)
    found = Analysis(question, data, features, prepared.remarks, {}, trials)
    if prepared.samples is None:
        with running_on(data):
            fits = question.fits(data, doubts=doubts)
            if prepared.rows.classes.min() >= 0:
                return _closed(found, fits)
            (run or Fits.run)(fits, trials)
        return dataclasses.replace(found, fits=fits, trials=fields.trials_of(fits.result)).asking()
    largest = part_of(data, max(prepared.samples.values(), key=len))
    with progress.shown():
        with running_on(largest):  # the trials owe nothing to the unlabelled rows
            found = dataclasses.replace(found, trials=question.fits(largest).trials())
        answers = _answer_each(found, prepared, run, threads)
        answers |= joint.pooled(question, data, answers, prepared.remarks) if run is None else {}
    return dataclasses.replace(found, answers=answers)


def extended(analysis: Analysis, prepared: Prepared, x: np.ndarray, run: Run | None) -> Analysis:
    """A cohort with further samples, whose rows have the features x."""
    if taken := [name for name in prepared.samples or () if name in analysis.answers]:
        raise ValueError(f"The cohort already has a sample {taken[0]!r}; give another name.")
    with progress.shown():
        new = _answer_each(analysis, prepared, run, 1)
    old, rows = analysis.data, prepared.rows
    new = {k: dataclasses.replace(v, rows=v.rows + len(old.x_test)) for k, v in new.items()}
    more: dict[str, Any] = {
        "x_test": np.vstack([old.x_test, x]),
        "weights_test": np.append(old.weights_test, rows.weights[rows.classes < 0]),
    }
    data, answers = dataclasses.replace(old, **more), {**analysis.answers, **new}
    longer = dataclasses.replace(analysis, data=data, answers=answers)
    if analysis.checking is None:
        return longer
    return longer.with_checks(analysis.checking.joined(longer.draw(len(analysis.answers))))


def _closed(found: Analysis, fits: Fits) -> Analysis:
    """With no unlabelled rows, there is only a classifier of the known classes."""
    trials = fits.trials()
    fits.adopt(closed_set(padding.padded(fits.data), fits.mele.ridge))
    doubts = found.remarks.warnings | dict(warnings.of_status(fields.status_of(fits.result)))
    own = {"estimate": fits.name, **ends_of(fits.result, found.remarks), "warnings": doubts}
    answers = {None: Answer(np.arange(len(fits.data.x_test)), own)}
    return dataclasses.replace(found, answers=answers, trials=trials, fits=fits, is_closed=True)


def _answer_each(
    cohort: Analysis, prepared: Prepared, run: Run | None, threads: int
) -> dict[Any, Answer]:
    """Samples that may have drifted apart must not be pooled. One that fails stops no other."""
    samples: Mapping[Any, np.ndarray] = prepared.samples or {}
    rooms = _rooms([*map(len, (*samples.values(), *cohort.members()))])
    used = prepared.rows.weights[prepared.rows.classes < 0] > 0

    def alone(rows: np.ndarray) -> Answer:
        if (count := used[rows].sum()) < LEAST_ROWS:
            raise ValueError(f"Too few rows: it has {count}, and needs {LEAST_ROWS}.")
        (data, encoder, remarks, doubts), room = prepared.sample(rows), rooms[len(rows)]
        with running_on(data, among=len(samples)):
            fits, chances = cohort.question.fits(data, room, doubts), None
            (run or Fits.run)(fits, cohort.trials)
            answer = answer_of(fits, cohort.question, list(encoder.features), remarks)
            if can_classify(fits.result):  # at one shape for all
                chances = fits.posterior(padding.lengthened(data.x_test, room))[: len(rows)].copy()
        return dataclasses.replace(answer, rows=rows, chances=chances)

    def attempt(rows: np.ndarray) -> Answer:
        try:
            return alone(rows)
        except (ValueError, ArithmeticError, RuntimeError, MemoryError) as error:
            return Answer(rows, {}, str(error) or type(error).__name__)

    answers = {}
    with contextlib.closing(cores.map_on_threads(attempt, samples.values(), threads)) as found:
        for done, name in enumerate(samples):
            with progress.stage(f"{done} of {len(samples)} samples done"):
                answers[name] = next(found)
    return answers


def _rooms(sizes: Sequence[int]) -> dict[int, int]:
    """For each sample's size, the size to pad it to, so that it shares a larger one's program."""
    rooms, room = {}, max(sizes)
    for size in sorted(set(sizes), reverse=True):
        if 2 * size < room and (room - size) * sum(other <= size for other in sizes) > _SPARE_ROWS:
            room = size
        rooms[size] = room
    return rooms
