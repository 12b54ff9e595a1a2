"""Open-set problems with a known answer, cut from a table that holds several natural samples."""

import concurrent.futures
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# The sets in which some method tells the classes apart, and those that the weights were fitted to.
CLEAR = ("cytometry", "cytometry_more", "cell_lines", "kang_pbmc")
TUNED_ON = (*CLEAR, "gas", "airline", "forest", "nslkdd", "wisdm")
FOLDER_HELP = (
    "CSV files, at any depth, with the columns label and sample (or batch); any others but patient "
    "and centre are features"
)
_LABELLED, _UNLABELLED = 1500, 1000  # rows at the most
_WITHHELD = 2  # classes for each target, one at a time
_SHARES = (0.03, 0.6)  # of the target, that a class must have to be withheld
_LEAST_ROWS = 10  # labelled ones, for a class to be known
_LEAST_TARGETS = 6  # a table with fewer samples is gone through again, with other rows and classes


class Problem(NamedTuple):
    """Classes are 0..K, and K is novel."""

    x: np.ndarray
    y: np.ndarray
    batch: np.ndarray
    u: np.ndarray
    hidden: np.ndarray

    @property
    def pi(self) -> np.ndarray:
        return np.bincount(self.hidden, minlength=self.y.max() + 2) / len(self.hidden)


def tables(folders: list[Path]) -> dict[str, Path]:
    """Those with natural samples, by name, the clear ones first."""
    paths = sorted(path for folder in folders for path in folder.rglob("*.csv*"))
    found = {
        path.name.partition(".")[0]: path
        for path in paths
        if "label" in (columns := set(pd.read_csv(path, nrows=0))) and {"sample", "batch"} & columns
    }
    if not found:
        raise SystemExit(f"No table was found; give a folder of {FOLDER_HELP}.")
    return {name: found[name] for name in sorted(found, key=lambda name: name not in CLEAR)}


def problems(path: Path, seed: int) -> Iterator[Problem]:
    """Each sample in turn is unlabelled, with no class withheld from the others and then with some.

    A class that only that sample holds is novel too.
    """
    table = pd.read_csv(path).rename(columns={"batch": "sample"})
    samples, labels = (pd.factorize(table.pop(name))[0] for name in ("sample", "label"))
    x = table.drop(columns=["patient", "centre"], errors="ignore").to_numpy(float)
    rng, count = np.random.default_rng(seed), samples.max() + 1
    for target in list(range(count)) * -(-_LEAST_TARGETS // count):
        test = rng.permutation(np.flatnonzero(samples == target))[:_UNLABELLED]
        shares = np.bincount(labels[test]) / len(test)
        able = np.flatnonzero((shares >= _SHARES[0]) & (shares <= _SHARES[1]))
        for withheld in [-1, *rng.permutation(able)[:_WITHHELD]]:
            others = np.flatnonzero((samples != target) & (labels != withheld))
            train = rng.permutation(others)[:_LABELLED]
            known = np.bincount(labels[train], minlength=labels.max() + 1) >= _LEAST_ROWS
            codes, train = (
                np.where(known, known.cumsum() - 1, known.sum()),
                train[known[labels[train]]],
            )
            yield Problem(
                x[train], codes[labels[train]], samples[train], x[test], codes[labels[test]]
            )


def for_each(work: Callable[[Any], Any], jobs: dict[Any, Any]) -> dict[Any, Any]:
    """Each job in a process of its own, so that compiled programs do not pile up."""
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(None, spawn, max_tasks_per_child=1) as pool:
        found = {}
        for name, result in zip(jobs, pool.map(work, jobs.values()), strict=True):
            found[name] = result
            print(f"{len(found)} of {len(jobs)}: {name}", file=sys.stderr, flush=True)
        return found
