"""NumPy's and Python's random generators, as an estimator draws from them."""

import contextlib
import pickle
import random
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from osls_jax.simulation import _code
from osls_jax.simulation._foreign import UnscorableError

_SEEDING = threading.RLock()  # the process has one set of global generators


@contextlib.contextmanager
def seeded(key: np.ndarray, estimator: Any) -> Iterator[None]:
    """NumPy's and Python's global generators, and the estimator's own. They are then restored."""
    own = _code.reached(estimator).generators
    seeds = np.random.SeedSequence(key.tolist()).generate_state(4 * len(own) + 4).reshape(-1, 4)
    with _SEEDING:
        before = _states(own)
        np.random.seed(key)  # noqa: NPY002
        random.seed(seeds[0].tobytes())
        for each, seed in zip(own, seeds[1:], strict=True):
            fresh = type(each)(seed.tobytes() if isinstance(each, random.Random) else seed)
            each.__setstate__(fresh.__getstate__())
        try:
            yield
        finally:
            for each, state in zip(own, before[2:], strict=True):
                each.__setstate__(state)
            np.random.set_state(before[0])  # noqa: NPY002
            random.setstate(before[1])


def _states(own: list[Any]) -> list[Any]:
    return [np.random.get_state(), random.getstate(), *(g.__getstate__() for g in own)]  # noqa: NPY002


class FrozenDrawError(Exception):
    """An estimator drew a number while it was traced, which every replicate would then get."""


@contextlib.contextmanager
def unused(name: str, estimator: Any) -> Iterator[None]:
    """For while an estimator is traced: raise if it draws from any of those."""
    own = _code.reached(estimator).generators
    with seeded(np.zeros(2, np.uint32), estimator):
        before = pickle.dumps(_states(own))
        yield
        drew = pickle.dumps(_states(own)) != before
    if drew and isinstance(estimator, jax.stages.Wrapped):
        raise UnscorableError(
            f"Estimator {name!r} draws random numbers from NumPy or Python under jax.jit, so every "
            "replicate would get the same ones. Give it an argument `key`, and use jax.random."
        )
    if drew:
        raise FrozenDrawError
