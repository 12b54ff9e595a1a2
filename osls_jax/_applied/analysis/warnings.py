"""Reasons to doubt a concrete result, each under a stable key."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._applied.analysis import fields
from osls_jax._applied.analysis.contrast import largest
from osls_jax._applied.analysis.fits import Fits
from osls_jax._applied.analysis.moves import DriftCheck
from osls_jax._applied.analysis.signs import Signs, is_failure
from osls_jax._core.inference.bootstrap import BootstrapTest
from osls_jax._core.model.folds import LEAST_ROWS, says_nothing
from osls_jax._core.model.status import CHECK_ROWS, Status
from osls_jax._core.solvers.fit import Fit, nearest_rival, rows_needed
from osls_jax._runtime.text import quoted, share, span

Warnings = Iterator[tuple[str, str]]
_TEST_LEVEL = 0.05
_FEW_ROWS = 10  # in a sample
_ADVICE = "prefer the robust estimate"
_NOT_ALLOWED = (
    "That is read as a novel class, so trust neither its share nor its tests; use the default "
    f'estimate, which allows for drift, or estimate="drift". {CHECK_ROWS}'
)


def of_result(
    result: Any, signs: Signs, fits: Fits, labels: Sequence[Any], features: Sequence[str]
) -> Warnings:
    """The warnings that take no further fit."""
    data, sizes, moves = fits.data, fits.sizes, fits.moves
    if getattr(result, "drifted", False):
        yield "drift", _of_allowing(result, moves, features)
    elif signs.drifted and moves is not None and moves.found:
        yield "drift", _of_drift(moves, features)
    elif signs.drifted:
        yield "drift", f"The known classes seem to have drifted between the samples. {_NOT_ALLOWED}"
    elif fields.is_counted(result):
        if signs.ambiguous:
            yield (
                "drift_or_novel",
                "A novel class and a slight drift would both explain these data, so the intervals "
                f"hold both: {_both(result)}. If nothing can have drifted, say so by "
                f"max_drift=0 or --max-drift 0. {CHECK_ROWS}",
            )
        yield from _of_count(result)
    if signs.repeated:
        yield "repeated_rows", of_repeats(fields.repeats_of(result) or ())
    yield from of_status(fields.status_of(result))
    k, rows = int(sizes.argmin()), sizes.min()
    smallest = (
        f"{f'class {labels[k]}' if k < data.num_known else 'the unlabelled sample'} has {rows:g}"
    )
    if says_nothing(data):
        yield (
            "too_few_rows",
            f"Too few rows: with under {LEAST_ROWS} unlabelled ones nothing is known of the "
            "shares, and known rows may be called novel. Add rows, or fit to a larger sample and "
            "predict these.",
        )
    elif fit := fields.fit_of(result):
        remedy = "add rows" if hasattr(result, "used_model") else _ADVICE
        yield from _of_mele(fit, signs, len(features), rows, smallest, remedy)
    elif hasattr(result, "halves"):
        yield from _of_lasso(result, rows, smallest)
    elif rows < _FEW_ROWS:
        yield (
            "too_few_rows",
            f"Too few rows: {smallest}, where {_FEW_ROWS} are wanted. The shares are rough, and "
            "known rows may be taken for novel ones; add rows.",
        )


def of_intervals(result: Any) -> Warnings:
    """The warnings of a result's intervals, if it has any."""
    for status in fields.statuses(result)[1:]:
        yield from of_status(status)


def of_repeats(repeats: Sequence[int]) -> str:
    """How many rows were merged."""
    counts = zip(repeats, ("labelled", "unlabelled"), strict=True)
    rows = " and ".join(f"{count} {name}" for count, name in counts if count)
    return (
        f"Repeated rows: {rows} are copies or near copies of others in their sample. They count "
        "towards the shares, but not as further evidence."
    )


def both_readings(if_unchanged: Any, if_drifted: Any) -> str:
    """The default's two novel shares, from their (shares, lower, upper), as most of a sentence."""
    still, moved = (
        f"{share(pi[-1])}, in {span(lower[-1], upper[-1])}"
        for pi, lower, upper in (if_unchanged, if_drifted)
    )
    return (
        f"the novel share is {still}, if the known classes are unchanged, and {moved}, if they "
        "have drifted"
    )


def of_another(estimate: str, warnings: Mapping[str, str]) -> dict[str, str]:
    """The warnings of an estimate that is no longer the answer."""
    return {
        key: f"Of {estimate}: {text.removesuffix(CHECK_ROWS).rstrip()}"
        for key, text in warnings.items()
    }


def of_status(status: Status) -> Warnings:
    """The warning that a status raises, if it is a failure."""
    if status == Status.CANNOT_TELL:
        yield "cannot_tell", f"Cannot tell: the shares mean nothing. {status.message}"
    elif is_failure(status):
        advice = f"A better fit exists than the one found; {_ADVICE}."
        advice = advice if status == Status.NOT_MAXIMUM else status.message
        yield "not_converged", f"Not converged. {advice}"


def of_tests(novelty: BootstrapTest, goodness: BootstrapTest) -> Warnings:
    """The warnings of the two tests of an MELE that passed no other check."""
    if not novelty.p_value <= _TEST_LEVEL:
        yield (
            "no_novel_class",
            f"No evidence of a novel class (p = {novelty.p_value:.2g}). The method finds one even "
            "where there is none, so do not trust its share or its interval.",
        )
    if goodness.p_value <= _TEST_LEVEL:
        yield (
            "poor_fit",
            f"Poor fit: the density ratio model is rejected (p = {goodness.p_value:.2g}). "
            f"Use richer features, or {_ADVICE}.",
        )
    if failed := int(novelty.failed + goodness.failed):
        yield "resamples_failed", f"{failed} resamples failed, and count against rejecting."


def _both(result: Any) -> str:
    readings = result.if_unchanged, result.if_drifted
    return both_readings(*((each.pi, each.lower, each.upper) for each in readings))


def _moved_most(drift: DriftCheck, features: Sequence[str]) -> str:
    return ", ".join(
        f"{quoted(k)} ({v:.1f})" for k, v in largest(drift.by_feature, features).items()
    )


def _of_drift(drift: DriftCheck, features: Sequence[str]) -> str:
    return (
        f"The known classes have moved between the samples, typically by {drift.typical:.1f} "
        f"standard deviations or more, and most in {_moved_most(drift, features)}. {_NOT_ALLOWED}"
    )


def _of_allowing(result: Any, drift: DriftCheck | None, features: Sequence[str]) -> str:
    where = f", most in {_moved_most(drift, features)}" if drift is not None and drift.found else ""
    doubt = ""
    if fields.readings_of(result) and (result.ambiguous or not result.diagnostics.is_tilted):
        both = ", and the intervals hold both" if result.ambiguous else ""
        doubt = f" A large novel class could look the same{both}: {_both(result)}."
    return (
        f"The known classes have drifted between the samples{where}; the answer allows for that."
        f"{doubt} {CHECK_ROWS}"
    )


def _of_count(result: Any) -> Warnings:
    p_value, counted = result.p_value, not result.used_model
    overlap = result.diagnostics.overlap
    if p_value > _TEST_LEVEL and counted:
        yield (
            "no_novel_class",
            f"No evidence of a novel class (p = {p_value:.2g}). There may be none, or one too "
            "small or too like the known classes to show; report its interval, not its share.",
        )
    elif p_value > _TEST_LEVEL:
        yield (
            "no_novel_class",
            f"No evidence of a novel class without the model (p = {p_value:.2g}), so its share "
            "rests on the density ratio model alone.",
        )
    elif counted and overlap > 1 / 3 and overlap * result.pi[-1] > 0.05:
        yield (
            "overlap",
            f"The novel class overlaps the known ones: {overlap:.0%} of the rows counted "
            "in it do not stand clear. The estimate is then probably too low, so report its "
            f"interval; look for features that set it apart. {CHECK_ROWS}",
        )


def _of_lasso(result: Any, rows: float, smallest: str) -> Warnings:
    if rows < (needed := 2 * rows_needed(width := int(result.selected.sum()))):
        yield (
            "too_few_rows",
            f"Too few rows for the {width} selected features: {smallest}, where {needed} are "
            f"wanted. That inflates the novel share; add rows, or {_ADVICE}.",
        )
    first, second = np.sort(result.halves[:, -1])
    if second - first > 1.5 * (result.upper[-1] - result.lower[-1]):  # three standard errors at 95%
        yield (
            "halves_disagree",
            f"The two halves of the rows give novel shares of {first:.3f} and {second:.3f}, which "
            f"is more than the interval allows for; {_ADVICE}.",
        )


def _of_mele(
    fit: Fit, signs: Signs, width: int, rows: float, smallest: str, remedy: str
) -> Warnings:
    if signs.rival and (rival := nearest_rival(fit)):
        yield (
            "starts_disagree",
            f"The starts disagree: {fit.starts_agreeing} of {fit.starts_run} reached the best "
            f"fit. The next best has a novel share of {rival[0][-1]:.3f}, and a log-likelihood "
            f"{rival[1]:.1f} lower.",
        )
    if rows < (needed := rows_needed(width)):
        yield (
            "too_few_rows",
            f"Too few rows for {width} features: {smallest}, where {needed} are wanted. That "
            f"inflates the novel share; use fewer features, or {remedy}.",
        )
