"""Ridge regression that picks its own penalty, and gives leave-one-out values in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from osls_jax._core.model.factors import eigh
from osls_jax._core.model.numerics import dot, transposed
from osls_jax._methods import weighted

_PENALTIES = np.logspace(-3.5, 2, 12)  # for rows of mean weight 1 and mean squared length 1
_SLIGHT = 2  # the place there of one that all but interpolates, yet is stable in float32
_MOST_LEVERAGE = 1 - 1e-5  # at 1, a row's leave-one-out value would be 0 / 0
_AT_ONCE = 2**20  # targets times rows, beyond which the penalties take turns


class Regression(NamedTuple):
    """Predictions `slopes @ features + intercepts`.

    Attributes:
        fitted: those of the rows at hand.
        left_out: the same, but each as if its own row had had no weight.
    """

    slopes: Float[Array, "T d"]
    intercepts: Float[Array, "T"]
    fitted: Float[Array, "T N"]
    left_out: Float[Array, "T N"]


class Ridge(NamedTuple):
    """One eigendecomposition of weighted rows, which then serves any targets and any penalty.

    Attributes:
        rotated: the centred features, on their principal axes.
        gains: 1 / (variance + penalty), for each penalty and axis.
        leverages: how far each row's target moves its own prediction, at each penalty.
    """

    weights: Float[Array, "N"]
    centre: Float[Array, "d"]
    axes: Float[Array, "d d"]
    rotated: Float[Array, "d N"]
    gains: Float[Array, "P d"]
    leverages: Float[Array, "P N"]

    @classmethod
    def of(cls, features: Float[Array, "d N"], weights: Float[Array, "N"]) -> "Ridge":
        weights = weights * jnp.sign(weights).sum() / weights.sum()
        centre = weighted.mean(features, weights)
        centred = features - centre[:, None]
        scatter = jnp.nan_to_num(dot(centred * weights[None], centred.T))
        variances, axes = eigh(scatter)
        variances, rotated = jnp.maximum(variances, 0), dot(transposed(axes), centred)
        unit = variances.sum() / weights.sum() + 1e-12
        gains = 1 / (variances[None] + unit * jnp.asarray(_PENALTIES, unit.dtype)[:, None])
        leverages = (dot(gains, rotated**2) + 1 / weights.sum()) * weights[None]
        return cls(weights, centre, axes, rotated, gains, jnp.minimum(leverages, _MOST_LEVERAGE))

    @property
    def distances(self) -> Float[Array, "N"]:
        """Each row's Mahalanobis distance from the centre, at a penalty of 1."""
        return jnp.sqrt(dot(self.gains[np.searchsorted(_PENALTIES, 0.99)], self.rotated**2))

    def fit(self, targets: Float[Array, "T N"], *, closely: bool = False) -> Regression:
        """Regress the targets, with the penalty of least leave-one-out error, or a slight one."""
        means = weighted.mean(targets, self.weights)
        centred = targets - means[:, None]
        moments = dot(centred * self.weights[None], self.rotated.T)

        def predict(penalty: Array | int) -> tuple[Array, Array]:
            fitted = dot(moments * self.gains[penalty][None], self.rotated)
            return fitted, (centred - fitted) / (1 - self.leverages[penalty])[None]

        errors = lax.map(
            lambda penalty: dot(predict(penalty)[1] ** 2, self.weights).sum(),
            jnp.arange(len(_PENALTIES)),
            batch_size=len(_PENALTIES) if targets.size <= _AT_ONCE else None,
        )
        best = _SLIGHT if closely else errors.argmin()
        fitted, residuals = predict(best)
        slopes = dot(moments * self.gains[best][None], self.axes.T)
        intercepts = means - dot(slopes, self.centre)
        return Regression(slopes, intercepts, fitted + means[:, None], targets - residuals)
