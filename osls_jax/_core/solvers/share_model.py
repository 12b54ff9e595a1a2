"""`fit_share_model`: the likelihood, with the shares a function of the user's parameters."""

import dataclasses
import itertools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.model import checks
from osls_jax._core.model.data import Data, check_classes, check_data, shares_shape
from osls_jax._core.model.design import Design, make_design
from osls_jax._core.model.factors import svd
from osls_jax._core.model.likelihood import SMALLEST_SHARE, Expansion, Shares
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import dot, epsilon, nan_if, select, take
from osls_jax._core.model.params import Params
from osls_jax._core.model.problems import Point, e_step, expand_through, split
from osls_jax._core.model.status import Status, first_status, succeeded
from osls_jax._core.solvers import arguments, choice
from osls_jax._core.solvers.ascent import Ascent, at_maximum
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.fit import diagnose, fit
from osls_jax._core.solvers.novel_classes import permuted
from osls_jax._core.solvers.search import each_marked
from osls_jax._runtime import meshes
from osls_jax._runtime.closures import Closure
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_MOST_ORDERS = 24  # in which to match the novel classes to the model's: all, for up to four


@pytree
@dataclasses.dataclass(frozen=True)
class ShareModelFit:
    """The result of `fit_share_model`: a pytree.

    Attributes:
        eta: η̂, in the form of its start.
        params: γ̂, and the shares that η̂ gives. `posterior`, `masses` and the like take it.
        log_el: ℓ there, on the scale of `fit`'s. Twice the difference between two nested models
            is χ², with a degree of freedom for each parameter that one has more.
        objective: ℓ less the penalty. With a large ridge, take the difference in this instead.
        covariance: of η̂, flattened, allowing for γ's being estimated. It is NaN if the data do
            not determine η, which the status `SINGULAR` then says.
        status: a `Status` code.
    """

    eta: Any
    params: Params
    log_el: Float[Array, ""]
    objective: Float[Array, ""]
    covariance: Float[Array, "e e"]
    status: Int[Array, ""]

    @property
    def pi(self) -> Float[Array, "*S C"]:
        """`shares(eta)`."""
        return self.params.pi

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether η̂ is a maximum."""
        return succeeded(self.status)


def fit_share_model(
    data: Data, shares: Callable[[Any], Any], eta: Any, ridge: ArrayLike = 0.01
) -> ShareModelFit:
    """Maximise ℓ(γ, shares(η)), less `fit`'s penalty, over γ and η.

    The model may be a regression of each sample's shares on its covariates, a trend in time, or
    anything else that JAX can differentiate twice. It must hold exactly: if samples with the same
    covariates have different shares, the covariance is too small and the ratios are too large.

    The search starts from each maximum that `fit` finds. The result is differentiable in the data,
    the ridge, and whatever `shares` closes over.

    Args:
        data: from `make_data`.
        shares: from η to an array of `fit.pi`'s shape, whose columns beyond the known classes' are
            the novel ones. For every η each row must sum to 1, as a softmax does. A share may be 0.
        eta: where to start: an array, or any pytree of them.
        ridge: as in `fit`.

    Examples:
        >>> from osls_jax import make_data
        >>> rng, month = np.random.default_rng(0), np.arange(3000) % 3
        >>> novel = rng.random(3000) < 1 / (1 + np.exp(2 - month))
        >>> x, u = rng.normal(size=1000), rng.normal(4 * novel)
        >>> def trend(eta):
        ...     share = jax.nn.sigmoid(eta[0] + eta[1] * jnp.arange(3.0))
        ...     return jnp.stack([1 - share, share], 1)
        >>> found = fit_share_model(make_data(x, [0] * 1000, u, sample=month), trend, [0, 0])
        >>> [round(each) for each in found.eta.tolist()]
        [-2, 1]
    """
    check_data(data, general=True)
    if not callable(shares):
        raise TypeError(f"shares is a {type(shares).__name__}; give a function of eta.")
    dtype = data.x_train.dtype
    start, unravel = _flattened(eta, dtype)

    def fitted(data: Data, ridge: Any, start: Array) -> ShareModelFit:
        function = Closure.of(lambda flat: jnp.asarray(shares(unravel(flat))).astype(dtype), start)
        return _fit(data, ridge, function, start, novel=_check_shares(function, start, data))

    found = meshes.automatically(fitted, data, arguments.check_ridge(ridge, data), start)
    return dataclasses.replace(found, eta=unravel(found.eta))


def _flattened(eta: Any, dtype: np.dtype) -> tuple[Array, Callable[[Array], Any]]:
    leaves = jax.tree.leaves(eta)
    if isinstance(eta, list | tuple) and not hasattr(eta, "_fields"):
        eta = (
            checks.numeric(eta, "eta") if all(isinstance(a, numbers.Real) for a in leaves) else eta
        )
    start, unravel = ravel_pytree(
        jax.tree.map(lambda a: checks.cast(checks.numeric(a, "eta"), dtype), eta)
    )
    if not start.size:
        raise ValueError("eta is empty; to hold every share fixed, use fit(known_pi=...).")
    checks.require(start, checks.finite(start), "eta", "a start must be finite")
    return start, unravel


def _check_shares(function: Closure, start: Array, data: Data) -> int:
    """Raise unless the function gives this data's shares, and return M."""
    pi = function(start)
    novel = max(pi.shape[-1] - data.num_known, 1) if pi.ndim else 1
    if pi.shape != (expected := shares_shape(data, novel)):
        raise ValueError(
            f"shares(eta) has shape {pi.shape}, but this data needs {expected}: a row for each "
            "sample if it names any, and a column for each known class and then each novel one."
        )
    check_classes(data, novel)
    if not checks.is_traced(pi):
        checks.require(np.asarray(pi), pi >= 0, "shares(eta)", "shares must lie in [0, 1]")
        for totals in (np.sum(each, -1) for each in (pi, function(start + 0.01))):
            if (wrong := np.abs(totals - 1) > arguments.SUM_TOLERANCE).any():
                raise ValueError(
                    f"shares(eta) sums to {totals[wrong][0]:g} at or near the start; each sample's "
                    "shares must sum to 1 for every eta, as those of jax.nn.softmax do."
                )
    return novel


class ShareModel(NamedTuple):
    """The penalised ℓ + tilt · η. z is the coefficients, and then v in η = start + scale v."""

    design: Design
    function: Closure
    start: Float[Array, "e"]
    scale: Float[Array, "e e"]
    tilt: Float[Array, "e"]
    blocks: tuple[int, ...] = ()

    @property
    def share_weights(self) -> Array:
        return jnp.ones_like(self.start)

    def eta(self, z: Array) -> Float[Array, "e"]:
        return self.start + dot(self.scale, z[len(z) - len(self.start) :])

    def encode(self, point: Point) -> Array:
        return jnp.pad(point.coefficients.ravel(), (0, len(self.start)))

    def decode(self, z: Array) -> Point:
        return Point(split(z, self.design)[0], self._shares(z)[0])

    def value(self, z: Array) -> Array:
        return self.decode(z).objective(self.design) - self._shares(z)[1]

    def expand(self, z: Array) -> Expansion:
        return expand_through(self._shares, z, self.design)

    def _shares(self, z: Array) -> tuple[Shares, Array]:
        """π, and what to subtract from ℓ. A negative share would be a way to raise the others."""
        pi = self.function(eta := self.eta(z))
        barrier = jnp.where(jnp.any(pi < -4 * epsilon(pi.dtype)), jnp.inf, 0)
        return pi / pi.sum(-1, keepdims=True), barrier - dot(self.tilt, eta)


@maskable
@jit(iterative=True)
def _fit(data: Data, ridge: Array, function: Closure, start: Array, *, novel: int) -> ShareModelFit:
    design, basis = make_design(data, ridge, novel=novel)
    solver = choice.for_dense(Size.of(data, novel).solver(), len(start))
    start = lax.stop_gradient(start)
    scale = _scale(*lax.stop_gradient((function, start, design)))
    problem = ShareModel(design, function, start, scale, jnp.zeros_like(start))
    fixed, still = lax.stop_gradient((problem, basis))

    none = jnp.zeros(design.shape, ridge.dtype)
    whole = fixed.design._replace(checked=fixed.design.with_checked(none))

    modes = fit(*lax.stop_gradient((data, ridge)), num_novel=novel)._modes
    orders = np.array(list(itertools.islice(itertools.permutations(range(novel)), _MOST_ORDERS)))

    def climb(index: Array) -> Ascent:
        """An M-step first fits η to a free fit's classes, so that a poor start cannot undo them."""
        params = still.from_user(take(modes.params, index // len(orders)))
        params = permuted(params, jnp.asarray(orders)[index % len(orders)])
        completed = whole.completed(e_step(params, whole))

        def stage(z: Array, first: Array) -> tuple[Array, Ascent]:
            found = solver.maximise(fixed._replace(design=select(first, completed, whole)), z)
            return found.z, found

        z = fixed.encode(Point.near(params, whole))
        return take(lax.scan(stage, z, jnp.array([True, False]))[1], 1)

    marked = jnp.repeat(modes.distinct, len(orders))
    best = each_marked(fixed, climb, marked, len(marked))[0]

    def eta_at(tilt: Array) -> tuple[Array, Array]:
        z = at_maximum(best.z, problem._replace(tilt=tilt), solver)
        return problem.eta(z), z

    # How η̂ answers a tilt is its block of the inverse curvature.
    covariance, z = jax.jacfwd(eta_at, has_aux=True)(problem.tilt)
    point, eta = problem.decode(z), problem.eta(z)
    params = basis.to_user(point.to_params(design))
    estimates = eta, params, point.log_el(design), point.objective(design)
    fault = arguments.fault(data, ridge, jnp.where(point.pi == 0, 0, jnp.nan * point.pi), estimates)
    proper = (jnp.abs(function(eta).sum(-1) - 1).max() < arguments.SUM_TOLERANCE) & (
        best.value > -jnp.inf
    )
    fault = first_status((fault != Status.CONVERGED, fault), (~proper, Status.INVALID_INPUT))
    failed = fault != Status.CONVERGED
    status = jnp.where(failed, fault, diagnose(best, point, function(start) > 0, ridge, novel))
    undetermined = failed | (status == Status.SINGULAR) | (status == Status.SEPARATED)
    covariance = nan_if(undetermined, (covariance + covariance.T) / 2)
    return ShareModelFit(*nan_if(failed, estimates), covariance, status)


def _scale(function: Closure, start: Array, design: Design) -> Float[Array, "e e"]:
    """Directions in η that each move the shares' roots by 1 in the mean, whatever its units."""
    jacobian = jax.jacfwd(lambda eta: jnp.sqrt(function(eta) + SMALLEST_SHARE**0.5))(start)
    weights = jnp.sqrt(design.samples.sizes / design.samples.sizes.sum())[..., None, None]
    jacobian = jnp.nan_to_num(weights * jacobian).reshape(-1, len(start))
    lengths = jnp.linalg.norm(jacobian, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    _, values, axes = svd(jnp.pad(jacobian / lengths[None], ((0, len(start)), (0, 0))))
    # A direction that moves nothing at the start keeps the length that it has.
    values = jnp.where(values > epsilon(start.dtype) ** 0.75, values, 1)
    return axes.T / values[None] / lengths[:, None]
