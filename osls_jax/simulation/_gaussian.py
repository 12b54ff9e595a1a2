"""Scenarios of normal classes, and the paper's design among them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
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
    num_novel: int = 1,
    checked: int = 0,
    cluster_size: int = 1,
    correlation: Any = 0.0,
) -> Scenario:
    """Normal classes. The model holds in linear features exactly when the covariances are equal.

    Every argument but the whole numbers may be traced. The rows are differentiable in `means`,
    `covariances` and `drift`. The shares and `correlation` choose their classes, so a gradient of
    the rows in those raises.

    Args:
        means: (K+M, q), the novel classes last.
        pi: the K + M chances with which an unlabelled row draws its class, or a row of those for
            each of S samples.
        covariances: one (q, q) matrix for all classes, or one for each. By default the identity.
        train_shares: the K fixed shares of the labelled sample. By default they are equal.
        n: labelled rows.
        m: unlabelled rows in each sample.
        validation: fresh rows from the unlabelled population, for accuracy. Several samples get
            none.
        drift: how the known classes move in that population: (q,) for all alike, (K, q), or
            (S, K, q). One number is a length, by which each moves in a random direction in each
            sample and replicate.
        num_novel: M. If it is over 1, the estimand "merged" has those classes' shares as one.
        checked: how many rows of each sample have their class in `data.checked`.
        cluster_size: consecutive rows of one sample, the labelled one too, that form a cluster.
            `truth.clusters` numbers those.
        correlation: within a cluster, of the rows' departures from their means, and of the normal
            variables that choose their classes. It leaves each row's own distribution as it was.
    """
    means = checks.features(means, "means").astype(float)
    checks.require(means, checks.finite(means), "means", "give finite numbers")
    (classes, width), m = means.shape, checks.count(m, "m", 1)
    if (known := classes - checks.count(num_novel, "num_novel", 1)) < 1:
        raise ValueError("means has too few rows; give one for each known class, then each novel.")
    train_shares = np.full(known, 1 / known) if train_shares is None else train_shares
    train_shares = shares_of(train_shares, (known,), "train_shares")
    y_train = labelled_classes(train_shares, n)
    samples = checks.numeric(pi, "pi").shape[:-1][:1]
    if checks.count(checked, "checked", 0) > m:
        raise ValueError(f"checked is {checked}; give at most the {m} rows of a sample.")
    correlation = checks.scalar(correlation, "correlation", 0, 1)
    is_clustered = checks.count(cluster_size, "cluster_size", 1) > 1
    if not is_clustered and (checks.is_traced(correlation) or correlation):
        raise ValueError("correlation is that within a cluster; give a cluster_size over 1 too.")
    scenario = _Gaussian(
        chosen_by("train_shares", train_shares, jnp.asarray(means)),
        None if covariances is None else jnp.asarray(_roots(covariances, classes, width)),
        jnp.asarray(shares_of(pi, (*samples, classes), "pi")),
        y_train,
        m,
        checks.count(validation, "validation", 0),
        None if drift is None else jnp.asarray(_drift(drift, (*samples, known, width))),
        jnp.asarray(correlation, float) if is_clustered else None,
        num_novel,
        checked,
        cluster_size,
    )
    return off_the_devices(scenario)


@stored_as("GaussianScenario")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Gaussian:
    means: Float[Array, "C q"]
    roots: Float[Array, "C q q"] | None
    pi: Float[Array, "*S C"]
    y_train: Int[Array, "n"]
    m: int = dataclasses.field(metadata={"static": True})
    validation: int = dataclasses.field(metadata={"static": True})
    drift: Float[Array, "*S K q"] | Float[Array, ""] | None = None
    correlation: Float[Array, ""] | None = None
    novel: int = dataclasses.field(default=1, metadata={"static": True})
    checked: int = dataclasses.field(default=0, metadata={"static": True})
    cluster_size: int = dataclasses.field(default=1, metadata={"static": True})

    def __call__(self, key: PRNGKeyArray) -> tuple[Data, Truth]:
        self = jax.tree.map(jnp.asarray, self)
        keys, known = jax.random.split(key, 5), len(self.means) - self.novel
        x_train, further = self._rows(keys[0], self.y_train), dict[str, Any]()
        if self.pi.ndim == 1:
            x_test, y_test, x, y = self._sample(key)
        else:
            count, x, y = len(self.pi), None, None
            moves = None if self.drift is None or not self.drift.ndim else 0
            x_test, y_test = jax.vmap(
                lambda key, pi, drift: dataclasses.replace(self, pi=pi, drift=drift)._sample(key)[
                    :2
                ],
                (0, 0, moves),
            )(jax.random.split(keys[1], count), self.pi, self.drift)
            x_test, y_test = x_test.reshape(count * self.m, -1), y_test.ravel()
            sample = jnp.arange(count * self.m, dtype=jnp.int32) // self.m
            further = {"sample": sample, "num_samples": count}
        if self.checked:  # evenly spaced, so that they fall in different clusters
            chosen = np.arange(len(y_test)) * self.checked % self.m < self.checked
            further["checked"] = jnp.where(chosen, y_test, -1)
        data = dataclasses.replace(bundle(x_train, self.y_train, x_test, known), **further)
        estimands = None
        if self.novel > 1:
            novel = self.pi[..., known:].sum(-1, keepdims=True)
            estimands = {"merged": jnp.concatenate([self.pi[..., :known], novel], -1)}
        clusters = self._clusters(len(y_test) // self.m)
        return data, Truth(self.pi, x, y, y_test=y_test, estimands=estimands, clusters=clusters)

    def _sample(self, key: PRNGKeyArray) -> tuple[Any, ...]:
        """Its rows and their classes, and then the validation rows and theirs."""
        keys, moved = jax.random.split(key, 5), self._moved(key)
        y_test = self._classes(keys[2], self.m)
        x_test = moved._rows(keys[1], y_test)
        if not self.validation:
            return x_test, y_test, None, None
        y = self._classes(keys[3], self.validation)
        return x_test, y_test, moved._rows(keys[4], y), y

    def _moved(self, key: PRNGKeyArray) -> "_Gaussian":
        if (drift := self.drift) is None:
            return self
        known = len(self.means) - self.novel
        if not drift.ndim:
            key = jax.random.split(key, 6)[5]
            directions = jax.random.normal(key, self.means[:known].shape, self.means.dtype)
            drift = drift * directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
        return dataclasses.replace(self, means=self.means.at[:known].add(drift))

    def _classes(self, key: PRNGKeyArray, rows: int) -> Array:
        if self.correlation is None:
            draws = jax.random.uniform(key, (rows, 1), self.pi.dtype)
        else:
            draws = special.ndtr(self._normal(key, rows, 1))
        return drawn_classes(draws[:, 0], self.pi)

    def _rows(self, key: PRNGKeyArray, classes: Array) -> Array:
        noise = self._normal(key, len(classes), self.means.shape[1])
        if self.roots is not None:
            every = jnp.einsum("kab,ib->kia", self.roots, noise, precision="highest")
            noise = every[classes, jnp.arange(len(classes))]
        return chosen_by(
            "pi or correlation", (self.pi, self.correlation), self.means[classes] + noise
        )

    def _normal(self, key: PRNGKeyArray, rows: int, width: int) -> Array:
        own = jax.random.normal(key, (rows, width), self.means.dtype)
        if self.correlation is None:
            return own
        shared = jax.random.normal(jax.random.fold_in(key, 1), own.shape, own.dtype)
        shared = shared[np.arange(rows) // self.cluster_size]
        return jnp.sqrt(self.correlation) * shared + jnp.sqrt(1 - self.correlation) * own

    def _clusters(self, samples: int) -> Array | None:
        if self.correlation is None:
            return None
        places = np.concatenate([np.arange(len(self.y_train)), *[np.arange(self.m)] * samples])
        return jnp.asarray(np.cumsum(places % self.cluster_size == 0) - 1, jnp.int32)


def _drift(value: Any, shape: tuple[int, ...]) -> Any:
    drift, (known, width) = checks.numeric(value, "drift").astype(float), shape[-2:]
    if drift.shape != shape[len(shape) - drift.ndim :]:
        raise ValueError(
            f"drift has shape {drift.shape}; give one length, one move of {width} numbers, or a "
            f"move for each of the {known} known classes."
        )
    checks.require(drift, checks.finite(drift), "drift", "give finite numbers")
    return jnp.broadcast_to(drift, shape) if drift.ndim else drift


def _roots(covariances: Any, classes: int, width: int) -> Any:
    matrices = checks.numeric(covariances, "covariances").astype(float)
    if matrices.shape not in ((width, width), (classes, width, width)):
        raise ValueError(
            f"covariances has shape {matrices.shape}; give one {width} by {width} matrix, or "
            f"{classes} of them."
        )
    if checks.is_traced(matrices):  # one that is not positive definite gives NaN, and so a status
        roots = jax.lax.map(jnp.linalg.cholesky, matrices.reshape(-1, width, width))  # see factors
        return jnp.broadcast_to(roots, (classes, width, width))
    if not np.allclose(matrices, matrices.mT) or np.linalg.eigvalsh(matrices).min() <= 0:
        raise ValueError("covariances must be symmetric and positive definite.")
    return np.broadcast_to(np.linalg.cholesky(matrices), (classes, width, width))
