"""One replicate, and a batch of them sharded over devices."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from osls_jax._methods.method import Method
from osls_jax._methods.result import Result, can_classify
from osls_jax.simulation._scenarios import Scenario, Truth

Estimator = Callable[..., Any]
AXIS = "replicates"


class Task(NamedTuple):
    """Everything that a replicate depends on but its number, as a pytree."""

    scenario: Scenario
    estimators: dict[str, Estimator]
    seed: Array

    @classmethod
    def of(
        cls, scenario: Scenario, estimators: Estimator | Mapping[str, Estimator], seed: int
    ) -> "Task":
        named = dict(estimators) if isinstance(estimators, Mapping) else {"estimate": estimators}
        for name in named:
            if not isinstance(name, str) or name in ("", "truth", "replicate"):
                raise ValueError(f"An estimator is named {name!r}; give it another name, as text.")
        if not named:
            raise ValueError("There are no estimators; give at least one.")
        trees = {name: _as_pytree(f, f"Estimator {name!r}") for name, f in named.items()}
        return cls(_as_pytree(scenario, "The scenario"), trees, jnp.uint32(seed))


def replicate(task: Task, index: Array) -> dict[str, Array]:
    """The results of replicate `index`, by name. They depend on nothing but (seed, index)."""
    key = jax.random.fold_in(jax.random.key(task.seed, impl="threefry2x32"), index)
    data_key, estimator_key = jax.random.split(key)
    drawn = task.scenario(data_key)
    if not isinstance(drawn, tuple | list) or len(drawn) != 2:
        raise ValueError("A scenario must return (data, truth); truth may be None.")
    data, truth = drawn
    found = _named("truth", Truth(truth.pi) if isinstance(truth, Truth) else truth)
    for name, estimator in task.estimators.items():
        result = _call(estimator, data, estimator_key)
        found += _named(name, result)
        if isinstance(truth, Truth) and truth.y is not None and can_classify(result):
            used = truth.y >= 0
            correct = (result.classify(truth.x).astype(int) == truth.y.astype(int)) & used
            found.append((f"{name}.accuracy", correct.astype(float).mean(where=used)))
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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """A plain function as a pytree with no leaves. Unlike `Partial`, it keeps any signature."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)


def _as_pytree(function: Any, what: str) -> Any:
    if not callable(function):
        raise TypeError(f"{what} is a {type(function).__name__}; give a function.")
    if isinstance(function, Method):  # its settings are about to be traced
        function._check_settings()
    return _Static(function) if jax.tree_util.all_leaves([function]) else function


def _call(estimator: Estimator, data: Any, key: Array) -> Any:
    """Call `estimator(data)`, with a random key too if it has a required argument `key`."""
    parameters = inspect.signature(estimator).parameters
    if "key" not in parameters or parameters["key"].default is not inspect.Parameter.empty:
        return estimator(data)
    return estimator(key, data) if next(iter(parameters)) == "key" else estimator(data, key=key)


def _named(prefix: str, tree: Any) -> list[tuple[str, Array]]:
    """A pytree's leaves under dotted names, but for private fields and a `Result`'s classifier."""

    def recorded(node: Any) -> Any:
        has_one = isinstance(node, Result) and hasattr(node, "classifier")
        return dataclasses.replace(node, classifier=None) if has_one else node

    named, tree = [], jax.tree.map(recorded, tree, is_leaf=lambda node: isinstance(node, Result))
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not any(getattr(entry, "name", "").startswith("_") for entry in path):
            suffix = jax.tree_util.keystr(path, simple=True, separator=".")
            leaf = jnp.asarray(leaf)
            if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize < 4:
                leaf = leaf.astype(jnp.float32)  # NumPy's files cannot hold bfloat16
            named.append((f"{prefix}.{suffix}" if suffix else prefix, leaf))
    return named
