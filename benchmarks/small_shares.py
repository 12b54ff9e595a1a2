"""Coverage and length of the novel share's 95% interval on the paper's design, as it shrinks."""

import time
from pathlib import Path

import common
import jax
import numpy as np
from matplotlib.figure import Figure

import osls_jax as osls
from osls_jax import simulation

SHARES = (0, 0.05, 0.1, 0.2, 0.4)


def chi_square(data: osls.Data) -> dict[str, jax.Array]:
    fit = osls.fit(data)
    return summarised(fit, osls.intervals(fit, data, cutoff="chi2"))


def calibrated(key: jax.Array, data: osls.Data) -> dict[str, jax.Array]:
    fit = osls.fit(data)
    return summarised(fit, osls.calibrated_intervals(key, fit, data))


def summarised(fit: osls.Fit, ends: tuple) -> dict[str, jax.Array]:
    return {"pi": fit.pi, "lower": ends[0], "upper": ends[1], "status": ends[2].max()}


def seconds(share: float) -> float:
    """For one data set, called eagerly."""
    data = simulation.paper_scenario(novel_share=share)(jax.random.key(0))[0]
    began = time.perf_counter()
    jax.block_until_ready(calibrated(jax.random.key(0), data))
    return time.perf_counter() - began


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("--replicates", type=int, default=100, help="(default: 100)")
    parser.add_argument("--output", type=Path, default=Path("small_shares.png"), help="the plot")
    parser.add_argument("--checkpoint", type=Path, metavar="FOLDER", help="to resume from")
    arguments = parser.parse_args()
    common.use_every_core()
    estimators = {"intervals": chi_square, "calibrated_intervals": calibrated}
    studies = simulation.run_grid(
        simulation.paper_scenario,
        {"novel_share": SHARES},
        estimators,
        2 if arguments.quick else arguments.replicates,
        checkpoint=arguments.checkpoint,
    )
    summaries, rows = [study.summary() for study in studies.values()], []
    figure = Figure(figsize=(8.5, 3.3), layout="constrained")
    axes = dict(zip(("coverage", "length"), figure.subplots(1, 2), strict=True))
    for name in estimators:
        found = [summary.measures[name] for summary in summaries]
        for measure, ax in axes.items():
            value, error = np.transpose(
                [[f[measure].value[-1], f[measure].error[-1]] for f in found]
            )
            ax.errorbar(SHARES, value, 2 * error, marker="o", capsize=3, label=name, clip_on=False)
            ax.set(xlabel="true novel share", ylabel=measure, xticks=SHARES)
        for share, own, summary in zip(SHARES, found, summaries, strict=True):
            cells = (common.with_error(own[measure], -1) for measure in axes)
            known = f"{own['coverage'].value[:-1].min():.3f}"
            rows.append([name, share, *cells, known, summary.statuses[name]])
    axes["coverage"].axhline(0.95, color="0.4", linewidth=1)
    axes["coverage"].set_ylim(0, 1.02)
    axes["length"].set_ylim(0, None)
    axes["coverage"].legend(loc="lower right")
    figure.savefig(arguments.output, dpi=110)
    print(common.table(["", "share", *axes, "worst known class", "statuses"], rows), flush=True)
    print("Seconds, with compiling and then at 0 and 0.4:", *map(seconds, (0.4, 0, 0.4)))


if __name__ == "__main__":
    main()
