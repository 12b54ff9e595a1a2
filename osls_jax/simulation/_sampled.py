"""Scenarios whose classes are drawn by the user's own functions."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._core.model import checks
from osls_jax._core.model.data import Data
from osls_jax._core.model.making import bundle
from osls_jax._stored.schema import stored_as
from osls_jax.simulation._scenarios import (
    Scenario,
    chosen_by,
    drawn_classes,
    labelled_classes,
    off_the_devices,
    shares_of,
)
from osls_jax.simulation._truth import Truth

Sampler = Callable[[PRNGKeyArray, int], Any]

_BLOCK = 32  # rows that a sampler draws at once. Fewer than that are left over in each class


def sampled_scenario(
    samplers: Sequence[Sampler],
    pi: Any,
    *,
    train_shares: Any = None,
    n: int = 1200,
    m: int = 1200,
    validation: int = 1200,
    estimands: Mapping[str, Any] | None = None,
) -> Scenario:
    """Any distributions, as a sampler for each class.

    Args:
        samplers: the K known classes' and then the novel one's. `sampler(key, size)` draws that
            many independent rows with `jax.random`, as (size, q) or, for one feature, as (size,).
        pi: the K + 1 chances with which an unlabelled row draws its class.
        train_shares: the K fixed shares of the labelled sample. By default they are equal.
        n: labelled rows.
        m: unlabelled rows.
        validation: fresh rows from the unlabelled population, for accuracy.
        estimands: the true values of anything else that is estimated, by name.

    Examples:
        >>> counts = [lambda key, size, mean=mean: jax.random.poisson(key, mean, (size, 2))
        ...           for mean in (2, 5, 9)]
        >>> data, truth = sampled_scenario(counts, [0.4, 0.4, 0.2], m=500)(jax.random.key(0))
        >>> data.x_test.shape
        (500, 2)
    """
    if (
        callable(samplers)
        or len(samplers := list(samplers)) < 2
        or not all(map(callable, samplers))
    ):
        raise ValueError(
            "samplers must be a list of functions of (key, size): one for each known class, and "
            "then the novel one's."
        )
    known = len(samplers) - 1
    train_shares = [1 / known] * known if train_shares is None else train_shares
    train_shares = shares_of(train_shares, (known,), "train_shares")
    scenario = _Sampled(
        tuple(jax.tree_util.Partial(f) if jax.tree_util.all_leaves([f]) else f for f in samplers),
        chosen_by("train_shares", train_shares, jnp.asarray(shares_of(pi, (known + 1,), "pi"))),
        labelled_classes(train_shares, n),
        None if estimands is None else {k: jnp.asarray(v, float) for k, v in estimands.items()},
        checks.count(m, "m", 1),
        checks.count(validation, "validation", 0),
    )
    return dataclasses.replace(
        off_the_devices(dataclasses.replace(scenario, samplers=())),  # type: ignore[type-var]
        samplers=scenario.samplers,
    )


@stored_as("SampledScenario")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Sampled:
    samplers: tuple[Sampler, ...]
    pi: Float[Array, "K+1"]
    y_train: Int[Array, "n"]
    estimands: Mapping[str, Any] | None
    m: int = dataclasses.field(metadata={"static": True})
    validation: int = dataclasses.field(metadata={"static": True})

    def __call__(self, key: PRNGKeyArray) -> tuple[Data, Truth]:
        keys, pi, n = jax.random.split(key), jnp.asarray(self.pi), len(self.y_train)
        hidden = drawn_classes(jax.random.uniform(keys[0], (self.m + self.validation,)), pi)
        rows = chosen_by("the shares", pi, self._rows(keys[1], jnp.append(self.y_train, hidden)))
        (x_train, x_test, x), (y_test, y) = (
            jnp.split(rows, [n, n + self.m]),
            jnp.split(hidden, [self.m]),
        )
        held_out = (x, y) if self.validation else ()
        truth = Truth(pi, *held_out, y_test=y_test, estimands=self.estimands)
        return bundle(x_train, self.y_train, x_test, len(pi) - 1), truth

    def _rows(self, key: PRNGKeyArray, classes: Int[Array, "rows"]) -> Float[Array, "rows q"]:
        """Each class draws as many blocks as it needs, so that little is drawn in vain."""
        draws = [functools.partial(_block, each) for each in self.samplers]
        if len(widths := {jax.eval_shape(draw, key).shape[1] for draw in draws}) > 1:
            raise ValueError(f"The samplers give {sorted(widths)} features; give all the same.")
        members = jax.nn.one_hot(classes, len(draws), dtype=jnp.int32)
        counts = -(-members.sum(0) // _BLOCK)
        firsts = counts.cumsum() - counts

        is_traced = checks.is_traced((key, firsts))  # an eager loop would be compiled at each call

        def block(index: Array) -> Array:
            k = (index >= firsts[1:]).sum()
            own = jax.random.fold_in(jax.random.fold_in(key, k), index - firsts[k])
            return lax.switch(k, draws, own) if is_traced else draws[k](own)

        indices = jnp.arange(len(classes) // _BLOCK + len(draws))
        blocks = lax.map(block, indices) if is_traced else jnp.stack([*map(block, indices)])
        ranks = (members.cumsum(0) * members).sum(1) - 1
        return blocks.reshape(-1, *widths)[firsts[classes] * _BLOCK + ranks]


def _block(sampler: Sampler, key: PRNGKeyArray) -> Float[Array, "rows q"]:
    rows = jnp.asarray(sampler(key, _BLOCK), float)
    if rows.shape[:1] != (_BLOCK,) or rows.ndim > 2:
        raise ValueError(
            f"A sampler gave the shape {rows.shape} for a size of {_BLOCK}; return (size, q)."
        )
    return rows.reshape(_BLOCK, -1)
