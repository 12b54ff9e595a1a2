"""Cohorts: each sample's share, `compare`, `monitor`, checked rows, and the cost of many samples.

Simulated cohorts always run. Given folders, so do cohorts that are cut from their real tables.
"""

import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import common
import natural
import numpy as np
import pandas as pd

from osls_jax._runtime import programs
from osls_jax.sklearn import OpenSetClassifier

Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]  # rows of these classes
ROWS, LABELLED, WEEKS = 250, 600, 20
CONCENTRATION = 80  # of the samples' Dirichlet shares: a share of 0.16 then varies by 0.04
CLEAR = 5.0 * np.eye(4, 5)
PAPER = np.array(
    [[0, 0, 0, 0, 0, 0], [1, 1, 0, 2, 0, 0], [-1, -2, -1, 2, 0, 0], [0, -1, -1, 1, 0, 0.0]]
)
REAL = ("covid_pbmc", "car_years", "cytometry", "wisdm")
STANDS_CLEAR = {"covid_pbmc": "B_cell"}
SPLITS = 40  # of each cohort's like samples into two groups


def normal(means: np.ndarray) -> Draw:
    return lambda rng, classes: means[classes] + rng.normal(size=(len(classes), means.shape[1]))


def shuffled(path: Path, novel: str, rng: np.random.Generator) -> Draw:
    """Real rows, regardless of their samples, so that nothing drifts. Labelled ones come first."""
    table = pd.read_csv(path)
    common_ones = [name for name in table.label.value_counts().index if name != novel][:3]
    pools = [
        rng.permutation(table[table.label == name].filter(regex=r"^x\d").to_numpy())
        for name in [*common_ones, novel]
    ]
    calls = iter(range(10**6))

    def draw(rng: np.random.Generator, classes: np.ndarray) -> np.ndarray:
        rows, first = np.zeros((len(classes), pools[0].shape[1])), next(calls) == 0
        for k, pool in enumerate(pools):
            own = pool[: LABELLED // 3] if first else pool[LABELLED // 3 :]
            rows[classes == k] = rng.permutation(own)[: np.sum(classes == k)]
        return rows

    return draw


def sample_of(rng: Any, draw: Draw, novel: float, rows: int = ROWS) -> np.ndarray:
    pi = np.append((1 - novel) * rng.dirichlet(np.full(3, CONCENTRATION / 3)), novel)
    return draw(rng, rng.choice(4, rows, p=pi))


def cohort_of(
    rng: Any, draw: Draw, shares: Any, sizes: Any = ROWS, labelled: int = LABELLED, move: Any = 0
) -> OpenSetClassifier:
    y, (sizes, moves, _) = np.arange(labelled) % 3, np.broadcast_arrays(sizes, move, shares)
    x = draw(rng, y)
    parts = [
        sample_of(rng, draw, share, size) + by * rng.normal(size=x.shape[1]) / x.shape[1] ** 0.5
        for share, size, by in zip(shares, sizes, moves, strict=True)
    ]
    sample = np.repeat(np.arange(len(parts)), sizes)
    return OpenSetClassifier().fit(x, y, X_unlabeled=np.vstack(parts), sample=sample)


def scored(model: OpenSetClassifier, truth: Any) -> dict[str, float]:
    """The novel shares' error, coverage and length, and the error of each sample's own reading."""
    samples = list(model.cohort_.samples.values())
    alone = [s["if_drifted" if "drift" in s["warnings"] else "if_unchanged"] for s in samples]
    pi, lower, upper = (np.array([s[k][-1] for s in samples]) for k in ("shares", "lower", "upper"))
    return {
        "error": abs(pi - truth).mean(),
        "coverage": np.mean((lower - 1e-6 <= truth) & (truth <= upper + 1e-6)),
        "length": np.mean(upper - lower),
        "alone: error": abs(np.array([s["shares"][-1] for s in alone]) - truth).mean(),
        "joint": np.mean([each["joint"] for each in samples]),
    }


def rejects(model: OpenSetClassifier, first: Any, second: Any) -> dict[str, bool]:
    groups = {**dict.fromkeys(first, "a"), **dict.fromkeys(second, "b")}
    others = [name for name in model.cohort_.samples if name not in groups]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = model.cohort_.compare(groups, leave_out=others)
    return {
        "novel": found.p_value.iloc[-1] <= 0.05,
        "novel, adjusted": found.p_adjusted.iloc[-1] <= 0.05,
        "any, adjusted": found.p_adjusted.min() <= 0.05,
        "warns of drift": bool(caught),
    }


def at_random(rng: Any, model: OpenSetClassifier, names: list[Any], size: int) -> dict[str, float]:
    orders = (rng.permutation(np.array(names, object)) for _ in range(SPLITS))
    return dict(pd.DataFrame(rejects(model, o[:size], o[size:]) for o in orders).mean())


def joint(rng: Any, _: Any) -> Iterator[tuple[str, str, dict[str, Any]]]:
    shares = np.linspace(0, 0.6, 8)
    for name, move in (("no drift", 0), ("each moved by 0.3", 0.3), ("one by 1", np.eye(8)[1])):
        model = cohort_of(rng, normal(PAPER), shares, 150, 1200, move)
        yield "shares", f"the paper's design, {name}", scored(model, shares)


def comparing(rng: Any, source: Any) -> Iterator[tuple[str, str, dict[str, Any]]]:
    name, draw = _source(rng, source)
    means = np.repeat([0.1, 0.1, 0.22], 6)
    shares = rng.beta(CONCENTRATION * means, CONCENTRATION * (1 - means))
    model = cohort_of(rng, draw, shares)
    yield "shares", name, scored(model, shares)
    for size in (6, 3):
        null = at_random(rng, model, [*range(12)], size)
        yield "compare", f"{name}, no difference, {size} + {12 - size}", null
    for first in (range(6), range(6, 12)):
        yield "compare", f"{name}, 0.10 and 0.22", rejects(model, first, range(12, 18))


def unequal(rng: Any, _: Any) -> Iterator[tuple[str, str, dict[str, Any]]]:
    shares = rng.beta(0.16 * CONCENTRATION, 0.84 * CONCENTRATION, 12)
    model = cohort_of(rng, normal(CLEAR), shares, np.repeat([40, 1000], 6))
    name = "simulated, 40 or 1,000 rows, no difference"
    yield "compare", f"{name}, mixed", at_random(rng, model, [*range(12)], 6)
    yield "compare", f"{name}, small against large", rejects(model, range(6), range(6, 12))


def watching(rng: Any, source: Any) -> Iterator[tuple[str, str, dict[str, Any]]]:
    name, draw = _source(rng, source)
    model = cohort_of(rng, draw, np.zeros(WEEKS))
    before = model.cohort_.monitor()
    for week in (WEEKS, WEEKS + 1):
        model.add_samples(sample_of(rng, draw, 0.05), week)
    after = list(model.cohort_.monitor().states.values())
    found = {"false alarm": before.alarm is not None, "alarm in two": "alarm" in after[WEEKS:]}
    yield "monitor", name, found | {"called drift": after[:WEEKS].count("drift") / WEEKS}


def real(rng: Any, path: Path) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Three samples are labelled, with a class withheld or none, and the others are the cohort."""
    table, name = pd.read_csv(path), path.name.partition(".")[0]
    table = table.sample(frac=1, random_state=rng).groupby("sample").head(500)
    x = table.drop(columns=["sample", "label", "patient", "centre"], errors="ignore")
    own = table["sample"].isin(rng.permutation(table["sample"].unique())[:3])
    sizes = table.label[own].value_counts(normalize=True)
    for withheld in (None, rng.choice(sizes.index[sizes.between(0.04, 0.4)])):
        known = [k for k in sizes.index[sizes * own.sum() >= 10] if k != withheld]
        used, sample = own & table.label.isin(known), table["sample"][~own]
        labels = table.label.astype(str)
        model = OpenSetClassifier().fit(
            x[used], labels[used], X_unlabeled=x[~own], batch=table["sample"][used], sample=sample
        )
        truth = labels[~own].where(table.label.isin(known), "novel")
        shares = (truth == "novel").groupby(sample, sort=False).mean()
        yield "shares", name, scored(model, shares.to_numpy())
        null = at_random(rng, model, list(shares.index), len(shares) // 2)
        yield "compare", f"{name}, groups at random", null
        if not shares.any():
            states = list(model.cohort_.monitor().states.values())
            found = {
                "false alarm": "alarm" in states,
                "called drift": np.equal(states, "drift").mean(),
            }
            yield "monitor", f"{name}, its own samples", found
        for each in (0, 3, 12, 25, 50) if withheld is not None else ():
            if each:
                done = len(own.rows) if (own := model._analysis.checked) else 0
                rows = model.rows_to_check(each * len(shares) - done)
                model.add_checks(rows, truth.iloc[rows])
            yield "checks", f"{each} for each sample", _of_checks(model, truth, sample)


def _of_checks(model: OpenSetClassifier, truth: pd.Series, sample: pd.Series) -> dict[str, float]:
    found, whole = model.cohort_.to_frame(), (truth == "novel").mean()
    own = pd.crosstab(sample, truth, normalize="index").stack()
    found["truth"] = (
        own.reindex(pd.MultiIndex.from_frame(found[["sample", "class"]])).fillna(0).array
    )
    found["error"], novel = (found.share - found.truth).abs(), found["class"] == "novel"
    lower, upper = model.intervals()[-1]
    return {
        "a sample's novel error": found.error[novel].mean(),
        "of all shares": found.error.mean(),
        "coverage": found.truth.between(found.lower - 1e-6, found.upper + 1e-6)[novel].mean(),
        "length": (found.upper - found.lower)[novel].mean(),
        "the cohort's novel error": abs(model.proportions_[-1] - whole),
        "its coverage": lower <= whole <= upper,
        "its length": upper - lower,
    }


def many(rng: Any, _: Any) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Of 50 to 500 rows. The first cohort's time is mostly compiling."""
    for count in (10, 100, 200):
        sizes, began = np.append(rng.integers(50, 500, count - 1), 500), time.perf_counter()
        before = len(programs._PROGRAMS)
        model = cohort_of(rng, normal(CLEAR), np.full(count, 0.1), sizes)
        found = {
            "seconds": time.perf_counter() - began,
            "programs compiled": len(programs._PROGRAMS) - before,
        }
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")
        memory = {"stored MB": len(pickle.dumps(model)) / 1e6, "resident MB": resident / 1e6}
        yield "cost", f"{count} samples", found | memory


def _source(rng: Any, source: Path | None) -> tuple[str, Draw]:
    if source is None:
        return "simulated", normal(CLEAR)
    name = source.name.partition(".")[0]
    return f"{name}, shuffled", shuffled(source, STANDS_CLEAR[name], rng)


def work(job: tuple[Any, Any, int, int]) -> list[tuple[str, str, dict[str, Any]]]:
    os.environ["PJRT_NPROC"] = "1"  # each job has a core
    warnings.simplefilter("ignore")
    part, source, replicates, seed = job
    rngs = (np.random.default_rng([seed, replicate]) for replicate in range(replicates))
    return [line for rng in rngs for line in part(rng, source)]


def main() -> None:
    parts = {"joint": 30, "comparing": 40, "unequal": 30, "watching": 60, "real": 3, "many": 1}
    parser = common.parser(__doc__, phone=False)
    parser.add_argument("folders", type=Path, nargs="*", help=natural.FOLDER_HELP)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--most", type=int, default=60, help="cohorts for any part (default: 60)")
    flags = parser.parse_args()
    tables = natural.tables(flags.folders) if flags.folders else {}
    clear = [None, *(tables[name] for name in STANDS_CLEAR if name in tables)]
    sources = {
        "comparing": clear,
        "watching": clear,
        "real": [tables[k] for k in REAL if k in tables],
    }
    jobs = {
        f"{name} {source or ''}": (
            globals()[name],
            source,
            1 if flags.quick else min(parts[name], flags.most),
            flags.seed,
        )
        for name in flags.only
        for source in sources.get(name, [None])
    }
    lines = [line for found in natural.for_each(work, jobs).values() for line in found]
    for title in dict.fromkeys(line[0] for line in lines):
        frame = pd.DataFrame({"on": on, **found} for own, on, found in lines if own == title)
        groups = frame.set_index("on").astype(float).groupby("on", sort=False)
        rows = [[on, len(each), *common.cells(each.mean())] for on, each in groups]
        print(f"\n{title}\n\n{common.table(['', 'cohorts', *frame.columns[1:]], rows)}")


if __name__ == "__main__":
    main()
