"""What a scenario knows, and its estimators do not."""

from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, Float, Int

from osls_jax._support.storing import stored


class _Triple(NamedTuple):
    pi: Float[Array, "K+1"]
    x: Float[Array, "rows q"] | None = None
    y: Int[Array, "rows"] | None = None


@stored
class Truth(_Triple):
    """What estimates are scored against: a pytree, which unpacks as `pi, x, y`.

    Attributes:
        pi: the true shares of classes 0..K.
        x: validation rows, for the accuracy of an estimate that can `classify`.
        y: their classes; -1 marks padding.
        y_test: the unlabelled rows' own classes, likewise, for an estimate that names novel rows.
    """

    y_test: Int[Array, "m"] | None = None

    def __new__(cls, pi: Any, x: Any = None, y: Any = None, *, y_test: Any = None) -> Self:
        truth = super().__new__(cls, pi, x, y)
        truth.y_test = y_test
        return truth

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | ({} if self.y_test is None else {"y_test": self.y_test})

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)


_NAMES = (*Truth._fields, "y_test")
jax.tree_util.register_pytree_with_keys(
    Truth,
    lambda truth: ([(jax.tree_util.GetAttrKey(n), getattr(truth, n)) for n in _NAMES], None),
    lambda _, leaves: Truth(**dict(zip(_NAMES, leaves, strict=True))),
)
jax.export.register_pytree_node_serialization(
    Truth,
    serialized_name="osls_jax.Truth",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)
