"""Failure as a value, so that one bad replicate never aborts a batch."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

CHECK_ROWS = "To settle it, label the rows that rows_to_check or --to-check draws for you."


class Status(enum.IntEnum):
    """How a computation ended.

    Results hold the integer code, so that they pass through `jit` and `vmap`. Checkpoints store
    it too, so a code never changes its meaning.

    Examples:
        >>> Status(2).name
        'STEP_LIMIT'
    """

    CONVERGED = 0
    BOUNDARY = 1
    STEP_LIMIT = 2
    SEPARATED = 3
    SINGULAR = 4
    INFEASIBLE = 5
    NON_FINITE = 6
    INVALID_INPUT = 7
    NOT_MAXIMUM = 8
    CANNOT_TELL = 9
    TOO_FEW_ROWS = 10
    WEAKLY_IDENTIFIED = 11

    @property
    def message(self) -> str:
        """One sentence for people: what happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.BOUNDARY: (
        "Converged on the edge of the possible shares, where the chi-square and normal "
        "approximations are only rough."
    ),
    Status.STEP_LIMIT: "Stopped before converging; raise max_steps or ridge.",
    Status.SEPARATED: (
        "The classes are separable, so the coefficients have no finite maximum; use ridge > 0."
    ),
    Status.SINGULAR: (
        "The data do not determine every parameter; drop constant or duplicated features, and "
        "check that the classes differ in the rest."
    ),
    Status.INFEASIBLE: (
        "No distribution on the observed rows has these density ratios, so the likelihood is "
        "zero; use parameters nearer to a fit."
    ),
    Status.NON_FINITE: "A NaN or an infinity was met; check the features, weights and start.",
    Status.INVALID_INPUT: (
        "An argument is out of range, a sample is empty, or the fit belongs to other data; "
        "repeat the call outside jit and vmap for the exact cause."
    ),
    Status.NOT_MAXIMUM: (
        "A fit with a share held fixed beat the unconstrained fit, which is therefore not the "
        "maximum; refit with more starts."
    ),
    Status.CANNOT_TELL: (
        "The known classes cannot be told from each other or from a novel one: they have moved too "
        "far, or have too few labelled rows. "
        f"{CHECK_ROWS}"
    ),
    Status.TOO_FEW_ROWS: (
        "Converged, but a labelled class has too few rows for so many features, which inflates the "
        "novel share and its interval; use fewer features, or methods.Auto."
    ),
    Status.WEAKLY_IDENTIFIED: (
        "The data do not rule out that there is no novel class, or quite another, so this interval "
        "may be far too short; rely on osls_jax.intervals, or get more rows."
    ),
}


def first_status(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first `(condition, status)` that holds, or else `CONVERGED`."""
    result = jnp.int32(Status.CONVERGED)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.asarray(status, jnp.int32), result)
    return result


def succeeded(status: Array) -> Array:
    """Whether a status stands for a usable answer, inside the range of shares or on its edge."""
    return (status == Status.CONVERGED) | (status == Status.BOUNDARY)


def is_maximum(status: Array) -> Array:
    """Whether a fit is the maximum that was sought, however few rows it rests on."""
    return succeeded(status) | (status == Status.TOO_FEW_ROWS)


def reached_top(status: Array) -> Array:
    """Whether the maximum's value is right. A flat one leaves only the coefficients in doubt."""
    return is_maximum(status) | (status == Status.SEPARATED) | (status == Status.SINGULAR)
