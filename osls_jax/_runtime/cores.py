"""Putting a CPU's cores to work. What lasts for a whole process is done only on request."""

import concurrent.futures
import contextvars
import functools
import importlib
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import jax
import threadpoolctl

from osls_jax._runtime import devices
from osls_jax._runtime.precision import enable_x64, is_x64

T = TypeVar("T")

_MOST_THREADS = 8  # beyond which Python's own share of the work is the limit


class _BlasLimit:
    """One limit for the process, which its first user sets and its last one lifts."""

    def __init__(self) -> None:
        self.lock, self.users, self.before = threading.Lock(), 0, list[int]()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.before = [library.num_threads for library in _blas().lib_controllers]
                self._set([1] * len(self.before))
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self._set(self.before)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(_blas().lib_controllers, counts, strict=True):
            library.set_num_threads(count)
        # From threadpoolctl 3.8 no other thread may now set them, until this one ends a context.
        with _blas().limit():
            pass


# OpenBLAS's idle threads spin, which on a busy machine starves XLA's. Our matrices are too small
# for them to help.
one_blas_thread = _BlasLimit()


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    """NumPy's library and SciPy's, which JAX would load at its first factorisation.

    Only OpenBLAS's own threads are limited. Another library's limit may be of one thread alone,
    which no other could lift.
    """
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController().select(threading_layer="pthreads")


def available() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many threads can usefully call compiled functions side by side."""
    return min(available(), _MOST_THREADS)


def map_on_threads(
    function: Callable[[Any], T], items: Iterable[Any], count: int
) -> Generator[T, None, None]:
    """A lazy `map` that works up to `count` items ahead. Close it when done.

    It uses no threads if the caller has its own, or has JAX settings that they would not share.
    """
    pool, running = concurrent.futures.ThreadPoolExecutor(count), deque[Any]()

    def start(work: Callable[..., Any], *arguments: Any) -> concurrent.futures.Future[Any]:
        return pool.submit(contextvars.copy_context().run, enable_x64(is_x64())(work), *arguments)

    def settings() -> str:
        return str((jax.config.values, jax.sharding.get_abstract_mesh()))

    try:
        alone = threading.current_thread() is threading.main_thread()
        if count == 1 or not alone or start(settings).result() != settings():
            yield from map(function, items)
            return
        with one_blas_thread:
            for item in items:
                running.append(start(lambda own: jax.block_until_ready(function(own)), item))
                if len(running) == count:
                    yield running.popleft().result()
            yield from (each.result() for each in running)
    finally:  # after Ctrl-C, nothing is waited for
        pool.shutdown(wait=False)


def use_cores(count: int | None = None) -> None:
    """Make a CPU device of each core, or of so many. It must precede JAX's first operation."""
    jax.config.update("jax_num_cpu_devices", count or available())
    _one_thread_each()


def use_threads() -> None:
    """Let each thread run its own programs, which one device would queue. It must come as early."""
    _one_thread_each()
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def _one_thread_each() -> None:
    """Keep XLA from spreading one program over cores that others are using.

    A GPU's backend reads the same setting, and would be left one thread to compile with.
    """
    if not devices.may_have_accelerator():
        os.environ.setdefault("PJRT_NPROC", "1")
