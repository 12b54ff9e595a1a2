"""How the front ends run the core: in float64, compiled to suit the data, with progress shown."""

import contextlib
from collections.abc import Iterator

from osls_jax._applied import progress
from osls_jax._core.model.data import Data
from osls_jax._core.solvers.choice import Size
from osls_jax._runtime import cores
from osls_jax._runtime.compiling import Optimise, optimising
from osls_jax._runtime.precision import float64

_SMALL = 400_000  # rows times parameters, up to which full optimisation would not repay its time
_FEW_SAMPLES = 20  # likewise
_LEAST_PARAMETERS = 40  # the robust count's work for each row, in those terms


@contextlib.contextmanager
def running_on(data: Data, among: int = 0) -> Iterator[None]:
    """For work on one data set.

    Args:
        among: how many samples it is one of, if the caller shows the progress of them all.
    """
    size = (len(data.x_train) + len(data.x_test)) * max(Size.of(data).parameters, _LEAST_PARAMETERS)
    which = Optimise.ITERATIVE if among or size > _SMALL else Optimise.NONE
    with (
        float64(),
        cores.one_blas_thread,
        optimising(Optimise.ALL if among > _FEW_SAMPLES else which),
        contextlib.nullcontext() if among else progress.shown(),
    ):
        yield
