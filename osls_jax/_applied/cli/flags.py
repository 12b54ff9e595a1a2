"""The flags that set a method's settings, in both commands."""

import argparse
from collections.abc import Callable
from typing import Any

from osls_jax._applied.analysis import settings
from osls_jax._methods.method import check_setting

_HELP = {
    "level": "of the intervals",
    "ridge": "the MELE's penalty; 0 is the paper's exact estimator",
    "max_drift": "how far a known class may have moved, in standard deviations; 0 is unchanged",
    "novel_distance": "for drift, the standard deviations that count as novel",
}


def add_settings(add: Callable[..., Any]) -> None:
    """Declare the flags."""
    for name, about in _HELP.items():
        default = settings.DEFAULTS[name]
        add(_flag(name), type=float, default=default, help=f"{about} (default: {default})")


def read_settings(arguments: argparse.Namespace) -> dict[str, float]:
    """The flags' values, checked to be in range."""
    given = {name: getattr(arguments, name) for name in _HELP}
    for name, value in given.items():
        check_setting(name, value, _flag(name))
    return given


def refuse(unused: list[str], chosen: str) -> None:
    """Raise if any flag would change nothing."""
    if unused:
        raise ValueError(f"{chosen} cannot use {_flag(unused[0])}; leave it out.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
