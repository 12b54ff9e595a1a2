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

from osls_jax._model import checks
from osls_jax._model.data import Data
from osls_jax._model.folds import shuffled_order
from osls_jax._model.making import bundle, make_data
from osls_jax.simulation._truth import Truth

Scenario = Callable[[PRNGKeyArray], tuple[Any, Any]]

PAPER_MEANS = (
    (0, 0, 0, 0, 0, 0),
    (1, 1, 0, 2, 0, 0),
    (-1, -2, -1, 2, 0, 0),
    (0, -1, -1, 1, 0, 0),
)


def paper_scenario(
    first_share: float = 1 / 3,
    novel_share: float = 0.4,
    n: int = 1200,
    m: int = 1200,
    validation: int = 1200,
    *,
    drift: Any = None,
) -> Scenario:
    """The paper's design (section 5.1): three known normal classes and a novel one.

    Args:
        first_share: n_0/n, which the paper sets to 1/3 and 1/2. Classes 1 and 2 halve the rest.
        novel_share: π_3. The known classes divide the rest equally.
        n: labelled rows.
        m: unlabelled rows.
        validation: fresh rows from the unlabelled population, for accuracy.
        drift: as in `gaussian_scenario`. The paper has none.
    """
    checks.scalar(first_share, "first_share", 0, 1, strict=True)
    checks.scalar(novel_share, "novel_share", 0, 1)
    return gaussian_scenario(
        PAPER_MEANS,
        [(1 - novel_share) / 3] * 3 + [novel_share],
        train_shares=[first_share] + [(1 - first_share) / 2] * 2,
        n=n,
        m=m,
        validation=validation,
        drift=drift,
    )


def gaussian_scenario(
    means: Any,
    pi: Any,
    *,
    covariances: Any = None,
    train_shares: Any = None,
    n: int = 1200,
    m: int = 1200,
    validation: int = 1200,
    drift: Any = None,
) -> Scenario:
    """Normal classes. The model holds in linear features exactly when the covariances are equal.

    Args:
        means: (K+1, q), the novel class last.
        pi: the K + 1 chances with which an unlabelled row draws its class.
        covariances: one (q, q) matrix for all classes, or one for each. By default the identity.
        train_shares: the K fixed shares of the labelled sample. By default they are equal.
        n: labelled rows.
        m: unlabelled rows.
        validation: fresh rows from the unlabelled population, for accuracy.
        drift: how the known classes move in that population: (q,) for all alike, or (K, q). One
            number is a length, by which each moves in a random direction in each replicate.
    """
    means = np.asarray(checks.features(means, "means"), float)
    checks.require(means, np.isfinite(means), "means", "give finite numbers")
    classes, width = means.shape
    if classes < 2:
        raise ValueError("means has one row; give one for each known class, then the novel one.")
    train_shares = np.full(classes - 1, 1 / (classes - 1)) if train_shares is None else train_shares
    counts = _apportion(_shares(train_shares, classes - 1, "train_shares"), checks.count(n, "n", 1))
    if not counts.all():
        raise ValueError(f"Class {counts.argmin()} gets no labelled rows; raise n or its share.")
    return _Gaussian(
        jnp.asarray(means),
        None if covariances is None else jnp.asarray(_roots(covariances, classes, width)),
        jnp.asarray(_shares(pi, classes, "pi")),
        jnp.asarray(np.repeat(np.arange(classes - 1), counts), jnp.int32),
        checks.count(m, "m", 1),
        checks.count(validation, "validation", 0),
        None if drift is None else jnp.asarray(_drift(drift, classes - 1, width)),
    )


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
        shares = _shares(pi, len(sizes), "pi")
        most = int(np.min(left[shares > 0] / shares[shares > 0]) + 1e-9)
        left = np.minimum(left, _apportion(shares, most))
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
    return _Resampled(
        whole.x_train,
        whole.y_train,
        places(0 * train, train, labelled_fraction),
        unlabelled,
        places(train + test, held, rest) if validation_fraction else unlabelled,
        jnp.asarray(test / test.sum(), whole.x_train.dtype),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Gaussian:
    means: Float[Array, "K+1 q"]
    roots: Float[Array, "K+1 q q"] | None
    pi: Float[Array, "K+1"]
    y_train: Int[Array, "n"]
    m: int = dataclasses.field(metadata={"static": True})
    validation: int = dataclasses.field(metadata={"static": True})
    drift: Float[Array, "K q"] | Float[Array, ""] | None = None

    def __call__(self, key: PRNGKeyArray) -> tuple[Data, Truth]:
        keys, moved = jax.random.split(key, 5), self._moved(key)
        x_train = self._rows(keys[0], self.y_train)
        y_test = self._classes(keys[2], self.m)
        x_test = moved._rows(keys[1], y_test)
        data = bundle(x_train, self.y_train, x_test, len(self.pi) - 1)
        if not self.validation:
            return data, Truth(self.pi, y_test=y_test)
        y = self._classes(keys[3], self.validation)
        return data, Truth(self.pi, moved._rows(keys[4], y), y, y_test=y_test)

    def _moved(self, key: PRNGKeyArray) -> "_Gaussian":
        if (drift := self.drift) is None:
            return self
        if not drift.ndim:
            key = jax.random.split(key, 6)[5]
            directions = jax.random.normal(key, self.means[:-1].shape, self.means.dtype)
            drift = drift * directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
        return dataclasses.replace(self, means=self.means.at[:-1].add(drift))

    def _classes(self, key: PRNGKeyArray, rows: int) -> Array:
        draws = jax.random.uniform(key, (rows, 1), self.pi.dtype)
        return (draws >= jnp.cumsum(self.pi)[None, :-1]).sum(1, dtype=jnp.int32)

    def _rows(self, key: PRNGKeyArray, classes: Array) -> Array:
        noise = jax.random.normal(key, (len(classes), self.means.shape[1]), self.means.dtype)
        if self.roots is not None:
            every = jnp.einsum("kab,ib->kia", self.roots, noise, precision="highest")
            noise = every[classes, jnp.arange(len(classes))]
        return self.means[classes] + noise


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


def _shares(value: Any, length: int, name: str) -> np.ndarray:
    shares = np.asarray(checks.numeric(value, name), float)
    if shares.shape != (length,) or not (shares.min() >= 0 and abs(shares.sum() - 1) < 1e-6):
        raise ValueError(f"{name} is {shares.tolist()}; give {length} shares that sum to 1.")
    return shares / shares.sum()


def _drift(value: Any, known: int, width: int) -> np.ndarray:
    drift = np.asarray(checks.numeric(value, "drift"), float)
    if drift.shape not in ((), (width,), (known, width)):
        raise ValueError(
            f"drift has shape {drift.shape}; give one length, one move of {width} numbers, or a "
            f"move for each of the {known} known classes."
        )
    checks.require(drift, np.isfinite(drift), "drift", "give finite numbers")
    return np.broadcast_to(drift, (known, width)) if drift.ndim else drift


def _apportion(shares: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers that sum to `total`, each within 1 of its share."""
    return np.diff(np.rint(np.cumsum(shares) * total).astype(int), prepend=0)


def _roots(covariances: Any, classes: int, width: int) -> np.ndarray:
    matrices = np.asarray(checks.numeric(covariances, "covariances"), float)
    if matrices.shape not in ((width, width), (classes, width, width)):
        raise ValueError(
            f"covariances has shape {matrices.shape}; give one {width} by {width} matrix, or "
            f"{classes} of them."
        )
    if not np.allclose(matrices, matrices.mT) or np.linalg.eigvalsh(matrices).min() <= 0:
        raise ValueError("covariances must be symmetric and positive definite.")
    return np.broadcast_to(np.linalg.cholesky(matrices), (classes, width, width))
