"""Which of an estimator's results estimate which of the scenario's true values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

Fields = dict[str, np.ndarray]
MAIN = ""  # the name of the shares, or of a truth that is a bare array
_ESTIMATES = ("pi", "params.pi", "estimate", "value")
_ENDS = ("lower", "upper")


class Estimated(NamedTuple):
    """One estimand's true values, and the names of the fields that are scored against them."""

    truth: np.ndarray
    estimate: str | None
    ends: tuple[str, str] | None
    se: str | None

    def fields(self) -> list[str]:
        return [name for name in (self.estimate, *(self.ends or ()), self.se) if name]


def true_values(results: Mapping[str, np.ndarray]) -> Fields:
    """By the estimands' names."""
    own = {k.removeprefix("truth."): v for k, v in results.items() if k.startswith("truth.")}
    main = own.pop("pi", results.get("truth"))
    return ({} if main is None else {MAIN: main}) | own


def matched(
    fields: Fields, truths: Fields, shares: bool
) -> tuple[dict[str, Estimated], str | None]:
    """What is estimated of each estimand, and a note on any fields that name none.

    A field named after an estimand is of that one, and `pi` is of the shares. The fields that are
    left are of the one estimand that has their shape.

    Args:
        shares: whether the main estimand is known to be shares.
    """
    found = {
        name: own
        for name, truth in truths.items()
        if name != MAIN and (own := _under(name, fields, truth)).fields()
    }
    misfits = [
        f"{field} not scored: its shape is {fields[field].shape[1:]}, not {truth.shape[1:]}"
        for name, truth in truths.items()
        for part in ("", *_ESTIMATES, *_ENDS, "se")
        if name != MAIN
        and (field := f"{name}.{part}".strip(".")) in fields
        and _squeezed(fields[field]) != _squeezed(truth)
    ]
    found, note = _with_loose(found, fields, truths, shares)
    return found, "; ".join(filter(None, [*misfits, note])) or None


def _with_loose(
    found: dict[str, Estimated], fields: Fields, truths: Fields, shares: bool
) -> tuple[dict[str, Estimated], str | None]:
    loose = [name for name in (*_ESTIMATES, *_ENDS) if name in fields]
    if not loose or not truths or (loose == ["value"] and "value" in found):
        return found, None
    fitting = {
        name: own
        for name, truth in truths.items()
        if name not in found and loose[0] in (own := _under("", fields, truth)).fields()
    }
    is_pi = loose[0].endswith("pi")
    if MAIN in fitting and is_pi:
        return {MAIN: fitting[MAIN], **found}, None
    if MAIN in fitting and shares and not _could_be_shares(fields, fitting[MAIN]):
        del fitting[MAIN]
    if len(fitting) != 1:
        return found, (
            f"{', '.join(loose)} not scored; return them as a dict under an estimand's name, and "
            "give its value in Truth(estimands=)"
        )
    (name,) = fitting
    is_plain = name == MAIN and not shares
    note = f"{', '.join(loose)} taken to be of {repr(name) if name else 'the shares'}"
    return fitting | found, None if is_plain else note


def _under(name: str, fields: Fields, truth: np.ndarray) -> Estimated:
    """The fields below this name that have the truth's shape, but for axes of length 1."""

    def shaped(*parts: str) -> list[str]:
        names = (f"{name}.{part}".strip(".") for part in parts)
        return [
            each for each in names if each in fields and _squeezed(fields[each]) == _squeezed(truth)
        ]

    estimates, ends, errors = shaped("", *_ESTIMATES), shaped(*_ENDS), shaped("se")
    pair = (ends[0], ends[1]) if len(ends) == 2 else None
    return Estimated(truth, next(iter(estimates), None), pair, next(iter(errors), None))


def _squeezed(rows: np.ndarray) -> list[int]:
    return [length for length in rows.shape[1:] if length != 1]


def _could_be_shares(fields: Fields, own: Estimated) -> bool:
    """Not if it has another name, or if its intervals mostly hold no numbers that sum to 1."""
    others = [
        name
        for name, rows in fields.items()
        if rows.shape == own.truth.shape and rows.dtype.kind == "f" and "." not in name
    ]
    if own.estimate == "estimate" or (own.ends and set(others) - {*own.fields(), "status"}):
        return False
    ends = own.ends or own.fields()[:1] * 2
    lower, upper = (fields[name].reshape(own.truth.shape) for name in ends)
    slack = 0 if own.ends else 0.5  # some methods' shares are not made to sum to 1
    outside = (lower.sum(-1) > 1.001 + slack) | (upper.sum(-1) < 0.999 - slack)
    return bool(outside.mean() < 0.5)
