"""How much there is to compile. Unlike a time, the count does not vary with the machine's load."""

import jax
import pytest
from jax.interpreters import partial_eval

from osls_jax import methods, simulation


def operations(jaxpr):
    """XLA inlines every call, so a function that is called twice counts twice."""
    total = 0
    for equation in jaxpr.eqns:
        inner = (getattr(each, "jaxpr", each) for each in jax.tree.leaves(equation.params))
        total += sum(operations(each) for each in inner if hasattr(each, "eqns")) or 1
    return total


def count(function, *arguments):
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return operations(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def test_a_call_counts_each_time_that_it_is_made():
    twice = jax.jit(lambda x: jax.lax.sin(jax.lax.cos(x)))
    assert operations(jax.make_jaxpr(lambda x: jax.lax.exp(twice(twice(x))))(1.0).jaxpr) == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "most"),
    [
        (methods.Mele(level=None), 1_900),
        (methods.Mele(), 6_200),
        (methods.Drift(), 2_900),
        (methods.Auto(), 13_900),
    ],
)
def test_a_method_does_not_grow(method, most):
    """The limits lie a little above the counts with jax 0.7.2, which are the highest."""

    def answer(key, data):
        found = method(key, data)
        return found.pi, found.lower, found.upper, found.posterior(data.x_test)

    key = jax.random.key(0)
    assert count(answer, key, jax.eval_shape(simulation.paper_scenario(), key)[0]) <= most
