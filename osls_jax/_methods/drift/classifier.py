"""The drift estimate's posterior, for any number of rows."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from osls_jax._methods.neighbours import (
    CACHED_ROWS,
    averaged,
    in_blocks,
    nearest,
    squared_distances,
)
from osls_jax._methods.projection import Projection
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_NEIGHBOURS = 5
_TOUCHING = 1e-3  # added to a squared distance, so that a landmark keeps its own probabilities


@pytree
class NeighbourClassifier(NamedTuple):
    """The probabilities of a row's nearest landmarks, weighted by inverse squared distance.

    Attributes:
        landmarks: the unlabelled rows that were scored, in the projection's coordinates.
        used: which of those are not padding.
    """

    projection: Projection
    landmarks: Float[Array, "d L"]
    used: Bool[Array, "L"]
    chances: Float[Array, "K+1 L"]

    @property
    def num_features(self) -> int:
        return self.projection.mean.shape[0]

    @jit
    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "rows K+1"]:
        def posterior(block: Array) -> Array:
            squares = squared_distances(self.projection(block), self.landmarks)
            links = nearest(squares, self.used[None], _NEIGHBOURS) / (squares + _TOUCHING)
            return averaged(links, self.chances.T)

        return in_blocks(posterior, x, CACHED_ROWS)
