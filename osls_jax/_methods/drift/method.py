"""Shares and classes when the known classes may have moved between the two samples."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from osls_jax._inference.intervals import check_level, normal_quantile
from osls_jax._methods.drift.mixture import Mixture, candidates, labelled_classes
from osls_jax._methods.drift.projection import Projection
from osls_jax._methods.drift.student import Classes, lengths, products
from osls_jax._methods.method import Method
from osls_jax._methods.result import Result
from osls_jax._model import checks, folds
from osls_jax._model.data import Data, data_status, pooled_features, sample_weights
from osls_jax._model.numerics import dot, nan_if, take
from osls_jax._model.status import Status, first_status
from osls_jax._runtime.compiling import compiled
from osls_jax._support.storing import pytree

NOVEL_DISTANCE = 2.75
_OTHER_DISTANCES = (
    0.5,
    0.7,
    0.85,
    1.0,
    1.1,
    1.25,
)  # multiples of that, all of which intervals span
_CLOSE_SCORE = 0.03  # for each row; a fit this near the best is spanned too
_FARTHEST_MOVE = 0.6  # as a part of the way to the nearest other class


@pytree
class MixtureClassifier(NamedTuple):
    """The posterior of the chosen mixture."""

    projection: Projection
    mixture: Mixture

    @property
    def num_features(self) -> int:
        return self.projection.mean.shape[0]

    @compiled
    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "rows K+1"]:
        return self.mixture.chances(products(self.projection(x)))[0].T


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class DriftResult(Result):
    """The result of `Drift`. If its status is `CANNOT_TELL`, every interval is [0, 1].

    Attributes:
        displacement: how far each known class has moved, in its own standard deviations.
        distance: how far the novel class lies from the nearest known one, in that one's standard
            deviations and beyond the move that all share. It is 0 if there is no novel class.
    """

    displacement: Float[Array, "K"]
    distance: Float[Array, ""]


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Drift(Method[DriftResult]):
    """Shares, intervals and a classifier, when each known class may have moved and stretched.

    Each class is a Student t distribution in ten coordinates or so. In the unlabelled sample the
    known ones may move, under a penalty, and one more may go anywhere. That one is novel only if
    it ends at least `novel_distance` from them all: **any nearer, it is counted as known**.

    The intervals span the answers at other distances, from half to 1.25 times as far, and allow
    for sampling noise, for rows between classes, and for the size of the drift. No theorem stands
    behind them. The status is `CANNOT_TELL` if the known classes have moved most of the way to
    each other, or each its own way by over `novel_distance`.

    It needs 3 rows in each class and in the unlabelled sample, and is not differentiable.

    Args:
        level: the confidence level.
        novel_distance: in standard deviations of the nearest known class.
    """

    novel_distance: ArrayLike = NOVEL_DISTANCE

    _description = "a mixture in which the known classes may move"
    _least_rows = folds.LEAST_ROWS

    def _estimate(self, key: PRNGKeyArray, data: Data) -> DriftResult:
        limit = checks.numeric(self.novel_distance, "novel_distance").astype(data.x_train.dtype)
        return _drifted(key, data, check_level(self.level, data), limit)


def drifted_proportions(
    key: PRNGKeyArray,
    data: Data,
    level: ArrayLike = 0.95,
    *,
    novel_distance: ArrayLike = NOVEL_DISTANCE,
) -> DriftResult:
    """`methods.Drift(level=level, novel_distance=novel_distance)(key, data)`."""
    return Drift(level=level, novel_distance=novel_distance)._run(key, data, "drifted_proportions")


@compiled(iterative=True)
def _drifted(key: Array, data: Data, level: Array, limit: Array) -> DriftResult:
    projection, n, size = Projection.of(data), len(data.x_train), data.weights_test.sum()
    z = projection(pooled_features(data))
    known = labelled_classes(z[:, :n], sample_weights(data)[0][:-1, :n])
    fits, roots = candidates(key, known, z[:, n:], data.weights_test), known.roots()
    apart = fits.classes.centres[:, -1:] - known.centres[None] - fits.shared[:, None]
    distances = jax.vmap(lengths, (None, 0))(roots, apart).min(1).at[0].set(jnp.inf)
    # An extra class must earn its centre and its share, as by Akaike's criterion.
    scores = jnp.nan_to_num(fits.score.at[0].add((len(z) + 2) / size), nan=-jnp.inf)

    def best(least: Array) -> Array:
        return jnp.where(distances > least, scores, -jnp.inf).argmax()

    index = best(limit)
    chosen, rivals = (
        take(fits, index),
        jax.vmap(best)(limit * jnp.asarray(_OTHER_DISTANCES, z.dtype)),
    )
    spanned = (distances > limit) & (scores > jnp.maximum(scores[index] - _CLOSE_SCORE, scores[0]))
    moves, among_known = chosen.classes.centres[:-1] - known.centres, _among_known(chosen.pi)
    displacement = lengths(roots, moves)
    lower, upper = _span(
        fits, spanned.at[rivals].set(True), size, dot(among_known, displacement), level
    )

    crossed = dot(among_known, displacement / _separations(known)) > _FARTHEST_MOVE
    strayed = dot(among_known, lengths(roots, moves - chosen.shared[None])) > limit
    lost = strayed | (crossed & (dot(among_known, displacement) > 1))
    valid = (folds.smallest_sample(data) >= folds.LEAST_ROWS) & (limit > 0)
    fault = first_status(
        (data_status(data) != Status.CONVERGED, data_status(data)),
        (~valid | jnp.isnan(normal_quantile(level)), Status.INVALID_INPUT),
        (~jnp.isfinite((upper + chosen.pi).sum()), Status.NON_FINITE),
    )
    failed = fault != Status.CONVERGED
    result = DriftResult(
        chosen.pi,
        jnp.where(lost, 0, lower),
        jnp.where(lost, 1, upper),
        first_status((failed, fault), (lost, Status.CANNOT_TELL)),
        MixtureClassifier(projection, chosen),  # type: ignore[arg-type]
        displacement=displacement,
        distance=jnp.where(index > 0, distances[index], 0),
    )
    return nan_if(failed, result)


def _span(
    fits: Mixture, spanned: Bool[Array, "fits"], size: Array, drift: Array, level: Array
) -> tuple[Float[Array, "K+1"], Float[Array, "K+1"]]:
    """The least and greatest ends among these fits. The allowances suit real cytometry."""
    spread = fits.pi * (1 - fits.pi)
    sampling = (spread + fits.blur + 1 / size) / size
    drifting = (0.6 * fits.blur) ** 2 + drift**2 * (0.01**2 + 0.03**2 * spread)
    margin = normal_quantile(level) * jnp.sqrt(sampling + drifting)
    lower = (fits.pi - margin).min(0, where=spanned[:, None], initial=1)
    upper = (fits.pi + margin).max(0, where=spanned[:, None], initial=0)
    return jnp.maximum(lower, 0), jnp.minimum(upper, 1)


def _among_known(pi: Float[Array, "K+1"]) -> Float[Array, "K"]:
    return (pi[:-1] + 1e-9) / (pi[:-1] + 1e-9).sum()


def _separations(known: Classes) -> Float[Array, "K"]:
    """How far each class lies from the nearest other, in its own standard deviations."""
    roots, alone = known.roots(), jnp.eye(len(known.centres), dtype=bool)
    apart = jax.vmap(lambda centre: lengths(roots, centre[None] - known.centres))(known.centres)
    return jnp.where(alone, jnp.inf, apart + 1e-6).min(0)
