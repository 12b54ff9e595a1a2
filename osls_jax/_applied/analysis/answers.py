"""One sample's answer: what its fits say, with every class listed."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from osls_jax._applied.analysis import fields, warnings
from osls_jax._applied.analysis.fits import Fits
from osls_jax._applied.analysis.signs import Signs
from osls_jax._applied.tables.doubts import NO_DOUBTS, Doubts
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._core.model.data import Data
from osls_jax._core.model.folds import LEAST_ROWS
from osls_jax._core.model.status import Status
from osls_jax._core.solvers.fit import rows_needed
from osls_jax._methods.drift.method import DriftResult
from osls_jax._methods.method import Method
from osls_jax._methods.result import READINGS
from osls_jax._methods.robust.mele_checks import Check
from osls_jax._methods.robust.method import RobustResult
from osls_jax._stored.schema import stored

ENDS = ("shares", "lower", "upper")
_WORKINGS = ("classifier", "mele", "if_unchanged", "if_drifted", "trials")
_EACH = "rows in each class and in the unlabelled sample"
_REASONS = {
    Check.PASSED: "the density ratio model is seen to hold",
    Check.FEW_ROWS: f"the MELE needs {{needed}} {_EACH}",
    Check.NOT_CONVERGED: "the MELE did not converge",
    Check.NO_CLEAR_CLASS: "the MELE needs a novel class, and none has been shown",
    Check.SEPARABLE: "the classes are nearly separable, and the MELE is then biased",
    Check.DISAGREES: "the MELE's novel share lies outside the count's bounds",
    Check.POOR_FIT: "the MELE's density ratio model does not fit",
    Check.DRIFTED: "the known classes seem to have moved",
    Check.IMITATED: "a known class that has moved could be the MELE's novel class",
    Check.CANNOT_COUNT: f"the robust count needs {LEAST_ROWS} {_EACH}",
}


@stored
class Question(NamedTuple):
    """What is asked of every sample.

    Attributes:
        settings: the front end's own, as in `Fits.of`.
        classes: their labels, with those of any that were set aside, and the novel one's last.
        level: of the intervals. With None, only those that the method has found anyway are given.
        resamples: for the MELE's tests.
        fdr: the false discovery rate at which novel rows are to be named, if any.
        robust: whether to set the robust estimate beside the answer.
        cost: of each prediction for each true class, in the order of `classes`.
    """

    method: Any
    settings: Mapping[str, Any]
    seed: int
    classes: Sequence[Any]
    level: float | None
    resamples: int = 0
    fdr: float | None = None
    robust: bool = False
    cost: Any = None

    def fits(self, data: Data, room: int = 0, doubts: Doubts = NO_DOUBTS) -> Fits:
        """Those of one sample, which are yet to be run."""
        return Fits.of(self.method, self.settings, data, self.seed, room, doubts)


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Answer:
    """One sample's. It keeps no rows and no classifier, so a cohort grows slowly.

    Attributes:
        rows: their positions among all the unlabelled rows.
        found: the keys of a sample in the command's JSON, unless there is an error.
        chances: the rows' posterior, if the method gives one and its fits are not kept.
        guarantees: the robust estimate, for its bound, its test and its novel rows.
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
    signs: Signs = Signs()  # noqa: RUF009


def answer_of(fits: Fits, question: Question, features: Sequence[str], remarks: Remarks) -> Answer:
    """With the intervals, the guarantees and the tests that are asked for."""
    level, guarantees = question.level if isinstance(fits.method, Method) else None, None
    if question.robust or question.fdr is not None or fields.is_counted(fits.result):
        guarantees = fits.guarantees(level, beside=True)  # which may refuse, so before the tests
    result: Any = fits.at_level(level)
    signs, tests = fits.signs(result), fits.tests(question.resamples)
    labels, moved = remarks.fitted(question.classes), fields.drift_of(result)
    readings, repeats = fields.readings_of(result), fields.repeats_of(result)
    selected = getattr(result, "selected", None)
    curve = guarantees and fields.tipping_point_of(guarantees)
    bound = None if isinstance(result, DriftResult) else guarantees
    drift = moved and {
        "displacement": remarks.listed(moved.displacement, np.nan),
        "distance": moved.distance,
    }
    found = {
        "estimate": fits.name,
        "reason": _reason(fits, len(features)),
        **shares_of(result, remarks),
        "at_least": bound and bound.at_least,
        "p_value": bound and bound.p_value,
        "detectable": None if moved else bound and bound.detectable,
        "tipping_point": curve,
        "drift": drift,
        "repeats": repeats and {"labelled": repeats[0], "unlabelled": repeats[1]},
        **{name: readings and _reading(readings[name], remarks) for name in READINGS},
        "selected": None if selected is None else np.compress(selected, features).tolist(),
        "warnings": remarks.warnings
        | dict(warnings.of_intervals(result))
        | dict(warnings.of_tests(*tests) if tests else ())
        | dict(warnings.of_result(result, signs, fits, labels, features)),
        "notes": remarks.every_note(),
    }
    moves, known = getattr(getattr(result, "if_drifted", result), "displacement", np.nan), result.pi
    return Answer(
        np.arange(len(fits.data.x_test)),
        found,
        guarantees=bound
        and dataclasses.replace(bound, **dict.fromkeys(vars(bound).keys() & _WORKINGS)),  # type: ignore[arg-type]
        size=float(fits.distinct_weights().sum()),
        gaps=remarks.gaps,
        moved=np.average(np.square(moves) + 0 * known[:-1], weights=known[:-1] + 1e-9) ** 0.5,
        doubted=fits.is_doubted,
        signs=signs,
    )


def ends_of(result: Any, remarks: Remarks) -> dict[str, Any]:
    """A result's shares and their intervals' ends, with an entry for every class."""
    values = (
        remarks.listed(result.pi),
        remarks.listed(result.lower),
        remarks.listed(result.upper, 1),
    )
    return dict(zip(ENDS, values, strict=True))


def shares_of(result: Any, remarks: Remarks) -> dict[str, Any]:
    """The same, with their statuses."""
    each, status = None, name_of(fields.status_of(result))
    if result.lower is not None:
        each = [*map(name_of, remarks.listed(fields.interval_statuses(result), Status.BOUNDARY))]
    return {**ends_of(result, remarks), "interval_status": each, "status": status}


def as_array(found: Mapping[str, Any], count: int) -> np.ndarray:
    """The shares of so many classes and their intervals' ends, as rows. What is absent is NaN."""
    blank = np.full(count, np.nan)
    return np.array([blank if found.get(key) is None else found[key] for key in ENDS], float)


def name_of(status: Any) -> str:
    return Status(int(status)).name.lower()


def _reading(result: Any, remarks: Remarks) -> dict[str, Any]:
    status = name_of(fields.status_of(result))
    return {**ends_of(result, remarks), "status": status, "assumption": result.assumption}


def _reason(fits: Fits, width: int) -> str:
    """Why that estimate is the answer, as words to follow "since"."""
    if not isinstance(fits.method, Method) or not (found := fields.diagnostics_of(fits.result)):
        return "it was asked for"
    if fields.drift_of(fits.result):
        return "the known classes have moved between the samples"
    return _REASONS[Check(int(found.mele_check))].format(needed=rows_needed(width))
