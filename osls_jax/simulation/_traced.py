"""Any pytree as an argument of a compiled function: its numbers are traced, the rest is fixed."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function, a `Partial`, an Equinox module or a dict. Those that differ only in their arrays
    and floats share a compilation.

    Attributes:
        kinds: the types of its nodes. JAX takes the trees of two dataclasses with the same fields
            to be equal, so without these one method would be given another's program.
    """

    leaves: list[Any]
    tree: Any = dataclasses.field(metadata={"static": True})
    kinds: tuple[type, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, value: Any, trace_integers: bool = True) -> "Traced":
        """Beside leaves such as text or functions, an integer is taken for a size, and fixed."""
        leaves, tree = jax.tree.flatten(value)
        trace_integers = trace_integers and all(map(is_numeric, leaves))

        def wrapped(leaf: Any) -> Any:
            if isinstance(leaf, bool):  # NumPy's serves an `if`, and arithmetic as a tracer would
                return _Fixed(np.bool_(leaf))
            leaf = float(leaf) if isinstance(leaf, float) else leaf  # NumPy's is traced otherwise
            is_size = isinstance(leaf, numbers.Integral) and not trace_integers
            return leaf if is_numeric(leaf) and not is_size else _Fixed(leaf)

        return cls([*map(wrapped, leaves)], tree, _kinds(tree))

    @property
    def value(self) -> Any:
        """The pytree itself."""
        leaves = (leaf.value if isinstance(leaf, _Fixed) else leaf for leaf in self.leaves)
        return jax.tree.unflatten(self.tree, leaves)


def _kinds(tree: Any) -> tuple[type, ...]:
    if (node := tree.node_data()) is None:
        return ()
    return node[0], *(kind for child in tree.children() for kind in _kinds(child))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Fixed:
    """Text and integers are compared by value. Anything else, hashable or not, must be itself."""

    value: Any

    def _key(self) -> Any:
        plain = isinstance(self.value, str | bytes | numbers.Integral)
        return type(self.value), self.value if plain else id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and other._key() == self._key()

    def __hash__(self) -> int:
        return hash(self._key())


def is_numeric(leaf: Any) -> bool:
    """Whether JAX can trace it."""
    if isinstance(leaf, jax.Array | int | float | complex):
        return True
    is_array = hasattr(leaf, "__array__") and not isinstance(leaf, type)
    return is_array and np.asarray(leaf).dtype.kind not in "OSUMm"
