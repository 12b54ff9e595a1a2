"""Digests of what a study's results come from, so that those of two studies are never mixed."""

import functools
import importlib.metadata
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from osls_jax._runtime import fingerprint
from osls_jax.simulation import _code
from osls_jax.simulation._replicate import CONSTANT, Task, replicate
from osls_jax.simulation._results import TRUTH


class Origins:
    """Each estimator's, and the truth's: of the scenario with that estimator alone, or with none.

    Args:
        untraced: the names of the estimators that are not compiled.
    """

    def __init__(self, task: Task, untraced: Collection[str]) -> None:
        self.task, self.untraced = task, untraced
        self.traces: dict[tuple[str, ...], tuple[dict[str, Any], dict[str, Any]]] = {}

    def whole(self) -> str:
        """One digest of them all."""
        every = {name: self.of(name) for name in (TRUTH, *self.task.estimators)}
        return fingerprint.digest([json.dumps(every, sort_keys=True).encode()])

    def of(self, name: str) -> dict[str, Any]:
        """One estimator's, or the truth's."""
        if name not in self.untraced:
            return self.trace(name)[0]
        scenario, alone = self.trace(TRUTH)[0], self.task.only([name])
        code = [alone.estimators[name].value, alone.point and alone.point.value]
        of_scenario = scenario.get("callables", "")
        own = None if of_scenario is None else _code.of_callables([of_scenario, *code])
        return scenario | {"callables": own}

    def trace(self, *names: str) -> tuple[dict[str, Any], dict[str, Any]]:
        """The origin of these estimators together, and their results' shapes and dtypes."""
        if names not in self.traces:
            task = self.task.only(names)
            program, shapes = jax.make_jaxpr(replicate, return_shape=True)(task, np.int32(0))
            # The program holds whatever the user's functions close over, which nothing else shows.
            digest, callables = fingerprint.of_program(program)
            origin = {"parameters": fingerprint.of_values(task), "program": digest}
            code = {"callables": _code.of_callables(callables)} if callables else {}
            layout = {k: (each.shape, each.dtype) for k, each in shapes.items() if k != CONSTANT}
            self.traces[names] = {**origin, "environment": _versions(), **code}, layout
        return self.traces[names]


@functools.cache
def _versions() -> dict[str, str]:
    """What can change a program without changing its meaning."""
    source = sorted(Path(__file__).parents[1].rglob("*.py"))
    return {
        "osls_jax": fingerprint.digest(path.read_bytes() for path in source),
        "backend": jax.default_backend(),
        **{name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax")},
    }
