"""PULSE: positive and unlabelled learning after label shift estimation."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from osls_jax._model import checks, folds, names
from osls_jax._model.data import Data, check_data, data_status, pooled_features, pooled_weights
from osls_jax._model.design import standardise
from osls_jax._model.status import Status, first_status
from osls_jax.baselines._best_bin import weighted_best_bin
from osls_jax.baselines._network import Network, forward, initialise

_PARTS = 5  # one part in five is held out
_BATCH = 200
_LEAST_BATCHES = 5  # an epoch; fewer would leave a small sample's networks untrained


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pulse(names.KnowsColumns):
    """The result of `pulse`.

    Attributes:
        pi: the shares of classes 0..K.
        status: a `Status` code. Training has a fixed length, so `CONVERGED` says only that it ran.
    """

    pi: Float[Array, "K+1"]
    status: Int[Array, ""]
    _networks: tuple[Network, Network] = dataclasses.field(repr=False)
    _units: tuple[Array, Array] = dataclasses.field(repr=False)
    _log_shift: Float[Array, "K"] = dataclasses.field(repr=False)

    def classify(self, x: Any) -> Int[Array, "rows"]:
        """Novel where d(x) < 1/2, and otherwise f's class, corrected for the label shift."""
        (mean, scale), (f, d) = self._units, self._networks
        x = checks.rows_to_score(self._aligned(x), len(mean), mean.dtype)
        x = (x - mean[None]) / scale[None]
        known, margin = forward(f, x) + self._log_shift[None], forward(d, x)[:, 0]
        decision = jnp.where(margin < 0, len(self._log_shift), known.argmax(1))
        return jnp.where(jnp.isnan(margin + self.pi.sum()), -1, decision)


def pulse(
    key: PRNGKeyArray,
    data: Data,
    *,
    hidden: Sequence[int] = (64, 64),
    epochs: int = 80,
    learning_rate: float | None = None,
) -> Pulse:
    """The method of Garg, Balakrishnan and Lipton (2022).

    A classifier f learns the known classes, and a discriminator d learns whether a row is from
    any of them. After each epoch, best-bin estimates on a held-out fifth of both samples give the
    shares, which set the loss of the next. The result is their mean over the second half of the
    epochs, which is steadier than the last. It has no intervals, and is not differentiable.

    Args:
        key: for the split, the initial weights and the batches.
        data: from `make_data`, with at least 5 rows in each class and in the unlabelled sample.
        hidden: the widths of both networks' hidden layers; `()` makes them linear.
        epochs: the first eighth are d's warm-up.
        learning_rate: Adam's: by default 0.003, or 0.05 for linear models.

    Returns:
        `.pi`, `.status`, and `.classify(x)`.
    """
    check_data(data)
    folds.require_rows(data, _PARTS, "PULSE")
    widths = tuple(checks.count(width, "a hidden width", 1) for width in hidden)
    if learning_rate is None:
        learning_rate = 3e-3 if widths else 5e-2
    rate = checks.scalar(learning_rate, "learning_rate", 0, jnp.inf, strict=True)
    epochs = checks.count(epochs, "epochs", 1)
    result = _pulse(key, data, rate.astype(data.x_train.dtype), hidden=widths, epochs=epochs)
    return names.like(data, result)


class _Rows(NamedTuple):
    x: Float[Array, "rows q"]
    y: Int[Array, "rows"]
    weights: Float[Array, "rows"]

    def split(self, held: Array) -> tuple["_Rows", "_Rows"]:
        """The rows to train on, and the held-out ones gathered into as few as must hold them."""
        held = held & (self.weights > 0)
        index = jnp.argsort(~held)[: max(len(held) // _PARTS, 1)]
        kept = self._replace(weights=jnp.where(held, 0, self.weights))
        return kept, _Rows(self.x[index], self.y[index], jnp.where(held, self.weights, 0)[index])

    def draw(self, key: PRNGKeyArray, batches: int) -> "_Rows":
        """Batches drawn in proportion to the weights, which therefore become 1."""
        index = jax.random.choice(key, len(self.y), (batches, _BATCH), p=self.weights)
        return _Rows(self.x[index], self.y[index], jnp.ones(index.shape, self.x.dtype))

    def class_weights(self, classes: int) -> Float[Array, "K rows"]:
        return jax.nn.one_hot(self.y, classes, dtype=self.x.dtype, axis=0) * self.weights[None]


class _Shares(NamedTuple):
    among_known: Float[Array, "K"]  # p
    known: Float[Array, ""]  # s = 1 − π_K


def _estimate(networks: tuple[Network, Network], labelled: _Rows, unlabelled: _Rows) -> _Shares:
    f, d = networks
    by_class = labelled.class_weights(f[-1][0].shape[1])

    def log_odds(x: Array) -> Array:
        """Of each class against the rest: f_k's order, with no ties where it rounds to 1."""
        logits = forward(f, x).T
        rest = ~jnp.eye(len(logits), dtype=bool)[:, :, None]
        return logits - jax.nn.logsumexp(jnp.where(rest, logits[None], -1e30), axis=1)

    each = jax.vmap(weighted_best_bin, (0, 0, 0, None))
    bins = each(log_odds(labelled.x), by_class, log_odds(unlabelled.x), unlabelled.weights)
    among_known = (bins + 1e-12) / (bins + 1e-12).sum()
    shifted = (among_known / by_class.sum(1) * by_class.sum())[labelled.y] * labelled.weights
    scores = forward(d, labelled.x)[:, 0], forward(d, unlabelled.x)[:, 0]
    return _Shares(
        among_known, weighted_best_bin(scores[0], shifted, scores[1], unlabelled.weights)
    )


def _loss(
    networks: tuple[Network, Network],
    labelled: _Rows,
    unlabelled: _Rows,
    shift: Array,
    novel: Array,
) -> Array:
    """f's cross-entropy plus d's, whose negatives are the share `novel` with the lowest d (CVIR).

    Args:
        shift: the weight of each labelled class, which brings it to its unlabelled share.
        novel: NaN during the warm-up, when every unlabelled row is a negative.
    """
    f, d = networks
    classes = optax.softmax_cross_entropy_with_integer_labels(forward(f, labelled.x), labelled.y)
    positive = (shift[labelled.y] * jax.nn.softplus(-forward(d, labelled.x)[:, 0])).mean()
    margins = forward(d, unlabelled.x)[:, 0]
    rank = (margins[None] < margins[:, None]).sum(1).astype(margins.dtype)
    warm_up = jnp.isnan(novel)
    kept = jnp.where(warm_up, 1, jnp.clip(novel * len(margins) - rank, 0, 1))
    negative = (kept * jax.nn.softplus(margins)).sum() / jnp.maximum(kept.sum(), 1e-6)
    weight = jnp.where(warm_up, 0.5, novel)
    return classes.mean() + (1 - weight) * positive + weight * negative


@functools.partial(jax.jit, static_argnames=("hidden", "epochs"))
def _pulse(key: Array, data: Data, rate: Array, *, hidden: tuple[int, ...], epochs: int) -> Pulse:
    data = lax.stop_gradient(data)
    split_key, f_key, d_key, batch_key = jax.random.split(key, 4)
    weights, n, classes = pooled_weights(data), len(data.x_train), data.num_known
    x, mean, scale = standardise(pooled_features(data).T, weights / weights.sum())
    rows = _Rows(x.T, jnp.clip(folds.sample_of(data), 0, classes - 1), weights)
    held = folds.ranks(split_key, data) % _PARTS == _PARTS - 1
    labelled, labelled_held = _Rows(*(a[:n] for a in rows)).split(held[:n])
    unlabelled, unlabelled_held = _Rows(*(a[n:] for a in rows)).split(held[n:])
    train_shares = labelled.class_weights(classes).sum(1) / labelled.weights.sum()
    largest = max(n, len(data.x_test)) * (_PARTS - 1) // _PARTS
    batches = max(_LEAST_BATCHES, -(-largest // _BATCH))
    adam = optax.scale_by_adam()
    State = tuple[tuple[Network, Network], Any, _Shares]

    def epoch(state: State, index: Array) -> tuple[State, _Shares]:
        networks, moments, shares = state
        warm_up = index < max(epochs // 8, 1)
        shift = jnp.where(warm_up, 1, shares.among_known / train_shares)
        novel = jnp.where(warm_up, jnp.nan, 1 - shares.known)

        def step(
            carry: tuple[Any, Any], batch: tuple[_Rows, _Rows]
        ) -> tuple[tuple[Any, Any], None]:
            gradient = jax.grad(_loss)(carry[0], *batch, shift, novel)
            with jax.numpy_dtype_promotion("standard"):  # optax raises a float to an integer power
                updates, moments = adam.update(gradient, carry[1])
            return (jax.tree.map(lambda w, u: w - rate * u, carry[0], updates), moments), None

        keys = jax.random.split(jax.random.fold_in(batch_key, index))
        drawn = labelled.draw(keys[0], batches), unlabelled.draw(keys[1], batches)
        (networks, moments), _ = lax.scan(step, (networks, moments), drawn)
        shares = _estimate(networks, labelled_held, unlabelled_held)
        return (networks, moments, shares), shares

    networks = (
        initialise(f_key, (len(x), *hidden, classes), x.dtype),
        initialise(d_key, (len(x), *hidden, 1), x.dtype),
    )
    start: State = networks, adam.init(networks), _Shares(train_shares, jnp.ones((), x.dtype))
    last, history = lax.scan(epoch, start, jnp.arange(epochs))
    shares = _Shares(*(path[epochs // 2 :].mean(0) for path in history))

    pi = jnp.append(shares.known * shares.among_known, 1 - shares.known)
    status = first_status(
        (data_status(data) != Status.CONVERGED, data_status(data)),
        ((folds.smallest_sample(data) < _PARTS) | ~(rate > 0), Status.INVALID_INPUT),
        (~jnp.isfinite(pi).all(), Status.NON_FINITE),
    )
    pi = jnp.where(status == Status.CONVERGED, pi, jnp.nan)
    return Pulse(pi, status, last[0], (mean, scale), jnp.log(shares.among_known / train_shares))
