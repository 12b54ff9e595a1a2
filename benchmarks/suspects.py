"""What the allowance for suspect cells costs on real tables, in which they are no artefacts.

Every split of the tables and every natural sample is prepared. Those that have suspect cells are
answered by the default, and again with `keep_columns=True`. A refusal stops the run.
"""

import functools
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import common
import natural
import numpy as np
import pandas as pd
import splits

import osls_jax as osls
from osls_jax._applied.tables.columns import Columns
from osls_jax._applied.tables.prepared import Roles, prepare
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax.sklearn import OpenSetClassifier

SPLITS = 3  # at each novel share


def problems(path: Path) -> Iterator[Any]:
    table = pd.read_csv(path)
    if {"sample", "batch"} & set(table):
        return natural.problems(path, 1)
    y = pd.factorize(table.pop("label"))[0]
    shares = (*splits.NOVEL_SHARES, *splits.LARGE_SHARES)
    return splits.splits(table.to_numpy(float), y, SPLITS, 1, 0, shares)


def is_doubted(problem: Any) -> bool:
    x, classes = np.vstack([problem.x, problem.u]), np.append(problem.y, [-1] * len(problem.u))
    columns = Columns([*map(str, range(x.shape[1]))], x, {})
    rows = Rows(classes, np.ones(len(x)), [("X", np.arange(len(x)))])
    doubts = prepare(columns, rows, Roles(), Remarks(), 0).whole.doubts
    return doubts.void or doubts.without is not None


def run_table(path: Path, most: int | None) -> dict[str, float]:
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    every, records = list(itertools.islice(problems(path), most)), []
    for problem in every:
        osls.make_data(problem.x, problem.y, problem.u)
        if is_doubted(problem):
            record = {"share": problem.pi[-1]}
            for name, keep in (("", None), (", kept", True)):
                model = OpenSetClassifier(keep_columns=keep)
                lower, upper = model.fit(problem.x, problem.y, X_unlabeled=problem.u).intervals()[
                    -1
                ]
                record[f"coverage{name}"] = float(lower <= problem.pi[-1] <= upper)
                record[f"length{name}"] = upper - lower
            records.append(record)
    return {"problems": len(every), "suspect": len(records), **pd.DataFrame(records).mean()}


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    about = "CSV files, at any depth, with a column label; as for drift.py if they have samples"
    parser.add_argument("folder", type=Path, metavar="FOLDER", help=about)
    arguments = parser.parse_args()
    paths = {
        path.name.partition(".")[0]: path
        for path in sorted(arguments.folder.rglob("*.csv*"))
        if "label" in pd.read_csv(path, nrows=0)
    }
    work = functools.partial(run_table, most=2 if arguments.quick else None)
    found = pd.DataFrame(natural.for_each(work, paths)).T
    print(common.table(["set", *found], ([k, *common.cells(v)] for k, v in found.iterrows())))


if __name__ == "__main__":
    main()
