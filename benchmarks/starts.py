"""How often the default starts reach the objective of a start from the true labels."""

from collections.abc import Callable

import common
import jax
import jax.numpy as jnp
import numpy as np

import osls_jax as osls
from osls_jax import simulation


def with_true_labels(scenario: Callable, key: jax.Array) -> tuple[object, None]:
    data, truth = scenario(key)
    return (data, truth.y), None


def compare(given: tuple[osls.Data, jax.Array]) -> dict[str, jax.Array]:
    """The default fit, and one from a multinomial regression on every row's true class."""
    data, hidden = given
    known = data.num_known
    counts = jnp.bincount(jnp.maximum(hidden, 0), data.weights_test, length=known + 1)
    # With the novel class labelled too, a closed-set fit to one weightless row is that regression.
    labelled = osls.make_data(
        jnp.concatenate([data.x_train, data.x_test]),
        jnp.concatenate([data.y_train, hidden]),
        data.x_test[:1],
        known + 1,
        weights_train=jnp.concatenate([data.weights_train, data.weights_test]),
        weights_test=[1e-3],
    )
    gamma = osls.baselines.closed_set(labelled).params.gamma[:-1]
    default, oracle = osls.fit(data), osls.fit(data, init=osls.Params(gamma, counts / counts.sum()))
    return {
        "gap": default.objective - oracle.objective,
        "converged": default.converged & oracle.converged,
    }


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    common.use_every_core()
    rows = []
    for name, (x, y) in common.real_data(arguments.phone, arguments.quick).items():
        splits = 2 if arguments.quick else 4 if name == "digits" else 20
        studies = [
            simulation.run(
                jax.tree_util.Partial(
                    with_true_labels, simulation.resampled_scenario(x, y, novel, pad=True)
                ),
                compare,
                splits,
                seed=novel,
            )
            for novel in range(y.max() + 1)
        ]
        gaps = np.concatenate([study.results["estimate.gap"] for study in studies])
        failed = sum(np.sum(~study.results["estimate.converged"]) for study in studies)
        shares = (f"{100 * np.mean(share):.0f}%" for share in (gaps > -1e-3, gaps > 1e-3))
        rows.append((name, len(gaps), *shares, f"{max(0, -gaps.min()):.2f}", failed))
    print(common.table(["data", "fits", "reach it", "beat it", "worst shortfall", "failed"], rows))


if __name__ == "__main__":
    main()
