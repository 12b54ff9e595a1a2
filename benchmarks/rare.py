"""A rare novel class: the default's power, its errors' rates, and the clusters that it finds.

The peers rank the rows by distance to the labelled ones, or by an isolation forest, and ask how
many at the top are unlabelled. They assume no shift, so the real tables are given none.
"""

import functools
import operator
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import common
import natural
import numpy as np
import pandas as pd
import real_data
from matplotlib.figure import Figure
from scipy import stats
from sklearn.ensemble import IsolationForest
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors
from splits import splits

import osls_jax as osls
from osls_jax.sklearn import OpenSetClassifier

COUNTS = (0, 10, 25, 50, 100)
_LARGER, _MOST_ROWS = 1900, 2500  # rows in a larger table, and in each of its samples
_TOPS = np.array([8, 16, 32, 64, 128])
_FDR = 0.1
_MEANS = 4 * np.eye(3, 8, -1)
Records = list[dict[str, Any]]


class Problem(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    novel: np.ndarray


def fitted(x: np.ndarray, y: np.ndarray, u: np.ndarray) -> OpenSetClassifier:
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    return OpenSetClassifier().fit(x, y, X_unlabeled=u)


def judged(p_value: float, named: np.ndarray, novel: np.ndarray) -> dict[str, float]:
    false = (named & ~novel).sum() / max(named.sum(), 1)
    return {"rejects": float(p_value <= 0.05), "named": (named & novel).sum(), "FDR": false}


def default(problem: Problem) -> dict[str, float]:
    model = fitted(*problem[:3])
    (lower, upper), truth = model.intervals()[-1], problem.novel.mean()
    found = {"p < 0.01": float(model.p_value_ < 0.01), "share": model.proportions_[-1]}
    found |= {"upper end": upper, "coverage": float(lower <= truth <= upper)}
    return judged(model.p_value_, model.novel_rows(_FDR), problem.novel) | found


def by_ranks(scorer: Callable[..., np.ndarray], problem: Problem) -> dict[str, float]:
    pooled, n = np.vstack([problem.x, problem.u]), len(problem.x)
    scores = scorer(pooled / (pooled.std(0) + pooled.std(0).mean() / 10), n)
    unlabelled = np.array([np.sum(np.argsort(-scores)[:top] >= n) for top in _TOPS])
    p_value = len(_TOPS) * stats.hypergeom(len(pooled), len(problem.u), _TOPS).sf(unlabelled - 1)
    tails = (1 + (scores[:n, None] >= scores[n:]).sum(0)) / (1 + n)
    return judged(p_value.min(), stats.false_discovery_control(tails) <= _FDR, problem.novel)


def distance(z: np.ndarray, n: int) -> np.ndarray:
    search = NearestNeighbors(n_neighbors=3).fit(z[:n])
    return np.vstack([search.kneighbors()[0], search.kneighbors(z[n:])[0]]).mean(1)


def isolation(z: np.ndarray, n: int) -> np.ndarray:
    """It sees both samples alike, so a known row's score has one distribution in both."""
    return -IsolationForest(random_state=0).fit(z).score_samples(z)


METHODS = {
    "the default": default,
    "plain distance": functools.partial(by_ranks, distance),
    "isolation forest": functools.partial(by_ranks, isolation),
}


def rare_problems(table: common.Labelled, count: int, each: int) -> Iterator[Problem]:
    """Two samples of one size, with `count` rows of a withheld class in the second."""
    x, y = table
    for turn in range(each):
        rng, withheld = np.random.default_rng([count, turn]), y == turn % (y.max() + 1)
        known, novel = (rng.permutation(np.flatnonzero(rows)) for rows in (~withheld, withheld))
        n = min(_MOST_ROWS, len(known) // 2)
        train, test = known[:n], np.append(novel[:count], known[n + count : 2 * n])
        yield Problem(x[train], pd.factorize(y[train])[0], x[test], withheld[test])


def power(table: common.Labelled, each: int) -> Records:
    return [
        {"novel rows": count, "method": name, **method(problem)}
        for count in COUNTS
        for problem in rare_problems(table, count, each)
        for name, method in METHODS.items()
    ]


def simulated(sizes: Any, shares: Any, m: int, count: int, heavy: bool, each: int) -> Records:
    """Three classes in 8 features, and `count` rows that lie 7 standard deviations from them."""
    records = []
    for seed in range(each):
        rng = np.random.default_rng([seed, count])
        y, hidden, way = np.repeat(range(3), sizes), rng.choice(3, m, p=shares), rng.normal(size=6)
        centres = _MEANS[np.append(y, hidden)]
        centres[len(y) : len(y) + count] = np.append([0, 0], 7 * way / np.linalg.norm(way))
        scales = np.sqrt(3 / rng.chisquare(3, (len(centres), 1))) if heavy else 1
        x, u = np.split(centres + scales * rng.normal(size=centres.shape), [len(y)])
        records.append({"novel rows": count, **default(Problem(x, y, u, np.arange(m) < count))})
    return records


def clusters(table: common.Labelled, each: int) -> Records:
    """The index is over the withheld classes' rows that are called novel."""
    classes, records = {row.tobytes(): k for row, k in zip(*table, strict=True)}, []
    for withheld in (1, 2, 3):
        for split in splits(*table, each, withheld, 1, (0.3,)):
            found = fitted(split.x, split.y, split.u).novel_clusters()
            novel = split.hidden > split.y.max()
            rows, count = novel & (found >= 0), found.max() + 1
            index = adjusted_rand_score([classes[r.tobytes()] for r in split.u[rows]], found[rows])
            records.append(
                {"withheld": withheld, "called": rows.sum() / novel.sum(), "clusters": count}
                | ({"index": index} if withheld > 1 else {"one cluster": float(count == 1)})
            )
    return records


def plot(records: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(8.5, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    records = records.assign(named=records["named"] / records["novel rows"].replace(0, np.nan))
    for name, own in records.groupby("method", sort=False):
        for ax, measure in ((left, "rejects"), (right, "named")):
            values = own.groupby("novel rows")[measure]
            ax.errorbar(COUNTS, values.mean(), 2 * values.sem(), marker="o", capsize=3, label=name)
            ax.set(xlabel="novel rows", xticks=COUNTS, ylim=(0, 1))
    left.axhline(0.05, color="0.4", linewidth=1)
    left.set_ylabel("rejects at 5%")
    right.set_ylabel("share of them named at 0.1")
    right.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("panel", type=Path, metavar="FOLDER", help="tables, as for real_data.py")
    parser.add_argument("--output", type=Path, default=Path("docs/img/rare.png"))
    arguments = parser.parse_args()
    few, many = (1, 1) if arguments.quick else (6, 60)
    tables = real_data.read(sorted(arguments.panel.glob("*.csv*")))
    designs = {
        "normal": ((2000, 2000, 2000), (0.5, 0.3, 0.2), 10_000, False, 4 * few),
        "heavy tails": ((400, 400, 400), (0.5, 0.3, 0.2), 1200, True, many),
        "heavy tails, a rare class": ((580, 580, 40), (0.25, 0.25, 0.5), 1200, True, many),
    }
    jobs: dict[Any, Callable[[], Records]] = {}
    for name, (x, y) in tables.items():
        if len(y) >= _LARGER:
            jobs["power", name] = functools.partial(power, (x, y), few)
        if y.max() >= 5:
            jobs["clusters", name] = functools.partial(clusters, (x, y), few)
    for name, (*design, heavy, each) in designs.items():
        for count in (0, 30):
            job = functools.partial(simulated, *design, count, heavy, each)
            jobs["simulated", f"{name}, {count}"] = job
    found = natural.for_each(operator.call, jobs)

    def show(part: str, *keys: list[str]) -> pd.DataFrame:
        own = {name: pd.DataFrame(rows) for (kind, name), rows in found.items() if kind == part}
        records = pd.concat(own, names=["data"]).reset_index(level=0)
        for each in keys:
            means = records.groupby(each, sort=False).mean(numeric_only=True)
            real_data.show(means, list(means))
        return records

    show("simulated", ["data"])
    plot(
        show("power", ["novel rows", "method"], ["method", "data", "novel rows"]), arguments.output
    )
    show("clusters", ["data", "withheld"])


if __name__ == "__main__":
    main()
