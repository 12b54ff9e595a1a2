"""Whether the default's chance of "novel" is right as often as it says, on real tables.

Each table is split as in `real_data.py`, at novel shares of 0.15 and 0.3: as it is, and cut to two
classes so that one is known. The chances are those of the unlabelled rows themselves.
"""

import warnings
from pathlib import Path

import common
import natural
import pandas as pd
import real_data
from splits import splits

import osls_jax as osls
from osls_jax.sklearn import OpenSetClassifier

EDGES = (0, 0.01, 0.2, 0.5, 0.95, 0.99, 1)
SPLITS, SHARES = 2, (0.15, 0.3)


def chances(table: common.Labelled) -> pd.DataFrame:
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    (x, y), found = table, []
    tables = {"one": (x[y < 2], y[y < 2])} | ({"several": table} if y.max() > 1 else {})
    for known, own in tables.items():
        for split in splits(*own, SPLITS, 1, 0, SHARES):
            model = OpenSetClassifier().fit(split.x, split.y, X_unlabeled=split.u)
            said, seen = model.predict_proba(split.u)[:, -1], split.hidden == split.y.max() + 1
            found.append(pd.DataFrame({"known": known, "said": said, "seen": seen}))
    return pd.concat(found)


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("panel", type=Path, metavar="FOLDER", help="tables, as for real_data.py")
    arguments = parser.parse_args()
    paths = sorted(arguments.panel.glob("*.csv*"))[: 1 if arguments.quick else None]
    records = pd.concat(natural.for_each(chances, real_data.read(paths)))
    bins = pd.cut(records["said"].clip(0, 1), EDGES, include_lowest=True)
    grouped = records.groupby(["known", bins.array], observed=True)
    means = grouped.mean()
    rows = ([*key, grouped.size()[key], *common.cells(row)] for key, row in means.iterrows())
    print(common.table(["known classes", "chance", "rows", *means], rows, labels=2))


if __name__ == "__main__":
    main()
