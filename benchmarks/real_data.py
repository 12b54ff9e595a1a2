"""The MELE, `robust_proportions` and PULSE on real data, and the first two on the paper's design.

Each class is the novel one in turn, at several shares. Half of each known class is labelled, and
the known classes' unlabelled shares are drawn at random, up to a factor of 3 apart.
"""

from pathlib import Path

import common
import numpy as np

import osls_jax as osls
from osls_jax import simulation

NOVEL_SHARES = (0.0, 0.1, 0.3, 0.5)
METHODS = {"MELE": simulation.mele(), "robust": osls.robust_proportions, "PULSE": common.pulse}
MEASURES = (
    "novel error",
    "error of all",
    "novel coverage",
    "coverage of all",
    "length",
    "accuracy",
)


def scores(study: simulation.Study, method: str) -> np.ndarray:
    """A row of `MEASURES` for each replicate, and last whether it failed."""
    results, truth = study.results, study.results["truth.pi"]
    errors = np.abs(results[f"{method}.pi"] - truth)
    intervals = np.full((3, len(truth)), np.nan)
    if f"{method}.lower" in results:
        lower, upper = results[f"{method}.lower"], results[f"{method}.upper"]
        covered = (lower <= truth) & (truth <= upper)
        intervals = np.array([covered[:, -1], covered.mean(1), (upper - lower)[:, -1]])
    failed = results[f"{method}.status"] > osls.Status.BOUNDARY
    return np.column_stack(
        [errors[:, -1], errors.mean(1), *intervals, results[f"{method}.accuracy"], failed]
    )


def run_data_set(x: np.ndarray, y: np.ndarray, splits: int, methods: dict) -> dict[str, np.ndarray]:
    """Each method's scores, as (novel share, fit, measure)."""
    rng, studies = np.random.default_rng(0), []
    for share in NOVEL_SHARES:
        for novel in range(y.max() + 1):
            known = rng.uniform(1, 3, y.max())
            pi = np.append((1 - share) * known / known.sum(), share)
            scenario = simulation.resampled_scenario(x, y, novel, pi=pi, pad=True)
            studies.append(simulation.run(scenario, methods, splits, seed=len(studies)))
    shape = len(NOVEL_SHARES), -1, len(MEASURES) + 1
    return {
        name: np.array([scores(study, name) for study in studies]).reshape(shape)
        for name in methods
    }


def cells(means: np.ndarray) -> list[str]:
    return ["-" if np.isnan(value) else f"{value:.3f}" for value in means[: len(MEASURES)]]


def paper_design(replicates: int) -> str:
    rows, methods = [], {name: METHODS[name] for name in ("MELE", "robust")}
    for (share,), study in simulation.run_grid(
        simulation.paper_scenario, {"novel_share": (0.0, 0.1, 0.2, 0.4)}, methods, replicates
    ).items():
        mele, robust = (study.summary().measures[name] for name in methods)
        rows.append(
            (
                share,
                *(common.with_error(each["rmse"], 3) for each in (mele, robust)),
                f"{np.max(robust['rmse'].value / mele['rmse'].value):.2f}",
                *(f"{each['coverage'].value[3]:.3f}" for each in (mele, robust)),
                f"{robust['used_model'].value:.2f}",
            )
        )
    header = [
        "pi_3",
        "MELE RMSE",
        "robust RMSE",
        "worst ratio",
        "MELE coverage",
        "robust coverage",
        "MELE used",
    ]
    return common.table(header, rows)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--only",
        type=Path,
        nargs="+",
        metavar="CSV",
        help="your own files instead: a header, then numeric features and last the class",
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    common.use_every_core()
    methods = {name: METHODS[name] for name in arguments.methods}
    sets = common.real_data(arguments.phone, arguments.quick)
    if arguments.only:
        tables = {
            path.stem: np.loadtxt(path, str, delimiter=",", skiprows=1) for path in arguments.only
        }
        sets = {
            name: (t[:, :-1].astype(float), np.unique(t[:, -1], return_inverse=True)[1])
            for name, t in tables.items()
        }

    found, rows = {}, []
    for name, (x, y) in sets.items():
        splits = 2 if arguments.quick or y.max() > 5 else 10
        found[name] = run_data_set(x, y, splits, methods)
        for method, values in found[name].items():
            flat = values.reshape(-1, values.shape[-1])
            error = flat[:, 0].std() / np.sqrt(len(flat))
            rows.append(
                (
                    name,
                    method,
                    *cells(flat.mean(0)),
                    f"{error:.3f}",
                    f"{flat[:, -1].sum():.0f}/{len(flat)}",
                )
            )
    by_share = {
        method: np.mean([each[method].mean(1) for each in found.values()], 0) for method in methods
    }
    rows += [("mean", method, *cells(means.mean(0)), "", "") for method, means in by_share.items()]
    print(
        common.table(["data", "method", *MEASURES, "s.e.", "flagged"], rows, labels=2), end="\n\n"
    )
    rows = [
        (share, method, *cells(by_share[method][i]))
        for i, share in enumerate(NOVEL_SHARES)
        for method in methods
    ]
    print(
        common.table(["novel share", "method", *MEASURES], rows, labels=2), end="\n\n", flush=True
    )
    if not arguments.only:
        print(paper_design(4 if arguments.quick else 300))


if __name__ == "__main__":
    main()
