"""How the front ends run the core: in float64, compiled to suit the data, with progress shown."""

import contextlib
from collections.abc import Iterator

from osls_jax._runtime import compiling, cores, progress
from osls_jax._runtime.compiling import Optimise
from osls_jax._runtime.precision import float64
from osls_jax._runtime.store import Store

_SMALL = 400_000  # rows times parameters, up to which full optimisation would not repay its time
_FEW_SAMPLES = 20  # likewise


@contextlib.contextmanager
def running(size: int, store: Store | None = None, *, among: int = 0) -> Iterator[None]:
    """For work on one data set.

    Args:
        size: its rows times its parameters.
        among: how many samples it is one of, if the caller shows the progress of them all.
    """
    optimise = Optimise.ITERATIVE if among or size > _SMALL else Optimise.NONE
    with (
        float64(),
        cores.one_blas_thread,
        compiling.session(Optimise.ALL if among > _FEW_SAMPLES else optimise, store),
        contextlib.nullcontext() if among else progress.shown(),
    ):
        yield
