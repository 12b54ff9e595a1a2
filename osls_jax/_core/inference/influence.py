"""`infer`: any smooth function of the fitted population, by its influence function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._core.inference.anchor import Anchor, solver_of
from osls_jax._core.inference.cutoff import local_bound
from osls_jax._core.inference.intervals import check_level
from osls_jax._core.inference.sandwich import design_effects, student_quantile
from osls_jax._core.inference.strata import Strata, strata_of
from osls_jax._core.model.data import Data, pooled_features, pooled_weights, with_weights
from osls_jax._core.model.likelihood import tilted_log_el
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.numerics import dot, nan_if
from osls_jax._core.model.params import Params
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.model.weights import are_whole
from osls_jax._core.solvers.fit import Fit, check_fit
from osls_jax._runtime import meshes
from osls_jax._runtime.closures import Closure
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_SHAKE = 3  # a tilt of the masses that moves any quantile of more than a few rows


@pytree
class Population(NamedTuple):
    """What the fit says of every class, as `infer` gives it to your function.

    Attributes:
        pi: the shares, as `fit.pi`.
        masses: each class's distribution, as its mass on each row. Padding has none.
        x: the rows' features, the labelled ones first.
        params: θ.
    """

    pi: Float[Array, "*S C"]
    masses: Float[Array, "C N"]
    x: Float[Array, "N q"]
    params: Params


@pytree
class Inference(NamedTuple):
    """The result of `infer`. All but `covariance` have the estimand's shape.

    Attributes:
        estimate: the function of the fitted population.
        lower: the lower ends.
        upper: the upper ends.
        status: `Status` codes. It is `WEAKLY_IDENTIFIED` if the data hardly show the novel class,
            and `SINGULAR`, with NaN ends, where the function moves only by jumps.
        se: the standard errors.
        covariance: of the estimates, with that shape twice over.
    """

    estimate: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    status: Int[Array, "..."]
    se: Float[Array, "..."]
    covariance: Float[Array, "..."]


def infer(
    fit: Fit,
    data: Data,
    function: Callable[[Population], Any],
    clusters: Any = None,
    level: ArrayLike = 0.95,
) -> Inference:
    """The estimate, covariance and Wald interval of a smooth function of the population.

    Row i's influence is ∂T/∂w_i, through the fit and the masses. Those are centred within each
    labelled class and each sample, and their squares are summed. The normal quantile rises as the
    cut-off of `intervals` does. The result is differentiable in all that `fit` is.

    Args:
        fit: from `fit`.
        data: the data that was fitted. Weights are counts if all are whole and there are no
            clusters. Otherwise a row is one draw, as in a survey.
        function: from a population, with `.pi`, `.masses`, `.x` and `.params`, to an array. It must
            be written in JAX. For a quantile use `equation_intervals`.
        clusters: as in `sandwich_intervals`.
        level: the confidence level.

    Examples:
        >>> import numpy as np
        >>> from osls_jax import fit, make_data
        >>> rng = np.random.default_rng(0)
        >>> u = rng.normal(4.0 * (np.arange(1000) < 300))
        >>> data = make_data(rng.normal(size=1000), np.zeros(1000), u)
        >>> mean = infer(fit(data), data, lambda each: each.masses[-1] @ each.x[:, 0])
        >>> bool(mean.lower < 4 < mean.upper)
        True
    """
    check_fit(fit, data, general=True)
    if not callable(function):
        raise TypeError(f"function is a {type(function).__name__}; give one of the population.")
    strata = None if clusters is None else strata_of(data, clusters)

    def inferred(fit: Fit, data: Data, strata: Strata | None, level: Array) -> Inference:
        (*_, classes), (n, width) = fit.pi.shape, data.x_train.shape
        rows, dtype = n + len(data.x_test), level.dtype
        shapes = fit.pi.shape, (classes, rows), (rows, width), fit.params.gamma.shape
        pi, masses, x, gamma = (jax.ShapeDtypeStruct(each, dtype) for each in shapes)
        example = Population(pi, masses, x, Params(gamma, pi))  # type: ignore[arg-type]
        own = Closure.of(lambda each: as_array(function(each), "function", dtype), example)
        return _infer(fit, data, own, strata, level)

    return meshes.automatically(inferred, fit, data, strata, check_level(level, data))


def as_array(value: Any, name: str, dtype: Any) -> Array:
    """What a user's function has returned."""
    try:
        return jnp.asarray(value, dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} returned a {type(value).__name__}; return one array, as by jnp.stack."
        ) from error


@maskable
@jit(iterative=True)
def _infer(
    fit: Fit, data: Data, function: Closure, strata: Strata | None, level: Array
) -> Inference:
    weights, solver = pooled_weights(data), solver_of(fit, data)

    def value(anchor: Anchor, tilt: Array) -> Array:
        point, design = anchor.point, anchor.profile.design
        params = anchor.basis.to_user(point.to_params(design))
        masses = tilted_log_el(*point, design, tilt)[1]
        return function(Population(point.pi, masses, pooled_features(data), params))

    def at(weights: Array) -> tuple[Array, tuple[Array, Anchor]]:
        anchor = Anchor.of(fit, with_weights(data, weights), solver)
        estimate = value(anchor, jnp.zeros_like(weights))
        return estimate.ravel(), (estimate, anchor)

    influence, (estimate, anchor) = jax.jacrev(at, has_aux=True)(weights)
    if strata is None:
        draws = jnp.where(are_whole(data), jnp.maximum(weights, 1), 1)  # that a row stands for
        effect, t = dot(weights, weights / draws) / weights.sum(), normal_quantile(level)
        strata = Strata.unclustered(data)
    else:
        draws, effect = (
            jnp.ones_like(weights),
            design_effects(*lax.stop_gradient((fit, data)), strata),
        )
        effect = jnp.where(effect > 0, effect, 0).max()
        t = student_quantile(*lax.stop_gradient((level, strata.freedom(data).min())))
    totals = jax.vmap(strata.totals, (0, None))(influence, weights) * lax.rsqrt(draws)[None]
    covariance = dot(totals, totals.T)
    variance = jnp.diag(covariance).reshape(estimate.shape)
    se = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0 * variance)

    z = jnp.where(strata.counts.min() > 1, normal_quantile(level), jnp.nan)
    bound, status = local_bound(fit, anchor, data, z, jnp.sqrt(effect))
    shaken = value(anchor, _SHAKE * jnp.sin(jnp.arange(len(weights), dtype=z.dtype)))
    jumps = (variance == 0) & (shaken != estimate)
    status = first_status(
        (anchor.unusable | jnp.isnan(z), status),
        (~jnp.isfinite(estimate + se), Status.NON_FINITE),
        (jumps, Status.SINGULAR),
        (True, status),
    )
    se = jnp.where(jumps, jnp.nan, se)
    reach, covariance = se * bound * t / z, covariance.reshape(2 * estimate.shape)
    found = Inference(estimate, estimate - reach, estimate + reach, status, se, covariance)
    return nan_if(anchor.unusable, found)
