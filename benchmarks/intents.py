"""Open intent detection: some classes of short texts are known, and the rest are novel together.

As is usual in the field, 25, 50 or 75% of the classes are drawn as known, ten times over. Their
training rows are labelled, and the whole test file is the unlabelled sample. No draw is left out.
"""

import functools
import warnings
from pathlib import Path

import common
import natural
import numpy as np
import pandas as pd
from sklearn.metrics import f1_score

import osls_jax as osls
from osls_jax.sklearn import OpenSetClassifier

KNOWN, DRAWS = (0.25, 0.5, 0.75), 10
FOLDER_HELP = (
    "an .npz file for each set of texts, with their embeddings x_train and x_test, and their "
    "classes y_train and y_test; docs/texts.md says how to make one"
)


def answers(job: tuple[Path, float], draws: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    (path, part), records = job, []
    texts = dict(np.load(path))
    x, u, classes = *(texts[k].astype(float) for k in ("x_train", "x_test")), texts["y_train"]
    for draw in range(draws):
        names = np.random.default_rng(draw).permutation(np.unique(classes))
        known = names[: round(part * len(names))]
        labelled = np.isin(classes, known)
        hidden = np.where(np.isin(texts["y_test"], known), texts["y_test"], "novel")
        model = OpenSetClassifier().fit(x[labelled], classes[labelled], X_unlabeled=u)
        truth, predicted = np.mean(hidden == "novel"), model.predict(u)
        lower, upper = model.intervals()[-1]
        records.append(
            {
                "share": truth,
                "error": abs(model.proportions_[-1] - truth),
                "coverage": float(lower <= truth <= upper),
                "length": upper - lower,
                "accuracy": np.mean(predicted == hidden),
                "macro-F1": f1_score(hidden, predicted, average="macro"),
                "drift found": float(model.estimate_ == "drift"),
                "tipping point": model.tipping_point_,
            }
        )
    return pd.DataFrame(records)


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help=FOLDER_HELP)
    arguments = parser.parse_args()
    paths, draws = sorted(arguments.folder.glob("*.npz")), 1 if arguments.quick else DRAWS
    if not paths:
        raise SystemExit(f"{arguments.folder} has no .npz file; give a folder of {FOLDER_HELP}.")
    jobs = {(path.stem, part): (path, part) for part in KNOWN[::-1] for path in paths}
    found = natural.for_each(functools.partial(answers, draws=draws), jobs)
    records = pd.concat(found, names=["set", "known"])
    grouped = records.groupby(["set", "known"])
    means = grouped.mean().assign(**{"worst error": grouped["error"].max()})
    rows = [[*key, *common.cells(values)] for key, values in means.iterrows()]
    rows.append(["mean", "", *common.cells(means.mean())])
    print(common.table(["set", "known", *means], rows, labels=2))
    print(f"\n{draws} draws of each setting.")


if __name__ == "__main__":
    main()
