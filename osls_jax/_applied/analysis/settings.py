"""From a front end's arguments to a method."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from osls_jax import methods
from osls_jax._methods.method import Method

BY_NAME: dict[str, Any] = {name.lower(): getattr(methods, name) for name in methods.__all__}
DESCRIPTIONS = {name: kind._description for name, kind in BY_NAME.items()}
DEFAULTS = {name: value for kind in BY_NAME.values() for name, value in vars(kind()).items()}


def choose(estimate: Any, settings: Mapping[str, Any]) -> Any:
    """The method that `estimate` names or is, with those of these settings that it has."""
    if isinstance(estimate, str) and estimate in BY_NAME:
        estimate = BY_NAME[estimate]()
    elif isinstance(estimate, type) or not callable(estimate):
        raise ValueError(
            f"estimate is {estimate!r}; choose one of {list(BY_NAME)}, a method such as "
            "methods.Mele(), or a function (key, data) -> Result."
        )
    if not isinstance(estimate, Method):
        return estimate
    own = vars(estimate)
    given = {name: value for name, value in _changed(settings).items() if name in own}
    for name in given.keys() & _changed(own):
        if not np.array_equal(given[name], own[name]):
            raise ValueError(
                f"{name} is {given[name]!r}, but the method's own is {own[name]!r}; give it once."
            )
    return dataclasses.replace(estimate, **given)


def like(method: Any, kind: Any) -> Any:
    """A method of this kind, with those of another's settings that it has."""
    return kind(**{name: value for name, value in vars(method).items() if name in vars(kind())})


def mele_for(method: Any, settings: Mapping[str, Any]) -> Any:
    """The MELE that goes with a method, whose own settings override the front end's."""
    own = (
        {k: v for k, v in vars(method).items() if v is not None}
        if isinstance(method, Method)
        else {}
    )
    return methods.Mele(
        **{k: v for k, v in {**settings, **own}.items() if k in vars(methods.Mele())}
    )


def level_of(method: Any, settings: Mapping[str, Any]) -> float | None:
    """That of its intervals; None for a user's function, which does not say."""
    return float(mele_for(method, settings).level) if isinstance(method, Method) else None


def least_rows(method: Any) -> int:
    """How many rows of each class it needs to hold some out. A smaller class is set aside."""
    return method._least_rows if isinstance(method, Method) else 0


def uses_batches(method: Any) -> bool:
    """Whether a built-in method checks itself on the labelled batches."""
    return isinstance(method, Method) and hasattr(method, "_trials")


def unused(settings: Mapping[str, Any], *chosen: Any) -> list[str]:
    """The settings that are not at their defaults, and that none of these methods has."""
    used = {name for method in chosen if isinstance(method, Method) for name in vars(method)}
    return [name for name in _changed(settings) if name not in used]


def _changed(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in settings.items() if not np.array_equal(v, DEFAULTS.get(k, v))}
