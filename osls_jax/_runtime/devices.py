"""Which device computes, and how a command keeps off those that it will not use."""

import contextlib
import importlib.metadata
import pkgutil
from typing import Any

import jax

WITHOUT_FLOAT64 = ("tpu", "metal", "mps")  # backends; the last two are Apple's


def default() -> Any:
    """The one on which JAX puts new arrays. Its setting may be a platform's name."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen or jax.local_devices()[0]


def platform() -> str:
    """That device's, in lower case."""
    return (default().platform if jax.default_device.value else jax.default_backend()).lower()


def leave_those_without_float64() -> list[str]:
    """Have JAX start no such backend, for a command that computes in float64, and name them.

    Its first operation starts them all, even to ask which there are, and only one process can hold
    a TPU. This lasts for the process, and after that operation it changes nothing.
    """
    listed = jax.config.values["jax_platforms"]  # on a TPU's host JAX itself lists "tpu,cpu"
    names = listed.split(",") if listed else [*_plugins(), "cpu"]
    left = [name for name in names if any(kind in name.lower() for kind in WITHOUT_FLOAT64)]
    kept = [name for name in names if name not in left]
    if not left or not kept or (not listed and kept != ["cpu"]):  # a plugin's name is no platform's
        return []
    jax.config.update("jax_platforms", ",".join(kept))
    return left


def may_have_accelerator() -> bool:
    """Whether JAX will try one for its default backend. To ask JAX itself would start it."""
    listed = jax.config.values["jax_platforms"]
    return listed.split(",")[0] != "cpu" if listed else bool(_plugins())


def _plugins() -> list[str]:
    """The accelerators' that are installed, which JAX finds in these two ways."""
    names = [each.value for each in importlib.metadata.entry_points(group="jax_plugins")]
    with contextlib.suppress(ImportError):
        folders = importlib.import_module("jax_plugins").__path__
        names += [each.name for each in pkgutil.iter_modules(folders)]
    return list(dict.fromkeys(name.removeprefix("jax_plugins.") for name in names))
