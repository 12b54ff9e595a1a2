"""The paper's Algorithm 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from osls_jax._core.model.data import Data, by_class
from osls_jax._core.model.design import Design, make_design
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import epsilon, select
from osls_jax._core.model.params import Params, check_params, novel_classes
from osls_jax._core.model.problems import Point, Profile, TiedShares, e_step, hold, split
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.solvers import arguments
from osls_jax._core.solvers.ascent import Ascent, Solver, Trace, at_maximum
from osls_jax._core.solvers.choice import Size
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree


@pytree
class StepInfo(NamedTuple):
    """What `em_step` saw.

    Attributes:
        log_el: ℓ(θ) at the new parameters.
        objective: that, less the penalty. No step lowers it.
        responsibilities: the E-step's w_jk, at the old parameters. A checked row has its own class.
        status: a `Status` code for the M-step.
    """

    log_el: Float[Array, ""]
    objective: Float[Array, ""]
    responsibilities: Float[Array, "m C"]
    status: Int[Array, ""]


def em_step(params: Params, data: Data, ridge: ArrayLike = 0.01) -> tuple[Params, StepInfo]:
    """One step of the paper's EM algorithm.

    The E-step gives w_jk ∝ π_k exp(γ_k·φ_e(x_j)). The M-step sets π to their mean, and γ by a
    multinomial regression in which each unlabelled row counts w_jk times towards class k. With
    several samples, each π is the mean of its own rows.

    Args:
        params: θ, which need not be feasible. The result always is.
        data: from `make_data`.
        ridge: as in `fit`.
    """
    params = check_params(params, data, general=True)
    return _em_step(params, data, arguments.check_ridge(ridge, data))


@maskable
@jit(iterative=True)
def _em_step(params: Params, data: Data, ridge: Array) -> tuple[Params, StepInfo]:
    novel = novel_classes(params.gamma, data)
    design, basis = make_design(data, ridge, novel=novel)
    w = e_step(basis.from_user(params), design)
    point, ascent = _m_step(w, None, design, Size.of(data, novel).solver())
    objective = point.objective(design)
    fault = arguments.fault(data, ridge, jnp.full_like(params.pi, jnp.nan), objective)
    status = first_status(
        (fault != Status.CONVERGED, fault),
        (jnp.any(params.pi < 0), Status.INVALID_INPUT),
        (
            ascent.flat
            & (ridge == 0)
            & jnp.all(design.samples.pooled(params.pi)[data.num_known :] > 0),
            Status.SEPARATED,
        ),
        (~ascent.converged, Status.STEP_LIMIT),
    )
    w = w[:, len(data.x_train) :]
    if data.checked is not None:
        own = by_class(data.checked, jnp.ones_like(data.weights_test), len(w))
        w = jnp.where(data.checked[None] < 0, w, own)
    info = StepInfo(point.log_el(design), objective, w.T, status)
    return basis.to_user(point.to_params(design)), info


def _m_step(
    w: Float[Array, "C N"], previous: Array | None, design: Design, solver: Solver
) -> tuple[Point, Ascent]:
    """The regression is concave, so where it starts decides only how long it takes."""
    regression = TiedShares.multinomial(design.completed(w))
    fixed = lax.stop_gradient(regression)
    start = (
        jnp.zeros((len(w) - 1) * len(design.features), w.dtype) if previous is None else previous
    )
    ascent = solver.maximise(fixed, start)
    coefficients, _ = split(at_maximum(ascent.z, regression, solver), design)
    return Point(coefficients, design.mean_shares(w)), ascent


class _State(NamedTuple):
    w: Array
    point: Point
    objective: Array
    trace: Trace
    steps: Array
    converged: Array
    flat: Array


def maximise(
    problem: Profile, max_steps: int, tolerance: Array | None, solver: Solver, start: Params
) -> Ascent:
    """Repeat the step, with the shares in `problem.known` held and the others scaled to fit.

    With a `tolerance`, stop as the paper does, once a step gains less. EM is then still some way
    from the maximum, so the default is to go on until the responsibilities stop moving.
    """
    design, dtype = problem.design, start.pi.dtype

    def iterate(state: _State) -> _State:
        previous = jnp.where(state.steps == 0, 0, state.point.coefficients.ravel())
        point, ascent = _m_step(state.w, previous, design, solver)
        point = point._replace(pi=hold(point.pi, problem.known))
        w, objective = point.responsibilities(design), point.objective(design)
        if tolerance is None:
            moved = jnp.where(design.unlabelled[None] > 0, jnp.abs(w - state.w), 0).max()
            converged = moved < max(1e-9, 64 * epsilon(dtype))
        else:
            converged = objective - state.objective < tolerance
        later = jnp.arange(max_steps, dtype=jnp.int32) >= state.steps
        trace = select(later, Trace(point.log_el(design), objective), state.trace)
        converged = converged & ascent.converged & (state.steps > 0)
        return _State(w, point, objective, trace, state.steps + 1, converged, ascent.flat)

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.steps < max_steps) & ~jnp.isnan(state.objective)

    no, blank = jnp.bool_(False), jnp.zeros(max_steps, dtype)
    first = _State(
        e_step(start, design),
        Point(*start),
        jnp.full((), -jnp.inf, dtype),
        Trace(blank, blank),
        jnp.int32(0),
        no,
        no,
    )
    last = lax.while_loop(unfinished, iterate, first)
    z = problem.encode(last.point)
    return Ascent(z, last.objective, last.steps, last.converged, last.flat, last.trace)
