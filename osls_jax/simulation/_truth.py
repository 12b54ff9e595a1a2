"""What a scenario knows, and its estimators do not."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, Float, Int

from osls_jax._stored.schema import stored

_FURTHER = ("y_test", "estimands", "clusters")  # fields that do not unpack


class _Triple(NamedTuple):
    pi: Float[Array, "K+1"]
    x: Float[Array, "rows q"] | None = None
    y: Int[Array, "rows"] | None = None


@stored
class Truth(_Triple):
    """What estimates are scored against: a pytree, which unpacks as `pi, x, y`.

    Attributes:
        pi: the true shares, in the shape of `fit.pi`.
        x: validation rows, for the accuracy of an estimate that can `classify`.
        y: their classes; -1 marks padding.
        y_test: the unlabelled rows' own classes, likewise, for an estimate that names novel rows.
        estimands: the true values of anything else that is estimated, by name.
        clusters: each row's, the labelled ones first, as `sandwich_intervals` takes them.
    """

    y_test: Int[Array, "m"] | None = None
    estimands: Mapping[str, Any] | None = None
    clusters: Int[Array, "n+m"] | None = None

    def __new__(
        cls,
        pi: Any,
        x: Any = None,
        y: Any = None,
        *,
        y_test: Any = None,
        estimands: Mapping[str, Any] | None = None,
        clusters: Any = None,
    ) -> Self:
        truth = super().__new__(cls, pi, x, y)
        truth.y_test, truth.estimands, truth.clusters = y_test, estimands, clusters
        return truth

    def _asdict(self) -> dict[str, Any]:
        further = {name: getattr(self, name) for name in _FURTHER}
        return super()._asdict() | {k: v for k, v in further.items() if v is not None}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)


_NAMES = (*Truth._fields, *_FURTHER)
jax.tree_util.register_pytree_with_keys(
    Truth,
    lambda truth: ([(jax.tree_util.GetAttrKey(n), getattr(truth, n)) for n in _NAMES], None),
    lambda _, leaves: Truth(**dict(zip(_NAMES, leaves, strict=False))),  # older exports have fewer
)
jax.export.register_pytree_node_serialization(
    Truth,
    serialized_name="osls_jax.Truth",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)
