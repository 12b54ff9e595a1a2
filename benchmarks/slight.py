"""Known classes that differ slightly between the samples: too little to be plain, enough to matter.

Three known normal classes and a novel one lie 4 or more standard deviations apart in 6 features,
with 500 rows in each sample. No replicate is left out.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import common
import natural
import numpy as np
import pandas as pd
from natural import Problem
from scipy import signal, special

import osls_jax as osls
from osls_jax.sklearn import OpenSetClassifier

ROWS, WIDTH, KNOWN = 500, 6, np.array([0.5, 0.3, 0.2])
MEANS = 4 * np.eye(4, WIDTH, -1)
SHARES, REPLICATES = (0, 0.15), 30
PATIENT = np.arange(ROWS) // 20
KINDS = (
    "no difference",
    "one class moved by 1 sd",
    "every class moved by 0.5 sd",
    "spread times 1.1",
    "only the clearest 70% labelled",
    "only the most typical 80% labelled",
    "25 patients, each with an effect",
    "autocorrelated rows",
)


def labelled(
    rng: np.random.Generator, merit: Callable[[Any, Any], Any], part: float
) -> tuple[np.ndarray, np.ndarray]:
    """Classes and deviations from their means, from the part of each class that has most merit."""
    y, noise = rng.integers(3, size=2 * ROWS), rng.normal(size=(2 * ROWS, WIDTH))
    ranks = pd.Series(merit(y, noise)).groupby(y).rank(pct=True, ascending=False)
    kept = np.flatnonzero(ranks <= part)[:ROWS]
    return y[kept], noise[kept]


def typicality(y: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return -0.5 * (noise**2).sum(1)


def clarity(y: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The log probability of the row's own class."""
    each = [typicality(y, MEANS[y] + noise - mean) for mean in MEANS[:3]]
    return typicality(y, noise) - special.logsumexp(each, axis=0)


def problem(kind: str, share: float, rng: np.random.Generator) -> Problem:
    chosen = {KINDS[4]: (clarity, 0.7), KINDS[5]: (typicality, 0.8)}
    y, train = labelled(rng, *chosen.get(kind, (typicality, 1)))
    hidden = rng.choice(4, ROWS, p=[*(1 - share) * KNOWN, share])
    test, moves = rng.normal(size=(ROWS, WIDTH)), rng.normal(size=MEANS.shape)
    moves /= np.linalg.norm(moves, axis=1, keepdims=True)
    lengths = {KINDS[1]: [1, 0, 0, 0], KINDS[2]: [0.5] * 4}.get(kind, [0] * 4)
    test = test * (1.1 if kind == KINDS[3] else 1) + (moves.T * lengths).T[hidden]
    if kind == KINDS[6]:
        train, test = (each + rng.normal(size=(25, WIDTH))[PATIENT] for each in (train, test))
    if kind == KINDS[7]:  # with a correlation of 0.5 and a variance of 1
        train, test = (signal.lfilter([0.75**0.5], [1, -0.5], each, 0) for each in (train, test))
    batch: Any = PATIENT if kind == KINDS[6] else None
    return Problem(MEANS[y] + train, y, batch, MEANS[hidden] + test, hidden)


def answers(own: Problem, share: float) -> dict[tuple[str, str], float]:
    def scored(name: str, pi: Any, lower: Any, upper: Any) -> dict[tuple[str, str], float]:
        found = abs(pi[-1] - share), lower[-1] <= share <= upper[-1], upper[-1] - lower[-1]
        return dict(zip(((name, k) for k in ("error", "coverage", "length")), found, strict=True))

    model = OpenSetClassifier().fit(own.x, own.y, X_unlabeled=own.u, batch=own.batch)
    (lower, upper), truth = model.intervals().T, (1 - share) * KNOWN
    found = scored("default", model.proportions_, lower, upper)
    found["default", "known coverage"] = np.mean((lower[:-1] <= truth) & (truth <= upper[:-1]))
    for name, each in (("unchanged", model.if_unchanged_), ("drifted", model.if_drifted_)):
        found |= scored(name, each.pi, each.lower, each.upper)
    rows = model.rows_to_check()
    model.add_checks(rows, own.hidden[rows])
    return found | scored("50 checks", model.proportions_, *model.intervals().T)


def of_kind(kind: str, replicates: int) -> pd.Series:
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    rng = np.random.default_rng([0, KINDS.index(kind)])
    found = [answers(problem(kind, share, rng), share) for share in SHARES * replicates]
    return pd.DataFrame(found).mean()


def main() -> None:
    replicates = 1 if common.parser(__doc__, phone=False).parse_args().quick else REPLICATES
    work = functools.partial(of_kind, replicates=replicates)
    means = natural.for_each(work, {kind: kind for kind in KINDS})
    means["the seven that differ"] = sum(means[kind] for kind in KINDS[1:]) / len(KINDS[1:])
    header = ["the samples", *map(": ".join, means[KINDS[0]].index)]
    print(common.table(header, ([k, *(f"{v:.3f}" for v in own)] for k, own in means.items())))
    print(f"\n{replicates} replicates at each of the novel shares {SHARES}.")


if __name__ == "__main__":
    main()
