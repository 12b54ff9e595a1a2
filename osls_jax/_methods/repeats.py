"""Rows that repeat, or nearly repeat, others of their own sample.

A held-out row whose copy is in the other folds looks too much like its own sample, and that fakes a
novel class. Rows also lie close by chance, above all in discrete data, but then as often to rows of
the other sample. So close rows count as repeats only where they keep to their own sample.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model import folds
from osls_jax._core.model.data import Data, pooled_features, pooled_weights
from osls_jax._core.model.design import standardise
from osls_jax._core.model.numerics import dot, epsilon
from osls_jax._core.model.weights import as_counts
from osls_jax._methods.neighbours import in_blocks, leaves, search, squared_distances
from osls_jax._runtime.compiling import jit

_NEIGHBOURS = 16  # the furthest sets the local scale, so inexact copies are found in smaller groups
_BANDS = (0.0, 0.03, 0.1, 0.3, 0.5, 0.7)  # of closeness, on that scale; the first is equality
_NEXT = 2  # neighbours beyond a row's band, which show what chance would give
_CHANCE = 0.4  # the most of a band's rows that may be close by chance, if it is to be merged
# The standard errors by which each band must keep to its own sample. Drift and a novel class make
# the wider ones do so a little.
_CLEARLY = (0, 2, 2.5, 3.5, 4.5, 5.5)
_ROUNDING = 50  # epsilons of two rows' squared lengths, within which they are equal
_OUTSIZE = 10  # times the mean group; so many equal unlabelled rows are a finding, and are kept
_BLOCK = 64  # rows, whose distances stay in the processor's cache
_JUMPS = 4  # each doubles the length of the chains of close rows that are followed to their end


class Repeats(NamedTuple):
    """Each group of repeats is merged into one of its rows.

    Attributes:
        kept: for each pooled row, the row that stands for it.
        train: the labelled rows' weights: the groups' totals, scaled in each class to Kish's
            effective size.
        test: the unlabelled rows', likewise.
        counts: the labelled and the unlabelled rows that were merged into others.
    """

    kept: Int[Array, "N"]
    train: Float[Array, "n"]
    test: Float[Array, "m"]
    counts: Int[Array, "2"]

    def merged(self, data: Data) -> Data:
        """The data with these weights."""
        return dataclasses.replace(data, weights_train=self.train, weights_test=self.test)

    def spread(self, values: Array) -> Array:
        """The unlabelled rows' values, along the last axis, with each repeat given its group's."""
        n = len(self.train)
        return values[..., self.kept[n:] - n]


class _Neighbours(NamedTuple):
    """Each row's nearest rows among those that differ from it, and those that do not.

    Attributes:
        ratios: their distances, on the local scale.
        first_equal: the equal row of its own class or sample that has the least priority.
        equal: how many other rows are equal to it, in its own sample and in the other.
    """

    rows: Int[Array, "N k"]
    ratios: Float[Array, "N k"]
    first_equal: Int[Array, "N"]
    equal: Float[Array, "N 2"]


@jit
def find_repeats(data: Data) -> Repeats:
    """Group the repeats, in time and memory that grow linearly with the rows."""
    weights, samples = pooled_weights(as_counts(data)), folds.sample_of(data)
    used, rows = weights > 0, jnp.arange(len(weights), dtype=jnp.int32)
    unlabelled = rows >= len(data.x_train)
    z = standardise(pooled_features(data).T, weights / weights.sum())[0]
    # In random order, a long chain of overlapping rows is cut into short groups.
    priority = jax.random.bits(jax.random.key(0), rows.shape, jnp.uint32)[jnp.cumsum(used) - 1] >> 1
    near = _neighbours(jnp.where(used[None], z, 0), used, samples, unlabelled, priority)

    across = unlabelled[near.rows] != unlabelled[:, None]
    limit = _closeness(near, across, used, unlabelled)[unlabelled.astype(jnp.int32)]
    close = near.ratios <= limit[:, None]
    alone = used & (limit >= 0) & (near.equal[:, 1] == 0) & ~(close & across).any(1)
    copies = jnp.where(close & (samples[near.rows] == samples[:, None]), near.rows, rows[:, None])
    copies = jnp.column_stack([near.first_equal, copies])
    kept = jnp.take_along_axis(copies, priority[copies].argmin(1)[:, None], 1)[:, 0]
    kept = lax.fori_loop(0, _JUMPS, lambda _, k: k[k], jnp.where(alone, kept, rows))

    def by_sample(values: Array) -> Array:
        return jax.ops.segment_sum(values.astype(z.dtype), samples, data.num_known + 2)[samples]

    sizes, groups = jnp.zeros_like(weights).at[kept].add(1), by_sample(kept == rows)
    outsize = unlabelled & (sizes[kept] > _OUTSIZE * by_sample(used) / groups)
    kept = jnp.where(outsize | (groups < folds.LEAST_ROWS) | (kept[kept] != kept), rows, kept)
    totals, merged = jnp.zeros_like(weights).at[kept].add(weights), kept != rows
    scale = jnp.where(by_sample(merged) > 0, by_sample(weights**2) / by_sample(totals**2), 1)
    counts = jnp.stack([merged & ~unlabelled, merged & unlabelled]).sum(1, dtype=jnp.int32)
    train, test = jnp.split(totals * scale, [len(data.x_train)])
    return Repeats(kept, train, test, counts)


def _neighbours(
    z: Float[Array, "q N"], used: Array, samples: Array, unlabelled: Array, priority: Array
) -> _Neighbours:
    def within(leaf: Int[Array, "L"]) -> _Neighbours:
        points, real = z[:, leaf], used.at[leaf].get(mode="fill", fill_value=False)
        lengths, side = (points**2).sum(0), unlabelled[leaf]
        sides = (jnp.stack([~side, side], 1) & real[:, None]).astype(jnp.float32)

        def of_block(places: Int[Array, "B"]) -> _Neighbours:
            squares = squared_distances(points[:, places], points)
            equal = squares <= _ROUNDING * epsilon(z.dtype) * (
                lengths[places, None] + lengths[None]
            )
            squares, nearest = search(squares, real[None] & ~equal, _NEIGHBOURS)
            furthest = squares.max(1, keepdims=True, where=squares < jnp.inf, initial=1e-30)
            counts = dot(equal.astype(sides.dtype), sides).astype(z.dtype)
            counts = jnp.where(side[places, None], counts[:, ::-1], counts).at[:, 0].add(-1)

            def first_equal() -> Int[Array, "B"]:
                same = equal & (samples[leaf][places, None] == samples[leaf][None])
                return leaf[jnp.where(same, priority[leaf][None], np.uint32(2**31)).argmin(1)]

            first = lax.cond((counts[:, 0] > 0).any(), first_equal, lambda: leaf[places])
            return _Neighbours(leaf[nearest], jnp.sqrt(squares / furthest), first, counts)

        return in_blocks(of_block, jnp.arange(len(leaf)), _BLOCK)

    cells = leaves(z, used)
    places = jnp.argsort(cells.ravel())[: len(used)]
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[places], lax.map(within, cells))


def _closeness(
    near: _Neighbours, across: Bool[Array, "N k"], used: Array, unlabelled: Array
) -> Float[Array, "2"]:
    """For each sample, the widest band whose rows keep to their own sample; −1 if there is none.

    Each row's nearest is of the other sample about as often as the next few are, unless
    it is a repeat.
    """
    bands, equal = jnp.asarray(_BANDS, near.equal.dtype), near.equal.sum(1)
    band = jnp.where(equal > 0, 0, (near.ratios[:, :1] > bands[None]).sum(1))
    seen = near.equal[:, 1] / jnp.maximum(equal, 1)
    seen = jnp.where(equal > 0, seen, across[:, 0].astype(bands.dtype))
    beyond = near.ratios > bands[band][:, None]
    beyond &= jnp.cumsum(beyond, 1) <= _NEXT
    expected = (beyond & across).sum(1, dtype=bands.dtype) / _NEXT
    cells = unlabelled.astype(jnp.int32), jnp.where(used, band, len(bands))
    seen, expected = (
        jnp.zeros((2, len(bands)), bands.dtype).at[cells].add(each, mode="drop")
        for each in (seen, expected)
    )
    clear = expected - seen >= jnp.asarray(_CLEARLY, bands.dtype)[None] * jnp.sqrt(expected + 1)
    return jnp.where(clear & (seen <= _CHANCE * expected), bands[None], -1).max(1)
