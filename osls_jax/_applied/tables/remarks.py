"""What the user is told of their table."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from osls_jax._stored.schema import stored


@stored
@dataclasses.dataclass
class Remarks:
    """What the user should know of their table.

    Attributes:
        notes: how it was read.
        gaps: what was missing from it, or left out.
        warnings: reasons to doubt the answer, each under a stable key.
        aside: the place and the label of each class that is listed, but was not fitted.
    """

    notes: list[str] = dataclasses.field(default_factory=list)
    gaps: list[str] = dataclasses.field(default_factory=list)
    warnings: dict[str, str] = dataclasses.field(default_factory=dict)
    aside: tuple[tuple[int, Any], ...] = ()

    def every_note(self) -> list[str]:
        return [*self.notes, *self.gaps]

    def fitted(self, every: Iterable[Any]) -> list[Any]:
        """From an entry for each class that is listed, those of the classes that were fitted."""
        return [entry for k, entry in enumerate(every) if k not in dict(self.aside)]

    def listed(self, fitted: Any, fill: Any = 0.0) -> Any:
        """The reverse, along the last axis, with `fill` for the classes that were set aside."""
        if fitted is None or not self.aside:
            return fitted
        return np.insert(fitted, [k - i for i, (k, _) in enumerate(self.aside)], fill, axis=-1)
