"""The paper's analysis of the phone data (section 5.2): Table 2, and 100 random splits."""

from pathlib import Path

import common
import jax
import numpy as np

import osls_jax as osls
from osls_jax import simulation

NOVEL = 3
TRUTH = np.array([0.2, 0.2, 0.2, 0.4])


def first_split(x: np.ndarray, y: np.ndarray) -> osls.Data:
    """The paper does not publish its split, so Table 2 uses that of key 0."""
    return simulation.resampled_scenario(x, y, NOVEL)(jax.random.key(0))[0]


def table_2(data: osls.Data) -> str:
    """Estimates and 95% intervals from the whole prediction set, beside PULSE's estimates."""
    fit = osls.fit(data)
    ends, pulse = osls.intervals(fit, data), common.pulse(jax.random.key(0), data)
    rows = [
        (f"pi_{k}", TRUTH[k], f"{fit.pi[k]:.3f}", f"[{low:.3f}, {high:.3f}]", f"{pulse.pi[k]:.3f}")
        for k, (low, high) in enumerate(zip(ends.lower, ends.upper, strict=True))
    ]
    return common.table(["share", "truth", "MELE", "95% interval", "PULSE"], rows)


def over_splits(x: np.ndarray, y: np.ndarray, splits: int) -> str:
    """Errors and coverage on the whole prediction set, and accuracy on 30% held out of it."""
    rows = []
    for name, features in {"raw": x, "standardised": (x - x.mean(0)) / x.std(0)}.items():
        whole, held = (
            simulation.run(
                simulation.resampled_scenario(features, y, NOVEL, validation_fraction=fraction),
                simulation.mele(level=level),
                splits,
            )
            for fraction, level in ((0, 0.95), (0.3, None))
        )
        summary, held_summary = whole.summary(), held.summary()
        measures, accuracy = (
            summary.measures["estimate"],
            held_summary.measures["estimate"]["accuracy"],
        )
        errors = [np.abs(study.results["estimate.pi"] - TRUTH).max() for study in (whole, held)]
        rows.append(
            (
                name,
                *(f"{error:.3f}" for error in errors),
                common.with_error(accuracy),
                " ".join(f"{100 * value:.0f}" for value in measures["coverage"].value),
                " ".join(f"{value:.3f}" for value in measures["length"].value),
                summary.failed["estimate"] + held_summary.failed["estimate"],
            )
        )
    header = ["features", "worst error", "on 70%", "accuracy", "coverage %", "length", "failed"]
    return common.table(header, rows)


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("path", type=Path, help=common.PHONE_HELP)
    arguments = parser.parse_args()
    common.use_every_core()
    x, y = common.load_phone(arguments.path)
    splits = 4 if arguments.quick else 100
    print(f"Table 2\n\n{table_2(first_split(x, y))}\n", flush=True)
    print(f"Over {splits} random splits\n\n{over_splits(x, y, splits)}")


if __name__ == "__main__":
    main()
