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

from osls_jax._core.model import checks, folds, names
from osls_jax._core.model.data import Data, check_data, data_status, pooled_features, pooled_weights
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.model.design import standardise
from osls_jax._core.model.numerics import select, solve_definite
from osls_jax._core.model.status import Status, first_status
from osls_jax._methods import weighted
from osls_jax._methods.result import Result
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree
from osls_jax.baselines._best_bin import weighted_best_bin
from osls_jax.baselines._network import Network, Trainee, forward

_PARTS = 5  # one part in five is held out
_BATCH = 200
_LEAST_BATCHES = 5  # an epoch; fewer would leave a small sample's networks untrained


@pytree
class Heads(NamedTuple):
    """The classifier f and the discriminator d, with the features' units and the label shift."""

    networks: tuple[Network, Network]
    units: tuple[Array, Array]
    log_shift: Float[Array, "K"]

    @property
    def num_features(self) -> int:
        return len(self.units[0])

    def __call__(self, x: Float[Array, "rows q"]) -> Float[Array, "rows K+1"]:
        (mean, scale), (f, d) = self.units, self.networks
        x = (x - mean[None]) / scale[None]
        among_known, margin = jax.nn.softmax(forward(f, x) + self.log_shift[None]), forward(d, x)
        return jnp.column_stack([jax.nn.sigmoid(margin) * among_known, jax.nn.sigmoid(-margin)])


@pytree
@dataclasses.dataclass(frozen=True)
class Pulse(Result):
    """The result of `pulse`. Training has a fixed length, so `CONVERGED` says only that it ran."""

    def classify(self, x: Any, cost: Any = None) -> Int[Array, "rows"]:
        """With no cost, novel where d(x) < 1/2, and otherwise the most probable known class."""
        if cost is not None:
            return super().classify(x, cost)
        chances = self.posterior(x)
        decision = jnp.where(chances[:, -1] > 0.5, len(self.pi) - 1, chances[:, :-1].argmax(1))
        return jnp.where(jnp.isnan(chances[:, -1] + self.pi.sum()), -1, decision)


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
    any of them. They share a trunk, with batch normalisation and dropout. After each epoch,
    best-bin estimates on a held-out fifth of both samples give the shares, which set the loss of
    the next. The result is their mean over the second half of the epochs, which is steadier than
    the last. It has no intervals, and is not differentiable.

    Args:
        key: for the split, the initial weights and the batches.
        data: from `make_data`, with at least 5 rows in each class and in the unlabelled sample.
        hidden: the widths of the trunk's layers; `()` makes f and d linear.
        epochs: the first eighth are d's warm-up, whose best epoch is then taken up again.
        learning_rate: Adam's: by default 0.001, or 0.05 for linear models.

    Returns:
        A `Result` with no intervals.
    """
    check_data(data)
    folds.require_rows(data, _PARTS, "PULSE")
    widths = tuple(checks.count(width, "a hidden width", 1) for width in hidden)
    if learning_rate is None:
        learning_rate = 1e-3 if widths else 5e-2
    rate = checks.scalar(learning_rate, "learning_rate", 0, jnp.inf, strict=True)
    epochs = checks.count(epochs, "epochs", 1)
    train = functools.partial(_pulse, hidden=widths, epochs=epochs)
    result = without_derivative("pulse", train, key, data, rate.astype(data.x_train.dtype))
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

    def draw(self, key: PRNGKeyArray, batches: int, worth: Float[Array, "rows"]) -> "_Rows":
        """Batches drawn in proportion to the weights, in whose place they carry their worth."""
        index = jax.random.choice(key, len(self.y), (batches, _BATCH), p=self.weights)
        return _Rows(self.x[index], self.y[index], worth[index])

    def class_weights(self, classes: int) -> Float[Array, "K rows"]:
        return jax.nn.one_hot(self.y, classes, dtype=self.x.dtype, axis=0) * self.weights[None]


class _Shares(NamedTuple):
    among_known: Float[Array, "K"]  # p
    known: Float[Array, ""]  # s = 1 − π_K


class _State(NamedTuple):
    trainee: Trainee
    moments: Any  # Adam's
    network: Network  # as it is used
    shares: _Shares


def _heads(network: Network) -> tuple[Network, Network]:
    """f and d."""
    *trunk, (weights, bias) = network
    return [*trunk, (weights[:, :-1], bias[:, :-1])], [*trunk, (weights[:, -1:], bias[:, -1:])]


def _calibrated(network: Network, held: _Rows) -> Network:
    """Vector scaling: each of f's logits gets a scale and an offset, fitted to held-out rows."""
    *trunk, (weights, bias) = network
    logits = forward(network, held.x)[:, :-1]

    def loss(change: Array) -> Array:
        scale, offset = change.reshape(2, 1, -1)
        losses = optax.softmax_cross_entropy_with_integer_labels(
            logits * (1 + scale) + offset, held.y
        )
        # The prior keeps the scales finite where the classes are separable.
        return (held.weights * losses).sum() + 2 * (change**2).sum()

    def newton(_: Array, change: Array) -> Array:
        step = solve_definite(jax.hessian(loss)(change), jax.grad(loss)(change))
        return change - step / jnp.maximum(2 * jnp.abs(step).max(), 1)

    change = lax.fori_loop(0, 4, newton, jnp.zeros(2 * logits.shape[1], logits.dtype))
    scale, offset = jnp.pad(change.reshape(2, 1, -1), ((0, 0), (0, 0), (0, 1)))
    return [*trunk, (weights * (1 + scale), bias * (1 + scale) + offset)]


def _estimate(network: Network, labelled: _Rows, unlabelled: _Rows) -> tuple[_Shares, Array]:
    """The shares, and d's loss at telling these two samples apart."""
    f, d = _heads(network)
    by_class = labelled.class_weights(f[-1][0].shape[1])

    def log_odds(x: Array) -> Array:
        """Each class's log odds against the rest, which unlike f_k has no ties at 1."""
        logits = forward(f, x).T
        rest = ~jnp.eye(len(logits), dtype=bool)[:, :, None]
        return logits - jax.nn.logsumexp(jnp.where(rest, logits[None], -1e30), axis=1)

    each = jax.vmap(weighted_best_bin, (0, 0, 0, None))
    bins = each(log_odds(labelled.x), by_class, log_odds(unlabelled.x), unlabelled.weights)
    among_known = (bins + 1e-12) / (bins + 1e-12).sum()
    shifted = (among_known / by_class.sum(1) * by_class.sum())[labelled.y] * labelled.weights
    pure, mixed = forward(d, labelled.x)[:, 0], forward(d, unlabelled.x)[:, 0]
    loss = weighted.mean(jax.nn.softplus(-pure), labelled.weights)
    loss += weighted.mean(jax.nn.softplus(mixed), unlabelled.weights)
    return _Shares(among_known, weighted_best_bin(pure, shifted, mixed, unlabelled.weights)), loss


def _loss(trainee: Trainee, key: Array, labelled: _Rows, unlabelled: _Rows) -> Array:
    """f's cross-entropy plus d's, in which each row has the weight that it carries."""
    own, other = jnp.split(trainee.in_training(key, jnp.vstack([labelled.x, unlabelled.x])), 2)
    classes = optax.softmax_cross_entropy_with_integer_labels(own[:, :-1], labelled.y)
    positive = labelled.weights * jax.nn.softplus(-own[:, -1])
    return (classes + positive + unlabelled.weights * jax.nn.softplus(other[:, -1])).mean()


@jit(iterative=True)
def _pulse(key: Array, data: Data, rate: Array, *, hidden: tuple[int, ...], epochs: int) -> Pulse:
    split_key, network_key, batch_key = jax.random.split(key, 3)
    weights, n, classes = pooled_weights(data), len(data.x_train), data.num_known
    x, mean, scale = standardise(pooled_features(data).T, weights / weights.sum())
    rows = _Rows(x.T, jnp.clip(folds.sample_of(data), 0, classes - 1), weights)
    held = folds.ranks(split_key, data) % _PARTS == _PARTS - 1
    labelled, labelled_held = _Rows(*(a[:n] for a in rows)).split(held[:n])
    unlabelled, unlabelled_held = _Rows(*(a[n:] for a in rows)).split(held[n:])
    train_shares = labelled.class_weights(classes).sum(1) / labelled.weights.sum()
    as_in_batches = jnp.concatenate(
        [s.weights / s.weights.sum() / 2 for s in (labelled, unlabelled)]
    )
    largest = max(n, len(data.x_test)) * (_PARTS - 1) // _PARTS
    batches, warm_up = max(_LEAST_BATCHES, -(-largest // _BATCH)), max(epochs // 8, 1)
    adam = optax.scale_by_adam()

    def step(carry: tuple[Any, Any], batch: tuple[Array, _Rows, _Rows]) -> tuple[Any, None]:
        gradient = jax.grad(_loss)(carry[0], *batch)
        with jax.numpy_dtype_promotion("standard"):  # optax raises a float to an integer power
            updates, moments = adam.update(gradient, carry[1])
        return (jax.tree.map(lambda w, u: w - rate * u, carry[0], updates), moments), None

    def epoch(carry: tuple[_State, _State, Array], index: Array) -> tuple[Any, _Shares]:
        state, best, least = carry
        trainee, moments, network, (among_known, known) = select(index == warm_up, best, state)
        # After the warm-up, d's negatives are the novel share of the rows with the lowest d (CVIR).
        margins = forward(network, unlabelled.x)[:, -1]
        negative = margins <= weighted.quantiles(margins, unlabelled.weights, 1 - known)
        positive = known * (among_known / train_shares)[labelled.y]
        worth = [jnp.where(index < warm_up, 0.5, w) for w in (positive, negative.astype(x.dtype))]
        keys = jax.random.split(jax.random.fold_in(batch_key, index), batches + 2)
        drawn = (
            labelled.draw(keys[0], batches, worth[0]),
            unlabelled.draw(keys[1], batches, worth[1]),
        )
        (trainee, moments), _ = lax.scan(step, (trainee, moments), (keys[2:], *drawn))
        network = _calibrated(trainee.settled(rows.x, as_in_batches), labelled_held)
        shares, loss = _estimate(network, labelled_held, unlabelled_held)
        state = _State(trainee, moments, network, shares)
        return (state, *select(loss < least, (state, loss), (best, least))), shares

    trainee = Trainee.initial(network_key, (len(x), *hidden, classes + 1), x.dtype)
    one = jnp.ones((), x.dtype)
    first = _State(trainee, adam.init(trainee), trainee.layers, _Shares(train_shares, one))
    (final, *_), history = lax.scan(epoch, (first, first, one * jnp.inf), jnp.arange(epochs))
    shares = _Shares(*(path[epochs // 2 :].mean(0) for path in history))

    pi = jnp.append(shares.known * shares.among_known, 1 - shares.known)
    status = first_status(
        (data_status(data) != Status.CONVERGED, data_status(data)),
        ((folds.smallest_sample(data) < _PARTS) | ~(rate > 0), Status.INVALID_INPUT),
        (~jnp.isfinite(pi).all(), Status.NON_FINITE),
    )
    pi = jnp.where(status == Status.CONVERGED, pi, jnp.nan)
    shift = jnp.log(shares.among_known / train_shares)
    return Pulse(pi, status=status, classifier=Heads(_heads(final.network), (mean, scale), shift))  # type: ignore[arg-type]
