"""Pickles name a class's module, so a module that a released class has left stays importable."""

import importlib
import sys

_HOMES = {"osls_jax._inference.robust": "osls_jax._estimates.robust"}


def keep_old_paths() -> None:
    """Make each old module name stand for the module that took over its classes."""
    sys.modules.update({old: importlib.import_module(new) for old, new in _HOMES.items()})
