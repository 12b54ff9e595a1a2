"""A lazy `map` whose next few values are computed on the idle cores."""

import collections
import concurrent.futures
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import jax

from osls_jax._runtime import cores, deferred
from osls_jax._runtime.precision import enable_x64, is_x64

A = TypeVar("A")
T = TypeVar("T")


def map_ahead(function: Callable[[A], T], items: Iterable[A]) -> Generator[T, None, None]:
    """`map(function, items)` for a pure function of concrete arrays. Close it when done.

    It uses no threads if the caller has its own, or has JAX settings that they would not share.
    """
    items, wide = iter(items), is_x64()
    threads = cores.threads()

    def start(work: Callable[[], Any]) -> concurrent.futures.Future[Any]:
        return pool.submit(contextvars.copy_context().run, enable_x64(wide)(work))

    def value(item: A) -> T:
        return jax.block_until_ready(deferred.computed(function(item)))

    yield from map(value, itertools.islice(items, 1))  # alone, since it compiles what they share
    with cores.one_blas_thread, concurrent.futures.ThreadPoolExecutor(threads) as pool:
        alone = threading.current_thread() is threading.main_thread()
        if not alone or start(_settings).result() != _settings():
            yield from map(value, items)
            return
        running = collections.deque[concurrent.futures.Future[T]]()
        for item in items:
            running.append(start(functools.partial(value, item)))
            if len(running) == threads:
                yield running.popleft().result()
        yield from (each.result() for each in running)


def _settings() -> str:
    return str(jax.config.values)
