"""Checked rows on natural samples, beside rows drawn at random and prediction-powered inference.

Each problem's default answer is fitted once, and its rows to check are then drawn many times. The
true classes play the person who checks. It needs `pip install ppi-python`. No problem is left out.
"""

import dataclasses
import functools
import itertools
import timeit
import warnings
from pathlib import Path
from typing import Any

import common
import jax
import matplotlib.pyplot as plt
import natural
import numpy as np
import pandas as pd
import ppi_py
from scipy import stats

import osls_jax as osls
from osls_jax.sklearn import OpenSetClassifier

CHECKS = (20, 50, 100, 200)
USUAL, DRAWS, ROOM, CLASSES = 50, 40, 1000, 10
SLIPS = 0.05  # of the labels, where the person errs
SHORT_ENOUGH = 0.1  # the length at which a user of several rounds stops
MEASURES = ["error", "coverage", "length"]
OURS, RANDOM, PPI = "checked rows", "rows at random, Wilson's interval", "rows at random, PPI++"


@functools.partial(jax.jit, static_argnames=("n", "population"))
def planned(
    keys: Any, posterior: Any, hidden: Any, size: Any, n: int, population: bool, rate: float = 0.0
) -> Any:
    """The shares and their ends for each key. A class of -1 marks padding.

    Args:
        hidden: the labels that the person would give, for each key.
        rate: of their errors, as it is declared.
    """

    def one(key: Any, hidden: Any) -> Any:
        plan = osls.plan_checks(key, posterior, n, weights=hidden >= 0)
        plan = dataclasses.replace(plan, size=size)  # as the front ends allow for repeated rows
        found = osls.checked_shares(plan, hidden[plan.rows], population=population, error_rate=rate)
        return jax.numpy.stack([found.pi, found.lower, found.upper])

    return jax.vmap(one)(keys, hidden)


def wilson(members: np.ndarray) -> tuple[float, float, float]:
    ends = stats.binomtest(int(members.sum()), len(members)).proportion_ci(method="wilson")
    return members.mean(), ends.low, ends.high


def powered(members: np.ndarray, chances: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Power-tuned, and clipped to [0, 1]. It fails on constant predictions, so those are unused."""
    given = members[rows] * 1.0, chances[rows], np.delete(chances, rows)
    tuned = {} if np.ptp(chances) > 1e-9 else {"lam": 0}
    ends = ppi_py.ppi_mean_ci(*given, alpha=0.05, **tuned)
    return np.clip(np.ravel([ppi_py.ppi_mean_pointestimate(*given, **tuned), *ends]), 0, 1)


def scores(found: Any, truth: float) -> dict[str, float]:
    share, lower, upper = np.transpose(found)
    if np.isnan(found).any():
        raise RuntimeError("An estimate failed.")
    return {
        "error": np.abs(share - truth).mean(),
        "coverage": np.mean((lower - 1e-12 <= truth) & (truth <= upper + 1e-12)),
        "length": np.mean(upper - lower),
    }


def run_problem(problem: natural.Problem, rng: np.random.Generator) -> dict[Any, Any]:
    model = OpenSetClassifier().fit(
        problem.x, problem.y, X_unlabeled=problem.u, batch=problem.batch
    )
    posterior, m, pi = model.predict_proba(problem.u), len(problem.u), problem.pi
    novel, largest = problem.hidden == len(pi) - 1, pi[:-1].argmax()
    found = {
        ("the default alone", 0): scores([[model.proportions_[-1], *model.intervals()[-1]]], pi[-1])
    }
    empty = -len(pi) % CLASSES  # with classes that have no rows, the problems share a compilation
    posterior = np.insert(posterior, [-1] * empty, 0, axis=1)

    def labelled(classes: np.ndarray) -> np.ndarray:
        classes = np.broadcast_to(classes + empty * (classes == len(pi) - 1), (DRAWS, m))
        return np.pad(classes, ((0, 0), (0, ROOM - m)), constant_values=-1)

    given = (
        jax.random.split(jax.random.key(rng.integers(2**31)), DRAWS),
        np.pad(posterior, ((0, ROOM - m), (0, 0))),
        labelled(problem.hidden),
        model._checking().size,
    )
    ours = {n: np.asarray(planned(*given, n, True, 0.0)) for n in CHECKS}
    for n in CHECKS:
        drawn = [rng.permutation(m)[: min(n, m - 2)] for _ in range(DRAWS)]
        found[OURS, n] = scores(ours[n][..., -1], pi[-1])
        found[RANDOM, n] = scores([wilson(novel[rows]) for rows in drawn], pi[-1])
        found[PPI, n] = scores([powered(novel, posterior[:, -1], rows) for rows in drawn], pi[-1])
        if n == USUAL:
            plain = [wilson(problem.hidden[rows] == largest) for rows in drawn]
            found["the largest known class: rows at random", n] = scores(plain, pi[largest])
    found["the largest known class: checked rows", USUAL] = scores(
        ours[USUAL][..., largest], pi[largest]
    )
    own = np.asarray(planned(*given, USUAL, False, 0.0))[..., -1]
    found["checked rows, for the sample's own share", USUAL] = scores(own, pi[-1])
    slips = rng.random((DRAWS, m)) < SLIPS
    other = (problem.hidden + rng.integers(1, len(pi), (DRAWS, m))) % len(pi)
    for kind, wrong in (("to any other class", other), ("all to novel", len(pi) - 1)):
        slipped = labelled(np.where(slips, wrong, problem.hidden))
        for n, rate in itertools.product((USUAL, CHECKS[-1]), (0.0, SLIPS)):
            own = np.asarray(planned(*given[:2], slipped, given[3], n, True, rate))[..., -1]
            found[f"slips {kind}, error_rate={rate:g}", n] = scores(own, pi[-1])
    for n in (USUAL, CHECKS[-1]):
        own = np.asarray(planned(*given, n, True, SLIPS))[..., -1]
        found[f"no slips, error_rate={SLIPS:g}", n] = scores(own, pi[-1])
    last = ours[CHECKS[-1]][..., -1]
    for n in CHECKS[::-1]:
        each = ours[n][..., -1]
        last = np.where((each[:, 2] - each[:, 1] < SHORT_ENOUGH)[:, None], each, last)
    found[f"checked rows, in rounds until shorter than {SHORT_ENOUGH}", 0] = scores(last, pi[-1])
    for name in ("one round of add_checks", "two rounds of add_checks"):
        expected, rows = model.expected_length(USUAL), model.rows_to_check(USUAL)
        model.add_checks(rows, problem.hidden[rows])
        answer = scores([[model.proportions_[-1], *model.intervals()[-1]]], pi[-1])
        found[name, 0] = answer | {"expected": expected, "miss": abs(expected - answer["length"])}
    return found


def run_table(path: Path, most: int | None) -> pd.DataFrame:
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    jax.config.update("jax_enable_x64", True)
    rng, problems = np.random.default_rng(0), itertools.islice(natural.problems(path, 1), most)
    return pd.DataFrame(
        {"method": name, "checks": n, **found}
        for problem in problems
        for (name, n), found in run_problem(problem, rng).items()
    )


def worst_coverage() -> str:
    """With a posterior that says nothing, the count is binomial and the coverage is exact."""
    shares, rows = np.linspace(0, 1, 10_001)[:, None], []
    for n in (20, 50, 500):
        plan = osls.plan_checks(jax.random.key(0), np.full((100_000, 2), 0.5), n)
        counts = np.arange(n + 1)
        found = jax.vmap(functools.partial(osls.checked_shares, plan))(
            counts[:, None] > counts[:-1]
        )
        covers = (found.lower[:, 1] <= shares) & (shares <= found.upper[:, 1])
        coverage = (stats.binom.pmf(counts, n, shares) * covers).sum(1)
        rows.append(
            [n, f"{coverage.mean():.3f}", f"{coverage.min():.3f}", f"{found.upper[0, 1]:.3f}"]
        )
    return common.table(["checks", "mean coverage", "least", "upper end if none is found"], rows)


def speed() -> str:
    rng = np.random.default_rng(0)
    posterior = rng.dirichlet(np.full(6, 0.2), 100_000)
    hidden = posterior.argmax(1)

    def ours() -> Any:
        plan = osls.plan_checks(jax.random.key(0), posterior, USUAL)
        return jax.block_until_ready(osls.checked_shares(plan, hidden[plan.rows]))

    def peer() -> Any:
        rows = rng.choice(len(hidden), USUAL, replace=False)
        return [powered(hidden == k, posterior[:, k], rows) for k in range(6)]

    first = timeit.timeit(ours, number=1)
    own, other = (np.median(timeit.repeat(each, number=1, repeat=9)) for each in (ours, peer))
    return (
        f"Planning and answering for 100,000 rows of 6 classes: {first:.2f} s at first, and then "
        f"{own:.3f} s, which is {own / other:.1f} times PPI++'s time."
    )


def draw(means: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    titles = {"length": "length of the 95% interval", "coverage": "its coverage"}
    for ax, (measure, title) in zip(axes, titles.items(), strict=True):
        for name, style in ((OURS, "o-"), (RANDOM, "s--"), (PPI, "^:")):
            ax.plot(CHECKS, means.loc[name, measure].loc[list(CHECKS)], style, label=name)
        ax.set(xscale="log", xlabel="rows checked", ylabel=title)
        ax.set_xticks(CHECKS, map(str, CHECKS))
        ax.minorticks_off()
    axes[0].set_ylim(0)
    axes[0].legend(frameon=False)
    axes[1].axhline(0.95, color="0.6", linewidth=1)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help=natural.FOLDER_HELP)
    parser.add_argument("--figure", type=Path, metavar="FILE", help="draw length against checks")
    arguments = parser.parse_args()
    print(f"{speed()}\n\n{worst_coverage()}\n", flush=True)
    work = functools.partial(run_table, most=2 if arguments.quick else None)
    records = pd.concat(natural.for_each(work, natural.tables(arguments.folders)), names=["set"])
    by_set = records.groupby(["method", "checks", "set"], sort=False).mean()
    means = by_set.groupby(["method", "checks"], sort=False).mean()
    means["least coverage"] = by_set.coverage.groupby(["method", "checks"]).min()
    print(
        common.table(
            ["method", "checks", *means], ([*k, *common.cells(v)] for k, v in means.iterrows())
        )
    )
    by_set = by_set.sort_index(level=[0, 1], sort_remaining=False)
    wide = pd.concat([by_set.loc[name, USUAL][MEASURES] for name in (OURS, RANDOM, PPI)], axis=1)
    print(f"\nWith {USUAL} checks: {OURS}; {RANDOM}; {PPI}\n")
    print(common.table(["set", *MEASURES * 3], ([k, *common.cells(v)] for k, v in wide.iterrows())))
    print(f"\n{(records.method == OURS).sum() // len(CHECKS)} problems, {DRAWS} draws of each.")
    if arguments.figure:
        draw(means.sort_index(), arguments.figure)


if __name__ == "__main__":
    main()
