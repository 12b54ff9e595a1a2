"""`jax.jit`, with the compiler's options and the guards that an eager call needs.

On small data XLA's optimisation takes far longer than it saves. Only the outermost `jax.jit` may
set options, so under a caller's own transformation this is `jax.jit` and no more.
"""

import contextlib
import contextvars
import enum
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, overload

import jax

from osls_jax._runtime import cores, devices, forks, meshes, programs

R = TypeVar("R")

# XLA's options for a CPU. Where it has 512-bit vectors, the solvers run a sixth faster on them.
QUICK: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    # These go over our nested loops again and again, to gain a twentieth.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,while-loop-constant-sinking,"
    "simplify-while-loops",
}
# XLA refuses an option that it has dropped, so these go only to the versions that have them.
if jax.__version_info__ < (0, 11):
    QUICK["xla_cpu_use_fusion_emitters"] = False  # the older ones compile in half the time
if jax.__version_info__ < (0, 13):  # to split a program among threads takes time too
    QUICK["xla_cpu_parallel_codegen_split_count"] = 2 * cores.available()
    _UNOPTIMISED["xla_cpu_parallel_codegen_split_count"] = 1
_FEW_ROWS = 10_000  # up to which only a solver's loops repay the time that optimising takes
_FIRST_CALLS = 2  # a call and its repetition; a third suggests a loop


class Optimise(enum.IntEnum):
    """Which programs will run long enough to repay full optimisation."""

    NONE = 0
    ITERATIVE = 1
    ALL = 2


_nothing = jax.jit(lambda: False)
_CHOSEN = contextvars.ContextVar[Optimise | None]("optimise", default=None)


@overload
def jit(function: Callable[..., R]) -> Callable[..., R]: ...
@overload
def jit(
    *, iterative: bool, brief: Callable[..., bool] | None = None
) -> Callable[[Callable[..., R]], Callable[..., R]]: ...
def jit(
    function: Any = None, *, iterative: bool = False, brief: Callable[..., bool] | None = None
) -> Any:
    """`jax.jit`, with the keyword-only arguments static.

    Args:
        iterative: whether the function is a solver, whose time goes on its own loops and not on
            matrix products. Without full optimisation such loops are four times slower.
        brief: whether a call with these arguments is so short that even then it would be over
            before the optimising. If so, the first calls go without.
    """
    if function is None:
        return functools.partial(jit, iterative=iterative, brief=brief)
    code = function.__code__
    static = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    nested = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        forks.refuse_if_forked()
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return meshes.automatically(functools.partial(nested, **settings), *arguments)
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        options = _options(shapes, iterative)
        is_brief = options == QUICK and _CHOSEN.get() is None
        is_brief = is_brief and brief is not None and brief(*arguments, **settings)

        def outermost() -> Any:
            """JAX keeps a program as long as its function lives, so each gets a new function."""
            bound = functools.partial(function, **settings)
            fresh = functools.wraps(function)(lambda *a: meshes.automatically(bound, *a))
            program = jax.jit(fresh, compiler_options=options)
            if not (is_brief and _UNOPTIMISED):
                return program
            first = jax.jit(fresh, compiler_options=options | _UNOPTIMISED)
            turns = itertools.chain([first] * _FIRST_CALLS, itertools.repeat(program))
            return lambda *a: next(turns)(*a)

        key = call, is_brief, tree, *options.items(), *settings.items(), *shapes
        return programs.cached(key, outermost)(*arguments)

    return call


@contextlib.contextmanager
def optimising(which: Optimise) -> Iterator[None]:
    """For a caller that knows how often its programs will run, as their shapes cannot show."""
    token = _CHOSEN.set(which)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


@contextlib.contextmanager
def without_tracebacks() -> Iterator[None]:
    """Lower with no record of the source's lines, which costs a large program 8% of its wait."""
    name = "jax_traceback_in_locations_limit"
    limit = getattr(jax.config, name)
    jax.config.update(name, 0)
    try:
        yield
    finally:
        if limit:  # or else another thread may have set it, and will put it back
            jax.config.update(name, limit)


def _options(shapes: list[tuple[int, ...]], iterative: bool) -> dict[str, Any]:
    """XLA's options that shorten compiling on a CPU."""
    which = _CHOSEN.get()
    if which is None and all(max(shape, default=0) <= _FEW_ROWS for shape in shapes):
        which = Optimise.ITERATIVE
    # A caller's `jit` may be tracing this call, though none of its arguments is traced.
    if which is None or devices.platform() != "cpu" or isinstance(_nothing(), jax.core.Tracer):
        return {}
    repays = which >= (Optimise.ITERATIVE if iterative else Optimise.ALL)
    return QUICK if repays else QUICK | _UNOPTIMISED
