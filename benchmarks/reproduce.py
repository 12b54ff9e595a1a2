"""Reproduce the paper's numerical section: Table 1 and the accuracy figure, and with the phone
file also Table 2, the four ratio curves and the accuracy over 100 splits."""

from collections.abc import Callable
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import numpy as np
import phone
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import osls_jax as osls
from osls_jax import plots, simulation
from osls_jax._runtime.files import write_csv

ASSUMED = np.linspace(0.05, 0.55, 11)
FIRST_SHARES = {"1/3": 1 / 3, "1/2": 1 / 2}
ESTIMATORS = {"MELE": simulation.mele(cutoff="chi2"), "PULSE": common.pulse}


def mul_pu_given(pi: jax.Array, data: osls.Data) -> object:
    return osls.baselines.mul_pu(data, pi)


def mul_pu_accuracies(scenario: Callable, others: float, replicates: int) -> np.ndarray:
    """Accuracy, its error and the failures at each assumed π_3, with π_1 = π_2 = `others`."""
    found = []
    for novel in ASSUMED:
        pi = jnp.array([1 - 2 * others - novel, others, others, novel])
        summary = simulation.run(
            scenario, jax.tree_util.Partial(mul_pu_given, pi), replicates
        ).summary()
        found.append((*summary.measures["estimate"]["accuracy"][:2], summary.failed["estimate"]))
    return np.array(found)


def accuracy_panel(
    ax: Axes,
    scenario: Callable,
    summary: simulation.Summary,
    settings: list[float],
    replicates: int,
) -> list[tuple]:
    """Draw Mul-PU's curves and the other methods' levels, and return them as rows."""
    rows = []
    for others, style in zip(settings, ("ko-", "C5s:"), strict=False):
        curve = mul_pu_accuracies(scenario, others, replicates)
        ax.plot(
            ASSUMED, curve[:, 0], style, markersize=4, label=rf"Mul-PU, $\pi_1 = \pi_2 = {others}$"
        )
        rows += [
            (f"Mul-PU {others}", round(a, 2), *point)
            for a, point in zip(ASSUMED, curve, strict=True)
        ]
    for name, colour, style in (("MELE", "C3", "--"), ("PULSE", "C4", "-.")):
        accuracy = summary.measures[name]["accuracy"]
        ax.axhline(float(accuracy.value), color=colour, linestyle=style, label=name)
        rows.append((name, "", float(accuracy.value), float(accuracy.error), summary.failed[name]))
    ax.set(xlabel=r"$\pi_3$ given to Mul-PU (the truth is 0.4)", ylabel="accuracy")
    ax.grid(alpha=0.3)
    return rows


def best_rows(setting: str, rows: list[tuple]) -> list[tuple]:
    """Each method at its most accurate."""
    methods = dict.fromkeys(row[0] for row in rows)
    best = [
        max((row for row in rows if row[0] == name), key=lambda row: row[2]) for name in methods
    ]
    failed = [int(sum(row[4] for row in rows if row[0] == name)) for name in methods]
    return [
        (setting, *row[:2], f"{row[2]:.4f} ({row[3]:.4f})", n)
        for row, n in zip(best, failed, strict=True)
    ]


def table_1(summaries: dict[str, simulation.Summary]) -> str:
    columns = [
        (name, measure) for name in ("PULSE", "MELE") for measure in ("relative_bias", "rmse")
    ]
    columns.append(("MELE", "coverage"))
    rows = [
        (
            share,
            f"pi_{k}",
            *(common.with_error(summary.measures[n][m], k, 100, 1) for n, m in columns),
        )
        for share, summary in summaries.items()
        for k in range(4)
    ]
    return common.table(["n_0/n", "x100", *(f"{n} {m}" for n, m in columns)], rows, labels=2)


def coverages(replicates: int) -> str:
    """The MELE's part of Table 1, by the default cut-off and by the paper's."""
    rows, both = [], {"auto": simulation.mele(), "chi2": simulation.mele(cutoff="chi2")}
    for name, share in FIRST_SHARES.items():
        study = simulation.run(simulation.paper_scenario(share), both, replicates)
        same = np.abs(study.results["auto.lower"] - study.results["chi2.lower"]).max(1) < 1e-6
        for cutoff, own in study.summary().measures.items():
            cells = (common.with_error(own["coverage"], k, 100, 1) for k in range(4))
            rmse, length = (common.with_error(own[each], 3, 100, 2) for each in ("rmse", "length"))
            rows.append((name, cutoff, *cells, rmse, length, f"{100 * same.mean():.1f}"))
    header = ["n_0/n", "x100", *(f"pi_{k}" for k in range(4)), "pi_3 rmse", "length", "alike"]
    return common.table(header, rows, labels=2)


def simulations(folder: Path, replicates: int) -> dict[str, list[tuple]]:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    summaries, accuracies = {}, {}
    for ax, (name, share) in zip(
        figure.subplots(1, 2, sharey=True), FIRST_SHARES.items(), strict=True
    ):
        scenario = simulation.paper_scenario(share)
        summaries[name] = simulation.run(scenario, ESTIMATORS, replicates).summary()
        fewer = min(replicates, 200)
        accuracies[f"n_0/n = {name}"] = accuracy_panel(
            ax, scenario, summaries[name], [0.2, 0.1], fewer
        )
        ax.set_title(f"$n_0/n$ = {name}")
    ax.legend(loc="lower right", fontsize="small")
    figure.savefig(folder / "accuracy_simulated.png", dpi=110)
    print(f"Table 1, {replicates} replicates\n\n{table_1(summaries)}\n")
    for name, summary in summaries.items():
        print(f"n_0/n = {name}: statuses {summary.statuses}\n", flush=True)
    return accuracies


def phone_analysis(folder: Path, path: Path, splits: int) -> dict[str, list[tuple]]:
    x, y = common.load_phone(path)
    data = phone.first_split(x, y)
    print(f"Table 2\n\n{phone.table_2(data)}\n", flush=True)
    figure, fit = Figure(figsize=(8, 5.4), layout="constrained"), osls.fit(data)
    for k, ax in enumerate(figure.subplots(2, 2).flat):
        plots.elr_curve(fit, data, k, ax=ax).plot(phone.TRUTH[k], 0, "k^", clip_on=False)
    figure.savefig(folder / "elr_phone.png", dpi=110)

    scenario = simulation.resampled_scenario(x, y, phone.NOVEL, validation_fraction=0.3)
    summary = simulation.run(
        scenario, {**ESTIMATORS, "MELE": simulation.mele(level=None)}, splits
    ).summary()
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    rows = accuracy_panel(figure.subplots(), scenario, summary, [0.2], splits)
    figure.axes[0].legend(loc="lower right", fontsize="small")
    figure.savefig(folder / "accuracy_phone.png", dpi=110)
    return {"phone": rows}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("results"), help="a folder for the plots"
    )
    parser.add_argument("--cutoffs", action="store_true", help="only Table 1's coverage, both ways")
    arguments = parser.parse_args()
    if arguments.phone is not None:
        common.load_phone(arguments.phone)  # fail now, not after the simulations
    common.use_every_core()
    if arguments.cutoffs:
        return print(coverages(4 if arguments.quick else 1000))
    arguments.output.mkdir(parents=True, exist_ok=True)
    accuracies = simulations(arguments.output, 4 if arguments.quick else 1000)
    if arguments.phone is not None:
        accuracies |= phone_analysis(
            arguments.output, arguments.phone, 4 if arguments.quick else 100
        )
    header = ["setting", "method", "assumed pi_3", "accuracy"]
    every = [(setting, *row) for setting, rows in accuracies.items() for row in rows]
    write_csv(arguments.output / "accuracy.csv", [*header, "error", "failed"], every)
    best = [row for setting, rows in accuracies.items() for row in best_rows(setting, rows)]
    print(
        f"Accuracy, with Mul-PU at its best\n\n{common.table([*header, 'failed'], best, labels=2)}"
    )


if __name__ == "__main__":
    main()
