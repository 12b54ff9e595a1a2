"""A study of a new design, from cold: gamma features, 3 sample sizes by 4 novel shares."""

import time

BEGAN = time.perf_counter()  # the imports are part of the wait

import jax  # noqa: E402

from osls_jax import methods, simulation  # noqa: E402

REPLICATES = 500
# With one shape for all classes, the density ratio model holds in the features as they are.
SCALES = [[1, 1, 1], [3, 1, 1], [1, 3, 1], [1, 1, 4]]


def gamma(scale):
    return lambda key, size: jax.random.gamma(key, 4.0, (size, 3)) * jax.numpy.array(scale)


def design(rows, novel):
    pi = [(1 - novel) / 3] * 3 + [novel]
    return simulation.sampled_scenario(SAMPLERS, pi, n=rows, m=rows, validation=rows)


SAMPLERS = [*map(gamma, SCALES)]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    simulation.use_cores()
    cells = {"rows": [300, 600, 1200], "novel": [0.05, 0.1, 0.2, 0.4]}
    grid = simulation.run_grid(design, cells, methods.Mele(), REPLICATES)
    print("rows novel    bias    RMSE coverage length failed")
    for (rows, novel), study in grid.items():
        summary = study.summary()
        names = "bias", "rmse", "coverage", "length"
        figures = "".join(f"{summary.measures['estimate'][k].value[-1]:8.3f}" for k in names)
        print(f"{rows:4} {novel:5}{figures} {summary.failed['estimate']:6}")
    print(f"{time.perf_counter() - BEGAN:.0f} s in all, on {jax.device_count()} cores")
