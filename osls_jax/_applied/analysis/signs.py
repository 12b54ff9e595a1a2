"""What may be wrong with a concrete result. Statistics branch on these, and warnings word them."""

from typing import Any, NamedTuple

import numpy as np

from osls_jax._applied.analysis import fields
from osls_jax._applied.analysis.moves import DriftCheck
from osls_jax._core.model.data import Data
from osls_jax._core.model.folds import says_nothing
from osls_jax._core.model.status import Status
from osls_jax._core.solvers.fit import nearest_rival
from osls_jax._stored.schema import stored

_CLOSE_RIVAL = 10  # in log-likelihood; a mode further down is no candidate at any usual level
_MANY_REPEATS = 0.05  # of a sample's rows; fewer are only mentioned in the report


@stored
class Signs(NamedTuple):
    """Each is true if it was seen.

    Attributes:
        drifted: the known classes have moved.
        ambiguous: a slight drift would explain the data as well as a novel class does.
        repeated: many rows repeat others.
        rival: the MELE has another mode that is nearly as high.
        cannot_tell: the shares or their intervals have that status.
        failed: or they did not converge.
    """

    drifted: bool = False
    ambiguous: bool = False
    repeated: bool = False
    rival: bool = False
    cannot_tell: bool = False
    failed: bool = False

    @classmethod
    def of(cls, result: Any, data: Data, moves: DriftCheck | None) -> "Signs":
        counted, ambiguous = fields.is_counted(result), bool(getattr(result, "ambiguous", False))
        drifted = bool(getattr(result, "drifted", moves is not None and moves.found))
        drifted |= counted and bool(result.diagnostics.drift) and not ambiguous
        rows = np.count_nonzero(data.weights_train), np.count_nonzero(data.weights_test)
        fit = None if says_nothing(data) else fields.fit_of(result)
        rival, statuses = fit and nearest_rival(fit), fields.statuses(result)
        return cls(
            drifted,
            counted and ambiguous and not drifted,
            bool(np.max(np.divide(fields.repeats_of(result) or 0, rows)) >= _MANY_REPEATS),
            bool(rival and rival[1] < _CLOSE_RIVAL),
            Status.CANNOT_TELL in statuses,
            any(map(is_failure, statuses)),
        )

    @property
    def may_have_drifted(self) -> bool:
        return self.drifted or self.ambiguous

    @property
    def can_pool(self) -> bool:
        """Whether nothing speaks against its sharing a likelihood with other samples."""
        return not (self.drifted or self.repeated or self.rival or self.failed)


def is_failure(status: Status) -> bool:
    """Whether it is the solver's, and no verdict on the data."""
    return status > Status.BOUNDARY and status not in (Status.CANNOT_TELL, Status.TOO_FEW_ROWS)
