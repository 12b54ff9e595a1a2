"""Every class's share against the samples' groups or covariates, with the samples as the units."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from osls_jax._applied.analysis import covariates, matching
from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.analysis.covariates import Covariate, ModelMatrix
from osls_jax._applied.analysis.regression import Effects, holm, regress
from osls_jax._runtime.text import listed, quoted

COLUMNS = ("class", "term", "estimate", "lower", "upper", "p_value", "p_adjusted")
SIGNIFICANCE = 0.05
# In standard deviations, or as the part of a group in which drift was found. A smaller difference
# in drift is not warned of, however sure it is.
_MATTERS = 0.2


class Comparison(NamedTuple):
    """The outcome.

    Attributes:
        effects: for each term and class, the values of `COLUMNS`.
        relative_to: the class that the others were set against, if any.
    """

    effects: list[dict[str, Any]]
    samples: int
    paired: bool
    level: float
    relative_to: Any
    warnings: dict[str, str]


def compare(
    cohort: Analysis,
    table: Mapping[str, Covariate],
    pairs: Covariate | None = None,
    relative_to: Any = None,
    leave_out: Collection[Any] = (),
    level: float = 0.95,
) -> Comparison:
    """As `Cohort.compare` describes."""
    estimates, classes = cohort.estimates(), cohort.classes
    if unknown := [name for name in leave_out if name not in estimates]:
        raise ValueError(f"leave_out names {unknown[0]!r}, which is no sample of the cohort.")
    if relative_to is not None and relative_to not in classes:
        raise ValueError(f"relative_to is {relative_to!r}; give one of the classes {classes}.")
    failed = [k for k, each in cohort.answers.items() if each.error and k not in leave_out]
    answered = [name for name in estimates if name not in failed and name not in leave_out]
    design = covariates.design(table, pairs, estimates, answered)
    places = [*map(list(estimates).index, design.samples)]
    ends = np.stack([*estimates.values()], 1)[:, places]
    rows = np.array([cohort.answers[name].size for name in design.samples])[:, None] + 0 * ends[0]
    if relative_to is not None:
        _check_reference(relative_to, design, (rows * ends[1])[:, classes.index(relative_to)])
        other = ends[[0, 2, 1], :, classes.index(relative_to), None]
        rows, ends = rows * (ends + other)[0] + 1, (ends + 1e-9) / (ends + other + 2e-9)
    tested = [k for k in cohort.remarks.fitted(range(len(classes))) if classes[k] != relative_to]
    found = [_of_share(design, ends[..., k], rows[:, k], cohort.level or 0.95) for k in tested]
    drifts = _drifts(cohort, design, places)
    if drifts:  # a sample whose shares are from checked rows owes nothing to the model
        which = np.isin(np.arange(design.matrix.shape[1]), [*map(design.terms.index, drifts)])
        modelled = np.array([[name not in cohort.by_checks] for name in design.samples])
        down, up = np.nan_to_num([ends[0] - ends[1], ends[2] - ends[0]]) * modelled
        found = [e.biased(which, down[:, k], up[:, k]) for k, e in zip(tested, found, strict=True)]
    effects = []
    for j, term in enumerate(design.terms):
        p_values = np.array([each.p_values()[j] for each in found])
        # Two shares that sum to 1 are one question.
        adjusted = p_values if len(tested) == 2 and relative_to is None else holm(p_values)
        for k, each, *both in zip(tested, found, p_values, adjusted, strict=True):
            span = np.append(each.estimates[j], each.ends(level)[:, j])
            values = classes[k], term, *(span / design.ranges[j]).tolist(), *map(float, both)
            effects.append(dict(zip(COLUMNS, values, strict=True)))
    warnings = {}
    if cases := "; ".join(f"{quoted(k)}, in {' and '.join(ways)}" for k, ways in drifts.items()):
        warnings["groups_differ_in_drift"] = (
            f"The drift of the known classes differs too, with {cases}. That alone could make a "
            "difference in the shares, or hide one, so the intervals and p-values allow for it. "
            "To narrow them, check rows in every sample, by rows_to_check or --to-check."
        )
    if left := [*failed, *design.unpaired]:
        warnings["samples_left_out"] = (
            f"The comparison leaves out {listed(map(quoted, left))}, for want of an answer"
            f"{' or of a partner' if pairs else ''}. If that goes with the groups, it is biased."
        )
    return Comparison(effects, len(places), pairs is not None, level, relative_to, warnings)


def _check_reference(name: Any, design: ModelMatrix, least: np.ndarray) -> None:
    """Raise unless each sample has a row of it, by the lower end of its interval."""
    if lacking := [k for k, rows in zip(design.samples, least, strict=True) if rows < 1]:
        raise ValueError(
            f"relative_to is {name!r}, but the samples {listed(map(repr, lacking))} may hold none "
            "of it, so nothing can be set against it there. Choose a class that every sample has, "
            "or name those in leave_out."
        )


def _of_share(design: ModelMatrix, ends: np.ndarray, rows: np.ndarray, level: float) -> Effects:
    """A sample's precision is read from its interval on the arcsine scale.

    There its length hardly depends on the share. Yet an estimate of 0 often has a short one, and
    weights that go with the estimates fake differences. So no row counts for more than is usual.
    """
    mean = np.clip(ends[0].mean(), 1 / rows.sum(), 1 - 1 / rows.sum())
    angle = np.diff(np.arcsin(np.sqrt(ends[1:].clip(0, 1))), axis=0)[0]
    one_over_rows = np.fmax((angle / special.ndtri((1 + level) / 2)) ** 2, 1 / rows)
    one_over_rows = np.maximum(one_over_rows, np.median(one_over_rows * rows) / rows)
    binomial = mean * (1 - mean)
    return regress(design.matrix, ends[0], binomial * one_over_rows, binomial / rows)


def _drifts(cohort: Analysis, design: ModelMatrix, places: list[int]) -> dict[str, list[str]]:
    """The terms that also go with the known classes' drift, and in what respects."""
    answers = [cohort.answers[name] for name in design.samples]
    shifts = matching.shifts(cohort.data, cohort.predicted(), cohort.members())[places]
    families = {
        "how often it was found": [[each.signs.drifted for each in answers]],
        # Where none is suspected its size is noise, which is larger in the smaller samples.
        "its size": np.nan_to_num([[each.moved * each.signs.may_have_drifted for each in answers]]),
        "its direction": (shifts / matching.deviations(cohort.data)).T,
    }
    equal, found = np.ones(len(answers)), dict[str, list[str]]()
    for words, family in families.items():
        each = [regress(design.matrix, y, equal, 0 * equal) for y in np.asarray(family, float)]
        for j, term in enumerate(design.terms):
            sure = holm(np.array([own.p_values()[j] for own in each])) < SIGNIFICANCE
            if np.linalg.norm([own.estimates[j] for own in each] * sure) > _MATTERS:
                found.setdefault(term, []).append(words)
    return found
