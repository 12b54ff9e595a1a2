"""Stable names for the classes that users store, by `pickle` or by `jax.export`.

A pickle holds the format's version, a class's name and its fields, and no module's path, so a class
may move. To rename a class or a field, raise `FORMAT` and convert the older state in `_legacy`.
"""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, SupportsIndex, TypeVar

import jax
from jax import export

C = TypeVar("C", bound=type)

FORMAT = 5  # `_legacy` reads the earlier ones, of which 1 and 2 named private modules
_CLASSES: dict[str, Any] = {}
# By format and name, what makes today's object from the old fields.
MIGRATIONS: dict[tuple[int, str], Callable[[dict[str, Any]], Any]] = {}


def stored(cls: C) -> C:
    """Make a dataclass or a NamedTuple pickle as its name and fields."""

    def reduce(self: Any, protocol: SupportsIndex) -> Any:
        if type(self) is not cls:  # a user's subclass
            return object.__reduce_ex__(self, protocol)
        fields = self._asdict() if hasattr(self, "_asdict") else dict(vars(self))
        return restore, (FORMAT, cls.__name__, fields)

    if _CLASSES.setdefault(cls.__name__, cls).__module__ != cls.__module__:
        raise TypeError(f"Two stored classes are named {cls.__name__}; rename one.")
    cls.__reduce_ex__ = reduce  # type: ignore[assignment]
    return cls


def pytree(cls: C) -> C:
    """`stored`, for one that also passes through JAX's transformations and `jax.export`."""
    name = f"osls_jax.{cls.__name__}"
    if dataclasses.is_dataclass(cls):
        export.register_pytree_node_serialization(
            jax.tree_util.register_dataclass(cls),
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda raw: tuple(json.loads(raw)),
        )
    else:
        export.register_namedtuple_serialization(cls, serialized_name=name)
    return stored(cls)


def restore(version: int, name: str, fields: dict[str, Any]) -> Any:
    """The object that a pickle describes."""
    check_format(version)
    if (version, name) in MIGRATIONS:
        return MIGRATIONS[version, name](fields)
    if issubclass(cls := _CLASSES[name], tuple):
        return cls(**fields)
    restored = object.__new__(cls)
    vars(restored).update(fields)
    return restored


def check_format(version: int) -> None:
    """Raise for a pickle that this release cannot read."""
    if version > FORMAT:
        raise ValueError(
            f"This pickle has format {version}, and this release of osls_jax reads up to {FORMAT}; "
            "upgrade osls_jax."
        )


# Pickles find it under this name, which must therefore never change.
restore.__module__, restore.__name__, restore.__qualname__ = "osls_jax", "_restore", "_restore"
