"""The studies at each point of a grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from osls_jax.simulation import _export
from osls_jax.simulation._study import Study


class Grid(dict[tuple[Any, ...], Study]):
    """The result of `run_grid`: a dict of studies, by the tuple of their parameters' values.

    Attributes:
        parameters: their names, in that order.
    """

    def __init__(
        self, studies: Mapping[Any, Any] | Any = (), parameters: Sequence[str] = ()
    ) -> None:
        super().__init__(studies)
        self.parameters = tuple(parameters)

    def to_frame(self, alpha: float = 0.05) -> Any:
        """`Summary.to_frame` at every point, with a column for each parameter.

        A parameter that has the name of another column gets the prefix "grid.".

        Args:
            alpha: as in `Study.summary`.
        """
        return _export.frame(points_of(self, alpha))

    def to_latex(
        self,
        measures: Sequence[str] | None = None,
        *,
        k: int | None = None,
        digits: int = 3,
        alpha: float = 0.05,
    ) -> str:
        """`Summary.to_latex`, with a block of rows for each point."""
        return _export.latex_table(points_of(self, alpha), measures, k, digits)


def points_of(grid: Grid, alpha: float) -> _export.Points:
    """Each point's parameters by name, and its summary."""
    return [
        (dict(zip(grid.parameters, point, strict=True)), study.summary(alpha))
        for point, study in grid.items()
    ]


jax.tree_util.register_pytree_node(
    Grid,
    lambda grid: ([dict(grid)], grid.parameters),
    lambda names, own: Grid(next(iter(own)), names),
)
