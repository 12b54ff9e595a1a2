"""The default answer and its peers on real data, and beside the MELE on the paper's design.

The default answer is `methods.Auto`. No split is left out of any average: one whose status
is a failure is counted as flagged, and kept.
"""

import collections
import concurrent.futures
import itertools
import multiprocessing
import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import common
import jax
import numpy as np
import pandas as pd
from splits import LARGE_SHARES, Split, splits

import osls_jax as osls
from osls_jax import simulation
from osls_jax._applied import padding
from osls_jax.baselines._best_bin import weighted_best_bin

PANEL_HELP = "a folder of further tables, each as --only takes it, to be averaged apart"


def trees(key: jax.Array, data: osls.Data) -> Any:
    """Best-bin on out-of-bag extra trees, with the labelled classes reweighted for the shift."""
    from sklearn.ensemble import ExtraTreesClassifier

    x, y, u = (np.asarray(a) for a in (data.x_train, data.y_train, data.x_test))
    seed = int(jax.random.randint(key, (), 0, 2**31 - 1))
    classes = ExtraTreesClassifier(200, random_state=seed).fit(x, y)
    shares = classes.predict_proba(u).mean(0)
    weights = (shares * len(u) / np.bincount(y))[y]
    samples = ExtraTreesClassifier(300, bootstrap=True, oob_score=True, random_state=seed)
    samples.fit(
        np.vstack([x, u]), np.arange(len(x) + len(u)) < len(x), np.r_[weights, [1] * len(u)]
    )
    pure, mixed = np.split(samples.oob_decision_function_[:, 1], [len(x)])
    novel = 1 - float(weighted_best_bin(pure, weights, mixed, np.ones(len(u))))
    cut, nearest = np.quantile(mixed, novel), classes.predict(u)
    kept = np.bincount(nearest[mixed >= cut], minlength=len(shares))

    def classify(rows: np.ndarray) -> np.ndarray:
        seen = np.array_equal(rows, u)
        scores = mixed if seen else samples.predict_proba(rows)[:, 1]
        return np.where(scores < cut, len(shares), classes.predict(rows))

    pi = np.append((1 - novel) * kept / kept.sum(), novel)
    return SimpleNamespace(pi=pi, status=0, classify=classify)


METHODS: dict[str, Callable[[jax.Array, osls.Data], Any]] = {
    "default": osls.methods.Auto(),
    "MELE": lambda _, data: osls.fit(data),
    "PULSE": common.pulse,
    "trees": trees,
}


def measure(result: Any, split: Split) -> dict[str, float]:
    """How one answer fared. Fresh rows are weighted to the unlabelled sample's shares."""
    errors, share = np.abs(np.asarray(result.pi) - split.pi), split.pi[-1]
    weights = split.pi[split.fresh_classes] / np.bincount(split.fresh_classes)[split.fresh_classes]
    found = {
        "share": share,
        "novel error": errors[-1],
        "error of all": errors.mean(),
        "accuracy": np.mean(result.classify(split.u) == split.hidden),
        "fresh": np.average(result.classify(split.fresh) == split.fresh_classes, weights=weights),
        "flagged": result.status > osls.Status.BOUNDARY,
    }
    if getattr(result, "lower", None) is not None:
        covered = np.asarray((result.lower <= split.pi) & (split.pi <= result.upper))
        length = result.upper[-1] - result.lower[-1]
        found |= {"coverage": covered[-1], "of all": covered.mean(), "length": length}
    if hasattr(result, "at_least"):
        novel = split.hidden == len(errors) - 1
        named = np.asarray(osls.novel_rows(result, 0.1))[: len(novel)]
        found["MELE used"], found["drift found"] = result.used_model, result.drifted
        found["two readings"] = result.ambiguous
        found["bound holds"] = result.at_least <= share
        found["FDR"] = (named & ~novel).sum() / max(named.sum(), 1)
        if share == 0:
            found["false alarms"] = result.p_value <= 0.05
        if share == 0.3:
            found |= {"at_least": result.at_least, "found": named[novel].mean()}
    if not np.isfinite(errors).all():
        raise RuntimeError(f"An estimate is not finite, with status {result.status}.")
    return {name: float(value) for name, value in found.items()}


def run_table(name: str, table: common.Labelled, arguments: Any) -> list[dict[str, Any]]:
    """A record for each split and method. It runs in a process of its own."""
    common.use_every_core()
    records, rows = [], 0
    usual = splits(*table, arguments.splits, arguments.withheld, arguments.seed)
    large = splits(*table, arguments.large, arguments.withheld, arguments.seed, LARGE_SHARES)
    for index, split in enumerate(itertools.chain(usual, large)):
        rows = max(rows, len(split.u))  # a smaller sample is padded, so as not to compile again
        u, used = padding.lengthened(split.u, rows), np.arange(rows) < len(split.u)
        data = osls.make_data(split.x, split.y, u, weights_test=used)
        for method in arguments.methods:
            result = METHODS[method](jax.random.key(index), data)
            records.append({"data": name, "method": method, **measure(result, split)})
    print(f"{name}: {len(records)} fits", file=sys.stderr, flush=True)
    return records


def show(means: pd.DataFrame, columns: list[str]) -> None:
    """Print those of these columns that any method has."""
    means = means.reindex(columns=columns).dropna(axis=1, how="all").dropna(how="all")
    cells = means.map(lambda value: "-" if np.isnan(value) else f"{value:.3f}").reset_index()
    if len(means.columns):
        print(common.table(list(cells), cells.to_numpy(), labels=means.index.nlevels), end="\n\n")


def report(records: pd.DataFrame) -> None:
    """Means by table, by group, and by novel share. Only the last has the large shares."""
    answers = ["novel error", "s.e.", "error of all", "accuracy", "fresh", "coverage", "of all"]
    answers += ["length", "MELE used", "drift found", "two readings", "flagged"]
    guarantees = ["bound holds", "false alarms", "FDR", "at_least", "found"]
    for keys in (["data", "method"], ["group", "method"], ["group", "method", "share"]):
        taken = records if "share" in keys else records[~records["share"].isin(LARGE_SHARES)]
        grouped = taken.groupby(keys, sort=False)
        means = grouped.mean(numeric_only=True).assign(**{"s.e.": grouped["novel error"].sem()})
        show(means, answers)
        show(means, guarantees)


def paper_design(replicates: int, seed: int) -> str:
    rows, methods = [], {"MELE": osls.methods.Mele(), "robust": osls.methods.Auto()}
    grid = {"novel_share": (0.0, 0.05, 0.1, 0.2, 0.4)}
    studies = simulation.run_grid(simulation.paper_scenario, grid, methods, replicates, seed=seed)
    for (share,), study in studies.items():
        mele, robust = (study.summary().measures[name] for name in methods)
        rows.append(
            (
                share,
                *(common.with_error(each["rmse"], 3) for each in (mele, robust)),
                f"{np.max(robust['rmse'].value / mele['rmse'].value):.2f}",
                *(f"{each['coverage'].value[3]:.3f}" for each in (mele, robust)),
                f"{robust['length'].value[3]:.3f}",
                f"{robust['used_model'].value:.2f}",
                f"{np.mean(study.results['robust.p_value'] <= 0.05):.2f}",
            )
        )
    header = ["pi_3", "MELE RMSE", "robust RMSE", "worst ratio", "MELE coverage"]
    return common.table([*header, "robust coverage", "length", "MELE used", "p <= 0.05"], rows)


def read(paths: list[Path]) -> dict[str, common.Labelled]:
    frames = {path.name.split(".")[0]: pd.read_csv(path) for path in paths}
    return {
        name: (frame.iloc[:, :-1].to_numpy(float), pd.factorize(frame.iloc[:, -1], sort=True)[0])
        for name, frame in frames.items()
    }


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add(
        "--only",
        type=Path,
        nargs="+",
        metavar="CSV",
        help="your own files instead: a header, then numeric features and last the class",
    )
    add("--panel", type=Path, metavar="FOLDER", help=PANEL_HELP)
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--splits", type=int, default=20, help="of each table at each novel share (default: 20)")
    add("--large", type=int, default=6, help="splits at shares of 0.6 and 0.9 (default: 6)")
    add("--withheld", type=int, default=1, help="classes that are novel together (default: 1)")
    add("--replicates", type=int, default=200, help="of the paper's design; 0 skips it")
    add("--seed", type=int, default=0)
    add("--jobs", type=int, help="tables run at once (default: one for each core)")
    add("--save", type=Path, metavar="CSV", help="write every split's measures")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.splits = arguments.large = 1
        arguments.replicates = min(arguments.replicates, 4)
    common.use_every_core()

    groups = {"panel": read(sorted(arguments.panel.glob("*.csv*")))} if arguments.panel else {}
    if arguments.only:
        groups["yours"] = read(arguments.only)
    else:
        groups["six"] = common.real_data(arguments.phone, arguments.quick)
    jobs, spawn = collections.defaultdict(list), multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, spawn) as pool:
        for group, tables in groups.items():
            for name, (x, y) in tables.items():
                if y.max() >= 2 * arguments.withheld - 1 and arguments.splits:
                    jobs[group].append(pool.submit(run_table, name, (x, y), arguments))
    records = pd.DataFrame(
        {"group": group, **row} for group in jobs for job in jobs[group] for row in job.result()
    )
    if arguments.save:
        records.to_csv(arguments.save, index=False)
    if len(records):
        report(records)
    if arguments.replicates and not arguments.only:
        print(paper_design(arguments.replicates, arguments.seed))


if __name__ == "__main__":
    main()
