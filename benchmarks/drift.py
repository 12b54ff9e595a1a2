"""Samples that have drifted: the warning, `methods.Drift`, and its peers.

Every ordered pair of samples is a problem, with each class withheld from the first in turn and with
none. The truth is the second sample's composition. No problem is left out of any average.
"""

import concurrent.futures
import itertools
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import common
import jax
import numpy as np
import pandas as pd
from real_data import PANEL_HELP, read, show
from splits import splits

import osls_jax as osls
from osls_jax import simulation
from osls_jax._methods.drift.check import check_drift
from osls_jax._runtime.padding import padded

ROWS = 1200  # of each sample, at the most
ORIGIN = ["centre", "patient"]  # samples that share these are repeats, and are averaged apart
Problem = tuple[str, osls.Data, np.ndarray, np.ndarray]  # its kind, data, hidden classes and shares


def classify_and_count(key: jax.Array, data: osls.Data) -> Any:
    """What is usually done: a closed-set classifier's predictions, counted."""
    from sklearn.ensemble import ExtraTreesClassifier

    used = np.asarray(data.weights_train) > 0
    model = ExtraTreesClassifier(50, random_state=0).fit(data.x_train[used], data.y_train[used])
    counts = np.bincount(model.predict(data.x_test), data.weights_test, data.num_known + 1)
    return SimpleNamespace(pi=counts / counts.sum(), status=0, classify=model.predict)


METHODS: dict[str, Callable[[jax.Array, osls.Data], Any]] = {
    "drift": osls.methods.Drift(),
    "count": classify_and_count,
    "closed set": lambda _, data: osls.baselines.closed_set(data),
    "default": osls.methods.Auto(),
}


def pairs(path: Path) -> Iterator[Problem]:
    """The first column names the sample, `label` the class, and all but `ORIGIN` are features."""
    frame, rng = pd.read_csv(path), np.random.default_rng(0)
    origin = [name for name in ORIGIN if name in frame] or [frame.columns[0]]
    features = [name for name in frame.columns[1:] if name not in (*ORIGIN, "label")]
    samples = [rows for _, rows in frame.groupby(frame.columns[0])]
    for first, second in itertools.permutations(samples, 2):
        repeat = first[origin].iloc[0].equals(second[origin].iloc[0])
        first = first[first.groupby("label").label.transform("size") >= 10]
        for withheld in (None, *np.unique(first.label)):
            x, u = (
                rows.iloc[rng.permutation(len(rows))[:ROWS]]
                for rows in (first[first.label != withheld], second)
            )
            known, y = np.unique(x.label, return_inverse=True)
            hidden = np.where(np.isin(u.label, known), np.searchsorted(known, u.label), len(known))
            data = padded(osls.make_data(x[features], y, u[features]), ROWS)
            kind = path.name.split(".")[0] + ", repeats" * repeat
            yield kind, data, hidden, np.bincount(hidden, minlength=len(known) + 1) / len(u)


def resampled(path: Path, each: int) -> Iterator[Problem]:
    for split in splits(*read([path]).popitem()[1], each, 1, 0):
        yield "panel", osls.make_data(split.x, split.y, split.u), split.hidden, split.pi


def simulated(each: int) -> Iterator[Problem]:
    for share, index in itertools.product((0, 0.1, 0.2, 0.4), range(each)):
        data, truth = simulation.paper_scenario(novel_share=share)(jax.random.key(index))
        yield f"paper's design, {share}", data, np.zeros(0), np.asarray(truth.pi)


def run(source: Callable[..., Iterator[Problem]], given: tuple, every: dict[str, int]) -> list[Any]:
    """A record for each problem and method. It runs in a process of its own."""
    common.use_every_core()
    warnings.simplefilter("ignore", osls.OpenSetWarning)  # of the gas sensors' wild cells
    records = []
    for index, (kind, data, hidden, pi) in enumerate(source(*given)):
        data = jax.device_get(data)
        records.append({"data": kind, "method": "warning", "warned": check_drift(data).found})
        for method in (name for name, step in every.items() if index % step == 0):
            result = METHODS[method](jax.random.key(index), data)
            errors = np.abs(np.asarray(result.pi) - pi)
            if not np.isfinite(errors).all():
                raise RuntimeError(f"An estimate is not finite, with status {result.status}.")
            found = {"novel error": errors[-1], "error of all": errors.mean()}
            found["cannot tell"] = result.status == osls.Status.CANNOT_TELL
            if len(hidden):
                found["accuracy"] = np.mean(result.classify(data.x_test)[: len(hidden)] == hidden)
            if getattr(result, "lower", None) is not None:
                covered = np.asarray((result.lower <= pi) & (pi <= result.upper))
                found |= {"coverage": covered[-1], "of all": covered.mean()}
                found["length"] = result.upper[-1] - result.lower[-1]
            records.append({"data": kind, "method": method} | {k: float(found[k]) for k in found})
    return records


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    add = parser.add_argument
    add("files", type=Path, nargs="*", metavar="CSV", help=pairs.__doc__)
    add("--panel", type=Path, metavar="FOLDER", help=PANEL_HELP)
    add("--default-every", type=int, default=9, help="problems, as it is slow (default: 9)")
    arguments = parser.parse_args()
    each, alone = 1 if arguments.quick else 3, {"drift": 1}
    every = dict.fromkeys(METHODS, 25 if arguments.quick else 1)
    every["default"] *= arguments.default_every
    tables = sorted(arguments.panel.glob("*.csv*")) if arguments.panel else []
    work = [
        *((pairs, (path,), every) for path in arguments.files),
        *((resampled, (path, each), alone) for path in tables),
        (simulated, (each**3,), alone),
    ]
    with concurrent.futures.ProcessPoolExecutor(None, multiprocessing.get_context("spawn")) as pool:
        records = pd.DataFrame(itertools.chain(*pool.map(run, *zip(*work, strict=True))))
    grouped = records.astype({"warned": float}).groupby(["data", "method"], sort=False)
    means = grouped.mean().assign(**{"s.e.": grouped["novel error"].sem()})
    columns = ["novel error", "s.e.", "error of all", "accuracy", "coverage", "of all", "length"]
    show(means, [*columns, "cannot tell"])
    show(means, ["warned"])
    print(grouped.size().to_string())


if __name__ == "__main__":
    main()
