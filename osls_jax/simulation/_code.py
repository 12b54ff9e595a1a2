"""What Python callables refer to: a digest of their code, and their random generators."""

import contextlib
import hashlib
import importlib.metadata
import io
import pickle
import random
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_HIDDEN = ("__dict__", "__weakref__", "_abc_impl")  # of a class; they say nothing of its code
_GENERATORS = np.random.BitGenerator, np.random.RandomState, random.Random


def of_callables(callables: list[Any]) -> str | None:
    """Their code, and all that it refers to; None if some of that cannot be read.

    An installed library counts by its version. So does every other, since it may call them.
    """
    installed = sorted(f"{each.name} {each.version}" for each in importlib.metadata.distributions())
    try:
        return _digest([callables, [*dict.fromkeys(installed)]])
    except Exception:  # pickling runs the objects' own code, which may raise anything
        return None


class Reached(NamedTuple):
    """What a function can reach, in an order that is the same in every process.

    Attributes:
        generators: NumPy's and Python's.
        names: all that the user's code speaks of.
    """

    generators: list[Any]
    names: set[str]


def reached(function: Any) -> Reached:
    """Through its closure, its attributes, its global variables and the user's modules."""
    seeker = _Seeker(io.BytesIO(), protocol=4)
    seeker.found = Reached([], set())
    with contextlib.suppress(Exception):  # as above
        seeker.dump(function)
    return seeker.found


def _digest(value: Any) -> str:
    _Describer(stream := io.BytesIO(), protocol=4).dump(value)
    return hashlib.sha256(stream.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Pickles code by value, with no file names or line numbers. Nothing ever loads the result."""

    def persistent_id(self, value: Any) -> Any:
        """A set's order, and which equal strings are one object, vary between processes."""
        if isinstance(value, set | frozenset):
            return sorted(map(_digest, value))
        if isinstance(value, _GENERATORS):  # each replicate seeds it anew
            return type(value).__name__.encode()
        return value.encode(errors="surrogatepass") if type(value) is str else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return list, (), (value.co_code, value.co_consts, value.co_names)
        if isinstance(value, types.ModuleType):
            return list, (), _library(value.__name__)
        if isinstance(value, types.FunctionType):
            return list, (), _function(value)
        if isinstance(value, type) and not _is_installed(sys.modules.get(value.__module__)):
            members = {name: each for name, each in vars(value).items() if name not in _HIDDEN}
            return list, (), (value.__bases__, members)
        if isinstance(value, type) and value is not list:
            return list, (), (_library(value.__module__), value.__qualname__)
        if isinstance(value, staticmethod | classmethod | property):
            return list, (), value.fget if isinstance(value, property) else value.__func__
        return NotImplemented


class _Seeker(_Describer):
    """Goes the same way, past whatever cannot be pickled, and notes each generator."""

    found: Reached

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            self.found.names.update(value.co_names)
        if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
            self.found.generators.extend({value} - {*self.found.generators})
            return 0
        return 0 if getattr(type(value), "dtype", None) and value.dtype != object else None

    def reducer_override(self, value: Any) -> Any:
        if (own := super().reducer_override(value)) is not NotImplemented or value is list:
            return own
        try:
            own = value.__reduce_ex__(4)
        except Exception:
            return list, ()
        if isinstance(own, str):
            return list, ()
        return list, (), [list(each) if isinstance(each, Iterator) else each for each in own[1:]]


def _library(module: str | None) -> tuple[str | None, str]:
    """A module's name, and the version of its package that is running."""
    package = sys.modules.get(str(module).partition(".")[0])
    return module, str(vars(package).get("__version__") if package else None)


def _function(function: types.FunctionType) -> Any:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    if function.__code__.co_filename.startswith(_INSTALLED):
        return _library(function.__module__), function.__qualname__, cells
    names = sorted(set(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    for each in (found := [*cells, *used]):  # it grows, with what is used of the user's modules
        if isinstance(each, types.ModuleType) and not _is_installed(each):
            members = [vars(each)[name] for name in names if name in vars(each)]
            found += [new for new in members if not any(new is old for old in found)]
    return function.__code__, function.__defaults__, function.__kwdefaults__, found


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _is_installed(module: types.ModuleType | None) -> bool:
    if (name := getattr(module, "__name__", "__main__")) == "__main__":
        return False
    is_ours = name.partition(".")[0] == "osls_jax"
    return is_ours or (getattr(module, "__file__", None) or _INSTALLED[0]).startswith(_INSTALLED)
