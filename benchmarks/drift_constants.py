"""Fit the drift estimate's default weights and spreads, and test them with each set left out.

They are fitted to natural problems, to the same with the sample's class shares shifted, and to
simulated normal classes. The last two keep the regression from counting on stable shares.
"""

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import common
import jax
import natural
import numpy as np
import pandas as pd
from natural import Problem
from sklearn.linear_model import LogisticRegression

import osls_jax as osls
from osls_jax._applied import padding
from osls_jax._methods import trials
from osls_jax._methods.drift import calibration
from osls_jax._methods.drift.evidence import Evidence, gather
from osls_jax._methods.drift.method import LANDMARKS, NOVEL_DISTANCE

SIMULATED = "simulated"
_SHIFTED_WEIGHT, _SIMULATED_WEIGHT = 0.5, 3  # beside a natural problem, and a natural set
_Z = np.float32(1.96)


class Case(NamedTuple):
    evidence: Evidence
    novel: np.ndarray
    pi: np.ndarray
    shifted: bool
    attempts: trials.Attempts | None


def simulated(seed: int) -> Iterator[Problem]:
    """Classes at least 3.5 apart, with any shares, a shared move of up to 8 and own ones of 1.5."""
    rng = np.random.default_rng(seed)
    for known, width in [(2, 3), (3, 8), (5, 30)] * 60:
        means = np.zeros((known + 1, width))
        while np.sort(np.linalg.norm(means[:, None] - means, axis=2), None)[known + 1] < 3.5:
            means = rng.normal(size=means.shape) * rng.uniform(4, 10) / np.sqrt(2 * width)
        novel = rng.choice([0, rng.uniform(0.03, 0.3), rng.uniform(0.1, 0.7)])
        y = rng.choice(known, rng.choice([300, 600, 1200]), p=rng.dirichlet([6] * known))
        pi = np.append((1 - novel) * rng.dirichlet([1.5] * known), novel)
        hidden = rng.choice(known + 1, rng.choice([300, 600, 1000]), p=pi)
        moves = rng.normal(size=(known + 2, width))
        moves /= np.linalg.norm(moves, axis=1, keepdims=True)
        moved = means + moves[0] * rng.choice([0, 1, 3, 8]) + moves[1:] * rng.uniform(0, 1.5)
        u = rng.normal(moved[hidden], rng.uniform(0.8, 1.25))
        yield Problem(rng.normal(means[y]), y, 0 * y, u, hidden)


def cases(path: Path | None, seed: int) -> list[Case]:
    common.compile_quickly()
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    run, limit = jax.jit(gather, static_argnums=3), np.float32(NOVEL_DISTANCE)
    rng, found = np.random.default_rng(seed), []
    for index, problem in enumerate(natural.problems(path, seed) if path else simulated(seed)):
        chances = 10 ** -rng.random(len(problem.pi))[problem.hidden]
        thinned = rng.random(len(chances)) < chances / chances.max()
        for shifted in (False, True) if path else (False,):
            key, kept = jax.random.key(index), thinned | (not shifted)
            data = osls.make_data(*problem[:2], problem.u, weights_test=kept, batch=problem.batch)
            data = padding.padded(data, LANDMARKS)
            evidence, attempts = jax.device_get(run(key, data, limit, LANDMARKS)[0]), None
            if problem.batch.any() and not shifted:
                attempts = jax.device_get(trials.attempt(key, data, limit))
            hidden = padding.lengthened(problem.hidden, len(data.x_test))[evidence.rows]
            pi = problem._replace(hidden=problem.hidden[kept]).pi.astype(np.float32)
            found.append(Case(evidence, hidden == data.num_known, pi, shifted, attempts))
    return found


@jax.jit
def squared_errors(evidence: Evidence, weights: Any, pi: Any) -> Any:
    return calibration.estimate(evidence, weights)[0].squared_errors(pi)


@jax.jit
def answer(evidence: Evidence, learnt: calibration.Calibration) -> Any:
    estimate = calibration.estimate(evidence, learnt.weights)[0]
    return [each[-1] for each in (estimate.pi, *estimate.ends(learnt, _Z)[:2])]


def fitted(sets: dict[str, list[Case]]) -> calibration.Calibration:
    """The weights by logistic regression, and the spreads of the natural problems' errors."""
    rows, novel, weights = [], [], []
    for name, own in sets.items():
        worth = np.array([_SHIFTED_WEIGHT if case.shifted else 1 for case in own])
        worth = worth / worth.sum() * (_SIMULATED_WEIGHT if name == SIMULATED else 1)
        rows += [case.evidence.scores.T for case in own]
        novel += [case.novel for case in own]
        each = (case.evidence.weights for case in own)
        weights += [part * w / w.sum() for part, w in zip(worth, each, strict=True)]
    model = LogisticRegression(C=200, fit_intercept=False, solver="newton-cholesky")
    model.fit(*(np.concatenate(each).astype(float) for each in (rows, novel, weights)))
    found = model.coef_[0].astype(np.float32)
    squares = [
        np.mean([squared_errors(c.evidence, found, c.pi) for c in own if not c.shifted], 0)
        for name, own in sets.items()
        if name != SIMULATED
    ]
    default = calibration.Calibration.default(np.dtype(np.float32))
    return default._replace(weights=found, spreads=np.sqrt(np.mean(squares, 0)))


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help=natural.FOLDER_HELP)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    paths = dict(list(natural.tables(arguments.folders).items())[: 2 if arguments.quick else None])
    work = functools.partial(cases, seed=arguments.seed)
    sets = natural.for_each(work, paths | {SIMULATED: None})
    whole, records = fitted(sets), []
    print(f"weights {whole.weights.round(2)}, spreads {whole.spreads.round(2)}\n")
    for name in paths:
        prior = fitted({other: own for other, own in sets.items() if other != name})
        for case in (case for case in sets[name] if not case.shifted):
            told = trials.judged(case.attempts, prior).calibration if case.attempts else prior
            for batches, learnt in (("told", told), ("not told", prior)):
                (pi, lower, upper), truth = (
                    jax.device_get(answer(case.evidence, learnt)),
                    case.pi[-1],
                )
                found = abs(pi - truth), lower <= truth <= upper, upper - lower
                records.append((batches, name, *map(float, found)))
    frame = pd.DataFrame(records, columns=["batches", "set", "error", "coverage", "length"])
    for batches, own in frame.groupby("batches", sort=False):
        means = own.drop(columns="batches").groupby("set", sort=False).mean()
        means.loc["mean"], means.loc["clear"] = (
            means.mean(),
            means[means.index.isin(natural.CLEAR)].mean(),
        )
        print(f"{batches}\n{means.round(3)}\n")


if __name__ == "__main__":
    main()
