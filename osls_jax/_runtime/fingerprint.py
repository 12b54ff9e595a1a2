"""A digest of what a traced function computes, with every constant that it closes over.

It walks the jaxpr. The lowered text would not do: newer versions of JAX leave large constants out.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

# Primitives whose callables are rules of transformation, or print, or are a named generator's.
_INERT = ("custom_jvp", "custom_vjp", "custom_vmap", "checkpoint", "remat", "debug", "random_")


def digest(parts: Iterable[bytes]) -> str:
    """SHA-256 of the parts, each by itself."""
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def of_values(tree: Any) -> str:
    """The digest of a pytree's leaves."""
    return digest(_array(leaf) for leaf in jax.tree.leaves(tree))


def of_program(jaxpr: Any) -> tuple[str, list[Any]]:
    """The digest of a closed jaxpr, and the Python callables in it, which that does not cover."""
    walk = _Walk()
    return digest(walk.parts(jaxpr)), walk.callables


class _Walk:
    def __init__(self) -> None:
        self.callables: list[Any] = []
        self.seen: dict[int, tuple[Any, bytes]] = {}  # one inner program serves many calls

    def parts(self, value: Any, runs: bool = False) -> Iterator[bytes]:
        if hasattr(value, "eqns"):
            if id(value) not in self.seen:
                self.seen[id(value)] = value, digest(self._program(value)).encode()
            yield self.seen[id(value)][1]
        elif isinstance(value, tuple | list | Mapping):
            items = (
                sorted(value.items(), key=lambda i: str(i[0])) if hasattr(value, "items") else value
            )
            yield b"%d items" % len(value)
            for item in items:
                yield from self.parts(item, runs)
        elif isinstance(value, set | frozenset):
            yield repr(sorted(map(str, value))).encode()
        elif hasattr(value, "__array__") and not isinstance(value, type):
            yield _array(value)
        elif isinstance(value, type) or not (callable(value) or hasattr(value, "call_wrapped")):
            yield re.sub(r" at 0x\w+", "", repr(value)).encode()
        elif runs and not isinstance(value, jax.sharding.Mesh):  # which is a decorator too
            self.callables.append(value)

    def _program(self, program: Any) -> Iterator[bytes]:
        numbers: dict[int, int] = {}

        def named(variables: Iterable[Any]) -> Iterator[bytes]:
            for each in variables:
                if hasattr(each, "val"):
                    yield _array(each.val)
                else:
                    yield f"{numbers.setdefault(id(each), len(numbers))} {each.aval}".encode()

        yield from map(_array, getattr(program, "consts", ()))
        program = getattr(program, "jaxpr", program)
        yield from named([*program.constvars, *program.invars])
        for equation in program.eqns:
            yield (name := equation.primitive.name).encode()
            yield from self.parts(equation.params, runs=not name.startswith(_INERT))
            yield from named([*equation.invars, *equation.outvars])
        yield from named(program.outvars)


def _array(value: Any) -> bytes:
    kind = ""
    if hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        kind, value = str(value.dtype), jax.random.key_data(value)
    array = np.asarray(value)
    return f"{kind} {array.dtype} {array.shape} ".encode() + array.tobytes()
