"""A study of a new design, from cold: gamma features, 3 sample sizes by 4 novel shares."""

import time
from collections.abc import Callable
from typing import Any

import jax

from osls_jax import methods, simulation

REPLICATES = 500


def gamma(scale: list[int]) -> Callable[..., jax.Array]:
    """With one shape for all classes, the density ratio model holds in the features as they are."""
    return lambda key, size: jax.random.gamma(key, 4.0, (size, 3)) * jax.numpy.array(scale)


def skewed(rows: int, novel: float) -> Callable[..., Any]:
    samplers = [gamma(scale) for scale in ([1, 1, 1], [3, 1, 1], [1, 3, 1], [1, 1, 4])]
    pi = [(1 - novel) / 3] * 3 + [novel]
    return simulation.sampled_scenario(samplers, pi, n=rows, m=rows, validation=rows)


if __name__ == "__main__":
    began = time.perf_counter() - time.process_time()  # the imports are part of the wait
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    simulation.use_cores()
    cells = {"rows": [300, 600, 1200], "novel": [0.05, 0.1, 0.2, 0.4]}
    grid = simulation.run_grid(skewed, cells, methods.Mele(), REPLICATES)
    print("rows novel    bias    RMSE coverage length failed")
    for (rows, novel), study in grid.items():
        summary = study.summary()
        names = "bias", "rmse", "coverage", "length"
        figures = "".join(f"{summary.measures['estimate'][k].value[-1]:8.3f}" for k in names)
        print(f"{rows:4} {novel:5}{figures} {summary.failed['estimate']:6}")
    print(f"{time.perf_counter() - began:.0f} s in all, on {jax.device_count()} cores")
