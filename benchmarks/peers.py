"""Other ways to the same estimate, which the speed benchmark runs beside ours."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression


class Problem(NamedTuple):
    """The two samples and a start. Only `sklearn_em` reads `pi`; the others take equal shares."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    gamma: np.ndarray
    pi: np.ndarray


class Answer(NamedTuple):
    seconds: float
    pi: np.ndarray
    steps: int
    converged: bool = True
    objective: float = np.nan


def glmnet_em(problem: Problem) -> Answer:
    """The paper's recipe, timed inside R so that starting R does not count."""
    labels = np.append(problem.y, np.full(len(problem.u), -1))
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "rows.csv"), Path(folder, "gamma.csv")
        np.savetxt(
            paths[0], np.column_stack([labels, np.vstack([problem.x, problem.u])]), delimiter=","
        )
        np.savetxt(paths[1], problem.gamma, delimiter=",")
        command = ["Rscript", Path(__file__).with_name("glmnet_em.R"), *paths]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, steps, _, *pi = map(float, printed.split())
    return Answer(seconds, np.array(pi), int(steps))


def sklearn_em(problem: Problem, ridge: float = 0.0, budget: float = np.inf) -> Answer:
    """The same EM, with a warm-started `LogisticRegression` on one copy of a row for each class.

    It stops after the step in which it has used `budget` seconds.
    """
    began = time.perf_counter()
    x, y, u, gamma, pi = problem
    classes, pooled = len(gamma) + 1, np.vstack([x, u])
    mean, scale = pooled.mean(0), pooled.std(0)
    pooled = (pooled - mean) / scale
    rows = np.vstack([pooled[: len(x)], np.tile(pooled[len(x) :], (classes, 1))])
    labels = np.append(y, np.repeat(np.arange(classes), len(u)))
    model = LogisticRegression(
        C=1 / ridge if ridge else np.inf, warm_start=True, tol=1e-6, max_iter=1000
    )
    ratios = np.pad(gamma[:, 0] + u @ gamma[:, 1:].T, ((0, 0), (1, 0)))
    w = special.softmax(np.log(pi) + ratios, axis=1)
    previous, steps = -np.inf, 0
    while time.perf_counter() - began < budget:
        steps += 1
        weights = np.append(np.ones(len(x)), w.T)
        kept = weights > 1e-10  # leaving out weightless copies is several times faster on wide data
        model.fit(rows[kept], labels[kept], sample_weight=weights[kept])
        pi, chances = w.mean(0), model.predict_proba(pooled)
        masses = chances / chances.mean(0)  # times N
        mixture = masses[len(x) :] * pi
        w = mixture / mixture.sum(1, keepdims=True)
        current = np.log(masses[np.arange(len(x)), y]).sum() + np.log(mixture.sum(1)).sum()
        current -= ridge / 2 * (model.coef_**2).sum()
        if current - previous < 1e-5:
            return Answer(time.perf_counter() - began, pi, steps, True, current)
        previous = current
    return Answer(time.perf_counter() - began, pi, steps, False, previous)


def scipy_lbfgs(problem: Problem) -> Answer:
    """SciPy's L-BFGS on the unconstrained likelihood, with an analytic gradient."""
    began = time.perf_counter()
    x, y, u, gamma, _ = problem
    known, n = len(gamma), len(x)
    pooled, members = np.vstack([x, u]), np.eye(known + 1)[y]

    def parts(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        train, test, slopes = np.split(z, [known - 1, 2 * known])
        scores = np.pad(pooled @ slopes.reshape(known, -1).T, ((0, 0), (1, 0)))
        return np.append(0, train) + scores[:, :-1], test + scores

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        train, test = parts(z)
        total = special.logsumexp(np.hstack([train, test]), axis=1, keepdims=True)
        mixture = special.logsumexp(test[n:], axis=1, keepdims=True)
        by_train, by_test = -np.exp(train - total), -np.exp(test - total)
        by_train[:n] += members[:, :-1]
        by_test[n:] += np.exp(test[n:] - mixture)
        by_slope = (np.pad(by_train, ((0, 0), (0, 1))) + by_test)[:, 1:].T @ pooled
        gradient = np.concatenate([by_train.sum(0)[1:], by_test.sum(0), by_slope.ravel()])
        return total.sum() - train[np.arange(n), y].sum() - mixture.sum(), -gradient

    start = np.concatenate([gamma[:-1, 0], [0], gamma[:, 0], gamma[:, 1:].ravel()])
    result = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-12})
    pi = special.softmax(parts(result.x)[1][n:], axis=1).mean(0)
    return Answer(time.perf_counter() - began, pi, result.nit)
