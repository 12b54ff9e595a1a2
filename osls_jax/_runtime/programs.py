"""The compiled programs in memory, of which those least recently used are dropped.

Each takes up to a thousand memory maps, and Linux ends a process that asks for over 65,530.
"""

import contextlib
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_MOST = 256  # programs, which then take about a gigabyte
_FEWEST = 24  # those of one answer, which are never dropped
_MOST_MAPS = 30_000  # about half of the limit, which leaves the rest to the user's own programs
_PROGRAMS: dict[Hashable, Any] = {}  # the least recently used first
_LOCK = threading.RLock()


def cached(key: Hashable, make: Callable[[], T]) -> T:
    """The program of this key, which is made if it is not in memory."""
    with _LOCK:
        if (program := _PROGRAMS.pop(key, None)) is None:
            if len(_PROGRAMS) >= _MOST or (len(_PROGRAMS) > _FEWEST and memory_maps() > _MOST_MAPS):
                keep(max(len(_PROGRAMS) // 2, _FEWEST))
            program = make()
        _PROGRAMS[key] = program
    return program


def keep(count: int) -> None:
    """Free all but so many of the most recently used."""
    with _LOCK:
        for key in list(_PROGRAMS)[::-1][count:]:
            del _PROGRAMS[key]
    gc.collect()


def abandon() -> None:
    """For a process that is about to end: spare it the half second of freeing them one by one."""
    cycle: list[Any] = [*_PROGRAMS.values()]
    cycle.append(cycle)
    gc.freeze()


def memory_maps() -> int:
    """How many this process has, or 0 on a system that does not say."""
    with contextlib.suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0
