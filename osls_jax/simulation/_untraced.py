"""Estimators that JAX cannot trace, as NumPy's and scikit-learn's: called in worker processes."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from osls_jax._core.model.data import Data
from osls_jax._runtime import cores, fingerprint
from osls_jax._runtime.precision import enable_x64, is_x64
from osls_jax.simulation import _hosts, _results
from osls_jax.simulation._replicate import (
    Task,
    call,
    draw,
    drawn,
    lists_as_arrays,
    of_result,
    of_truth,
)
from osls_jax.simulation._results import EXCEPTION, Results
from osls_jax.simulation._truth import Truth

_PER_CORE = 32  # replicates drawn at once, so that few cores idle while the last is finished
_TRIED = 8  # replicates, to tell an estimator that cannot be traced from one that is at fault
_LONGEST = 200  # characters of an exception's message
_OF_TRACERS = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def needs_values(task: Task, name: str, error: BaseException | None) -> bool:
    """Whether an estimator must be given real arrays, since tracing it gave this error.

    With no error it gave a constant, as a function does that catches its own exceptions.
    """
    if _is_of_tracers(error):
        return True
    alone, seen = task.only([name]), set()
    for index in range(_TRIED):
        found = _replicate(alone, *_on_host(alone, index), os.getpid(), is_x64())
        if error is None:
            seen.add(fingerprint.of_values(_results.by_owner(found, [name])[name]))
        if len(seen) > 1 or (error is not None and not found[f"{name}.{EXCEPTION}"][0]):
            return True
    return False


def between(task: Task, start: int, stop: int) -> Iterator[Results]:
    """The results of replicates start..stop-1, in order. The hosts take a part each."""
    import joblib

    hosts, host, size = jax.process_count(), jax.process_index(), _PER_CORE * cores.available()
    size = int(_hosts.from_every_host(np.array(size)).min())
    one = joblib.delayed(functools.partial(_replicate, task._replace(scenario=None)))  # type: ignore[arg-type]
    for first in range(start, stop, hosts * size):
        own = range(first + host * size, min(first + (host + 1) * size, stop))
        calls = [one(*_on_host(task, i), os.getpid(), is_x64()) for i in own]
        found = joblib.Parallel(-1, return_as="generator", max_nbytes=None)(calls)
        try:
            if hosts == 1:
                yield from (next(found) for _ in own)
            every = _hosts.results_of_every_host({}, _results.joined(list(found)))
        finally:
            with warnings.catch_warnings(action="ignore"):  # of the calls that a refusal cancels
                found.close()
        yield from (results for _, results in every if results)


def _on_host(task: Task, index: int) -> tuple[Any, Any, np.ndarray]:
    try:
        data, truth, key = drawn(task.only([]), np.int32(index))
    except TypeError:  # it draws objects that cannot leave a compiled function
        data, truth, key = draw(jax.device_put(task.only([])), index)
    return jax.device_get((data, truth, jax.random.key_data(key)))


def _replicate(task: Task, data: Any, truth: Any, key: Any, parent: int, x64: bool) -> Results:
    """One row of results, in which an exception is recorded and not raised."""
    if os.getpid() != parent:  # an accelerator is the parent's
        jax.config.update("jax_platforms", "cpu")
    data, truth = _unpadded(data, truth)
    with enable_x64(x64):
        found: list[Any] = of_truth(truth)
        offered = {
            "key": jax.random.wrap_key_data(key, impl="threefry2x32"),
            "point": task.point and task.point.value,
        }
        for name, estimator in task.estimators.items():
            own_data, own_truth = jax.tree.map(_copied, (data, truth))  # which it may overwrite
            try:
                with _seeded(key):
                    result = call(estimator.value, own_data, offered | {"truth": own_truth})
                    found += of_result(name, lists_as_arrays(result), data, truth)
                raised = ""
            except Exception as error:
                raised = f"{type(error).__name__}: {error}".strip()[:_LONGEST]
            found.append((f"{name}.{EXCEPTION}", raised))
    return {name: np.array(value)[None] for name, value in _results.distinct(found).items()}


def _unpadded(data: Any, truth: Any) -> tuple[Any, Any]:
    """Without the rows of weight 0, which a function from elsewhere would count."""
    if not isinstance(data, Data):
        return data, truth
    train, test = data.weights_train != 0, data.weights_test != 0
    rows = dict.fromkeys(("x_train", "y_train", "weights_train", "batch"), train)
    rows |= dict.fromkeys(("x_test", "weights_test", "sample", "checked"), test)
    kept = {k: v[used] for k, used in rows.items() if (v := getattr(data, k)) is not None}
    if isinstance(truth, Truth) and truth.y_test is not None:
        truth = truth._replace(y_test=truth.y_test[test])
    return dataclasses.replace(data, **kept), truth


def _copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


@contextlib.contextmanager
def _seeded(key: np.ndarray) -> Iterator[None]:
    """NumPy's global generator, from which scikit-learn draws by default."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(key)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _is_of_tracers(error: BaseException | None) -> bool:
    if error is None:
        return False
    return isinstance(error, _OF_TRACERS) or _is_of_tracers(error.__cause__ or error.__context__)
