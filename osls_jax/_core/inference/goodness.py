"""Does the density ratio model fit?"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from osls_jax._core.inference.anchor import Anchor
from osls_jax._core.inference.bootstrap import (
    BootstrapTest,
    Exceedances,
    rearranged,
    run_test,
    sequential_test,
)
from osls_jax._core.model import membership
from osls_jax._core.model.data import Data, pooled_weights
from osls_jax._core.model.design import Basis, Design
from osls_jax._core.model.numerics import dot, select, softmax
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.fit import Fit, refit_from
from osls_jax._runtime.compiling import jit

_FREQUENCIES = 128


def goodness_of_fit(
    key: PRNGKeyArray, fit: Fit, data: Data, *, resamples: int = 199
) -> BootstrapTest:
    """Test that the density ratio model holds in these features.

    Each of the K + 1 samples has an empirical distribution and a fitted one: F̂_k, or Σ π̂_k F̂_k
    for the unlabelled sample. The statistic sums their squared distances, each times the sample's
    size. The distance is the maximum mean discrepancy under a normal kernel on whitened features,
    through 128 random frequencies. A resample keeps the rows, redraws which sample each is in
    from the fitted model, and is refitted from θ̂.

    A row moves whole with its weight, so weights above 1 make the test conservative.

    Args:
        key: for the frequencies and the resamples.
        fit: from `fit`, with no known shares.
        data: the data that was fitted.
        resamples: the most to run.

    Returns:
        `.statistic`, `.p_value`, `.resamples`, `.failed` and `.status`.
    """
    return run_test(_goodness_of_fit, key, fit, data, resamples).test


def _goodness_of_fit(key: Array, fit: Fit, data: Data, resamples: int) -> Exceedances:
    resample_key, waves, log_chances, fault = _begin(key, fit, data)

    def statistic(key: Array, observed: Array) -> tuple[Array, Array]:
        resample, order = _resample(key, observed, log_chances, data)
        return _distance(refit_from(fit, resample), resample, order, waves, fault)

    return sequential_test(resample_key, statistic, resamples, fit.objective)


@jit
def _begin(key: Array, fit: Fit, data: Data) -> tuple[Array, Array, Array, Array]:
    anchor = Anchor.of(fit, data, Size.of(data).solver())
    frequency_key, resample_key = jax.random.split(key)
    waves = _waves(frequency_key, anchor.profile.design, anchor.basis)
    return resample_key, waves, membership.logits(fit.params, data), anchor.fault


@jit
def _resample(key: Array, observed: Array, log_chances: Array, data: Data) -> tuple[Data, Array]:
    """The data with its samples redrawn, and the order of its rows. Padding takes no noise."""
    sample_key, label_key = jax.random.split(key)
    used, n, dtype = pooled_weights(data) > 0, len(data.x_train), log_chances.dtype
    places = jnp.cumsum(used) - 1
    log_odds = jax.nn.logsumexp(log_chances[:-1], axis=0) - log_chances[-1]
    # Pareto sampling: a fixed number of rows is labelled, each with nearly its own chance.
    priority = log_odds + jax.random.logistic(sample_key, used.shape, dtype)[places]
    rows = jnp.argsort(jnp.where(used, -priority, jnp.inf))
    order = jnp.zeros_like(rows).at[jnp.argsort(~used)].set(rows)
    cells = jnp.arange(data.num_known)[:, None] * used[:n].sum() + places[None, :n]
    noise = jax.random.gumbel(label_key, (data.num_known * n,), dtype)[cells]
    labels = (log_chances[:-1, order[:n]] + noise).argmax(0).astype(jnp.int32)
    order, labels = select(observed, (jnp.arange(len(order)), data.y_train), (order, labels))
    return rearranged(data, order, labels), order


@jit
def _distance(
    fit: Fit, data: Data, order: Array, waves: Array, fault: Array
) -> tuple[Array, Array]:
    members = membership.observed(data)
    fitted = softmax(membership.logits(fit.params, data)) * members.sum(0, keepdims=True)
    gaps = dot(jnp.zeros_like(members).at[:, order].set(members - fitted), waves)
    status = first_status(
        (fault != Status.CONVERGED, fault), (fit.status != Status.BOUNDARY, fit.status)
    )
    # In hundredths, which puts it on the scale of a likelihood ratio.
    return 100 * ((gaps**2).sum(1) / members.sum(1)).sum(), status


def _waves(key: PRNGKeyArray, design: Design, basis: Basis) -> Float[Array, "N waves"]:
    """Random Fourier features of a normal kernel that is as wide as the data."""
    x = design.features[1:].T
    width = jnp.maximum((~basis.redundant).sum(), 1).astype(x.dtype)
    phases = dot(x, jax.random.normal(key, (x.shape[1], _FREQUENCIES), x.dtype)) * lax.rsqrt(width)
    return jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], axis=1) * _FREQUENCIES**-0.5
