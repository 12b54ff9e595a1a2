"""How often the intervals of `infer` and `equation_intervals` cover, and what they cost."""

import functools
import time
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import osls_jax as osls
from osls_jax import estimands, simulation

PI, ROWS = np.array([0.4, 0.3, 0.3]), 800
# Two independent features in each class, in a family for which the density ratio model holds.
DESIGNS = {
    "normal": (stats.norm, [[0, 0], [2, 0], [0.5, 2]]),
    "skewed": (lambda scale: stats.gamma(2, scale=scale), [[1, 1], [5, 1], [1.5, 6]]),
    "count": (stats.poisson, [[2, 2], [6, 2], [3, 7]]),
}
SAMPLERS = {
    "normal": lambda own, key, size: own + jax.random.normal(key, (size, 2)),
    "skewed": lambda own, key, size: own * jax.random.exponential(key, (2, size, 2)).sum(0),
    "count": lambda own, key, size: jax.random.poisson(key, own, (size, 2)),
}


def regression(theta: Array, row: Array) -> Array:
    """Of the second feature on the first."""
    z = jnp.array([1, row[0]])
    return z * (row[1] - z @ theta)


def smooth(population: Any) -> Array:
    novel, x = population.masses[-1], population.x
    centred = x - novel @ x
    slope = novel @ centred.prod(1) / (novel @ centred[:, 0] ** 2)
    return jnp.stack([novel @ x[:, 1], slope, jnp.log(population.pi[2] / population.pi[0])])


def estimator(data: osls.Data) -> dict[str, Any]:
    fit = osls.fit(data)
    wald = osls.infer(fit, data, smooth)._replace(covariance=None)
    names = "infer: mean", "infer: slope", "infer: log ratio of shares"
    return {name: jax.tree.map(lambda a, j=j: a[j], wald) for j, name in enumerate(names)} | {
        "infer: difference of means": estimands.mean_difference(fit, data),
        "infer: AUC": estimands.auc(fit, data),
        "equation: mean": estimands.mean(fit, data, 1),
        "equation: unlabelled mean": estimands.mean(fit, data, 1, "unlabelled"),
        "equation: quartiles": estimands.quantiles(fit, data, 1, [0.25, 0.5, 0.75]),
        "equation: regression": osls.equation_intervals(fit, data, regression, [0, 0]),
        "joint region": osls.share_region(fit, data).contains(PI),
    }


def truths(name: str) -> dict[str, Any]:
    family, settings = DESIGNS[name]
    laws, rng = [family(np.array(own)) for own in settings], np.random.default_rng(0)
    means, size = np.array([law.mean() for law in laws]), (1_000_000, 2)
    densities = [getattr(law, "pmf", None) or law.pdf for law in laws]

    def score(k: int) -> np.ndarray:
        x = laws[k].rvs(size, random_state=rng)
        known = sum(PI[j] * densities[j](x).prod(1) for j in (0, 1))
        return densities[2](x).prod(1) / known

    novel = score(2)
    pairs = [np.mean(0.5 + np.sign(novel - score(k)) / 2) for k in (0, 1)]
    return {
        "infer: mean": means[2, 1],
        "infer: slope": 0,
        "infer: log ratio of shares": np.log(PI[2] / PI[0]),
        "infer: difference of means": means[2] - means[0],
        "infer: AUC": np.average(pairs, weights=PI[:2]),
        "equation: mean": means[2, 1],
        "equation: unlabelled mean": PI @ means[:, 1],
        "equation: quartiles": laws[2].ppf(np.array([[0.25], [0.5], [0.75]]))[:, 1],
        "equation: regression": [means[2, 1], 0],
    }


def coverage(replicates: int) -> None:
    columns = {}
    for name, (_, settings) in DESIGNS.items():
        samplers = [functools.partial(SAMPLERS[name], np.array(own, float)) for own in settings]
        true, sizes = truths(name), {"n": ROWS, "m": ROWS, "validation": 0}
        scenario = simulation.sampled_scenario(samplers, PI, **sizes, estimands=true)
        summary = simulation.run(scenario, estimator, replicates).summary()
        found = summary.measures["estimate"]
        own = {key: found[f"{key}.coverage"].value for key in true}
        own["joint region"] = found["joint region"].value
        columns[name] = {key: ", ".join(common.cells(np.ravel(v))) for key, v in own.items()}
        columns[name]["failed replicates"] = summary.failed["estimate"]
    rows = ([key, *(each[key] for each in columns.values())] for key in columns["normal"])
    print(common.table(["coverage", *columns], rows, labels=1))


def costs(count: int) -> None:
    """Means over data sets of the paper's design, each function taking its turn on each."""
    works = {
        "fit": lambda fit, data: osls.fit(data),
        "infer: a mean": lambda *own: osls.infer(*own, lambda p: p.masses[-1] @ p.x[:, 3]),
        "intervals": osls.intervals,
        "equation: a mean": lambda *own: estimands.mean(*own, 3),
        "equation: a median": lambda *own: estimands.quantiles(*own, 3),
    }
    compiled, seconds = {name: jax.jit(work) for name, work in works.items()}, {}
    for seed in range(count + 1):
        data = simulation.paper_scenario()(jax.random.key(seed))[0]
        fit = jax.block_until_ready(osls.fit(data))
        for name, work in compiled.items():
            began = time.perf_counter()
            jax.block_until_ready(work(fit, data))
            seconds.setdefault(name, []).append(time.perf_counter() - began)
    rows = ([name, f"{1000 * np.mean(own[1:]):.1f}"] for name, own in seconds.items())
    print(common.table(["once compiled", "ms"], rows, labels=1))


if __name__ == "__main__":
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("--only", choices=["coverage", "costs"])
    arguments = parser.parse_args()
    common.use_every_core()
    if arguments.only != "costs":
        coverage(20 if arguments.quick else 1000)
    if arguments.only != "coverage":
        costs(3 if arguments.quick else 100)
