"""A cheap study, which tests also run as a program in order to kill it or to spread it."""

import sys

import jax
import jax.numpy as jnp

from osls_jax import simulation


def scenario(key, shift=0.0):
    return shift + jax.random.normal(key, (50,)), shift


def shifted(shift):
    return jax.tree_util.Partial(scenario, shift=shift)


def estimator(key, data):
    def churn(_, total):
        return total + 1e-9 * jnp.sin(total + data).sum()

    return {
        "mean": data.mean(),
        "noise": jax.random.uniform(key),
        "slow": jax.lax.fori_loop(0, 200, churn, 0.0),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    simulation.run(scenario, estimator, int(sys.argv[2]), checkpoint=sys.argv[1])
