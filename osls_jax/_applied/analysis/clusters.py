"""The rows called novel, divided into as many clusters as they hold.

They are linked to their nearest neighbours, in the drift estimate's coordinates. Rows from which a
random walk ends in the same places form small groups (Pons and Latapy, 2005). Groups are then
joined until few links cross between any two, and a gap parts them.
"""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from osls_jax._applied import padding
from osls_jax._core.model.data import Data
from osls_jax._methods.drift.classifier import NeighbourClassifier
from osls_jax._methods.drift.method import LANDMARKS
from osls_jax._methods.neighbours import nearest, smoothed, squared_distances
from osls_jax._methods.projection import Projection
from osls_jax._runtime.compiling import jit

MOST_CLUSTERS = 12
LEAST_ROWS = 5  # in a cluster, unless it is the only one
_NEIGHBOURS = 10  # as for drift; among few rows, only so many as the smallest cluster has
_STEPS = 4  # of the random walk
_CROSSING = 0.08  # the most of a cluster's links that may lead to another
# The least gap between two clusters' centres, in their standard deviations along it. The halves of
# a normal class are 2.7 apart, and chance adds about as much again over the root of their rows.
_GAP = 3.0
_LEAST_SPREAD = 0.1  # of the known classes' own, so that equal values do not make a cluster


def novel_clusters(data: Data, novel: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """Each unlabelled row's cluster, from 0 for the largest, or −1 if it is not called novel.

    Args:
        data: concrete.
        novel: which unlabelled rows are called novel.
        distinct: which of them repeat no other. Copies would link only to each other.
    """
    found, rows = np.where(novel, 0, -1), np.flatnonzero(novel & distinct)
    if len(rows) < 2 * LEAST_ROWS:
        return found
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:LANDMARKS])
    size, count = len(rows), _NEIGHBOURS if len(rows) >= 5 * _NEIGHBOURS else LEAST_ROWS - 1
    x = np.asarray(data.x_test)
    used = np.arange(padding.rounded(size)) < size
    own: dict[str, Any] = {"x_test": padding.lengthened(x[rows], len(used)), "batch": None}
    own["weights_test"] = used.astype(x.dtype)
    part = dataclasses.replace(data, **own)
    projection, points, links, ends = jax.device_get(_walk(part, count=count))
    hierarchy = scipy.cluster.hierarchy  # which SciPy imports only now
    tree = hierarchy.linkage(ends[:size, :size], "ward")
    groups = hierarchy.fcluster(tree, min(MOST_CLUSTERS, size // LEAST_ROWS), "maxclust") - 1
    groups = _joined(points[:, :size].T, links[:size, :size], groups)
    if groups.min() == groups.max():
        return found
    if size < novel.sum():
        votes = np.eye(MOST_CLUSTERS, dtype=x.dtype)[padding.lengthened(groups, len(used))].T
        model: Any = NeighbourClassifier(projection, points, used, votes)  # type: ignore[arg-type]
        found[novel] = padding.by_row(model, x[novel]).argmax(1)
    found[rows] = groups
    sizes = np.bincount(found[novel], np.asarray(data.weights_test)[novel])
    found[novel] = np.argsort(np.argsort(-sizes, kind="stable"))[found[novel]]
    return found


@jit
def _walk(data: Data, *, count: int) -> tuple[Projection, Array, Array, Float[Array, "m m"]]:
    """The unlabelled rows' coordinates, their links, and where a walk from each ends."""
    used: Bool[Array, "m"] = data.weights_test > 0
    # However few they are, they count for half, so that the coordinates show how they differ.
    weights = data.weights_test * data.weights_train.sum() / data.weights_test.sum()
    projection = Projection.whitened(dataclasses.replace(data, weights_test=weights))
    points = projection(data.x_test)
    others = used[:, None] & used[None] & ~jnp.eye(len(used), dtype=bool)
    links = nearest(squared_distances(points, points), others, count)
    links += links.T
    ends = smoothed(links, links / (links.sum(1, keepdims=True) + 1e-30), _STEPS - 1)
    return projection, points, links, ends / jnp.sqrt(links.sum(0, keepdims=True) + 1e-30)


def _joined(points: np.ndarray, links: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Of the pairs of groups that are not apart, the best linked is joined, until none is left."""
    while True:
        members, pairs = {k: groups == k for k in np.unique(groups)}, []
        for (i, a), (j, b) in itertools.combinations(members.items(), 2):
            crossing = links[a][:, b].sum() / min(links[a].sum(), links[b].sum())
            step, fewest = points[a].mean(0) - points[b].mean(0), min(a.sum(), b.sum())
            distance = np.linalg.norm(step) + 1e-12
            spread = ((points[a] @ step).std() + (points[b] @ step).std()) / (2 * distance)
            gap = distance / max(spread, _LEAST_SPREAD)
            if fewest < LEAST_ROWS or crossing > _CROSSING or gap < _GAP * (1 + fewest**-0.5):
                pairs.append((crossing, -distance, i, j))
        if not pairs:
            return groups
        *_, i, j = max(pairs)
        groups = np.where(groups == j, i, groups)
