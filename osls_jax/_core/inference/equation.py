"""`equation_intervals`: likelihood ratio intervals for the root of an estimating equation.

The set of θ_j whose ratio is within the cut-off is the range of θ_j over all populations whose
likelihood is (Owen, 1990). So each end is a constrained maximum. To first order θ_j is the mean of
one column, −(A⁻¹g)_j. The population that takes that mean furthest is found, then θ under it, and
so on until θ_j gains no more.
"""

import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._core.inference.anchor import Anchor, solver_of
from osls_jax._core.inference.cutoff import local_bound
from osls_jax._core.inference.extremes import Neighbourhood
from osls_jax._core.inference.influence import as_array
from osls_jax._core.inference.intervals import checked_quantile
from osls_jax._core.inference.roots import Equation, Root
from osls_jax._core.model import checks
from osls_jax._core.model.codes import in_use
from osls_jax._core.model.data import Data, pooled_features
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._core.model.numerics import dot, nan_if, select
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.solvers.fit import Fit, check_fit
from osls_jax._runtime import meshes
from osls_jax._runtime.closures import Closure
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

_MAX_ROUNDS = 30
_LEAST_GAIN = 1e-3  # of an end's distance from the estimate; the next gain would be far less


@pytree
class EquationIntervals(NamedTuple):
    """The result of `equation_intervals`, in the shape of θ.

    Attributes:
        estimate: the root under the fitted distribution.
        lower: the lower ends.
        upper: the upper ends.
        status: `Status` codes. It is `WEAKLY_IDENTIFIED` if the data hardly show the novel class,
            `SINGULAR`, with NaN, if no root was found, and `STEP_LIMIT` if an end was not.
    """

    estimate: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    status: Int[Array, "..."]


def equation_intervals(
    fit: Fit,
    data: Data,
    equation: Callable[[Array, Array], Any],
    start: Any,
    of: int | Literal["unlabelled"] = -1,
    rows: Any = None,
    level: ArrayLike = 0.95,
) -> EquationIntervals:
    """Empirical likelihood ratio intervals for the θ at which E g(θ, row) = 0 in one class.

    Each entry's interval profiles out the others, the shares and γ. It follows the skew of the
    data, and keeps within their range. The cut-off, and what it assumes of rows and weights, are
    those of `intervals`. It is not differentiable.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        equation: g, written in JAX, from θ and one row to an array of θ's shape. It may jump, as a
            quantile's does.
        start: a first guess at θ.
        of: a class, by default the novel one; or "unlabelled", for all the samples' population.
        rows: (n + m, r), to stand in for the features, the labelled rows first. Given the features,
            these columns must not depend on the class or on the sample.
        level: the confidence level.

    Examples:
        >>> from osls_jax import fit, make_data
        >>> rng = np.random.default_rng(0)
        >>> u = rng.normal(4.0 * (np.arange(1000) < 300))
        >>> data = make_data(rng.normal(size=1000), np.zeros(1000), u)
        >>> median = equation_intervals(fit(data), data, lambda t, row: (row[0] <= t) - 0.5, 0.0)
        >>> bool(median.lower < 4 < median.upper)
        True

    Reference: Qin and Lawless (1994), "Empirical Likelihood and General Estimating Equations".
    """
    check_fit(fit, data, general=True)
    if not callable(equation):
        raise TypeError(f"equation is a {type(equation).__name__}; give a function (theta, row).")
    dtype, start = data.x_train.dtype, checks.numeric(start, "start")
    checks.require(start, checks.finite(start), "start", "give finite numbers")
    which = None if isinstance(of, str) and of == "unlabelled" else check_class(of, fit, "of")
    rows = None if rows is None else checks.cast(_checked_rows(rows, data), dtype)

    def flat(theta: Array, row: Array) -> Array:
        found = as_array(equation(theta.reshape(start.shape), row), "equation", dtype)
        if found.size != start.size:
            raise ValueError(
                f"equation returned the shape {found.shape}, and start has {start.shape}; give one "
                "equation for each entry of theta."
            )
        return found.ravel()

    def found(fit: Fit, data: Data, theta: Array, rows: Array | None, z: Array) -> Any:
        row = jax.ShapeDtypeStruct((data.x_train if rows is None else rows).shape[1:], dtype)
        arguments = fit, data, Closure.of(flat, theta, row), theta, rows, z
        return without_derivative("equation_intervals", lambda *a: _ends(*a, of=which), *arguments)

    theta, z = checks.cast(start, dtype).ravel(), checked_quantile(level, data)
    ends = meshes.automatically(found, fit, data, theta, rows, z)
    return EquationIntervals(*(each.reshape(start.shape) for each in ends))


def check_class(k: Any, fit: Fit, name: str) -> int:
    """A class's number, which counts from the end if it is negative."""
    classes = fit.pi.shape[-1]
    if not isinstance(k, int | np.integer) or not -classes <= k < classes:
        raise ValueError(f"{name} is {k!r}; give a class in 0..{classes - 1}, or -1 for the novel.")
    return operator.index(k) % classes


def _checked_rows(value: Any, data: Data) -> Any:
    rows = checks.features(value, "rows")
    used = np.concatenate([in_use(data.weights_train), in_use(data.weights_test)])
    if len(rows) != len(used):
        raise ValueError(
            f"rows has {len(rows)} rows; give {len(used)}, the {len(data.x_train)} labelled first."
        )
    if not checks.is_traced((data.weights_train, data.weights_test)):
        remedy = "these columns are needed in every row, the labelled ones too"
        checks.require(rows, checks.finite(rows) | ~used[:, None], "rows", remedy)
    return rows


class _End(NamedTuple):
    x: Array
    root: Root
    gain: Array
    found: Array
    rounds: Array


@jit(iterative=True)
def _ends(
    fit: Fit, data: Data, g: Closure, start: Array, rows: Array | None, z: Array, *, of: int | None
) -> tuple[Array, ...]:
    solver = solver_of(fit, data)
    anchor, rows = Anchor.of(fit, data, solver), pooled_features(data) if rows is None else rows
    bound, status = local_bound(fit, anchor, data, z)
    near = Neighbourhood.of(anchor, solver, of)
    equation = Equation(g, rows, anchor.profile.design.weights, near.evaluate(near.centre)[1])
    estimate = equation.solve(start, jnp.diag(jnp.maximum(jnp.abs(start), 1)))
    usable = estimate.found & ~anchor.unusable & ~jnp.isnan(z)

    def end(index: Array) -> tuple[Array, Array]:
        j, upper = index // 2, index % 2
        side = (2 * upper - 1).astype(z.dtype)

        def further(state: _End) -> _End:
            root = state.root
            beyond = root.theta.at[j].set(root.bracket[upper, j])  # past any jump that it is at
            column = -side * dot(root.inverse[j], equation.terms(beyond))
            x, masses, converged = near.furthest(column, state.x, bound)
            new = equation._replace(masses=masses).solve(root.theta, root.basis)
            gain = side * (new.bracket[1 - upper, j] - root.bracket[upper, j])
            found = converged & new.found
            return _End(x, select(gain > 0, new, root), gain, found, state.rounds + 1)

        def unfinished(state: _End) -> Array:
            distance = jnp.abs(state.root.theta[j] - estimate.theta[j])
            return (
                state.found & (state.gain > _LEAST_GAIN * distance) & (state.rounds < _MAX_ROUNDS)
            )

        first = _End(near.centre, estimate, z + jnp.inf, usable, jnp.int32(0))
        last = lax.while_loop(unfinished, further, first)
        value = _observed(last.root.bracket[:, j], rows, upper)
        return value, last.found & (last.rounds < _MAX_ROUNDS)

    values, found = (a.reshape(-1, 2) for a in lax.map(end, jnp.arange(2 * len(start))))
    status = first_status(
        (anchor.unusable | jnp.isnan(z), status),
        (~jnp.isfinite(equation.mean(start)).all(), Status.NON_FINITE),
        (~estimate.found, Status.SINGULAR),
        (status > Status.BOUNDARY, status),
        (~found.all(1), Status.STEP_LIMIT),
        (True, status),
    )
    centre = lax.map(lambda bracket: _observed(bracket, rows, 1), estimate.bracket.T)
    return *nan_if(~usable, (centre, *values.T)), status


def _observed(bracket: Float[Array, "2"], rows: Array, upper: ArrayLike) -> Float[Array, ""]:
    """The value in the rows at which a jump lies, as a quantile's does; or else that side of it."""
    within = jnp.where((bracket[0] <= rows) & (rows <= bracket[1]), rows, -jnp.inf).max()
    return jnp.where(within > -jnp.inf, within, bracket[upper])
