"""The result of an estimator that is not itself a `Fit`."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array, Float, Int

from osls_jax._model.names import KnowsColumns
from osls_jax._model.params import Params, classify


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate(KnowsColumns):
    """Shares, perhaps their intervals, and a classifier.

    Attributes:
        pi: the shares of classes 0..K.
        status: a `Status` code.
        lower: the intervals' lower ends, or None.
        upper: their upper ends, or None.
    """

    pi: Float[Array, "K+1"]
    status: Int[Array, ""]
    _params: Params = dataclasses.field(repr=False)
    lower: Float[Array, "K+1"] | None = None
    upper: Float[Array, "K+1"] | None = None

    def classify(self, x: Any) -> Int[Array, "rows"]:
        """The most probable class of each row, K being the novel one."""
        return classify(self._params, self._aligned(x))
