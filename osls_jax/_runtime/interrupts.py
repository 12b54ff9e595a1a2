"""Ctrl-C while the command is still importing, when a KeyboardInterrupt could be swallowed.

The package imports this first. In any process but the command's it does nothing.
"""

import os
import signal
import sys
from pathlib import Path
from typing import NoReturn


def stop(*_: object) -> NoReturn:
    """End the process at once. An orderly exit would wait for the compiler and XLA's threads."""
    if sys.stderr is not None:
        print("osls: interrupted", file=sys.stderr, flush=True)
    os._exit(128 + signal.SIGINT)


def raise_from_now_on() -> None:
    """Let Ctrl-C raise again, so that files that are half written can be removed."""
    if signal.getsignal(signal.SIGINT) is stop:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # as it is until the module has been found
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "osls_jax"
    return [Path(first).name.removesuffix(".exe") for first in sys.argv[:1]] == ["osls"]


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, stop)
