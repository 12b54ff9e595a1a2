"""What the built-in methods share: their settings' checks, and the way that they are called."""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, Generic, TypeVar

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from osls_jax._core.model import checks, folds, names
from osls_jax._core.model.data import Data, check_data
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.solvers.choice import Size
from osls_jax._methods.result import Result, opened
from osls_jax._runtime import meshes
from osls_jax._runtime.compiling import jit

R = TypeVar("R", bound=Result)

# Each numeric setting's least and greatest value, and whether those are excluded.
_RANGES = {
    "level": (0, 1, True),
    "ridge": (0, math.inf, False),
    "max_drift": (0, math.inf, False),
    "novel_distance": (0, math.inf, True),
}


def check_setting(name: str, value: Any, shown: str | None = None) -> None:
    """Raise if a concrete setting is out of range, under the name by which the user knows it."""
    if name in _RANGES:
        low, high, strict = _RANGES[name]
        checks.scalar(value, shown or name, low, high, strict=strict)


@jit
def _allowing_for_small_classes(result: R, data: Data) -> R:
    """The unlabelled rows of a class that was set aside may have been counted in any other."""
    none = jnp.zeros(data.num_known + 1, bool)
    return opened(result, none | folds.has_small_class(data), none)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC, Generic[R]):
    """A frozen pytree of settings. A subclass adds its own, and defines `_estimate`."""

    level: ArrayLike = 0.95

    _description: ClassVar[str]  # for reports, as in "Estimate: the MELE"
    _least_rows: ClassVar[int] = 0  # in each class and in the unlabelled sample
    _falls_back: ClassVar[bool] = False  # whether it has another answer for fewer rows
    _sets_aside: ClassVar[bool] = False  # whether it answers without a class of fewer
    _differentiable: ClassVar[bool] = False

    def __call__(self, key: PRNGKeyArray, data: Data) -> R:
        """The shares, their intervals and a classifier, for data from `make_data`."""
        return self._run(key, data, type(self).__name__)

    def _recorded(self, key: PRNGKeyArray, data: Data) -> R:
        """The call, for a study, which has no use for the fields that are `UNRECORDED`."""
        return self(key, data)

    def _run(self, key: PRNGKeyArray, data: Data, name: str, **given: Any) -> R:
        """The call, with errors that speak of the function or the method by this name."""
        self._check(data, name)
        if self._sets_aside:
            folds.warn_of_small_classes(data)

        def complete(method: Method[R], data: Data, given: dict[str, Any]) -> R:
            return meshes.automatically(functools.partial(estimate, **given), method, key, data)

        def estimate(method: Method[R], key: PRNGKeyArray, data: Data, **given: Any) -> R:
            kept = folds.without_small_classes(data) if self._sets_aside else data
            result = method._estimate(key, kept, **given)
            if result.lower is None and method.level is not None:
                result = method._with_intervals(key, kept, result)
            return _allowing_for_small_classes(result, data) if self._sets_aside else result

        if self._differentiable:
            return names.like(data, complete(self, data, given))
        return names.like(data, without_derivative(name, complete, self, data, given))

    def _check(self, data: Data, name: str) -> None:
        check_data(data)
        self._check_settings()
        Size.of(data).check_method(getattr(self, "method", "auto"))
        if self._least_rows and not self._falls_back:
            folds.require_rows(data, self._least_rows, name, set_aside=self._sets_aside)

    def _check_settings(self) -> None:
        for name, value in vars(self).items():
            check_setting(name, value)

    @abc.abstractmethod
    def _estimate(self, key: PRNGKeyArray, data: Data) -> R:
        """The result. If its intervals take much more work, they are left to `_with_intervals`."""

    def _with_intervals(self, key: PRNGKeyArray, data: Data, result: R) -> R:
        """A result of these same settings but perhaps for the level, with intervals at this one."""
        return self._estimate(key, data)
