"""Whether `predict_set` and `performance` say what the hidden labels then show."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import common
import jax
import natural
import numpy as np
import pandas as pd
import real_data
from splits import splits

import osls_jax as osls
from osls_jax import simulation
from osls_jax.sklearn import OpenSetClassifier

SPLITS, NATURAL, PAPERS, CHECKS = 3, 9, 200, 100


def judged(x: Any, y: Any, u: Any, hidden: np.ndarray, **settings: Any) -> dict[str, float]:
    model = OpenSetClassifier(**settings).fit(x, y, X_unlabeled=u)
    sets, is_novel = model.predict_set(u), hidden == len(model.classes_) - 1
    held = pd.Series(sets[np.arange(len(u)), hidden])
    found = {"known held": held[~is_novel].mean(), "novel held": held[is_novel].mean()}
    found["set size"] = sets.sum(1).mean()
    for suffix in ("", ", checked"):
        said, called = model.performance(), model.predict_proba(u).argmax(1)
        right = pd.Series(called == hidden)
        estimate, lower, upper = said.accuracy
        found[f"bias{suffix}"] = estimate - right.mean()
        found[f"error{suffix}"] = abs(estimate - right.mean())
        found[f"coverage{suffix}"] = lower - 1e-9 <= right.mean() <= upper + 1e-9
        found[f"length{suffix}"] = upper - lower
        for name, own, by in (
            ("precision", said.precision, called),
            ("recall", said.recall, hidden),
        ):
            true = right.groupby(by).mean()
            inside = true.between(own.lower[true.index] - 1e-9, own.upper[true.index] + 1e-9)
            found[f"coverage of {name}{suffix}"] = inside.mean()
        if not suffix:
            rows = model.rows_to_check(min(CHECKS, len(u) // 2))
            model.add_checks(rows, model.classes_[hidden[rows]])
    return found


def problems(kind: str, source: Any) -> Iterator[tuple[Any, ...]]:
    if kind == "panel":
        yield from (each[:4] for each in splits(*source, SPLITS, 1, 0))
    elif kind == "natural samples":
        own = itertools.islice(natural.problems(source, 0), NATURAL)
        yield from ((each.x, each.y, each.u, each.hidden) for each in own)
    else:
        for seed in source:
            data, truth = jax.device_get(simulation.paper_scenario()(jax.random.key(seed)))
            yield data.x_train, data.y_train, data.x_test, truth.y_test


def records(job: tuple[str, Any]) -> pd.DataFrame:
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    settings = {"estimate": "mele"} if job[0] == "paper's design" else {}
    return pd.DataFrame([judged(*each, **settings) for each in problems(*job)]).assign(kind=job[0])


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("panel", type=Path, metavar="FOLDER", help="tables, as for real_data.py")
    parser.add_argument("--natural", type=Path, nargs="+", default=[], help=natural.FOLDER_HELP)
    arguments = parser.parse_args()
    paths = sorted(arguments.panel.glob("*.csv*"))[: 1 if arguments.quick else None]
    jobs: dict[str, Any] = {name: ("panel", own) for name, own in real_data.read(paths).items()}
    if arguments.natural:
        jobs |= {k: ("natural samples", v) for k, v in natural.tables(arguments.natural).items()}
    jobs["paper"] = "paper's design", range(2 if arguments.quick else PAPERS)
    grouped = pd.concat(natural.for_each(records, jobs)).groupby("kind", sort=False)
    means = grouped.mean().T
    rows = [["problems", *grouped.size()], *([k, *common.cells(v)] for k, v in means.iterrows())]
    print(common.table(["", *means], rows, labels=1))


if __name__ == "__main__":
    main()
