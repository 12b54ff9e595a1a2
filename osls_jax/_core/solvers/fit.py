"""`fit`: the maximum empirical likelihood estimator (MELE)."""

import dataclasses
import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from osls_jax._core.model import checks, names
from osls_jax._core.model.data import Data, check_classes, check_data, is_papers
from osls_jax._core.model.design import Design, make_design
from osls_jax._core.model.likelihood import penalty
from osls_jax._core.model.masking import maskable
from osls_jax._core.model.numerics import epsilon, nan_if, with_value
from osls_jax._core.model.params import (
    Params,
    check_gamma,
    check_shape,
    least_cost,
    novel_classes,
    posterior,
)
from osls_jax._core.model.problems import FreeShares, Point, Problem, Profile, hold
from osls_jax._core.model.status import Status, first_status, is_maximum, succeeded
from osls_jax._core.solvers import arguments, em, starts
from osls_jax._core.solvers.ascent import Ascent, Trace, at_maximum
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.novel_classes import ordered
from osls_jax._core.solvers.search import Modes, each_start, race, search
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

SolverName = Literal["auto", "newton", "em", "lbfgs"]
_ROWS_PER_COEFFICIENT = 10  # in every class: the usual rule of thumb for logistic regression


@pytree
@dataclasses.dataclass(frozen=True)
class Fit(names.KnowsColumns):
    """The result of `fit`: a pytree.

    Attributes:
        params: θ̂. It is NaN if the status is `NON_FINITE` or `INVALID_INPUT`.
        log_el: ℓ(θ̂), without the penalty.
        objective: ℓ(θ̂) less the penalty, which is what was maximised.
        status: a `Status` code. It is `TOO_FEW_ROWS` if a labelled class, or the unlabelled rows,
            have under 10 rows for each of a class's q + 1 coefficients.
        steps: the steps that the best start took.
        ridge: the penalty's weight, which inference uses too.
        known_pi: the shares that were held fixed, with NaN for the others; None if none were.
        trace: with `method="em"`, the best start's `.log_el` and `.objective` after each step.
        method: as it was passed to `fit`.
        lasso: the group lasso's weight; None if there was none.
    """

    params: Params
    log_el: Float[Array, ""]
    objective: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    ridge: Float[Array, ""]
    known_pi: Float[Array, "*S C"] | None
    trace: Trace | None = dataclasses.field(repr=False)
    _modes: Modes = dataclasses.field(repr=False)
    method: str = dataclasses.field(metadata={"static": True})
    lasso: Float[Array, ""] | None = None

    lower = upper = None  # as in any `Result` with no intervals

    @property
    def pi(self) -> Float[Array, "*S C"]:
        """π̂: a share for each class, in a row for each sample if the data names samples."""
        return self.params.pi

    def posterior(self, x: Any, *, sample: Any = None) -> Float[Array, "rows C"]:
        """`osls_jax.posterior`, with a DataFrame's columns matched by name."""
        return posterior(self.params, self._aligned(x), sample=sample)

    def classify(self, x: Any, cost: Any = None, *, sample: Any = None) -> Int[Array, "rows"]:
        """`osls_jax.classify`, with a DataFrame's columns matched by name."""
        return least_cost(self.posterior(x, sample=sample), cost)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether θ̂ is a maximum, inside the range of shares or on its boundary."""
        return is_maximum(self.status)

    @property
    def message(self) -> str:
        """The status as a sentence."""
        return Status(int(self.status)).message

    @property
    def starts_run(self) -> Int[Array, ""]:
        """How many starts were run."""
        return self._modes.run

    @property
    def starts_agreeing(self) -> Int[Array, ""]:
        """How many of them reached the best objective."""
        return (self._modes.deficit == 0).sum(-1)


def fit(
    data: Data,
    ridge: ArrayLike = 0.01,
    method: SolverName = "auto",
    init: Params | None = None,
    *,
    lasso: ArrayLike = 0.0,
    known_pi: Any = None,
    key: PRNGKeyArray | None = None,
    random_starts: int = 0,
    max_steps: int | None = None,
    tol: ArrayLike | None = None,
    num_novel: int = 1,
) -> Fit:
    """Maximise ℓ(θ) − ridge/2 · Σ_k ‖β_k − mean β‖², with β on standardised features.

    The result is differentiable, to any order, in the features, weights, penalties and known
    shares. Under a lasso that holds while the same features are kept.

    Args:
        data: from `make_data`. Its samples, if it names any, each have their own shares, and the
            classes are the same in all.
        ridge: the penalty's weight. 0 is the paper's exact MELE, which does not exist when the
            classes are separable.
        method: "newton"; "lbfgs", which forms no matrix; "auto", which picks one of them by
            size; or "em", the paper's Algorithm 1.
        init: one start, in place of the data-driven ones.
        lasso: also subtract this times Σ_j ‖β_·j − mean β_·j‖, a group lasso that sets a feature's
            coefficients to exactly 0 in every class. Noise is dropped from about √N. It biases
            the shares, so such a fit has no intervals; `lasso_fit` has.
        known_pi: shares to hold fixed, as `{class: share}` or as a number for each class with NaN
            for the free ones. Those hold in every sample, unless there is a row for each.
        key: the random key that `random_starts` needs.
        random_starts: how many random starts to add.
        max_steps: the limit for each start: by default 500 for Newton, 5,000 for L-BFGS or
            under a lasso, and 2,000 for EM.
        tol: the gain in the objective below which to stop (the paper's EM uses 1e-5). By default
            a fit is as exact as its dtype allows.
        num_novel: M, how many novel classes there are. They are classes K to K + M − 1. One that
            `checked` or `known_pi` names keeps that number, and the others go from the largest,
            over all samples, to the smallest.

    Examples:
        >>> from osls_jax import make_data
        >>> rng = np.random.default_rng(0)
        >>> known, novel = rng.normal(0, 1, 1700), rng.normal(4, 1, 300)
        >>> data = make_data(known[:1000], np.zeros(1000), np.concatenate([known[1000:], novel]))
        >>> [round(share, 1) for share in fit(data).params.pi.tolist()]
        [0.7, 0.3]

    Reference: Liu, Liu, Tian, Li and Qin, "Semiparametric Learning from Open-Set Label Shift
    Data", section 3.
    """
    check_data(data, general=True)
    dtype, novel = data.x_train.dtype, checks.count(num_novel, "num_novel", 1)
    check_classes(data, novel)
    size = Size.of(data, novel)
    size.check_method(method)
    random_starts = checks.count(random_starts, "random_starts", 0)
    if (key is None) != (random_starts == 0):
        raise ValueError("key and random_starts go together; pass both, or neither.")
    weight = arguments.check_lasso(lasso, data)
    if weight is not None and method != "auto":
        raise ValueError(f"method is {method!r}, but a lasso has its own solver; leave method out.")
    if weight is not None and not is_papers(data, novel):
        raise ValueError(
            "A lasso takes one sample, one novel class and no checked rows; choose the features "
            "first, and fit those with no lasso."
        )
    max_steps = size.max_steps(method, weight) if max_steps is None else max_steps
    known = None if known_pi is None else arguments.check_known(known_pi, "known_pi", data, novel)
    result = fit_checked(
        data,
        arguments.check_ridge(ridge, data),
        None if init is None else arguments.check_init(init, data, novel),
        known,
        key,
        None if tol is None else checks.scalar(tol, "tol", 0, np.inf, strict=True).astype(dtype),
        weight,
        method=method,
        random_starts=random_starts,
        novel=novel,
        rounds=size.rounds if init is None else 0,
        max_steps=checks.count(max_steps, "max_steps", 1),
    )
    if known is not None:  # set here, since jax_debug_nans stops a compiled call that returns NaN
        result = dataclasses.replace(result, known_pi=checks.cast(known, dtype))
    return names.like(data, result)


def refit_from(start: Fit, data: Data, known: Array | None = None) -> Fit:
    """One ascent from a fit's maximum, on other data or with shares held. Failure carries over."""
    steps = Size.of(data).max_steps("auto")
    settings = {"method": "auto", "random_starts": 0, "rounds": 0, "max_steps": steps}
    return fit_checked(data, start.ridge, start.params, known, None, None, None, **settings)


def nearest_rival(result: Fit) -> tuple[np.ndarray, float] | None:
    """The shares of the best mode that differs from a concrete fit, and how far below it lies."""
    deficit, pi = np.asarray(result._modes.deficit), np.asarray(result._modes.params.pi)
    differs = (deficit > 0) & (np.abs(pi - np.asarray(result.pi)).max(1) > 0.01)
    index = np.where(differs, deficit, np.inf).argmin()
    return (pi[index], float(deficit[index])) if differs[index] else None


def check_fit(result: Any, data: Data, *, general: bool = False) -> None:
    """Raise unless `result` is one fit with the shapes of `data`. `general` is `check_gamma`'s."""
    if not isinstance(result, Fit):
        raise TypeError(f"Got a {type(result).__name__}; pass the result of osls_jax.fit.")
    if result.lasso is not None:
        raise ValueError(
            "This fit has a lasso, which biases its shares and leaves its ratio with no known "
            "distribution; use osls_jax.lasso_fit, whose intervals allow for selecting features."
        )
    check_gamma(result.params.gamma, data, general=general)
    check_shape(result.pi, "fit.pi", data, novel_classes(result.params.gamma, data))
    if data.x_train.dtype != result.params.pi.dtype:
        raise ValueError("The fit and the data differ in dtype; pass the data that was fitted.")


def held_shares(known: Array | None, design: Design) -> Float[Array, "*S C"]:
    """`known_pi` as `Profile` takes it."""
    return jnp.full(design.shape, jnp.nan, design.size.dtype) if known is None else known


def _is_brief(data: Data, *others: Any, method: str, novel: int = 1, **settings: Any) -> bool:
    size, lasso = Size.of(data, novel), others[-1]
    ascents = size.classes + 1 + settings["random_starts"]
    return method in ("auto", "newton") and lasso is None and size.is_brief(data, ascents)


@maskable
@jit(iterative=True, brief=_is_brief)
def fit_checked(
    data: Data,
    ridge: Array,
    init: Params | None,
    known: Array | None,
    key: PRNGKeyArray | None,
    tolerance: Array | None,
    lasso: Array | None,
    *,
    method: str,
    random_starts: int,
    rounds: int,
    max_steps: int,
    novel: int = 1,
) -> Fit:
    """`fit`, for arguments that have passed its checks."""
    size = Size.of(data, novel)
    solver = size.solver(method, lasso)
    design, basis = make_design(data, ridge, lasso, novel)
    profile = Profile(design, held_shares(known, design))
    fixed, tolerance = lax.stop_gradient((profile, tolerance))
    free = known is None and method != "em" and is_papers(data, novel)
    problem: Problem = FreeShares(fixed.design) if free else fixed

    plan = starts.plan(data, design, basis, rounds, init, key, random_starts)
    plan = _held(race(problem, plan) if rounds and size.races else plan, fixed.known)
    if method == "em":
        climb = functools.partial(em.maximise, fixed, max_steps, tolerance, solver)
        best, point, modes = each_start(fixed, plan, climb, max_steps)
    else:
        best, point, modes = search(problem, plan, solver, max_steps, tolerance)
    if novel > 1:
        held = design.samples.pooled((~jnp.isnan(fixed.known)).astype(ridge.dtype))
        named = (fixed.design.counts + held)[data.num_known :] > 0
        in_order = functools.partial(ordered, named=named, design=fixed.design)
        point, modes = in_order(point), modes._replace(params=jax.vmap(in_order)(modes.params))

    moving = profile.decode(at_maximum(fixed.encode(point), profile, solver))
    point = jax.tree.map(with_value, point, moving)
    objective, cost = point.objective(design), penalty(point.coefficients, design)
    estimates = basis.to_user(point.to_params(design)), objective + cost, objective
    fault = arguments.fault(data, ridge, fixed.known, estimates, lasso)
    failed = fault != Status.CONVERGED
    params, log_el, objective = nan_if(failed, estimates)
    status = diagnose(best, point, jnp.isnan(fixed.known), ridge, novel)
    if lasso is None:  # which is for just such data
        rows = jnp.append(design.counts[: data.num_known], design.samples.sizes.sum()).min()
        few = rows < rows_needed((~basis.redundant).sum(dtype=rows.dtype))
        few &= jnp.isnan(fixed.known[..., data.num_known :]).any()
        status = first_status((few & succeeded(status), Status.TOO_FEW_ROWS), (True, status))
    return Fit(
        params=params,
        log_el=log_el,
        objective=objective,
        status=jnp.where(failed, fault, status),
        steps=best.steps,
        ridge=ridge,
        known_pi=None,
        trace=best.trace,
        _modes=modes._replace(params=jax.vmap(lax.stop_gradient(basis).to_user)(modes.params)),
        method=method,
        lasso=lasso,
    )


def rows_needed(width: Any) -> Any:
    """The rows that each sample needs for so many features, or the novel class takes the noise."""
    return _ROWS_PER_COEFFICIENT * (width + 1)


def _held(plan: starts.Starts, known: Array) -> starts.Starts:
    """The starts with the known shares in place."""

    def make(index: Array) -> Params:
        gamma, pi = plan.make(index)
        # A share that starts at 0 would stay there under EM, and leave it slowly otherwise.
        return Params(gamma, hold(jnp.where(pi < 1e-6, 1e-3, pi), known))

    return plan._replace(make=make)


def is_zero(pi: Array) -> Array:
    """The shares that are 0, as nearly as a solver can tell."""
    return pi < 1e-6 + 20 * epsilon(pi.dtype)


def diagnose(
    best: Ascent, point: Point, free: Array | bool, ridge: Array, novel: int = 1
) -> Int[Array, ""]:
    """The status of an ascent on valid input, given which shares were free."""
    zero = is_zero(point.pi)
    # A novel class with no share is flat in its own coefficients, and that is no fault.
    absent = zero[..., -novel:].reshape(-1, novel).all(0).any()
    steep = jnp.abs(point.coefficients[:, 1:]).max() > jnp.where(absent, 10, 0.1)
    # Among many samples some share is always 0, and that must not hide a flat maximum.
    singular = best.flat & ~absent
    return first_status(
        (best.flat & (ridge == 0) & steep, Status.SEPARATED),
        (~best.converged, Status.STEP_LIMIT),
        (jnp.any(zero & free) & ~(singular & (zero.ndim > 1)), Status.BOUNDARY),
        (singular, Status.SINGULAR),
    )
