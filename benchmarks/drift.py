"""The default answer on natural samples: each is answered for from the others of its table.

The peers are classify-and-count with extra trees, and soft distribution feature matching (Dussap,
Blanchard and Chérief-Abdellatif, 2023), which allows for contamination. No problem is left out.
"""

import functools
import itertools
import warnings
from pathlib import Path
from typing import Any

import common
import natural
import numpy as np
import pandas as pd
from natural import Problem
from scipy import optimize, spatial
from sklearn.ensemble import ExtraTreesClassifier

import osls_jax as osls
from osls_jax.sklearn import OpenSetClassifier

MEASURES = ["error", "error of all", "accuracy", "coverage", "length", "drift found"]
_BANDWIDTHS = np.geomspace(0.03, 3, 9)  # times the median squared distance


def default(problem: Problem, told: bool) -> dict[str, Any]:
    batch = problem.batch if told else None
    model = OpenSetClassifier().fit(problem.x, problem.y, X_unlabeled=problem.u, batch=batch)
    (lower, upper), truth = model.intervals()[-1], problem.pi[-1]
    return {
        "pi": model.proportions_,
        "classes": model.predict(problem.u),
        "coverage": float(lower <= truth <= upper),
        "length": upper - lower,
        "drift found": float(getattr(model.details_, "drifted", False)),
    }


def classify_and_count(problem: Problem) -> dict[str, Any]:
    classes = ExtraTreesClassifier(random_state=0).fit(problem.x, problem.y).predict(problem.u)
    return {"pi": problem._replace(hidden=classes).pi, "classes": classes}


def feature_matching(problem: Problem) -> dict[str, Any]:
    """The known shares, summing to at most 1, that best match the sample's kernel mean.

    The kernel is Gaussian, at the bandwidth that best parts the labelled classes' means.
    """
    z, members = np.vstack([problem.x, problem.u]), np.eye(problem.y.max() + 1)[problem.y]
    z = z[:, z.std(0) > 0] / z.std(0)[z.std(0) > 0]
    squares, members = (
        spatial.distance.cdist(z[: len(members)], z, "sqeuclidean"),
        members / members.sum(0),
    )
    n, known = members.shape
    means = (members.T @ np.exp(-squares / (np.median(squares) * w)) for w in _BANDWIDTHS)
    best = max(means, key=lambda each: np.linalg.eigvalsh(each[:, :n] @ members)[0])
    gram, target = best[:, :n] @ members, best[:, n:].mean(1)
    found = optimize.minimize(
        lambda a: (a @ gram @ a - 2 * a @ target) / gram.max(),
        np.full(known, 1 / known),
        bounds=[(0, 1)] * known,
        constraints=optimize.LinearConstraint(np.ones(known), ub=1),
        tol=1e-10,
    )
    if not found.success:
        raise RuntimeError(f"Feature matching failed: {found.message}")
    return {"pi": np.append(found.x, 1 - found.x.sum())}


METHODS = {
    "the default, told the batches": functools.partial(default, told=True),
    "the default, not told": functools.partial(default, told=False),
    "classify and count": classify_and_count,
    "feature matching": feature_matching,
}


def run_table(path: Path, names: list[str], seed: int, most: int | None) -> pd.DataFrame:
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    records = []
    for problem in itertools.islice(natural.problems(path, seed), most):
        for name in names:
            found = METHODS[name](problem)
            errors = np.abs(found.pop("pi") - problem.pi)
            if "classes" in found:
                found["accuracy"] = np.mean(found.pop("classes") == problem.hidden)
            records.append(
                {"method": name, "error": errors[-1], "error of all": errors.mean(), **found}
            )
    return pd.DataFrame(records)


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help=natural.FOLDER_HELP)
    parser.add_argument("--seed", type=int, default=1, help="the constants were fitted with 0")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    names, most = arguments.methods, 2 if arguments.quick else None
    work = functools.partial(run_table, names=names, seed=arguments.seed, most=most)
    records = pd.concat(natural.for_each(work, natural.tables(arguments.folders)), names=["set"])
    means = records.groupby(["method", "set"], sort=False)[MEASURES].mean()
    for name in names:
        own = means.loc[name]
        parts = {"all": own.index, "tuned on": natural.TUNED_ON, "clear": natural.CLEAR}
        parts = {part: own[own.index.isin(names)].mean() for part, names in parts.items()}
        own = pd.concat([own, pd.DataFrame(parts).T])
        rows = ([key, *common.cells(values)] for key, values in own.iterrows())
        print(f"{name}\n\n{common.table(['set', *MEASURES], rows)}\n")
    print(f"{len(records) // len(names)} problems.")


if __name__ == "__main__":
    main()
