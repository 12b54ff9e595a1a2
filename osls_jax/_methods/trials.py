"""The method's check of itself: each labelled batch is answered for from the others.

A trial withholds one class from those others, or none, so its answer is known. The user's own
batches are the only evidence of how far the classes move in their field.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from osls_jax._core.model import folds
from osls_jax._core.model.branches import optional
from osls_jax._core.model.data import Data
from osls_jax._core.model.normal import ndtri
from osls_jax._core.model.numerics import dot, ramp
from osls_jax._methods import weighted
from osls_jax._methods.drift import calibration
from osls_jax._methods.drift.calibration import Calibration
from osls_jax._methods.drift.evidence import Evidence, gather, subsample
from osls_jax._methods.robust.count import count
from osls_jax._methods.robust.features import make_features
from osls_jax._methods.robust.scores import score
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

LEAST_BATCH = 20  # rows, in a batch that is answered for and in the others together
_TRIALS = 24  # at the most: enough for a spread to within a seventh
_COUNTED = 8  # of those, that the count is tried on too, since each takes as long as a fit
# In mean rows. A trial on a small batch measures little but noise, so those are pooled.
_SMALL_BATCH, _POOL = 30, 100
# The scores change with a sample's size, and wrongly call fewer rows novel in a small one. So only
# large batches refit the weights or narrow the lower end. Those of 100 rows made both worse.
_LARGE_BATCH = 128
_ROWS = 512  # of a trial's batch, at the most
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.7  # of a batch, that a trial's novel rows may be
_WITH_NONE = 3  # trials that withhold a class, for each that withholds none
# A trial's novel rows teach the regression as their mean probability rises through this part of the
# clearest trial's. A class that lies on a known one would teach it to call known rows novel.
_VISIBLE = (0.15, 0.4)


@pytree
class Trials(NamedTuple):
    """What the trials gave. Each one's estimate owes nothing to its own batch's labels.

    Attributes:
        done: which were run, since a few small batches allow only a few.
        withheld: a known class, or K for none. A class that only the batch holds is novel too.
        truth: the novel share.
        found: whether most novel rows were called so, and most of those called so were novel.
        batches: how many the labelled rows are from.
        calibration: what the drift estimate has learnt from them.
        count_spreads: the standard deviation that the batches add to the count's error: in a novel
            share that is too high, in one that is too low, and in a known share. `Auto` sets it.
        drift: how far the batches' known rows lie from the others, in standard deviations: the
            mean over the trials, its standard error, and the largest. `Auto` sets that too.
    """

    done: Bool[Array, "trials"]
    withheld: Int[Array, "trials"]
    truth: Float[Array, "trials"]
    estimate: Float[Array, "trials"]
    found: Bool[Array, "trials"]
    batches: Int[Array, ""]
    calibration: Calibration
    count_spreads: Float[Array, "3"] | None = None
    drift: Float[Array, "3"] | None = None


class Attempts(NamedTuple):
    """The trials, before their scores are weighed.

    Attributes:
        classes: of the evidence's rows, K being novel.
        large: whether the batches are large enough to refit the regression.
    """

    done: Bool[Array, "trials"]
    batch: Int[Array, "trials"]
    withheld: Int[Array, "trials"]
    evidence: Evidence
    classes: Int[Array, "trials m"]
    batches: Int[Array, ""]
    large: Bool[Array, ""]


def run_trials(key: PRNGKeyArray, data: Data, limit: ArrayLike) -> Trials | None:
    """From the labelled rows alone; None if their batches are not given."""
    if data.batch is None:
        return None
    return judged(attempt(key, _alone(data), limit), Calibration.default(data.x_train.dtype))


def with_count(trials: Trials, key: PRNGKeyArray, data: Data) -> Trials:
    """With `count_spreads` and `drift`, from the labelled rows alone."""
    spreads, drift = _count_trials(key, _alone(data))
    return trials._replace(count_spreads=spreads, drift=drift)


@jit(iterative=True)
def attempt(key: PRNGKeyArray, data: Data, limit: Array) -> Attempts:
    """Plan the trials, and gather each one's evidence."""

    def one(key: Array, trial: Data, classes: Array) -> tuple[Evidence, Array]:
        evidence = gather(key, trial, limit, _ROWS)[0]
        return evidence, classes[evidence.rows]

    (done, batch, withheld, *batches), found = _each(one, key, data, _TRIALS)
    return Attempts(done, batch, withheld, found[0], found[1], *batches)


@jit
def _count_trials(key: PRNGKeyArray, data: Data) -> tuple[Float[Array, "3"], Float[Array, "3"]]:
    """The error beyond what sampling explains (DerSimonian and Laird, 1986), and the drift."""

    def one(key: Array, trial: Data, classes: Array) -> Float[Array, "5"]:
        trial, rows = subsample(key, trial, most=_ROWS)
        feature_key, fold_key = jax.random.split(key)
        found = count(score(fold_key, trial, make_features(feature_key, trial)), trial)[0]
        members = jax.nn.one_hot(classes[rows], len(found.pi), dtype=found.pi.dtype, axis=0)
        errors = found.pi - weighted.mean(members, trial.weights_test)
        present = folds.sizes(trial)[0][:-1] > 0
        known = errors[:-1] ** 2 - dot(found.variances, jnp.append(found.pi[:-1] ** 2, 1))
        # Either side has half of the errors, so its squares count twice.
        novel = 2 * jnp.stack([errors[-1], -errors[-1]]).clip(0) ** 2 - found.counted[1] ** 2
        known = known.clip(-(errors[:-1].max() ** 2)).mean(where=present)
        # The known rows' mean p-value is 1 − AUC, and a drift of δ has an AUC of Φ(δ / √2).
        tail = weighted.mean(
            found.conformal.tails.clip(0, 1), trial.weights_test * (1 - members[-1])
        )
        drift = -(2**0.5) * ndtri(tail)
        return jnp.hstack([novel, known, drift, drift**2])

    (done, *_), each = _each(one, key, data, _COUNTED)
    done &= jnp.isfinite(each.sum(1))
    trials = jnp.maximum(done.sum(), 1).astype(each.dtype)
    squares, drift, second = jnp.split(jnp.where(done[:, None], each, 0).sum(0) / trials, [3, 4])
    error = jnp.sqrt((second - drift**2).clip(0) / jnp.maximum(trials - 1, 1))
    return jnp.sqrt(squares.clip(0)), jnp.hstack(
        [drift, error, jnp.where(done, each[:, 3], 0).max()]
    )


def _alone(data: Data) -> Data:
    """With no unlabelled rows, one compiled program serves every sample."""
    return dataclasses.replace(data, x_test=None, weights_test=None)  # type: ignore[arg-type]


def _each(
    function: Callable[[Array, Data, Array], Any], key: PRNGKeyArray, data: Data, most: int
) -> tuple[tuple[Array, ...], Any]:
    """The plan of the first so many trials, and a function of each one's key, data and classes."""
    plan_key, row_key = jax.random.split(jax.random.fold_in(key, 1))
    data, *batches = _pooled(data)
    done, batch, withheld = (each[:most] for each in _plan(plan_key, data))

    def one(batch: Array, withheld: Array) -> Any:
        inside = data.batch == batch
        taught = jnp.where(inside | (data.y_train == withheld), 0, data.weights_train)
        own = jnp.where(inside, data.weights_train, 0)
        trial = Data(data.x_train, data.y_train, data.x_train, taught, own, data.num_known)
        known = jax.ops.segment_sum(taught, data.y_train, data.num_known) > 0
        return function(row_key, trial, jnp.where(known[data.y_train], data.y_train, len(known)))

    found = lax.map(lambda t: optional(t[0], lambda: one(*t[1:])), (done, batch, withheld))
    return (done, batch, withheld, *batches), found


@jit
def judged(attempts: Attempts, prior: Calibration) -> Trials:
    """Learn from the attempts, and measure each by what the other batches' teach."""
    evidence, count = attempts.evidence, attempts.evidence.known.shape[1]
    done = attempts.done & jnp.isfinite(evidence.scores.sum((1, 2)))
    scores = jnp.hstack(jnp.where(done[:, None, None], evidence.scores, 0))
    shares = evidence.weights / (evidence.weights.sum(1, keepdims=True) + 1e-30)
    novel = (attempts.classes == count).astype(scores.dtype)
    chances = jax.nn.sigmoid(dot(prior.weights, scores)).reshape(novel.shape)
    seen = (chances * novel * shares).sum(1) / ((novel * shares).sum(1) + 1e-30)

    def weights_from(taken: Array) -> Array:
        visible = ramp(seen / (jnp.where(taken, seen, 0).max() + 1e-30), *_VISIBLE)
        rows = jnp.where(taken[:, None], shares * (1 - novel * (1 - visible[:, None])), 0).ravel()
        return calibration.fitted_weights(scores, novel.ravel(), rows, prior.weights)

    def measure(evidence: Evidence, classes: Array, weights: Array) -> tuple[Array, ...]:
        estimate, chances = calibration.estimate(evidence, weights)
        members = jax.nn.one_hot(classes, count + 1, dtype=weights.dtype, axis=0)
        truth, called = weighted.mean(members, evidence.weights), chances.argmax(0) == count
        named = jnp.where(called, evidence.weights, 0)
        found = 2 * dot(members[-1], named) > jnp.maximum(
            dot(members[-1], evidence.weights), named.sum()
        )
        return estimate.squared_errors(truth), truth[-1], estimate.pi[-1], found

    others = attempts.batch[:, None] != attempts.batch[None]
    weights = lax.map(weights_from, jnp.vstack([others & done[None], done]) & attempts.large)
    squares, *each = jax.vmap(measure)(evidence, attempts.classes, weights[:-1])
    spreads = calibration.fitted_spreads(squares, done, prior.spreads)
    learnt = Calibration(
        weights[-1],
        spreads.at[0].max(jnp.where(attempts.large, 0, prior.spreads[0])),
        jnp.maximum(jnp.where(done, evidence.shared_move, 0).max(), prior.longest_move),
        jnp.where(done.any(), 0, prior.allowance),
    )
    truth, estimate, found = (jnp.where(done, a, jnp.zeros_like(a)) for a in each)
    return Trials(done, attempts.withheld, truth, estimate, found, attempts.batches, learnt)


def _pooled(data: Data) -> tuple[Data, Int[Array, ""], Bool[Array, ""]]:
    """The data with its batches numbered from 0, their number, and whether they are large."""
    assert data.batch is not None
    used = data.weights_train > 0
    batch = jnp.where(used, data.batch, data.batch[used.argmax()])
    order, rows = jnp.argsort(batch), used.sum(dtype=jnp.int32)
    numbers = jnp.cumsum(jnp.diff(batch[order], prepend=batch.min()) != 0, dtype=jnp.int32)
    count = numbers[-1] + 1
    pools = jnp.where(rows < _SMALL_BATCH * count, jnp.maximum(rows // _POOL, 2), count)
    numbers = jnp.zeros_like(numbers).at[order].set(numbers % pools)
    return dataclasses.replace(data, batch=numbers), count, rows >= _LARGE_BATCH * count


def _plan(key: PRNGKeyArray, data: Data) -> tuple[Array, Array, Array]:
    """Which trials there are, and their batches and withheld classes.

    The largest batches are taken. The classes take turns, each in batches drawn at random.
    """
    assert data.batch is not None
    used, count = data.weights_train > 0, data.num_known
    sizes = jnp.zeros(max(len(used), _TRIALS), jnp.int32).at[data.batch].add(used.astype(jnp.int32))
    largest = jnp.argsort(-sizes)[:_TRIALS].astype(jnp.int32)
    members = jax.nn.one_hot(jnp.where(used, data.y_train, -1), count, dtype=jnp.float32)
    rows = dot((largest[:, None] == data.batch[None]).astype(jnp.float32), members)

    outside, size = members.sum(0)[None] - rows, rows.sum(1, keepdims=True)
    withheld = jnp.pad(jnp.where(outside > 0, rows, 0), ((0, 0), (0, 1)))
    novel = withheld + rows.sum(1, keepdims=True, where=outside == 0)
    left = outside.sum(1, keepdims=True) - jnp.pad(outside, ((0, 0), (0, 1)))
    enough = (withheld >= jnp.maximum(_LEAST_SHARE * size, folds.LEAST_ROWS)).at[:, -1].set(True)
    able = enough & (jnp.minimum(size, left) >= LEAST_BATCH) & (novel <= _MOST_SHARE * size)

    draws = jnp.where(able, jax.random.uniform(key, able.shape, jnp.float32), jnp.inf)
    turns = draws + jnp.argsort(jnp.argsort(draws, 0), 0).astype(jnp.float32)
    turns = turns.at[:, -1].multiply(min(_WITH_NONE / count, 1))
    places, classes = jnp.divmod(jnp.argsort(turns.ravel())[:_TRIALS].astype(jnp.int32), count + 1)
    return able[places, classes], largest[places], classes
