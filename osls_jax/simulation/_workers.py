"""Calls in worker processes, which keep to the CPU and to the caller's precision, and may die."""

import dataclasses
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax

from osls_jax._runtime import cores
from osls_jax._runtime.precision import enable_x64, is_x64

T = TypeVar("T")


@dataclasses.dataclass
class Sealed(Generic[T]):
    """A value that a worker unpickles only once JAX is set up there, since it may hold arrays."""

    value: T
    x64: bool = dataclasses.field(default_factory=is_x64)
    raw: bytes | None = None

    def __reduce__(self) -> Any:
        import cloudpickle

        self.raw = self.raw or cloudpickle.dumps(self.value)
        return _opened, (self.raw, self.x64)


def _opened(raw: bytes, x64: bool) -> Sealed[Any]:
    jax.config.update("jax_platforms", "cpu")  # an accelerator is the parent's
    with enable_x64(x64):
        return Sealed(pickle.loads(raw), x64)


def mapped(
    function: Callable[..., T], calls: Sequence[tuple[Any, ...]], instead: Callable[..., T]
) -> Iterator[T]:
    """The function's results in order, or those of `instead` for a call that ends its process.

    One death breaks the whole pool, and does not say whose it was. So the calls that were lost are
    made one at a time, until it happens again.
    """
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    done, singly = 0, False
    while done < len(calls):
        try:
            for result in _in_pool(function, calls[done : done + 1 if singly else None]):
                yield result
                done += 1
        except TerminatedWorkerError:
            if singly:
                yield instead(*calls[done])
                done += 1
            singly = not singly


def _in_pool(function: Callable[..., T], calls: Sequence[tuple[Any, ...]]) -> Iterator[T]:
    import joblib

    # Threads, as joblib uses within its own workers, would share the random generators. And with
    # one job, on one core, joblib would use this very process.
    has_threads = getattr(joblib.parallel.get_active_backend()[0], "uses_threads", False)
    jobs = 1 if has_threads else max(cores.available(), 2)
    pool = joblib.Parallel(jobs, return_as="generator", max_nbytes=None)
    found = pool([joblib.delayed(function)(*each) for each in calls])
    try:
        yield from (next(found) for _ in calls)  # so that it is closed only below
        next(found, None)
    finally:
        with warnings.catch_warnings(action="ignore"):  # of the calls that a refusal cancels
            found.close()
