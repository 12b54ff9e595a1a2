"""Is there a novel class at all?"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from osls_jax._core.inference.anchor import Anchor
from osls_jax._core.inference.bootstrap import (
    BootstrapTest,
    Exceedances,
    rearranged,
    run_test,
    sequential_test,
)
from osls_jax._core.model import folds
from osls_jax._core.model.data import Data, pooled_weights
from osls_jax._core.model.params import Params, posterior
from osls_jax._core.model.status import Status, first_status, reached_top
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.closed_set import closed_set
from osls_jax._core.solvers.fit import Fit
from osls_jax._core.solvers.fit import fit as fit_open_set
from osls_jax._runtime.compiling import jit

# The unlabelled rows' weight when their classes are drawn: enough to fit the shares, too little to
# move the boundaries. At full weight the fit bends them round those rows and names a tenth or more
# wrongly. Resamples then label such rows wrongly, and so suit the closed set too well.
_FAINT = 0.01


def novelty_test(key: PRNGKeyArray, fit: Fit, data: Data, *, resamples: int = 199) -> BootstrapTest:
    """Test π_K = 0, allowing any shift among the known classes.

    The statistic is twice the gain in penalised log-EL over the closed-set model. With no novel
    class its coefficients are unidentified, so the statistic is far larger than χ², and is
    calibrated by a bootstrap under the fitted closed-set model. A resample draws a class for each
    unlabelled row, by boundaries that are fitted to the labelled rows, then shuffles rows between
    the two samples within each class. For K = 1 that is an exact permutation test, whether or not
    the density ratio model holds.

    The data and every resample get the same search, from the default starts. A row moves whole
    with its weight, so weights above 1 make the test conservative.

    Args:
        key: for the resamples.
        fit: from `fit`, with no known shares. It supplies the ridge.
        data: the data that was fitted.
        resamples: the most to run.

    Returns:
        `.statistic`, `.p_value`, `.resamples`, `.failed` and `.status`.
    """
    return run_test(_novelty_test, key, fit, data, resamples).test


def _novelty_test(key: Array, fit: Fit, data: Data, resamples: int) -> Exceedances:
    faint, fault = _begin(fit, data)
    boundaries = closed_set(faint, fit.ridge).params

    def statistic(key: Array, observed: Array) -> tuple[Array, Array]:
        resample = _resample(key, observed, boundaries, data)
        return _gain(fit_open_set(resample, fit.ridge), closed_set(resample, fit.ridge), fault)

    return sequential_test(key, statistic, resamples, fit.objective)


@jit
def _begin(fit: Fit, data: Data) -> tuple[Data, Array]:
    faint = dataclasses.replace(data, weights_test=_FAINT * data.weights_test)
    return faint, Anchor.of(fit, data, Size.of(data).solver()).fault


@jit
def _resample(key: Array, observed: Array, boundaries: Params, data: Data) -> Data:
    samples, (class_key, shuffle_key) = folds.sample_of(data), jax.random.split(key)
    logits = jnp.log(posterior(boundaries, data.x_test)[:, :-1])
    drawn = jax.random.categorical(class_key, logits).astype(samples.dtype)
    classes = jnp.where(samples == data.num_known, jnp.pad(drawn, (len(data.x_train), 0)), samples)
    places = jnp.argsort(classes)
    rows = folds.shuffled_order(shuffle_key, classes, pooled_weights(data) > 0)
    order = jnp.zeros_like(rows).at[places].set(jnp.where(observed, places, rows))
    return rearranged(data, order, data.y_train)


@jit
def _gain(full: Fit, null: Fit, fault: Array) -> tuple[Array, Array]:
    status = first_status(
        (fault != Status.CONVERGED, fault),
        (~reached_top(null.status), null.status),
        (full.status != Status.BOUNDARY, full.status),
    )
    # The closed-set model lies inside the other, so it is a candidate for that maximum too.
    return 2 * jnp.maximum(full.objective - null.objective, 0), status
