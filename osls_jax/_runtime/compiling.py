"""`compiled`, the package's `jax.jit`, and the sessions in which the front ends call it.

Outside a session a `compiled` function is simply jitted, with less optimisation if the data are
small. A front end's user waits longer for the compiler than for the answer, so within a session it
compiles on a thread of its own, with less optimisation even for the solvers, and is kept between
runs if there is a `Store`. It then returns `Deferred` arrays.
"""

import concurrent.futures
import contextlib
import contextvars
import enum
import functools
import itertools
import os
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, overload

import jax

from osls_jax._runtime import deferred, devices, meshes, programs, progress
from osls_jax._runtime.precision import enable_x64, is_x64
from osls_jax._runtime.store import Store
from osls_jax._support import forks

R = TypeVar("R")

# XLA's older emitters compile in half the time, and run a quarter slower. Jax 0.12 has none.
_QUICK: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
# Several programs compile at once, and splitting each of them too costs a fifth more. XLA refuses
# an option that it has dropped, so this one goes only to the versions that it was tried with.
_UNOPTIMISED = {"xla_backend_optimization_level": 0} | (
    {"xla_cpu_parallel_codegen_split_count": 1} if jax.__version_info__ < (0, 13) else {}
)
_FEW_ROWS = 10_000  # up to which only a solver's loops repay the time that optimising takes
_NO_EFFECT = re.compile("_log|cache|dump")  # JAX's settings that cannot change a program


class Optimise(enum.IntEnum):
    """Which of a session's programs will run long enough to repay full optimisation."""

    NONE = 0
    ITERATIVE = 1
    ALL = 2


class _Session(NamedTuple):
    optimise: Optimise
    store: Store | None
    settings: str
    solver_runs: Iterator[int]


class _Program(NamedTuple):
    outputs: Any
    executable: concurrent.futures.Future[Any]


_nothing = jax.jit(lambda: False)
_SESSION = contextvars.ContextVar[_Session | None]("session", default=None)


@overload
def compiled(function: Callable[..., R]) -> Callable[..., R]: ...
@overload
def compiled(*, iterative: bool) -> Callable[[Callable[..., R]], Callable[..., R]]: ...
def compiled(function: Any = None, *, iterative: bool = False) -> Any:
    """`jax.jit`, with the keyword-only arguments static.

    Args:
        iterative: whether the function is a solver, whose time goes on its own loops and not on
            matrix products. Without full optimisation such loops are three times slower.
    """
    if function is None:
        return functools.partial(compiled, iterative=iterative)
    code = function.__code__
    static = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    shared = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        forks.refuse_if_forked()
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return meshes.automatically(functools.partial(shared, **settings), *arguments)

        def jitted(options: dict[str, Any] | None = None) -> Any:
            """JAX keeps a program as long as its function lives, so each gets a new function."""
            bound = functools.partial(function, **settings)
            fresh = functools.wraps(function)(lambda *a: meshes.automatically(bound, *a))
            return jax.jit(fresh, compiler_options=options)

        if (session := _SESSION.get()) is None:
            sizes = [getattr(leaf, "shape", ()) for leaf in leaves]
            quick = _is_small(sizes) and not _is_staging()
            key: Any = (call, tree, quick, *settings.items(), *sizes)
            return programs.cached(key, lambda: jitted(_options(iterative) if quick else None))(
                *arguments
            )
        shapes = jax.tree.map(deferred.shape_of, arguments)
        options = _options(session.optimise >= (Optimise.ITERATIVE if iterative else Optimise.ALL))
        key = f"{function.__module__}.{function.__qualname__} {tree} {jax.tree.leaves(shapes)} "
        key += f"{settings} {options} {session.settings}"
        program = programs.cached(
            (call, key), lambda: _start(key, lambda: jitted().lower(*shapes), options, session)
        )
        turns = session.solver_runs if iterative else None
        run = enable_x64(is_x64())(functools.partial(_run, program, turns))  # on any thread
        return deferred.call(run, arguments, program.outputs, iterative)

    return call


def session(
    optimise: Optimise, store: Store | None = None
) -> contextlib.AbstractContextManager[None]:
    """For the work on one data set. JAX's settings must not change within it."""
    settings = sorted(item for item in jax.config.values.items() if not _NO_EFFECT.search(item[0]))
    return _within(_Session(optimise, store, str(settings), itertools.count(1)))


def plain() -> contextlib.AbstractContextManager[None]:
    """Suspend the session, for code that expects JAX's own arrays, as a user's does."""
    return _within(None)


def compile_quickly() -> None:
    """Shorten compiling for this whole process. It must precede JAX's first operation."""
    flags = [f"--{name}={value}".lower() for name, value in _QUICK.items()]
    given = os.environ.get("XLA_FLAGS", "").strip()
    if not given or given.startswith("--"):  # otherwise it names a file of flags
        os.environ["XLA_FLAGS"] = " ".join([*flags, given]).strip()


@contextlib.contextmanager
def _within(session: _Session | None) -> Iterator[None]:
    token = _SESSION.set(session)
    try:
        yield
    finally:
        _SESSION.reset(token)


def _start(key: str, lower: Callable[[], Any], options: Any, session: _Session) -> _Program:
    """Compiling has a thread of its own, which leaves this one free to trace, or to be stopped."""
    executable, store = concurrent.futures.Future[Any](), session.store
    if store is not None and (found := store.get(key)) is not None:
        executable.set_result(found)
        return _Program(found.out_info, executable)
    with plain(), progress.stage("compiling"):
        lowered = lower()

    def finish() -> None:
        try:
            done = lowered.compile(options)
            if store is not None:
                store.put(key, done)
            executable.set_result(done)
        except Exception as error:
            executable.set_exception(error)

    threading.Thread(target=finish).start()
    return _Program(lowered.out_info, executable)


def _run(program: _Program, turns: Iterator[int] | None, *arguments: Any) -> Any:
    with progress.stage("compiling"):
        executable = program.executable.result()
    with progress.stage(f"solver run {next(turns)}") if turns else contextlib.nullcontext():
        return jax.device_get(jax.block_until_ready(executable(*arguments)))


def _is_small(shapes: list[tuple[int, ...]]) -> bool:
    return all(max(shape, default=0) <= _FEW_ROWS for shape in shapes)


def _is_staging() -> bool:
    """Whether a caller's `jit` is tracing this, and so will choose the compiler's options."""
    return isinstance(_nothing(), jax.core.Tracer)


def _options(optimise: bool) -> dict[str, Any]:
    """XLA's options that shorten compiling on a CPU."""
    if devices.platform() != "cpu":
        return {}
    return _QUICK | ({} if optimise else _UNOPTIMISED)
