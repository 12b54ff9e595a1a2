"""Float32 under JAX's default settings, against float64, on features of mixed scale."""

import common
import jax
import numpy as np

import osls_jax as osls
from osls_jax import simulation
from osls_jax._runtime.precision import enable_x64


def answers(samples: list[tuple], x64: bool) -> tuple[np.ndarray, int]:
    """The shares and interval ends of each sample, and how many fits or intervals failed."""
    with enable_x64(x64):
        results = [jax.device_get(simulation.mele()(osls.make_data(*each))) for each in samples]
    failed = sum(result.status > osls.Status.BOUNDARY for result in results)
    return np.array([(result.pi, result.lower, result.upper) for result in results]), int(failed)


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    common.use_every_core()
    scenarios = {"the paper's design": (simulation.paper_scenario(), np.logspace(-6, 9, 6))}
    if arguments.phone is not None:
        scenarios["phone"] = (
            simulation.resampled_scenario(*common.load_phone(arguments.phone), 3),
            1,
        )
    rows = []
    for name, (scenario, scale) in scenarios.items():
        keys = jax.random.split(jax.random.key(0), 2 if arguments.quick else 100)
        drawn = jax.device_get([scenario(key)[0] for key in keys])
        samples = [((d.x_train + 50) * scale, d.y_train, (d.x_test + 50) * scale) for d in drawn]
        (single, failed), (double, _) = answers(samples, False), answers(samples, True)
        gaps = np.abs(single - double)
        rows.append(
            (name, len(keys), failed, f"{gaps[:, 0].max():.1e}", f"{gaps[:, 1:].max():.1e}")
        )
    print(common.table(["data", "fits", "failed in float32", "worst share", "worst end"], rows))


if __name__ == "__main__":
    main()
