"""Where to cut off the likelihood ratio, given how plainly the data show the novel class.

With no novel class its coefficients are not identified, so the fit finds one in the noise, and the
ratio at the true shares is far above χ². That fades as the class grows. So, after Andrews and Cheng
(2012), the cut-off depends on a statistic for the strength of identification: R₀, the ratio at a
novel share of 0. Unless R₀ rules that share out, an interval also spans that of the closed set.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar, get_args

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from osls_jax._core.inference.anchor import Anchor, close_modes, solver_of
from osls_jax._core.model.data import Data
from osls_jax._core.model.normal import ndtr, ndtri
from osls_jax._core.model.numerics import ramp, select, take
from osls_jax._core.model.params import novel_classes
from osls_jax._core.model.problems import Point, Problem
from osls_jax._core.model.status import Status, first_status
from osls_jax._core.solvers.ascent import Ascent, Solver, at_maximum
from osls_jax._core.solvers.fit import Fit
from osls_jax._core.solvers.lockstep import rounded

T = TypeVar("T")
Cutoff = Literal["auto", "chi2"]

# These were chosen by simulation, and `benchmarks/cutoff.py` measures them.
_FREEDOM = 3  # for each coefficient of an absent class: that χ² lies a little above R₀'s null law
_MOST_RISE = 0.25  # of R₀'s critical value, by which the cut-off exceeds χ²'s if no class is shown
_PLAIN = 3  # times that critical value, from which R₀ leaves the cut-off at χ²'s
_ROUGH_GAIN = 0.3  # the last Newton step squares it
_UNQUESTIONED = 1e30  # R₀ for a class that is certain; infinity would give NaN derivatives


class Region(NamedTuple):
    """The shares whose ratio, measured from this anchor, is at most bound².

    Attributes:
        fit: the anchor's, for its modes.
        wanted: whether the intervals span this region.
    """

    fit: Fit
    anchor: Anchor
    bound: Array
    wanted: Bool[Array, ""]


def check_cutoff(cutoff: object) -> None:
    """Raise unless it is one of the two."""
    if not isinstance(cutoff, str) or cutoff not in get_args(Cutoff):
        raise ValueError(f"cutoff is {cutoff!r}; choose 'auto', or 'chi2' for the paper's.")


def in_each_region(
    function: Callable[[Region], T], fit: Fit, data: Data, z: Array, cutoff: Cutoff, scale: Array
) -> tuple[T, Bool[Array, "regions"]]:
    """A function of each region, stacked with the fit's own first, and which of them are wanted.

    Args:
        z: the root of χ²'s cut-off.
        scale: for each bound, the root of its design effect, which is 1 for independent rows.
    """
    solver, novel = solver_of(fit, data), novel_classes(fit.params.gamma, data)
    anchor = Anchor.of(fit, data, solver)
    own = Region(fit, anchor, z * scale, ~anchor.unusable & ~jnp.isnan(z * scale).any())
    if cutoff == "chi2":
        return lax.map(lambda _: function(own), jnp.zeros(1)), own.wanted[None]

    (known, points, objectives), rise, unshown = identification(
        anchor, data, solver, z, scale.max()
    )
    raised, wanted = scale * jnp.sqrt(z**2 + rise), own.wanted & jnp.append(True, unshown)

    def region(index: Array) -> Region:
        held, point, objective = take((known, points, objectives), jnp.maximum(index - 1, 0))
        profile = anchor.profile._replace(known=held)
        params = anchor.basis.to_user(point.to_params(profile.design))
        modes = fit._modes._replace(deficit=jnp.zeros_like(fit._modes.deficit))  # no rivals
        closed = (held, point, objective, params, modes, own.bound)
        opened = (anchor.profile.known, anchor.point, anchor.objective, fit.params, fit._modes)
        held, point, objective, params, modes, bound = select(index == 0, (*opened, raised), closed)
        return Region(
            dataclasses.replace(fit, params=params, _modes=modes),
            anchor._replace(profile=profile._replace(known=held), point=point, objective=objective),
            bound,
            wanted[index],
        )

    return lax.map(lambda index: function(region(index)), jnp.arange(1 + novel)), wanted


def identification(
    anchor: Anchor, data: Data, solver: Solver, z: Array, scale: ArrayLike
) -> tuple[tuple[Array, Point, Array], Float[Array, ""], Bool[Array, "M"]]:
    """Each novel class's maximum without it, the cut-off's rise, and which may be absent."""
    classes = jnp.arange(data.num_known, anchor.point.pi.shape[-1])
    known, points, objectives, ratios = lax.map(lambda k: _without(k, anchor, solver), classes)
    # Each further sample adds a share to the class's coefficients.
    freedom = _FREEDOM * (1 + (~anchor.basis.redundant).sum()) + (data.num_samples or 1) - 1
    critical = critical_value(z, freedom.astype(z.dtype))
    strength = ratios / (critical * scale**2)
    rise = _MOST_RISE * critical * ramp(strength.min(), _PLAIN, 1) ** 2
    return (known, points, objectives), rise, strength < 1


def local_bound(
    fit: Fit, anchor: Anchor, data: Data, z: Array, scale: ArrayLike = 1
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The root of the cut-off and a status, for an interval that keeps to the fit's own mode."""
    solver = solver_of(fit, data)

    def roughly(problem: Problem, start: Array, steps: Array) -> Ascent:
        """R₀ is wanted only to a few digits, and would otherwise take most of the time."""
        narrow = rounded((problem, start))
        tolerance = jnp.maximum(_ROUGH_GAIN, narrow[0].design.tolerance)
        return rounded(solver.maximise(*narrow, steps, tolerance), start.dtype)

    quick = dataclasses.replace(solver, maximise=roughly)  # type: ignore[arg-type]
    _, rise, unshown = identification(anchor, data, quick, z, scale)
    bound = jnp.sqrt(z**2 + rise)
    return bound, first_status(
        (anchor.status != Status.CONVERGED, anchor.status),
        (jnp.isnan(z), Status.INVALID_INPUT),
        (unshown.any() | (close_modes(fit, bound * scale)[0] > 1), Status.WEAKLY_IDENTIFIED),
        (True, fit.status),
    )


def critical_value(z: Array, freedom: Array) -> Array:
    """χ²'s quantile at the level of ±z, by Wilson and Hilferty's (1931) cube root."""
    variance = 2 / (9 * freedom)
    one_sided = -ndtri(jnp.clip(2 * ndtr(-z), 1e-30, 0.5))
    return freedom * (1 - variance + one_sided * jnp.sqrt(variance)) ** 3


def _without(
    k: Int[Array, ""], anchor: Anchor, solver: Solver
) -> tuple[Array, Point, Float[Array, ""], Float[Array, ""]]:
    """The held shares, the maximum, its objective and R₀, with novel class k at 0 in every sample.

    The class is not in question if its share is held, or if a checked row is of it.
    """
    profile, design = anchor.profile, anchor.profile.design
    chosen = (jnp.arange(design.shape[-1]) == k).reshape((1,) * (len(design.shape) - 1) + (-1,))
    free = jnp.isnan(profile.known)
    can_empty = (free & ~chosen).any(-1, keepdims=True) & free | (profile.known == 0)
    testable = (can_empty | ~chosen).all() & (free & chosen).any() & (design.counts[k] == 0)
    problem = profile._replace(known=jnp.where(chosen & testable, 0, profile.known))
    fixed, point = lax.stop_gradient((problem, anchor.point))
    # A share that starts at 0 would leave it slowly, and the novel class may have taken all of one.
    spare = jnp.where(testable, point.pi[..., k, None] / len(design.counts), 0)
    # The maximum gives an empty class no pooled mass, to which Newton's method would only crawl.
    mean = (point.coefficients.sum(0) - point.coefficients[k - 1]) / (len(design.counts) - 1)
    empty = mean.at[0].add(lax.stop_gradient(jnp.log(design.tolerance / design.size**2)))
    coefficients = jnp.where(testable, point.coefficients.at[k - 1].set(empty), point.coefficients)
    start = fixed.encode(Point(coefficients, point.pi + spare))
    steps = jnp.where(testable & ~anchor.unusable, solver.max_steps, 0)
    point = problem.decode(at_maximum(solver.maximise(fixed, start, steps).z, problem, solver))
    objective = point.objective(design)
    ratio = jnp.where(testable, 2 * (anchor.objective - objective), _UNQUESTIONED)
    return problem.known, point, objective, ratio
