"""One rule for the derivative of a solution: the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

LinearMap = Callable[[Array], Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit_root(
    residual: Callable[[Array, Any], Array],
    inverse: Callable[[Array, Any], LinearMap],
    root: Array,
    args: Any,
) -> Array:
    """Return `root`, and give it the derivatives of the solution of `residual(root, args) = 0`.

    The solver that found the root is never differentiated. The rule calls itself, so it holds to
    any order, in forward and reverse mode. It costs nothing until a derivative is asked for.

    Args:
        residual: its Jacobian in the root must be symmetric, as that of a gradient is.
        inverse: `inverse(root, args)` applies the inverse of minus that Jacobian.
        root: the solution, found under `stop_gradient`.
        args: a pytree of everything that the residual depends on.
    """
    return root


@implicit_root.defjvp
def _implicit_root_jvp(
    residual: Callable[[Array, Any], Array],
    inverse: Callable[[Array, Any], LinearMap],
    primals: tuple[Array, Any],
    tangents: tuple[Array, Any],
) -> tuple[Array, Array]:
    args = primals[1]
    root = implicit_root(residual, inverse, *primals)
    _, push = jax.jvp(lambda a: residual(root, a), (args,), (tangents[1],))
    solve = inverse(*lax.stop_gradient((root, args)))

    def curvature(direction: Array) -> Array:
        return -jax.jvp(lambda z: residual(z, args), (root,), (direction,))[1]

    return root, lax.custom_linear_solve(curvature, push, lambda _, b: solve(b), symmetric=True)
