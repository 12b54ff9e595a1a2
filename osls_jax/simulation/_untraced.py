"""Estimators that JAX cannot trace, as NumPy's and scikit-learn's: called in worker processes."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from osls_jax._core.model.data import Data, without_padding
from osls_jax._runtime import cores, fingerprint
from osls_jax._runtime.precision import enable_x64
from osls_jax.simulation import _foreign, _hosts, _results, _workers
from osls_jax.simulation._generators import FrozenDrawError, seeded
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
from osls_jax.simulation._workers import Sealed

_PER_CORE = 32  # replicates drawn at once, so that few cores idle while the last is finished
_TRIED = 8  # replicates, to tell an estimator that cannot be traced from one that is at fault
_LONGEST = 200  # characters of an exception's message
_DIED = "TerminatedWorkerError: its process ended, as by a crash or for want of memory"
_OF_TRACERS = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def needs_values(task: Task, name: str, error: BaseException | None) -> bool:
    """Whether an estimator must be given real arrays, since tracing it gave this error.

    With no error it gave a constant, as a function does that catches its own exceptions.
    """
    if isinstance(error, FrozenDrawError) or _is_of_tracers(error):
        return True
    alone, seen = task.only([name]), set()
    for index in range(_TRIED):
        found = _replicate(Sealed(alone), _on_host(alone, index))
        if error is None:
            seen.add(fingerprint.of_values(_results.by_owner(found, [name])[name]))
        if len(seen) > 1 or (error is not None and not found[f"{name}.{EXCEPTION}"][0]):
            return True
    return False


def between(task: Task, start: int, stop: int) -> Iterator[Results]:
    """The results of replicates start..stop-1, in order. The hosts take a part each."""
    hosts, host, size = jax.process_count(), jax.process_index(), _PER_CORE * cores.available()
    size = int(_hosts.from_every_host(np.array(size)).min())
    sealed = Sealed(task._replace(scenario=None))  # type: ignore[arg-type]
    for first in range(start, stop, hosts * size):
        own = range(first + host * size, min(first + (host + 1) * size, stop))
        found = _workers.mapped(_replicate, [(sealed, _on_host(task, i)) for i in own], _survivors)
        if hosts == 1:
            yield from found
        every = _hosts.results_of_every_host({}, _results.joined(list(found)))
        yield from (results for _, results in every if results)


def _on_host(task: Task, index: int) -> Sealed[Any]:
    try:
        data, truth, key = drawn(task.only([]), np.int32(index))
    except TypeError:  # it draws objects that cannot leave a compiled function
        data, truth, key = draw(jax.device_put(task.only([])), index)
    return Sealed(jax.device_get((data, truth, jax.random.key_data(key))))


def _survivors(sealed: Sealed[Task], draws: Sealed[Any]) -> Results:
    """The row of a replicate that ended its process, as a crash or a want of memory does."""
    task, found = sealed.value, _replicate(Sealed(sealed.value.only([])), draws)
    if len(task.estimators) == 1:
        return found | {f"{name}.{EXCEPTION}": np.array([_DIED]) for name in task.estimators}
    for name in task.estimators:
        (own,) = _workers.mapped(_replicate, [(Sealed(task.only([name])), draws)], _survivors)
        found |= own
    return found


def _replicate(sealed: Sealed[Task], draws: Sealed[Any]) -> Results:
    """One row of results, in which an exception is recorded and not raised."""
    task, key, (data, truth) = sealed.value, draws.value[2], _unpadded(*draws.value[:2])
    with enable_x64(sealed.x64):
        found: list[Any] = of_truth(truth)
        offered = {
            "key": jax.random.wrap_key_data(key, impl="threefry2x32"),
            "point": task.point and task.point.value,
        }
        for name, estimator in task.estimators.items():
            own_data, own_truth = jax.tree.map(_copied, (data, truth))  # which it may overwrite
            try:
                with seeded(key, estimator.value):
                    result = call(estimator.value, own_data, offered | {"truth": own_truth})
                    found += _scored(name, result, data, truth)
                raised = ""
            except _foreign.UnscorableError:
                raise
            except Exception as error:
                raised = f"{type(error).__name__}: {error}".strip()[:_LONGEST]
            found.append((f"{name}.{EXCEPTION}", raised))
    return {name: np.array(value)[None] for name, value in _results.distinct(found).items()}


def _scored(name: str, result: Any, data: Any, truth: Any) -> list[Any]:
    shares = truth.pi if isinstance(truth, Truth) else None
    classes = range(0 if shares is None else np.shape(shares)[-1])
    least = data.num_known + 1 if isinstance(data, Data) else len(classes)
    result, further = _foreign.statuses(name, _foreign.by_class(name, result, classes, least))
    own = of_result(name, lists_as_arrays(result), data, truth)
    return own + [each for each in further.items() if each[0] not in dict(own)]


def _unpadded(data: Any, truth: Any) -> tuple[Any, Any]:
    if not isinstance(data, Data):
        return data, truth
    if isinstance(truth, Truth) and truth.y_test is not None:
        truth = truth._replace(y_test=truth.y_test[data.weights_test != 0])
    return without_padding(data), truth


def _copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _is_of_tracers(error: BaseException | None) -> bool:
    if error is None:
        return False
    return isinstance(error, _OF_TRACERS) or _is_of_tracers(error.__cause__ or error.__context__)
