"""The empirical likelihood ratio (ELR) of one share."""

from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._core.inference.anchor import Anchor, solver_of
from osls_jax._core.model import checks
from osls_jax._core.model.data import Data
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import with_value
from osls_jax._core.model.params import Params, novel_classes
from osls_jax._core.model.status import Status, first_status, reached_top
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.fit import Fit, SolverName, check_fit, fit_checked
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree


@pytree
class Ratio(NamedTuple):
    """The result of `elr(..., full_output=True)`.

    Attributes:
        value: R_{N,k}.
        status: a `Status` code.
        params: the constrained fit. After `NOT_MAXIMUM`, pass it to `fit` as `init`.
    """

    value: Float[Array, "..."]
    status: Int[Array, "..."]
    params: Params


@overload
def elr(
    fit: Fit,
    data: Data,
    k: ArrayLike,
    value: Any,
    *,
    method: SolverName | None = None,
    full_output: Literal[False] = False,
) -> Array: ...
@overload
def elr(
    fit: Fit,
    data: Data,
    k: ArrayLike,
    value: Any,
    *,
    method: SolverName | None = None,
    full_output: Literal[True],
) -> Ratio: ...
def elr(
    fit: Fit,
    data: Data,
    k: ArrayLike,
    value: Any,
    *,
    method: SolverName | None = None,
    full_output: bool = False,
) -> Array | Ratio:
    """R_{N,k}(value) = 2 {ℓ(θ̂) − max ℓ(θ) with π_k = value}, with the fit's penalty in both.

    At the true share it is asymptotically χ² with one degree of freedom (Theorem 1). The
    constrained fit starts from θ̂ and, unless the problem is large or has several novel classes,
    from the default starts too.

    Args:
        fit: from `fit`.
        data: the data that was fitted.
        k: a class.
        value: a share in [0, 1], or a vector of them for a curve.
        method: the constrained solver. "em" is the paper's, and a slow cross-check.
        full_output: return `.value`, `.status` and `.params` in place of the ratio alone.

    Returns:
        The ratio, which is never negative. It is NaN if a constrained fit beats `fit` (status
        `NOT_MAXIMUM`) or either fit failed, and inf if the fit's known shares rule `value` out.
    """
    check_fit(fit, data, general=True)
    if data.sample is not None:
        raise ValueError(
            "elr takes one sample, but the data was made with sample=. Hold any sample's share "
            "with fit(known_pi=...), and take twice the fall in its objective."
        )
    method = method or ("auto" if fit.method == "em" else fit.method)  # type: ignore[assignment]
    Size.of(data, novel_classes(fit.params.gamma, data)).check_method(str(method))
    k, value = checks.scalar(k, "k", 0, len(fit.pi) - 1), checks.numeric(value, "value")
    checks.require(k, k == k // 1, "k", "give the number of a class")
    checks.require(value, (value >= 0) & (value <= 1), "value", "shares must lie in [0, 1]")
    ratio = _elr(fit, data, k, value.astype(data.x_train.dtype), method=method)
    return ratio if full_output else ratio.value


@maskable
@jit(iterative=True)
def _elr(fit: Fit, data: Data, k: Array, values: Array, *, method: str) -> Ratio:
    anchor = Anchor.of(fit, data, solver_of(fit, data, method))
    novel = novel_classes(fit.params.gamma, data)
    # Fresh starts could meet the constraint by swapping two novel classes.
    rounds = 0 if Size.of(data).races or novel > 1 else Size.of(data).rounds
    known = anchor.profile.known
    chosen = jnp.arange(len(known)).astype(k.dtype) == k

    def at(value: Array) -> Ratio:
        held = fit_checked(
            data,
            fit.ridge,
            fit.params,
            jnp.where(chosen, value, known),
            None,
            None,
            None,
            method=method,
            random_starts=0,
            rounds=rounds,
            max_steps=Size.of(data, novel).max_steps(method),
            novel=novel,
        )
        ratio = 2 * (anchor.objective - held.objective)
        contradicted = jnp.any(chosen & (jnp.abs(known - value) > 1e-6))
        status = first_status(
            (anchor.unusable, anchor.status),
            (~chosen.any() | ~((value >= 0) & (value <= 1)), Status.INVALID_INPUT),
            (contradicted | (held.status == Status.INVALID_INPUT), Status.INFEASIBLE),
            (ratio < -anchor.noise, Status.NOT_MAXIMUM),
            (anchor.status != Status.CONVERGED, anchor.status),
            (True, held.status),
        )
        failure = jnp.where(status == Status.INFEASIBLE, jnp.inf, jnp.nan)
        ratio = jnp.where(reached_top(status), with_value(jnp.maximum(ratio, 0), ratio), failure)
        return Ratio(ratio, status, held.params)

    flat = lax.map(at, values.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(values.shape + leaf.shape[1:]), flat)
