"""Draws that do not come from a replicate's key. In a function that is traced they never change."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

from osls_jax._runtime import fingerprint
from osls_jax._runtime.warning import OpenSetWarning
from osls_jax.simulation import _code
from osls_jax.simulation._replicate import Task, replicate, replicate_key
from osls_jax.simulation._traced import Traced, is_numeric

# What makes a generator that the operating system seeds, unless it is given a seed.
_MAKERS = {
    "default_rng",
    "Generator",
    "RandomState",
    "Random",
    "SystemRandom",
    "urandom",
    "secrets",
}


def draws_entropy(task: Task, name: str) -> bool:
    """Whether an estimator that can be traced makes a generator with no seed, and draws from it."""
    if not _MAKERS & _code.reached(task.estimators[name].value).names:
        return False
    alone = task.only([name])  # JAX would not trace the same function twice
    programs = (jax.make_jaxpr(functools.partial(replicate))(alone, np.int32(0)) for _ in range(2))
    return len({fingerprint.of_program(each)[0] for each in programs}) > 1


def check_randomness(scenario: Traced) -> None:
    """Refuse draws that would be frozen, and warn if every replicate has the same data."""
    key = jax.eval_shape(replicate_key, 0, 0)
    hidden: list[Any] = []  # objects that are no pytrees, which may hold anything

    def drawn(key: jax.Array, own: Traced) -> list[Any]:
        leaves = jax.tree.leaves(own.value(key))
        hidden.extend(leaf for leaf in leaves if not is_numeric(leaf))
        return [*filter(is_numeric, leaves)]

    # JAX would not trace the same function twice.
    first, second = (jax.make_jaxpr(functools.partial(drawn))(key, scenario) for _ in range(2))
    if fingerprint.of_program(first)[0] != fingerprint.of_program(second)[0]:
        raise ValueError(
            "The scenario draws random numbers that do not come from its key, as NumPy's do not, "
            "so every replicate would get the same ones. Draw with jax.random, from the key that "
            "the scenario is given."
        )
    if not hidden and not _varies(first.jaxpr):
        warnings.warn(
            "The scenario ignores its key, so the study is of one data set, and its Monte Carlo "
            "errors are only those of the estimators' own draws. For new data in each replicate, "
            "draw with jax.random, from the key that the scenario is given.",
            OpenSetWarning,
            stacklevel=4,
        )


def _varies(program: Any) -> bool:
    """Whether an output depends on the first input, or on a side effect."""
    varying = {id(program.invars[0])}
    for equation in program.eqns:
        if equation.effects or varying & set(map(id, equation.invars)):
            varying |= set(map(id, equation.outvars))
    return bool(varying & set(map(id, program.outvars)))
