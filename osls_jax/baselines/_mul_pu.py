"""Mul-PU: multinomial positive-unlabelled learning with given shares."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from osls_jax._core.model import checks, names
from osls_jax._core.model.data import Data, check_data
from osls_jax._core.model.design import make_design
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import nan_if
from osls_jax._core.model.params import Params
from osls_jax._core.model.problems import TiedShares, expected_sizes, offset, split
from osls_jax._core.model.status import Status
from osls_jax._core.solvers import arguments, starts
from osls_jax._core.solvers.ascent import at_maximum
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.fit import diagnose
from osls_jax._core.solvers.search import race, search
from osls_jax._methods.result import Result
from osls_jax._runtime.compiling import jit


def mul_pu(data: Data, pi: Any, ridge: ArrayLike = 0.01, *, lasso: ArrayLike = 0.0) -> Result:
    """The classifier of Zheng and Raskutti (2023).

    It maximises the likelihood of which sample a row is in, with the chance that a row of class k
    is unlabelled tied to m π_k / (n_k + m π_k). Unlike `fit(known_pi=...)`, it does not make each
    class's density integrate to 1. It has the same starts and penalties as `fit`.

    Args:
        data: from `make_data`.
        pi: all K + 1 shares, taken as true.
        ridge: as in `fit`.
        lasso: the weight of their group lasso, as in `fit`.

    Returns:
        A `Result` with `pi` as it was given, and no intervals.
    """
    check_data(data)
    shares = arguments.check_known(pi, "pi", data)
    checks.require(shares, shares == shares, "pi", "Mul-PU needs every share")
    penalties = arguments.check_ridge(ridge, data), arguments.check_lasso(lasso, data)
    return names.like(data, _mul_pu(data, shares, *penalties))


@maskable
@jit(iterative=True)
def _mul_pu(data: Data, pi: Array, ridge: Array, lasso: Array | None) -> Result:
    solver = Size.of(data).solver(lasso=lasso)
    design, basis = make_design(data, ridge, lasso)
    sizes = expected_sizes(pi, design)
    expected = expected_sizes(pi, design._replace(counts=0 * design.counts))
    problem = TiedShares(design, expected / sizes)
    fixed = lax.stop_gradient(problem)

    plan = starts.plan(data, design, basis, Size.of(data).rounds)
    best, point, _ = search(
        fixed, race(fixed, plan) if Size.of(data).races else plan, solver, solver.max_steps
    )
    coefficients, _ = split(at_maximum(best.z, problem, solver), design)
    params = basis.to_user(Params(offset(coefficients, 1 / sizes), expected / expected.sum()))
    fault = arguments.fault(data, ridge, pi, params, lasso)
    failed = fault != Status.CONVERGED
    status = jnp.where(failed, fault, diagnose(best, point, False, ridge))
    return Result(pi, status=status, classifier=nan_if(failed, params))
