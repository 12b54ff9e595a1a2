"""A grid's points in forms that share one compilation, wherever their shapes agree."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from osls_jax.simulation._replicate import Task, draw, drawn
from osls_jax.simulation._scenarios import Scenario
from osls_jax.simulation._traced import Traced

Setting = dict[str, Any]
Make = Callable[..., Scenario]


def forms(
    make: Make, settings: Sequence[Setting], scenarios: Sequence[Scenario]
) -> list[tuple[Scenario, Setting]]:
    """For each point, a scenario that draws what its own does, and its parameters' values.

    A closure would be compiled at each point. So it is made anew inside the program, from traced
    numbers. An integer among floats is taken for a float.
    """
    if not settings:
        return []
    values = {name: jax.tree.leaves([each[name] for each in settings]) for name in settings[0]}
    real = [
        name for name in values if any(isinstance(v, float | np.floating) for v in values[name])
    ]
    floated = [_with_integers(each, real, float) for each in settings]
    is_pytree = _structure(make(**settings[0])) == _structure(scenarios[0])
    is_pytree &= not jax.tree_util.all_leaves([scenarios[0]])
    varying = [name for name in values if name not in real and len(set(values[name])) > 1]
    whole = [name for name in varying if not is_pytree and _traces(make, floated[0], name)]

    def form(own: Scenario, setting: Setting, new: Setting) -> Scenario:
        with contextlib.suppress(
            Exception
        ):  # it needs the values, or the run will report its fault
            if is_pytree and repr(new) == repr(setting):
                return own
            shared = make(**new) if is_pytree else _remade(make, new, whole)
            return shared if _draw_alike(own, shared) else own
        return own

    return list(zip(map(form, scenarios, settings, floated), floated, strict=True))


def _with_integers(setting: Setting, names: Sequence[str], kind: Callable[..., Any]) -> Setting:
    def converted(value: Any) -> Any:
        is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
        return kind(value) if is_integer else value

    return setting | {name: jax.tree.map(converted, setting[name]) for name in names}


def _structure(scenario: Scenario) -> Any:
    return jax.tree.structure(Traced.of(scenario))


def _remade(make: Make, setting: Setting, whole: Sequence[str]) -> Scenario:
    return jax.tree_util.Partial(_made, make, _with_integers(setting, whole, np.asarray))


def _made(make: Make, setting: Setting, key: Any) -> tuple[Any, Any]:
    return make(**setting)(key)


def _task(scenario: Scenario) -> Task:
    return Task(Traced.of(scenario), {}, np.uint32(0))


def _traces(make: Make, setting: Setting, name: str) -> bool:
    """Whether a parameter's integers can be traced, as a size cannot."""
    with contextlib.suppress(Exception):
        drawn.trace(_task(_remade(make, setting, [name])), np.int32(0))
        return True
    return False


def _draw_alike(own: Scenario, shared: Scenario) -> bool:
    plain, traced = (
        map(np.asarray, jax.tree.leaves(drawing(_task(each), np.int32(0))[:2]))
        for drawing, each in ((draw, own), (drawn, shared))
    )
    for a, b in zip(plain, traced, strict=True):
        slack = 100 * np.finfo(b.dtype).eps * np.abs(a).max() if b.dtype.kind == "f" else 0
        if a.shape != b.shape or not np.allclose(a, b, 0, slack):
            return False
    return True
