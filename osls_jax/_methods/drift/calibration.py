"""From evidence to probabilities and intervals, by what samples with a known answer have taught.

A logistic regression weighs the scores. An error is measured in a unit that grows with the rows
that the regression is unsure of, and with how far the classes have moved. Samples with a known
answer give both the regression's weights and the errors' spread in that unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from osls_jax._core.model.numerics import dot, ramp
from osls_jax._methods import newton, weighted
from osls_jax._methods.drift.evidence import Evidence
from osls_jax._stored.schema import pytree

# Fitted to nine public data sets by `benchmarks/drift_constants.py`.
_WEIGHTS = (-1.42, 0.41, 0.89, 0.8, 0.78, 1.17, -1.9, 1.62)
_SPREADS = (0.31, 0.49, 1.06)
_UNTRIED = 0.015  # more error where no trial shows that the user's field is like those

_PRIOR_TRIALS = 4  # that those spreads count for, beside the user's own
_RIDGE = 0.3  # that holds the weights near those, where a trial's rows weigh 1 in all
_NEWTON_STEPS = 15
# Rows err together, so a class's probabilities between these are stretched to run from 0 to 1.
_UNLIKELY, _LIKELY = 0.12, 0.78
_UNSURE = 1.5  # in log odds, within which of its value a row's score could have been
_LEAST_UNIT, _LEAST_KNOWN_UNIT, _UNIT_PER_MOVE = 0.05, 0.03, 0.02
_ONE_SIDED = 1.5  # times the mean square on one side, which the other side's errors dilute
_WORST = 4.0  # units at which a known class's error is cut, so that no mix-up sets every interval
_LONG_MOVE = 2.75  # standard deviations, from which a class that has moved could as well be novel
# The ranges over which the intervals widen to [0, 1]. Two are in long moves: that which the classes
# share, and their own. Two are of the largest class's share, and one of the missing classes.
_FAR, _STRAYED = (1, 1.5), (2, 3)
_ONE_CLUSTER, _ALL_ONE, _MISSING = (0.45, 0.6), (0.8, 0.95), (0.2, 0.33)
_MISSING_SHARE = 0.1  # of an equal share, below which a class counts as missing


@pytree
class Calibration(NamedTuple):
    """What has been learnt from samples with a known answer.

    Attributes:
        weights: of the scores.
        spreads: of the errors, in their units: of a novel share that is too high, of one that is
            too low, and of the known classes' shares among themselves.
        longest_move: that the classes have been seen to share.
        allowance: a further error in every share, if there has been no trial.
    """

    weights: Float[Array, "S"]
    spreads: Float[Array, "3"]
    longest_move: Float[Array, ""]
    allowance: Float[Array, ""]

    @classmethod
    def default(cls, dtype: np.dtype) -> "Calibration":
        defaults = (_WEIGHTS, _SPREADS, _LONG_MOVE, _UNTRIED)
        return cls(*(np.asarray(each, dtype) for each in defaults))  # type: ignore[arg-type]


@pytree
class Estimate(NamedTuple):
    """The shares, and all that their intervals need.

    Attributes:
        units: of the novel share's error downwards and upwards.
        known_units: of the errors of the known classes' shares among themselves.
        hidden: the share of an extra class that was too near to count as novel.
        size: the rows that it rests on.
        untaught: the novel share by the weights that owe nothing to the trials.
    """

    pi: Float[Array, "K+1"]
    units: Float[Array, "2"]
    known_units: Float[Array, "K"]
    hidden: Float[Array, ""]
    size: Float[Array, ""]
    shared_move: Float[Array, ""]
    own_move: Float[Array, ""]
    untaught: Float[Array, ""] | float = 1.0

    def squared_errors(self, truth: Float[Array, "K+1"]) -> Float[Array, "3"]:
        """In their units, and in the order of `Calibration.spreads`."""
        error = self.pi[-1] - truth[-1]
        novel = jnp.maximum(jnp.stack([error, -error]), 0) / self.units
        known = (_among_known(self.pi) - _among_known(truth)) / self.known_units
        seen = (self.pi + truth)[:-1] > 1e-4
        return jnp.append(_ONE_SIDED * novel**2, jnp.minimum(known**2, _WORST**2).mean(where=seen))

    def ends(self, calibration: Calibration, z: Array) -> tuple[Array, Array, Bool[Array, ""]]:
        """The intervals at this normal quantile, and whether they say nothing at all."""
        spreads, novel, shares = calibration.spreads, self.pi[-1], _among_known(self.pi)

        def margin(share: Array, error: Array) -> Array:
            sampling = (share * (1 - share) + 1 / self.size) / self.size
            return z * (jnp.sqrt(error**2 + sampling) + calibration.allowance)

        down, up = margin(novel, spreads[:2] * self.units)
        # The sample may be unlike the batches, so their weights do not raise the lower end.
        least = jnp.maximum(jnp.minimum(novel, self.untaught) - down, 0)
        most = jnp.minimum(novel + up + self.hidden, 1)
        # After a long move, only the classes' pattern says which is which. A single cluster, or a
        # pattern with gaps, may be any of them, or novel.
        far = ramp(self.shared_move / calibration.longest_move, *_FAR)
        missing = (shares * len(shares) < _MISSING_SHARE).mean(dtype=shares.dtype)
        unmatched = jnp.maximum(ramp(self.pi.max(), *_ALL_ONE), ramp(missing, *_MISSING))
        strayed = ramp(self.own_move / _LONG_MOVE, *_STRAYED)
        lost = jnp.stack([strayed, far * unmatched, ramp(novel, *_ALL_ONE)]).max()
        most += (1 - most) * far * ramp(shares.max(), *_ONE_CLUSTER)
        reach = margin(shares, spreads[2] * self.known_units)
        # A known class may have lent rows to the novel one, or owe it its own.
        lower = shares * (1 - novel) - jnp.hypot(reach * (1 - novel), shares * (most - novel))
        upper = shares * (1 - novel) + jnp.hypot(reach * (1 - novel), novel - least)
        lower = jnp.append(jnp.maximum(lower, 0), least) * (1 - lost)
        upper = 1 - (1 - jnp.append(jnp.minimum(upper, 1), most)) * (1 - lost)
        return lower, upper, lost == 1


def estimate(evidence: Evidence, weights: Float[Array, "S"]) -> tuple[Estimate, Array]:
    """The shares of the evidence's rows, and each row's K + 1 probabilities."""
    offsets = jnp.asarray([0, -_UNSURE, _UNSURE], weights.dtype)
    odds = dot(weights, evidence.scores)[None] + offsets[:, None]
    odds = jnp.vstack([odds, dot(jnp.asarray(_WEIGHTS, weights.dtype), evidence.scores)])
    too_near = ramp(evidence.too_near, 0, 0.5)
    novel = ramp(jax.nn.sigmoid(odds), _UNLIKELY, _LIKELY) * (1 - too_near)[None]
    chances = jnp.vstack([evidence.known * (1 - novel[:1]), novel[0]])
    pi, shares = (weighted.mean(each, evidence.weights) for each in (chances, novel))
    moved, known = _UNIT_PER_MOVE * evidence.own_move, _among_known(pi)
    between = weighted.mean(evidence.known * (1 - evidence.known), evidence.weights)
    found = Estimate(
        pi,
        jnp.abs(shares[1:3] - shares[0]) + _LEAST_UNIT + moved,
        between + jnp.sqrt(known * (1 - known) + 0.01) * (_LEAST_KNOWN_UNIT + moved),
        weighted.mean(evidence.too_near, evidence.weights),
        evidence.weights.sum(),
        evidence.shared_move,
        evidence.own_move,
        shares[3],
    )
    return found, chances


def fitted_weights(
    scores: Float[Array, "S N"], novel: Array, weights: Float[Array, "N"], prior: Array
) -> Float[Array, "S"]:
    """The logistic regression of which rows are novel, shrunk towards `prior`.

    A score may lose its weight, but not change its sign. Trials would otherwise learn the accidents
    of their design: that of two classes which overlap, the one that is withheld is in no doubt.
    """
    ridge = _RIDGE * jnp.eye(len(prior), dtype=prior.dtype)

    def derivatives(current: Array) -> tuple[Array, Array]:
        chances = jax.nn.sigmoid(dot(current, scores))
        slope = dot(scores, weights * (novel - chances)) - _RIDGE * (current - prior)
        return slope, dot(scores * (weights * chances * (1 - chances))[None], scores.T) + ridge

    return newton.maximise(derivatives, prior, _NEWTON_STEPS, signs=jnp.sign(prior).at[0].set(0))


def fitted_spreads(squares: Float[Array, "trials 3"], done: Array, prior: Array) -> Array:
    """The root mean square of `Estimate.squared_errors`, shrunk towards `prior`."""
    total = jnp.where(done[:, None], squares, 0).sum(0) + _PRIOR_TRIALS * prior**2
    return jnp.sqrt(total / (done.sum(dtype=prior.dtype) + _PRIOR_TRIALS))


def _among_known(pi: Float[Array, "K+1"]) -> Float[Array, "K"]:
    return (pi[:-1] + 1e-9) / (pi[:-1] + 1e-9).sum()
