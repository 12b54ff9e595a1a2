"""Size and power of the two tests at level 5%, and checks of the paper's large-sample theory.

Each test gets 19 resamples: the fewest with which it can reject at 5%, and so its least powerful.
"""

import dataclasses
from collections.abc import Callable

import common
import jax
import jax.numpy as jnp
import numpy as np

import osls_jax as osls
from osls_jax import simulation
from osls_jax.simulation._gaussian import PAPER_MEANS

MEANS = np.array(PAPER_MEANS, float)
SHARES = np.array([0.2, 0.2, 0.2, 0.4])


def novelty(key: jax.Array, data: osls.Data) -> object:
    return osls.novelty_test(key, osls.fit(data), data, resamples=19)


def goodness(key: jax.Array, data: osls.Data) -> object:
    return osls.goodness_of_fit(key, osls.fit(data), data, resamples=19)


def quadratic_goodness(key: jax.Array, data: osls.Data) -> object:
    x_train, x_test = map(osls.quadratic_features, (data.x_train, data.x_test))
    return goodness(key, dataclasses.replace(data, x_train=x_train, x_test=x_test))


def rejections(label: str, scenario: Callable, test: Callable, replicates: int) -> tuple:
    results = simulation.run(scenario, test, replicates).results
    p_values = results["estimate.p_value"]
    rate = np.mean(p_values <= 0.05)
    error = np.sqrt(rate * (1 - rate) / replicates)
    failed = np.isnan(p_values).sum(), results["estimate.failed"].sum()
    return label, replicates, f"{100 * rate:.1f} ({100 * error:.1f})", *failed


def novelty_rows(real: dict[str, common.Labelled], many: int) -> list[tuple]:
    rows, fewer = [], max(many // 5, 2)
    for pi in ([1, 0], [0.8, 0.2, 0], [0.5, 0.2, 0.3, 0]):
        scenario = simulation.gaussian_scenario(MEANS[: len(pi)], pi, n=300, m=300)
        rows.append(
            rejections(f"size: normal, K = {len(pi) - 1}, N = 600", scenario, novelty, many)
        )
    for share in (0, 0.05, 0.1, 0.15, 0.2):
        label = f"{'power' if share else 'size'}: the paper's design, pi_3 = {share}"
        rows.append(
            rejections(
                label,
                simulation.paper_scenario(novel_share=share),
                novelty,
                fewer if share else many,
            )
        )
    for name, (x, y) in real.items():
        if name == "digits":  # all ten take minutes for each test
            name, x, y = "digits 0 to 3", x[y < 4], y[y < 4]
        shift = np.linspace(1, 2, y.max() + 1)
        scenario = simulation.resampled_scenario(x, y, None, pi=np.append(shift / shift.sum(), 0))
        count = fewer if len(x) > 600 else max(many // 2, 2)
        rows.append(rejections(f"size: {name}", scenario, novelty, count))
    return rows


def goodness_rows(many: int) -> list[tuple]:
    rows = [rejections("size: the paper's design", simulation.paper_scenario(), goodness, many)]
    for variance in (1.2, 1.5, 2.0):
        covariances = np.array([1, variance, 1, variance])[:, None, None] * np.eye(6)
        scenario = simulation.gaussian_scenario(MEANS, SHARES, covariances=covariances)
        rows.append(
            rejections(
                f"power: variance {variance} in classes 1 and 3",
                scenario,
                goodness,
                max(many // 5, 2),
            )
        )
    rows.append(
        rejections(
            "size: the last, with quadratic features",
            scenario,
            quadratic_goodness,
            max(many // 2, 2),
        )
    )
    return rows


def standard_errors(data: osls.Data) -> dict[str, jax.Array]:
    fit = osls.fit(data)
    wald = osls.wald_intervals(fit, data)
    return {
        "pi": fit.pi,
        "error": wald.standard_error.pi,
        "lower": wald.lower.pi,
        "upper": wald.upper.pi,
        "status": fit.status,
    }


def posterior_error(data: osls.Data) -> jax.Array:
    """Theorem 2's L1 distance, summed over the classes, on fresh rows of the paper's design."""
    x = simulation.paper_scenario(validation=5000)(jax.random.key(1))[1].x
    truth = osls.Params(np.column_stack([-0.5 * (MEANS[1:] ** 2).sum(1), MEANS[1:]]), SHARES)
    return (
        jnp.abs(osls.posterior(osls.fit(data).params, x) - osls.posterior(truth, x)).sum(1).mean()
    )


def theory(many: int) -> None:
    study = simulation.run(simulation.paper_scenario(), standard_errors, 2 * many)
    summary, spread = study.summary(), study.results["estimate.pi"].std(0, ddof=1)
    measures = summary.measures["estimate"]
    rows = [
        (
            f"pi_{k}",
            f"{measures['error'].value[k]:.4f}",
            f"{spread[k]:.4f}",
            common.with_error(measures["coverage"], k, 100, 1),
        )
        for k in range(4)
    ]
    print(
        common.table(["share", "mean standard error", "Monte Carlo spread", "Wald coverage"], rows)
    )
    print(f"{len(study)} replicates, {summary.failed['estimate']} failed\n")
    sizes, errors = (2400, 9600, 38400), []
    for size in sizes:
        scenario = simulation.paper_scenario(n=size // 2, m=size // 2)
        errors.append(
            simulation.run(scenario, posterior_error, max(many // 5, 2))
            .summary()
            .measures["estimate"]["value"]
        )
    print(
        common.table(
            ["N", "L1 error"],
            zip(sizes, (common.with_error(e, digits=4) for e in errors), strict=True),
        )
    )
    slope = np.polyfit(np.log(sizes), np.log([error.value for error in errors]), 1)[0]
    print(f"slope on log scales: {slope:.3f}")


def contrasts(replicates: int) -> str:
    """How often `contrast_interval` covers, on the paper's design. A failure counts as a miss."""
    names = {"pi_0 - pi_1": [1, -1, 0, 0], "pi_3 - pi_0": [-1, 0, 0, 1]}
    names |= {"pi_1 + pi_2": [0, 1, 1, 0], "pi_1 + 2 pi_2 + 3 pi_3": [0, 1, 2, 3]}
    weights = jnp.array(list(names.values()), float)

    def covers(data: osls.Data, truth: simulation.Truth) -> dict[str, jax.Array]:
        fit, values = osls.fit(data), weights @ truth.pi
        ends = jax.lax.map(lambda each: osls.contrast_interval(fit, data, each), weights)
        found = ends.status <= osls.Status.BOUNDARY
        return {"covered": found & (ends.lower <= values) & (values <= ends.upper)}

    study = simulation.run(simulation.paper_scenario(), covers, replicates)
    covered = study.summary().measures["estimate"]["covered"]
    rows = ((name, common.with_error(covered, k, 100, 1)) for k, name in enumerate(names))
    return common.table(["contrast", "coverage %"], rows)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--contrasts", action="store_true", help="only the contrasts' coverage")
    arguments = parser.parse_args()
    common.use_every_core()
    many = 4 if arguments.quick else 500
    print(contrasts(2 * many), end="\n\n", flush=True)
    if arguments.contrasts:
        return
    header = ["replicates", "rejected %", "failed", "failed resamples"]
    rows = novelty_rows(common.real_data(arguments.phone, arguments.quick), many)
    print(common.table(["novelty_test", *header], rows), end="\n\n", flush=True)
    print(common.table(["goodness_of_fit", *header], goodness_rows(many)), end="\n\n", flush=True)
    theory(many)


if __name__ == "__main__":
    main()
