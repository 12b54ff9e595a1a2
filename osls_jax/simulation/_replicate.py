"""One replicate, and a batch of them sharded over devices."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from osls_jax._core.model.checks import is_traced
from osls_jax._core.model.data import Data
from osls_jax._methods.method import Method
from osls_jax._methods.result import UNRECORDED, Result, can_classify
from osls_jax._methods.robust.method import RobustResult, novel_rows
from osls_jax._runtime.compiling import QUICK
from osls_jax.simulation import _generators
from osls_jax.simulation._results import TRUTH, distinct
from osls_jax.simulation._scenarios import Scenario
from osls_jax.simulation._traced import Traced, is_numeric
from osls_jax.simulation._truth import Truth

Estimator = Callable[..., Any]
Named = list[tuple[str, Array]]
AXIS = "replicates"
_MOST_BYTES = 2**24  # of results from one call on one device, which are all copied to the host
_OFFERED = ("key", "truth", "point")  # what an estimator may ask for, beside the data
CONSTANT = ""  # among the results: the estimators in whose own nothing was traced, as a dict's keys


class TracingError(Exception):
    """Raised from an estimator's own error. Its argument is that estimator's name."""


class Task(NamedTuple):
    """Everything that a replicate depends on but its number, as a pytree."""

    scenario: Traced
    estimators: dict[str, Traced]
    seed: Any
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
            if not isinstance(name, str) or name in ("", TRUTH, "replicate"):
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
        task = cls(_traced(scenario, "The scenario"), trees, np.uint32(seed), own)
        return jax.device_get(task)  # off the devices and the mesh on which the user made it

    def only(self, names: Collection[str]) -> "Task":
        """As it would be with these estimators alone."""
        own = {name: each for name, each in self.estimators.items() if name in names}
        is_asked = any("point" in _asked(each.value)[0] for each in own.values())
        return self._replace(estimators=own, point=self.point if is_asked else None)


def replicate_key(seed: Array, index: Array) -> Array:
    """All of one replicate's randomness."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)


def draw(task: Task, index: Any) -> tuple[Any, Any, Array]:
    """The data, the truth and the estimators' key of replicate `index`."""
    data_key, estimator_key = jax.random.split(replicate_key(task.seed, index))
    both = task.scenario.value(data_key)
    if not isinstance(both, tuple | list) or len(both) != 2:
        raise ValueError("A scenario must return (data, truth); truth may be None.")
    return *both, estimator_key


drawn = jax.jit(draw)


def replicate(task: Task, index: Array) -> dict[str, Any]:
    """The results of replicate `index`, by name. They depend on nothing but (seed, index)."""
    data, truth, key = draw(task, index)
    data = jax.tree.map(functools.partial(_made_once, index), data)
    found, constant = of_truth(truth), []
    offered = {"key": key, "truth": truth, "point": task.point and task.point.value}
    for name, estimator in task.estimators.items():
        try:
            with _generators.unused(name, estimator.value):
                result = call(estimator.value, data, offered)
            found += of_result(name, result, data, truth)
        except Exception as error:
            raise TracingError(name) from error
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
            constant.append(name)
    return distinct(found) | {CONSTANT: dict.fromkeys(constant)}


def _made_once(index: Array, leaf: Any) -> Any:
    """XLA would draw random numbers again in each kernel that uses them, but not past a branch."""
    if not is_traced(leaf) or not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    return lax.cond(index >= 0, lambda: leaf, lambda: jnp.zeros_like(leaf))


def of_truth(truth: Any) -> Named:
    """What is recorded of it."""
    if not isinstance(truth, Truth):
        return _named(TRUTH, truth)
    if not isinstance(truth.estimands, Mapping | None):
        raise ValueError('Give Truth its estimands by name, as in estimands={"gap": 0.1}.')
    shares, others = lists_as_arrays(({"pi": truth.pi}, dict(truth.estimands or {})))
    return _named(TRUTH, shares) + _named(TRUTH, others)


def of_result(name: str, result: Any, data: Any, truth: Any) -> Named:
    """Its recorded fields, and how well it classifies and names the novel rows."""
    own = _named(name, result)
    if not isinstance(truth, Truth) or truth.pi is None:
        return own
    known = data.num_known if isinstance(data, Data) else len(truth.pi) - 1
    accuracy = _named(name, _accuracy(result, truth, known))
    errors = _named(name, _discoveries(name, result, dict(own), truth, known))
    return own + accuracy + [each for each in errors if each[0] not in dict(own)]


def lists_as_arrays(tree: Any) -> Any:
    """To JAX a list of numbers is a tree, each of whose entries would get a name."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and all(is_numeric(v) or is_vector(v) for v in node)

    return jax.tree.map(lambda v: jnp.array(v) if is_vector(v) else v, tree, is_leaf=is_vector)


@functools.partial(jax.jit, static_argnames=("mesh", "width", "depth"), compiler_options=QUICK)
def batch(
    task: Task, first: Any, steps: Any = None, *, mesh: Mesh, width: int, depth: int
) -> dict[str, Any]:
    """Consecutive replicates from `first`. Each device does `steps` vmaps of `width` in turn.

    Each result has room for `depth` of those from each device, which is also the default, or for
    fewer if they are large.
    """

    def on_device(task: Task, first: Array, steps: Array) -> dict[str, Any]:
        one, start = jax.jit(functools.partial(replicate, task)), lax.axis_index(AXIS) * steps
        shapes = jax.eval_shape(one, first)

        def step(i: Array, found: dict[str, Any]) -> dict[str, Any]:
            index = (first + (start + i) * width).astype(first.dtype)
            own = (
                jax.vmap(one)(index + jnp.arange(width, dtype=index.dtype))
                if width > 1
                else one(index)
            )
            return jax.tree.map(lambda rows, new: rows.at[i].set(new), found, own)

        size = width * sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(shapes))
        room = min(max(_MOST_BYTES // max(size, 1), 1), depth)
        blank = jax.tree.map(lambda a: jnp.zeros((room, width, *a.shape), a.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), steps, step, blank)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return sharded(task, jnp.int32(first), jnp.int32(depth if steps is None else steps))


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


def call(estimator: Estimator, data: Any, offered: dict[str, Any]) -> Any:
    """Its result, given the data and whatever it asks for of that on offer."""
    if isinstance(estimator, Method) and type(estimator).__call__ is Method.__call__:
        return estimator._recorded(offered["key"], data)
    asked, before = _asked(estimator)
    leading = [offered[name] for name in asked[:before]]
    return estimator(*leading, data, **{name: offered[name] for name in asked[before:]})


def _accuracy(result: Any, truth: Truth, known: int) -> dict[str, Array]:
    if truth.y is None or not can_classify(result):
        return {}
    y, used = truth.y, truth.y >= 0
    if isinstance(result, Result) and result.pi.shape[-1] == known + 1 < len(truth.pi):
        y = jnp.minimum(y, known)  # it counts the novel classes as one
    correct = (result.classify(truth.x).astype(int) == y.astype(int)) & used
    return {"accuracy": correct.astype(float).mean(where=used)}


def _discoveries(
    name: str, result: Any, own: dict[str, Array], truth: Truth, known: int
) -> dict[str, Array]:
    """Of the rows named novel, the share that are not; and of the novel rows, the share named."""
    if truth.y_test is None:
        return {}
    scored = isinstance(result, RobustResult) and result.detectable is not None
    named = novel_rows(result) if scored else own.get(f"{name}.novel_rows")
    if named is None or named.dtype != bool or named.shape != truth.y_test.shape:
        return {}
    named, novel = named & (truth.y_test >= 0), truth.y_test >= known
    false = (named & ~novel).sum(dtype=float) / jnp.maximum(named.sum(dtype=float), 1)
    return {"fdr": false, "power": named.astype(float).mean(where=novel)}


def _named(prefix: str, tree: Any) -> Named:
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
