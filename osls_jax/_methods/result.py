"""What every method returns."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model import checks, params
from osls_jax._core.model.branches import cond
from osls_jax._core.model.names import KnowsColumns
from osls_jax._core.model.params import Params
from osls_jax._core.solvers.fit import Fit
from osls_jax._stored.schema import pytree

READINGS = ("if_unchanged", "if_drifted")
NO_CLAIM = {"at_least": 0, "p_value": 1, "tipping_point": 0}  # for each guarantee
UNRECORDED = {"recorded": False}  # the metadata of a field that a study leaves out of its results


@pytree
@dataclasses.dataclass(frozen=True)
class Result(KnowsColumns, metaclass=abc.ABCMeta):
    """Shares, their intervals and a classifier: a pytree. Each method adds fields of its own.

    A `Fit` counts as one that has no intervals.

    Attributes:
        pi: the shares of classes 0..K, of which the last is the novel one.
        lower: their intervals' lower ends, or None.
        upper: the upper ends, or None.
        status: a `Status` code.
        classifier: `Params`, or a function from rows to their K + 1 probabilities, or None. For a
            result that leaves `jit` or `vmap`, give the function its arrays by
            `jax.tree_util.Partial`, not by a closure.
    """

    pi: Float[Array, "K+1"]
    lower: Float[Array, "K+1"] | None = None
    upper: Float[Array, "K+1"] | None = None
    status: Int[Array, ""] | int = 0
    classifier: Params | Callable[..., Array] | None = dataclasses.field(
        default=None, repr=False, metadata=UNRECORDED
    )

    def __post_init__(self) -> None:
        if callable(self.classifier) and jax.tree_util.all_leaves([self.classifier]):
            object.__setattr__(self, "classifier", jax.tree_util.Partial(self.classifier))

    def posterior(self, x: Any) -> Float[Array, "rows K+1"]:
        """Each class's probability, for rows from the unlabelled population."""
        checks.one_result(self.pi)
        if self.classifier is None:
            raise ValueError("This result cannot classify; build it with Result(classifier=...).")
        if isinstance(self.classifier, Params):
            return params.posterior(self.classifier, self._aligned(x))
        width = getattr(self.classifier, "num_features", None)
        dtype = getattr(self.pi, "dtype", checks.float_dtype())
        return self.classifier(checks.rows_to_score(self._aligned(x), width, dtype))

    def classify(self, x: Any, cost: Any = None) -> Int[Array, "rows"]:
        """Each row's class of least expected cost, K being novel; see `osls_jax.classify`."""
        return params.least_cost(self.posterior(x), cost)


Result.register(Fit)


@pytree
class Either(NamedTuple):
    """The first of two classifiers if the condition holds, and otherwise the second."""

    condition: Bool[Array, ""]
    first: Any
    second: Any

    @property
    def num_features(self) -> int:
        return self.second.num_features

    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "rows K+1"]:
        first = self.first
        if isinstance(first, Params):
            first = functools.partial(params.posterior, first)
        return cond(self.condition, lambda: first(x), lambda: self.second(x))


def opened(result: Any, below: Any, above: Any) -> Any:
    """The result with lower ends of 0 for some classes, and upper ends of 1 for some.

    With no lower end for the novel class, its guarantees claim nothing either.
    """
    own = {"lower": (below, 0), "upper": (above, 1)}
    own |= {name: (below[-1], value) for name, value in NO_CLAIM.items()}
    xp = jnp if checks.is_traced((result, below)) else np
    found = {
        name: xp.where(which & ~xp.isnan(old), xp.full_like(old, value), old)
        for name, (which, value) in own.items()
        if (old := getattr(result, name, None)) is not None
    }
    for name in READINGS:
        if isinstance(reading := getattr(result, name, None), Result):
            found[name] = opened(reading, below, above)
    return dataclasses.replace(result, **found)


def can_classify(result: Any) -> bool:
    """Whether an estimator's result, of whatever type, has a classifier."""
    return hasattr(result, "classify") and getattr(result, "classifier", True) is not None


def extended(result: Result, kind: Any, **fields: Any) -> Any:
    """The result as one of a subclass, with these further fields."""
    return kind(**{f.name: getattr(result, f.name) for f in dataclasses.fields(result)} | fields)
