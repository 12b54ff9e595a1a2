"""One replicate, and a batch of them sharded over devices."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from osls_jax._methods.method import Method
from osls_jax._methods.result import UNRECORDED, Result, can_classify
from osls_jax._methods.robust.method import RobustResult, novel_rows
from osls_jax.simulation._scenarios import Scenario
from osls_jax.simulation._traced import Traced
from osls_jax.simulation._truth import Truth

Estimator = Callable[..., Any]
AXIS = "replicates"
_OFFERED = ("key", "truth", "point")  # what an estimator may ask for, beside the data


class Task(NamedTuple):
    """Everything that a replicate depends on but its number, as a pytree."""

    scenario: Traced
    estimators: dict[str, Traced]
    seed: Array
    point: Traced | None = None

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        estimators: Estimator | Mapping[str, Estimator],
        seed: int,
        point: dict[str, Any] | None = None,
    ) -> "Task":
        named = dict(estimators) if isinstance(estimators, Mapping) else {"estimate": estimators}
        for name in named:
            if not isinstance(name, str) or name in ("", "truth", "replicate"):
                raise ValueError(f"An estimator is named {name!r}; give it another name, as text.")
        if not named:
            raise ValueError("There are no estimators; give at least one.")
        trees = {name: _traced(f, f"Estimator {name!r}") for name, f in named.items()}
        asking = [name for name, estimator in named.items() if "point" in _asked(estimator)[0]]
        if asking and point is None:
            raise ValueError(
                f"Estimator {asking[0]!r} asks for the grid's point; run it with run_grid, or "
                "give its argument `point` a default."
            )
        own = Traced.of(point, trace_integers=False) if asking else None
        return cls(_traced(scenario, "The scenario"), trees, jnp.uint32(seed), own)


def replicate_key(seed: Array, index: Array) -> Array:
    """All of one replicate's randomness."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)


def replicate(task: Task, index: Array) -> dict[str, Array]:
    """The results of replicate `index`, by name. They depend on nothing but (seed, index)."""
    data_key, estimator_key = jax.random.split(replicate_key(task.seed, index))
    drawn = task.scenario.value(data_key)
    if not isinstance(drawn, tuple | list) or len(drawn) != 2:
        raise ValueError("A scenario must return (data, truth); truth may be None.")
    data, truth = drawn
    found = _named("truth", Truth(truth.pi) if isinstance(truth, Truth) else truth)
    offered = {"key": estimator_key, "truth": truth, "point": task.point and task.point.value}
    for name, estimator in task.estimators.items():
        result = _call(estimator.value, data, offered)
        found += (own := _named(name, result))
        if isinstance(truth, Truth):
            found += _named(name, _accuracy(result, truth))
            errors = _named(name, _discoveries(name, result, dict(own), truth))
            found += [each for each in errors if each[0] not in dict(own)]
    results = dict(found)
    if len(results) < len(found):
        raise ValueError("Two results have the same dotted name; rename an estimator or a field.")
    return results


@functools.partial(jax.jit, static_argnames=("mesh", "width", "depth"))
def batch(task: Task, first: Array, *, mesh: Mesh, width: int, depth: int) -> dict[str, Array]:
    """Consecutive replicates from `first`. Each device does `depth` vmaps of `width` in turn."""

    def on_device(task: Task, first: Array) -> dict[str, Array]:
        count = width * depth
        indices = first + lax.axis_index(AXIS) * count + jnp.arange(count, dtype=jnp.int32)
        one = functools.partial(replicate, task)
        return lax.map(one, indices, batch_size=width if width > 1 else None)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return sharded(task, first)


def _traced(function: Any, what: str) -> Traced:
    if not callable(function):
        raise TypeError(f"{what} is a {type(function).__name__}; give a function.")
    if isinstance(function, Method):  # its settings are about to be traced
        function._check_settings()
    return Traced.of(function)


def _asked(estimator: Estimator) -> tuple[list[str], int]:
    """Its required arguments among those on offer, and how many stand before the data."""
    parameters = inspect.signature(estimator).parameters.values()
    asked = [p.name for p in parameters if p.name in _OFFERED and p.default is p.empty]
    places = [p.name for p in parameters if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    before = len(list(itertools.takewhile(asked.__contains__, places)))
    if before and before == len(places):  # one of them is its name for the data
        asked.remove(places[before := before - 1])
    return asked, before


def _call(estimator: Estimator, data: Any, offered: dict[str, Any]) -> Any:
    asked, before = _asked(estimator)
    leading = [offered[name] for name in asked[:before]]
    return estimator(*leading, data, **{name: offered[name] for name in asked[before:]})


def _accuracy(result: Any, truth: Truth) -> dict[str, Array]:
    if truth.y is None or not can_classify(result):
        return {}
    used = truth.y >= 0
    correct = (result.classify(truth.x).astype(int) == truth.y.astype(int)) & used
    return {"accuracy": correct.astype(float).mean(where=used)}


def _discoveries(name: str, result: Any, own: dict[str, Array], truth: Truth) -> dict[str, Array]:
    """Of the rows named novel, the share that are not; and of the novel rows, the share named."""
    if truth.y_test is None:
        return {}
    scored = isinstance(result, RobustResult) and result.detectable is not None
    named = novel_rows(result) if scored else own.get(f"{name}.novel_rows")
    if named is None or named.dtype != bool or named.shape != truth.y_test.shape:
        return {}
    named, novel = named & (truth.y_test >= 0), truth.y_test == len(truth.pi) - 1
    false = (named & ~novel).sum(dtype=float) / jnp.maximum(named.sum(dtype=float), 1)
    return {"fdr": false, "power": named.astype(float).mean(where=novel)}


def _named(prefix: str, tree: Any) -> list[tuple[str, Array]]:
    """A pytree's leaves under dotted names, but for private fields and `UNRECORDED` ones."""

    def recorded(node: Any) -> Any:
        if not isinstance(node, Result) or not dataclasses.is_dataclass(node):
            return node
        blank: Any = {f.name: None for f in dataclasses.fields(node) if f.metadata == UNRECORDED}
        return dataclasses.replace(node, **blank) if blank else node

    named, tree = [], jax.tree.map(recorded, tree, is_leaf=lambda node: isinstance(node, Result))
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not any(getattr(entry, "name", "").startswith("_") for entry in path):
            suffix = jax.tree_util.keystr(path, simple=True, separator=".")
            leaf = jnp.asarray(leaf)
            if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize < 4:
                leaf = leaf.astype(jnp.float32)  # NumPy's files cannot hold bfloat16
            named.append((f"{prefix}.{suffix}" if suffix else prefix, leaf))
    return named
