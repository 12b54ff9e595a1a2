"""A digest of Python callables, which a traced program can hold but cannot see into."""

import hashlib
import io
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_HIDDEN = ("__dict__", "__weakref__", "_abc_impl")  # of a class; they say nothing of its code


def of_callables(callables: list[Any]) -> str | None:
    """Their code, and all that it refers to; None if some of that cannot be read.

    An installed library's functions and classes count by name alone.
    """
    stream = io.BytesIO()
    try:
        _Describer(stream, protocol=4).dump(callables)
    except Exception:  # pickling runs the objects' own code, which may raise anything
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Pickles code by value, with no file names or line numbers. Nothing ever loads the result."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return list, (), (value.co_code, value.co_consts, value.co_names)
        if isinstance(value, types.ModuleType):
            return list, (), value.__name__
        if isinstance(value, types.FunctionType):
            return list, (), _function(value)
        if isinstance(value, type) and not _is_installed(sys.modules.get(value.__module__)):
            members = {name: each for name, each in vars(value).items() if name not in _HIDDEN}
            return list, (), (value.__bases__, members)
        if isinstance(value, staticmethod | classmethod | property):
            return list, (), value.fget if isinstance(value, property) else value.__func__
        return NotImplemented


def _function(function: types.FunctionType) -> Any:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    if function.__code__.co_filename.startswith(_INSTALLED):
        return function.__module__, function.__qualname__, cells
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
