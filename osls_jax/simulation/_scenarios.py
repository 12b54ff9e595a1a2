"""Scenarios: pure functions from a random key to `(data, truth)`.

Those here are pytrees too. Their numbers are traced, so scenarios of one shape share a compilation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._core.model import checks
from osls_jax._core.model.data import Data
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.model.folds import shuffled_order
from osls_jax._core.model.making import bundle, make_data
from osls_jax._stored.schema import stored_as
from osls_jax.simulation._truth import Truth

Scenario = Callable[[PRNGKeyArray], tuple[Any, Any]]


def resampled_scenario(
    x: Any,
    y: Any,
    novel: Any,
    *,
    labelled_fraction: float = 0.5,
    pi: Any = None,
    validation_fraction: float = 0.0,
    pad: bool = False,
) -> Scenario:
    """Random splits of your own labelled data, with one class withheld from the labelled sample.

    Rows are drawn without replacement, in fixed numbers from each class, and the truth is the
    unlabelled sample's exact composition. The known classes are numbered in sorted order.

    Args:
        x: features, (rows, q).
        y: labels of any sortable kind.
        novel: the label to withhold, or None for no novel class.
        labelled_fraction: how much of each known class is labelled.
        pi: the K + 1 shares wanted; the largest such sample is drawn from the rows that are
            left. By default they are all used.
        validation_fraction: how much of that sample is set aside for accuracy. At 0, accuracy is
            that on the unlabelled rows themselves.
        pad: pad with rows of weight 0, so that all `novel` and `pi` share one compilation.
    """
    labels, codes = np.unique(np.asarray(checks.realised(y)), return_inverse=True)
    if np.any(labels != labels):
        raise ValueError("y has missing labels; drop those rows.")
    if novel is not None:
        if novel not in labels.tolist():
            raise ValueError(f"novel is {novel!r}; choose one of {labels.tolist()}, or None.")
        index = labels.tolist().index(novel)
        codes = np.where(codes == index, len(labels) - 1, codes - (codes > index))
    whole = make_data(x, codes, x)
    sizes = np.bincount(codes.ravel(), minlength=len(labels) + (novel is None))
    checks.scalar(labelled_fraction, "labelled_fraction", 0, 1, strict=True)
    checks.scalar(validation_fraction, "validation_fraction", 0, 1)

    train = np.append((sizes[:-1] * labelled_fraction).astype(int), 0)
    left = sizes - train
    if pi is not None:
        shares = shares_of(pi, (len(sizes),), "pi")
        most = int(np.min(left[shares > 0] / shares[shares > 0]) + 1e-9)
        left = np.minimum(left, apportion(shares, most))
    held = (left * validation_fraction + 1e-9).astype(int)
    test = left - held
    if len(sizes) < 2 or not train[:-1].all() or not test.any():
        raise ValueError(
            f"This leaves {train[:-1].tolist()} labelled rows in the known classes and "
            f"{test.sum()} unlabelled ones; each needs some, so change the fractions or pi."
        )

    def places(skip: np.ndarray, counts: np.ndarray, capacity: float) -> Array:
        first = np.cumsum(sizes) - sizes + skip
        found = np.concatenate([a + np.arange(c) for a, c in zip(first, counts, strict=True)])
        spare = max(int(capacity * sizes.sum()) - len(found), 0) if pad else 0
        return jnp.asarray(np.pad(found, (0, spare), constant_values=-1), jnp.int32)

    # Whichever class is withheld, no more rows than this are left once the labelled ones go.
    rest = 1 - labelled_fraction + (labelled_fraction * sizes.max() + len(sizes)) / sizes.sum()
    unlabelled = places(train, test, rest)
    scenario = _Resampled(
        whole.x_train,
        whole.y_train,
        places(0 * train, train, labelled_fraction),
        unlabelled,
        places(train + test, held, rest) if validation_fraction else unlabelled,
        jnp.asarray(test / test.sum(), whole.x_train.dtype),
    )
    return off_the_devices(scenario)


@stored_as("ResampledScenario")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Resampled:
    """Each sample is a list of places in the rows once sorted by class; -1 is padding."""

    x: Float[Array, "rows q"]
    y: Int[Array, "rows"]
    train: Int[Array, "n"]
    test: Int[Array, "m"]
    validation: Int[Array, "v"]
    pi: Float[Array, "K+1"]

    def __call__(self, key: PRNGKeyArray) -> tuple[Data, Truth]:
        self = jax.tree.map(jnp.asarray, self)
        order = shuffled_order(key, self.y)
        train, test, validation = order[self.train], order[self.test], order[self.validation]
        data = bundle(
            self.x[train],
            self.y[train],
            self.x[test],
            len(self.pi) - 1,
            weights_train=self.train >= 0,
            weights_test=self.test >= 0,
        )
        y = jnp.where(self.validation >= 0, self.y[validation], -1)
        y_test = jnp.where(self.test >= 0, self.y[test], -1)
        return data, Truth(self.pi, self.x[validation], y, y_test=y_test)


def off_the_devices(scenario: Scenario) -> Scenario:
    """With NumPy's arrays, so that it is not bound to the mesh under which it was made."""
    return jax.tree.map(lambda a: a if checks.is_traced(a) else np.asarray(a), scenario)


def shares_of(value: Any, shape: tuple[int, ...], name: str) -> Any:
    """Shares along the last axis. Traced ones cannot be checked, and are made to sum to 1."""
    shares = checks.numeric(value, name).astype(float)
    sums, is_traced = shares.sum(-1, keepdims=True) if shares.ndim else 0, checks.is_traced(shares)
    if shares.shape != shape or not (
        is_traced or (shares.min() >= 0 and np.all(abs(sums - 1) < 1e-6))
    ):
        shown = f"of shape {shares.shape}" if is_traced else shares.tolist()
        raise ValueError(f"{name} is {shown}; give {shape[-1]} shares that sum to 1.")
    return shares / sums


def labelled_classes(shares: Any, n: int) -> Int[Array, "n"]:
    """The classes of the labelled rows, in order and in fixed numbers."""
    counts = apportion(shares, checks.count(n, "n", 1))
    if not checks.is_traced(counts) and not counts.all():
        raise ValueError(f"Class {counts.argmin()} gets no labelled rows; raise n or its share.")
    return jnp.asarray((np.arange(n)[:, None] >= counts.cumsum()[None]).sum(1), jnp.int32)


def drawn_classes(uniform: Float[Array, "rows"], pi: Float[Array, "C"]) -> Int[Array, "rows"]:
    """The classes that these draws from [0, 1) choose."""
    return (uniform[:, None] >= jnp.cumsum(pi)[None, :-1]).sum(1, dtype=jnp.int32)


def chosen_by(name: str, settings: Any, rows: Array) -> Array:
    """The rows, which raise if they are differentiated in the settings that chose their classes."""
    what = f"A row's class, as a function of {name},"
    return rows + without_derivative(what, lambda _: jnp.zeros((), rows.dtype), settings)


def apportion(shares: Any, total: int) -> Any:
    """Whole numbers that sum to `total`, each within 1 of its share."""
    ends = (shares.cumsum() * total).round().astype(int)
    return ends.__array_namespace__().diff(ends, prepend=0)
