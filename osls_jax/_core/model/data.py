"""The labelled and the unlabelled rows, and their weights in each class."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osls_jax._core.model import checks, names
from osls_jax._core.model.status import Status, first_status
from osls_jax._stored.schema import pytree


@pytree
@dataclasses.dataclass(frozen=True)
class Data(names.KnowsColumns):
    """A labelled sample, and one or more unlabelled ones. Build it with `make_data`.

    Attributes:
        x_train: features φ(x) of the n labelled rows.
        y_train: their classes, in 0..K-1.
        x_test: features of the m unlabelled rows.
        weights_train: how many times each labelled row counts; 0 marks padding.
        weights_test: the same for the unlabelled rows.
        num_known: K. It is static: part of the pytree's structure, not a leaf.
        batch: a number for the batch that each labelled row is from, or None if there is but one.
        sample: each unlabelled row's sample, in 0..S-1, or None.
        checked: each unlabelled row's class if it is known and otherwise -1, or None.
        num_samples: S, or None if `sample` is. It is static.
    """

    x_train: Float[Array, "n q"]
    y_train: Int[Array, "n"]
    x_test: Float[Array, "m q"]
    weights_train: Float[Array, "n"]
    weights_test: Float[Array, "m"]
    num_known: int = dataclasses.field(metadata={"static": True})
    batch: Int[Array, "n"] | None = None
    sample: Int[Array, "m"] | None = None
    checked: Int[Array, "m"] | None = None
    num_samples: int | None = dataclasses.field(default=None, metadata={"static": True})


def check_data(data: Any, *, general: bool = False) -> None:
    """Raise unless `data` is one data set from `make_data`.

    Args:
        general: whether the caller takes account of `sample` and `checked`.
    """
    if not isinstance(data, Data):
        raise TypeError(f"data is a {type(data).__name__}; build it with osls_jax.make_data.")
    if data.x_train.ndim != 2:
        raise ValueError("data holds a batch of data sets; map over it with jax.vmap.")
    if data.sample is not None and not general:
        raise ValueError(
            "This takes one unlabelled sample, but the data was made with sample=. Make one data "
            "set for each sample, or use osls_jax.fit and intervals, which take them together."
        )
    if data.checked is not None and not general:
        raise ValueError(
            "This cannot use checked rows, but the data was made with checked=. Leave that out, or "
            "use osls_jax.fit and intervals, or plan_checks and checked_shares."
        )


def check_classes(data: Data, novel: int) -> None:
    """Raise if a concrete checked row is of none of the K + `novel` classes."""
    if data.checked is not None and not checks.is_traced((data.checked, data.weights_test)):
        classes, top = np.asarray(data.checked), data.num_known + novel - 1
        remedy = f"with num_novel={novel} the classes are 0..{top}, so raise num_novel or mend it"
        good = (classes <= top) | (np.asarray(data.weights_test) == 0)
        checks.require(classes, good, "checked", remedy)


def is_papers(data: Data, novel: int) -> bool:
    """Whether this is the paper's case: one sample, one novel class and no checked rows."""
    return novel == 1 and data.sample is None and data.checked is None


def shares_shape(data: Data, novel: int = 1) -> tuple[int, ...]:
    """(S, K + M), or (K + M,) for data that names no samples."""
    classes = data.num_known + novel
    return (classes,) if data.num_samples is None else (data.num_samples, classes)


def pooled_features(data: Data) -> Float[Array, "N q"]:
    """All N rows, the labelled ones first, with whatever is not finite in padding set to 0."""
    x = jnp.concatenate([data.x_train, data.x_test])
    return jnp.where((pooled_weights(data) != 0)[:, None] | jnp.isfinite(x), x, 0)


def pooled_weights(data: Data) -> Float[Array, "N"]:
    """The weights of all N rows."""
    return jnp.concatenate([data.weights_train, data.weights_test])


def with_weights(data: Data, weights: Float[Array, "N"]) -> Data:
    """The data with other weights for all N rows."""
    train, test = weights[: len(data.x_train)], weights[len(data.x_train) :]
    return dataclasses.replace(data, weights_train=train, weights_test=test)


def without_padding(data: Data) -> Data:
    """Concrete data without its rows of weight 0, which a function from elsewhere would count."""
    rows = dict.fromkeys(("x_train", "y_train", "weights_train", "batch"), data.weights_train != 0)
    rows |= dict.fromkeys(("x_test", "weights_test", "sample", "checked"), data.weights_test != 0)
    kept = {k: v[used] for k, used in rows.items() if (v := getattr(data, k)) is not None}
    return dataclasses.replace(data, **kept)


def sample_weights(data: Data, novel: int = 1) -> tuple[Float[Array, "C N"], Float[Array, "N"]]:
    """Each row's weight in each class if it is labelled or checked, and its weight if not."""
    n, m = len(data.x_train), len(data.x_test)
    labelled = jnp.pad(
        by_class(data.y_train, data.weights_train, data.num_known), ((0, novel), (0, m))
    )
    if data.checked is None:
        return labelled, jnp.pad(data.weights_test, (n, 0))
    checked = by_class(data.checked, data.weights_test, data.num_known + novel)
    unlabelled = jnp.where(data.checked < 0, data.weights_test, 0)
    return labelled + jnp.pad(checked, ((0, 0), (n, 0))), jnp.pad(unlabelled, (n, 0))


def by_class(labels: Array, weights: Array, classes: int) -> Array:
    """Each row's weight in each class. A label out of range is in none."""
    members = jnp.arange(classes, dtype=labels.dtype)[:, None] == labels[None]
    return jnp.where(members, weights[None], 0)


def sample_sizes(data: Data) -> Float[Array, "K+1"]:
    """The weight of each labelled class, and then of the unlabelled sample."""
    labelled, unlabelled = sample_weights(data)
    return labelled.sum(1).at[-1].set(unlabelled.sum())


def data_status(data: Data, novel: int = 1, *, every_class: bool = True) -> Int[Array, ""]:
    """The faults that `make_data` raises for, as a status, for data that was traced.

    Args:
        novel: the number of novel classes, which checked rows may be of.
        every_class: whether a class with no labelled row is one of them.
    """

    def within(codes: Array, weights: Array, least: int, end: int) -> Array:
        return jnp.all(((codes >= least) & (codes < end)) | (weights == 0))

    weights, known = pooled_weights(data), data.num_known
    valid = jnp.all(weights >= 0) & within(data.y_train, data.weights_train, 0, known)
    valid &= data.weights_test.sum() > 0
    if every_class:
        valid &= jnp.all(by_class(data.y_train, data.weights_train, known).sum(1) > 0)
    if data.checked is not None:
        valid &= within(data.checked, data.weights_test, -1, known + novel)
    if data.sample is not None and data.num_samples is not None:
        valid &= within(data.sample, data.weights_test, 0, data.num_samples)
        valid &= jnp.all(jax.ops.segment_sum(data.weights_test, data.sample, data.num_samples) > 0)
    finite = jnp.all(jnp.isfinite(pooled_features(data))) & jnp.all(jnp.isfinite(weights))
    return first_status((~finite, Status.NON_FINITE), (~valid, Status.INVALID_INPUT))
