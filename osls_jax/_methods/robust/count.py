"""Step 2: shares from counts of the rows whose held-out novelty score is low.

If no novel row scores below a threshold, then among the rows below it

    P(below, nearest class j | unlabelled) = Σ_{k<K} π_k P(below, nearest class j | labelled k),

which is K linear equations for the known shares; the novel share is what they leave. A novel row
that does score so low is counted as known, so a lenient threshold understates the novel share,
while a strict one is noisy. As in best bin estimation (Garg and others, 2021), the threshold is
the one with the highest lower bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float
from scipy import special

from osls_jax._core.model import folds
from osls_jax._core.model.data import Data, pooled_weights
from osls_jax._core.model.normal import ndtr, ndtri, normal_quantile
from osls_jax._core.model.numerics import dot, solve_definite
from osls_jax._core.solvers.fit import rows_needed
from osls_jax._methods import weighted
from osls_jax._methods.robust.conformal import Conformal
from osls_jax._methods.robust.scores import Scores
from osls_jax._stored.schema import pytree

# Choices are made at this size and normal quantile, so that the level does not pick the estimate.
SIGNIFICANCE, _Z = 0.05, 1.96
# The upper end assumes that half of the novel rows outscore this share of the labelled ones, or in
# a large sample all but so many, without which no number of rows would bound a rare class closely.
OUTSCORED, _ALL_BUT = 0.95, 75
# A class that is not seen to stand clear may overlap the known ones as those do each other. It need
# outscore only all but this many times their error rate, down to what holds on the paper's design.
_PER_ERROR, _LOOSELY_OUTSCORED = 2.5, 0.7
_MOST_OVERLAP = 2 / 3  # a class that just meets the strict assumption has an `overlap` of 0.6
_PLAINLY = 0.005  # the p-value above which a class shows only its tip, which always looks clear
# The shares of labelled rows below the thresholds, closest together near 1, where the best usually
# lies. One more threshold, the last, keeps every row.
_KEPT = 1 - np.linspace(0.93, 0, 40) ** 2
_CLEAR = int(np.searchsorted(_KEPT, 0.97))  # a row above this threshold stands clear of the known
_EM_STEPS = 50  # for the known shares; each is a K by K product
_PRIOR_ROWS = 3.0  # in the labelled shares, which part classes that the data cannot tell apart
_UNSEEN_SHARE = 0.05  # of novel rows, taken to lie near the classes in proportion, if few are seen
_JITTER = 1e-5  # of the equations' scale, so that singular ones give wide intervals and no NaN
# In standard errors: how far below an estimate its bound lies, how far short of the best a bound
# may fall and still count, and by how much the threshold that is chosen understates a share.
_MARGIN, _SOFTNESS, _BIAS = 3.0, 3.0, 2.0
# A share this small, or samples this noisy, show only a clear class, whose count has no bias.
_RARE, _MOST_NOISE = 0.01, 0.03


class Shares(NamedTuple):
    """Estimates and interval ends for classes 0..K."""

    pi: Float[Array, "K+1"]
    lower: Float[Array, "K+1"]
    upper: Float[Array, "K+1"]


@pytree
class ThresholdCount(NamedTuple):
    """The shares, and all that their intervals need at any level.

    Attributes:
        nearest: how the novel rows divide among the known classes that they lie nearest to.
        variances: of the known shares, as multiples of each of those squared and of 1.
        counted: the novel share before its bias was corrected, and its standard error.
        strict: the same at the upper end's threshold, each over the part of it that is seen there.
        loose: the same under the weaker assumption.
        outscored: the share of labelled rows that half of the novel ones are taken to outscore.
        kept: the share of labelled rows below the thresholds, on average. Version 0.4.0 had none.
    """

    pi: Float[Array, "K+1"]
    nearest: Float[Array, "K"]
    variances: Float[Array, "K K+1"]
    counted: Float[Array, "2"]
    strict: Float[Array, "2"]
    loose: Float[Array, "2"]
    outscored: Float[Array, ""]
    conformal: Conformal
    kept: Float[Array, ""] | None = None

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest novel share that the MELE may have."""
        return self.conformal.at_least(1 - SIGNIFICANCE), self.loose[0] + _Z * self.loose[1]

    def under_drift(self, drift: Array) -> Float[Array, "K+1"]:
        """The shares, if so much drift has lifted known rows above the thresholds."""
        assert self.kept is not None
        lifted = (1 - self.pi[-1]) * (self.kept / ndtr(ndtri(self.kept) - drift) - 1)
        lifted = jnp.where(drift > 0, lifted.clip(0, self.pi[-1]), 0)
        return self.pi + lifted * jnp.append(self.nearest, -1)

    def shares(self, level: Array) -> Shares:
        """The shares with their intervals."""
        z, known, novel = normal_quantile(level), self.pi[:-1], self.pi[-1]
        margin, test = z * self.counted[1], self.conformal
        least = jnp.maximum(self.counted[0] - margin, test.at_least((1 + level) / 2))
        least = jnp.clip(jnp.where(test.p_value < 1 - level, least, 0), 0, novel)
        most = jnp.minimum(jnp.maximum(self.strict[0] + z * self.strict[1], novel + margin), 1)

        def reach(shares: Array) -> Array:
            return z * jnp.sqrt(dot(self.variances, jnp.append(shares**2, 1)))

        # As in Fieller's interval, a share that could be larger brings the noise of a larger one.
        sampling = reach(jnp.minimum(known + reach(known), 1))
        # What the novel share's interval has beyond sampling error comes from the known classes.
        lower = known - sampling - self.nearest * (most - novel - margin).clip(0)
        upper = known + sampling + self.nearest * (novel - least - margin).clip(0)
        return Shares(self.pi, jnp.append(lower.clip(0), least), jnp.append(upper.clip(0, 1), most))


def count(scores: Scores, data: Data) -> tuple[ThresholdCount, Float[Array, ""], Float[Array, ""]]:
    """The count, and its `overlap` and `detectable` share, as in `Diagnostics`."""
    everything, sizes = _rates(scores, data, jnp.zeros(0, scores.novelty.dtype))
    if_none = known_shares(everything[0], sizes)  # were no row novel
    unit = jnp.where(sizes[:-1] > 0, if_none / sizes[:-1], 0)
    test, unseen = Conformal.of(scores, unit, data), dot(if_none, unit)
    labelled = scores.novelty[: len(data.x_train)]
    thresholds = weighted.quantiles(labelled, unit[data.y_train] * data.weights_train, _KEPT)
    rates = _rates(scores, data, thresholds)[0]
    known = jax.vmap(known_shares, (0, None))(rates, sizes)
    known = known.at[:-1].multiply(1 + unseen)  # one row in n + 1 lies above every labelled one
    novel, kept = 1 - known.sum(1), rates[:, :-1].sum(2)

    noise = standard_errors(if_none, kept, sizes, unseen)
    weights = threshold_weights(novel, noise)
    known, counted = dot(weights, known), dot(weights, novel).clip(0, 1)
    known = with_novel(known, counted)[:-1]
    # One more unlabelled row is allowed for, so that a count of 0 has an error too.
    errors = jnp.hypot(standard_errors(known, kept, sizes, unseen), 1 / sizes[-1])
    nearest = with_novel((if_none - known).clip(0) + _UNSEEN_SHARE * if_none, 0)[:-1]
    outscored = jnp.maximum(1 - _ALL_BUT / sizes[:-1].sum(), OUTSCORED)
    estimate = corrected(counted, dot(weights, noise), test.p_value < SIGNIFICANCE)
    overlap = (1 - novel[_CLEAR] / (estimate + 1e-9)).clip(0, 1)
    clear = (test.p_value < _PLAINLY) & (overlap < _MOST_OVERLAP)
    few = sizes.min() < rows_needed(data.x_train.shape[1])  # the looser end would then be near 1
    confused = 1 - dot(jnp.diag(everything[0]), if_none)
    # In a large sample, a confusion that the usual assumption allows must not cost the close end.
    clear |= (outscored > OUTSCORED) & (confused < 1 - OUTSCORED)
    overlapping = jnp.clip(1 - _PER_ERROR * confused, _LOOSELY_OUTSCORED, outscored)
    both = jnp.append(jnp.where(clear | few, outscored, overlapping), _LOOSELY_OUTSCORED)
    strict, loose = upper_bounds(novel, errors, counted, both)
    estimate = jnp.where(says_nothing(test, strict), 0, estimate)
    pi = with_novel((known - (estimate - counted) * nearest).clip(1e-9 * if_none), estimate)
    found = ThresholdCount(
        pi,
        nearest,
        known_variances(jnp.tensordot(weights, rates, 1, precision="highest"), sizes),
        jnp.stack([counted, dot(weights, errors)]),
        strict,
        loose,
        both[0],
        test,
        dot(weights, jnp.asarray(np.append(_KEPT, 1), weights.dtype)),
    )
    return found, overlap, test.detectable(unit)


def says_nothing(test: Conformal, strict: Float[Array, "2"]) -> Bool[Array, ""]:
    """Whether the novel share's 95% interval is all of [0, 1]."""
    return ~(test.p_value < SIGNIFICANCE) & (strict[0] + _Z * strict[1] >= 1)


def known_shares(rates: Float[Array, "K+1 K"], sizes: Float[Array, "K+1"]) -> Float[Array, "K"]:
    """The most likely solution of the equations that is not negative, by EM."""
    confusion, counts, kept = rates[:-1] + 1e-12, rates[-1] * sizes[-1], rates[:-1].sum(1)
    prior = _PRIOR_ROWS * kept * sizes[:-1] / (dot(kept, sizes[:-1]) + 1e-12)
    worth = counts.sum() / (counts.sum() + _PRIOR_ROWS) / (sizes[-1] * kept + 1e-12)

    def improve(_: Array, pi: Array) -> Array:
        rows = pi * dot(confusion, counts / (dot(pi, confusion) + 1e-30))
        return jnp.where(kept > 0, (rows + prior) * worth, 0)

    return lax.fori_loop(0, _EM_STEPS, improve, sizes[:-1] / sizes[:-1].sum())


def standard_errors(
    known: Float[Array, "K"], kept: Float[Array, "T K"], sizes: Float[Array, "K+1"], unseen: Array
) -> Float[Array, "T"]:
    """Of the novel share at each threshold, from the binomial counts of both samples.

    Args:
        kept: the part of each labelled class that lies below each threshold.
        unseen: the share of the known rows that one labelled row stands for.
    """
    inverse, labelled = 1 / jnp.maximum(kept, 1e-6), known**2 / (sizes[:-1] + 1e-12)
    variance = (dot(inverse, known) - known.sum() ** 2) / sizes[-1] + dot(inverse - 1, labelled)
    return jnp.sqrt(variance.clip(0) + unseen * (unseen + 1 / sizes[-1]))


def threshold_weights(novel: Float[Array, "T"], noise: Float[Array, "T"]) -> Float[Array, "T"]:
    """A soft choice of the threshold whose lower bound on the novel share is the highest."""
    bounds = novel - _MARGIN * noise
    return jax.nn.softmax(bounds / (_SOFTNESS * noise[bounds.argmax()]))


def corrected(counted: Array, noise: Array, found: Bool[Array, ""]) -> Float[Array, ""]:
    """The novel share less its bias, which a threshold that balances the two ties to the noise."""
    bias = _BIAS * jnp.minimum(noise, _MOST_NOISE) * (1 - counted)
    return counted + jnp.where(found & (counted > _RARE), bias, 0)


def upper_bounds(
    novel: Float[Array, "T"], errors: Float[Array, "T"], counted: Array, outscored: Array
) -> Float[Array, "2 2"]:
    """For each assumption, the novel share and its error, over the part that a threshold sees.

    That part is read from a binormal ROC curve, at the threshold whose bound should be the lowest.
    """
    kept = _KEPT.astype(novel.dtype)[None]
    cuts = special.erfinv(2 * kept - 1) - lax.erf_inv(2 * outscored - 1)[:, None]
    seen = jnp.maximum(1 - (1 + lax.erf(cuts)) / (2 * kept), 1e-6)
    best = ((counted + _Z * errors[None, :-1]) / seen).argmin(1)
    return jnp.column_stack([novel[best].clip(0), errors[best]]) / seen[[0, 1], best][:, None]


def known_variances(rates: Float[Array, "K+1 K"], sizes: Array) -> Float[Array, "K K+1"]:
    """The delta method: each share's variance from each sample's multinomial counts."""
    confusion, absent = rates[:-1], sizes[:-1] == 0
    normal = dot(confusion, confusion.T)
    jitter = (_JITTER * normal.max() + 1e-12) * jnp.eye(len(normal), dtype=normal.dtype)
    influence = solve_definite(normal + jitter, confusion)
    spread = (dot(influence**2, rates.T) - dot(influence, rates.T) ** 2).clip(0)
    rows = jnp.where(sizes > 0, 1 / sizes, 0)[None]
    # One more row of the most influential kind, so that a count of 0 has an error too.
    variances = (spread + (influence**2).max(1, keepdims=True) * rows) * rows
    return jnp.where(absent[:, None], 1e6, variances)


def with_novel(known: Float[Array, "K"], novel: ArrayLike) -> Float[Array, "K+1"]:
    """The shares with this novel share, and the known ones in these proportions."""
    return jnp.append((1 - novel) * known / (known.sum() + 1e-30), novel)


def _rates(
    scores: Scores, data: Data, thresholds: Float[Array, "T"]
) -> tuple[Float[Array, "T+1 K+1 K"], Float[Array, "K+1"]]:
    """P(below, nearest class | sample) at each threshold and above them all, and the sizes."""
    below = jnp.searchsorted(thresholds, scores.novelty, method="compare_all")
    cells, classes = (below, folds.sample_of(data), scores.chances.argmax(0)), data.num_known
    counts = jnp.zeros((len(thresholds) + 1, classes + 1, classes), thresholds.dtype)
    counts = counts.at[cells].add(pooled_weights(data), mode="drop")
    sizes = counts.sum((0, 2))
    return jnp.cumsum(counts, 0) / (sizes[None, :, None] + 1e-30), sizes
