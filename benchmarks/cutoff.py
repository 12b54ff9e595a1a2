"""Coverage of `intervals` as the novel class shrinks to nothing, by each cut-off.

The density ratio model holds in every design. No replicate is left out, whatever its status.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import common
import jax
import natural
import numpy as np
import pandas as pd

import osls_jax as osls

SHARES = (0, 0.02, 0.05, 0.1, 0.2, 0.4)
CUTOFFS = ("auto", "chi2")
PAPER = [[0, 0, 0, 0, 0, 0], [1, 1, 0, 2, 0, 0], [-1, -2, -1, 2, 0, 0], [0, -1, -1, 1, 0, 0]]
TRIANGLE = [[0, 0, 0], [2, 0, 0], [1, 2, 0]]


def normal(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    return rng.normal(means)


def log_gamma(rng: np.random.Generator, shapes: np.ndarray) -> np.ndarray:
    return np.log(rng.gamma(shapes))


def with_student(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """Three more features, which have no third moment and say nothing of the class."""
    return np.column_stack([rng.normal(means), rng.standard_t(2.5, (len(means), 3))])


class Design(NamedTuple):
    """`draw` makes rows from their classes' rows of `parameters`, whose last is the novel one's."""

    n: int
    m: int
    parameters: Any
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray] = normal


DESIGNS = {
    "eight classes": Design(700, 700, 2.2 * np.eye(8, 7, -1)),
    "the paper's": Design(1200, 1200, PAPER),
    "200 labelled, 2,000 not": Design(200, 2000, TRIANGLE),
    "2,000 labelled, 200 not": Design(2000, 200, TRIANGLE),
    "log-gamma": Design(500, 500, 0.5 + 1.5 * np.eye(3, 3, -1), log_gamma),
    "Student's t": Design(500, 500, np.array(TRIANGLE)[:, :2], with_student),
    "one known class": Design(400, 400, [[0, 0], [2, 0]]),
}


def measured(design: Design, replicates: int) -> pd.DataFrame:
    os.environ["PJRT_NPROC"] = "1"  # each job has a core
    jax.config.update("jax_enable_x64", True)
    rng, parameters, records = np.random.default_rng(1), np.asarray(design.parameters, float), []
    known = len(parameters) - 1
    y = np.arange(design.n) % known
    for share in np.repeat(SHARES, replicates):
        pi = np.append(np.full(known, (1 - share) / known), share)
        hidden = rng.choice(known + 1, design.m, p=pi)
        x, u = (design.draw(rng, parameters[classes]) for classes in (y, hidden))
        fit = osls.fit(data := osls.make_data(x, y, u))
        for cutoff in CUTOFFS:
            lower, upper, status = jax.device_get(osls.intervals(fit, data, cutoff=cutoff))
            covered = (lower <= pi + 1e-9) & (pi <= upper + 1e-9)
            found = {"coverage": covered[-1], "known": covered[:-1].mean()}
            found |= {"length": upper[-1] - lower[-1], "flagged": status.max() > 1}
            records.append({"cutoff": cutoff, "share": share, **found})
    return pd.DataFrame(records)


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("--replicates", type=int, default=200, help="(default: 200)")
    arguments = parser.parse_args()
    replicates = 2 if arguments.quick else arguments.replicates
    found = natural.for_each(functools.partial(measured, replicates=replicates), DESIGNS)
    means = pd.concat(found, names=["design"]).groupby(["cutoff", "design", "share"]).mean()
    for measure in means:
        rows = ([*key, *common.cells(row)] for key, row in means[measure].unstack().iterrows())
        print(f"{measure}\n\n{common.table(['cutoff', 'design', *SHARES], rows, labels=2)}\n")
    print(f"{replicates} replicates in each cell.")


if __name__ == "__main__":
    main()
