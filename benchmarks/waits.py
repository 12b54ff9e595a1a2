"""What a user waits for, from a cold start, beside another checkout. `speed.py` runs it."""

import concurrent.futures
import contextlib
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_wine

ROOT = Path(__file__).parents[1]
PATIENCE = 2  # the other checkout is stopped at so many times our own wait, or after a minute
SAMPLES = """
import warnings, numpy as np
warnings.simplefilter("ignore")
def draw(known, width, n, m, spread, seed=0):
    rng = np.random.default_rng(seed)
    means = spread * rng.normal(size=(known + 1, width))
    y, hidden = np.arange(n) % known, np.where(np.arange(m) % 5, np.arange(m) // 5 % known, known)
    return rng.normal(means[y]), y, rng.normal(means[hidden])
"""
ESTIMATOR = """
from osls_jax.sklearn import OpenSetClassifier
model = OpenSetClassifier()
if {mele} and hasattr(model, "estimate"):
    model.set_params(estimate="mele")
x, y, u = draw{shape}
for cut in range({fits}):
    model.fit(x[7 * cut :], y[7 * cut :], X_unlabeled=u[5 * cut :])
print(model.proportions_[-1])
"""
GROWTH = """
import resource, time
from osls_jax.sklearn import OpenSetClassifier
(x, y, u), times = draw{shape}, [time.perf_counter()]
for _ in range(2):
    model = OpenSetClassifier(estimate="{estimate}").fit(x, y, X_unlabeled=u)
    times.append(time.perf_counter())
(first, next_), peak = np.diff(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"{{first:.1f}} s, then {{next_:.2f}} s, {{peak:.2f}} GB, {{model.proportions_[-1]:.3f}}")
"""
DRIFTED = """
import resource, time
from osls_jax.sklearn import OpenSetClassifier
(x, y, u), batch = draw(5, 50, {rows}, {rows}, 1), np.arange({rows}) // 5 % 5
moves, began = np.random.default_rng(1).normal(size=(6, 50)), time.perf_counter()
model = OpenSetClassifier(estimate="{estimate}")
model.fit(x + moves[batch], y, X_unlabeled=u + moves[5], batch=batch)
wait, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"{{wait:.0f}} s, {{peak:.2f}} GB, {{model.proportions_[-1]:.3f}}")
"""
WARM = """
import time
from osls_jax.sklearn import OpenSetClassifier
(x, y, u), times = draw(3, {width}, 1250, 1250, 1), [time.perf_counter()]
for _ in range({fits} + 1):
    OpenSetClassifier().fit(x, y, X_unlabeled=u)
    times.append(time.perf_counter())
print(np.median(np.diff(times)[1:]))
"""
CORE = """
import jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
data = osls.make_data(*draw(3, 6, 1200, 1200, 0.8))
fit = osls.fit(data)
jax.block_until_ready(osls.intervals(fit, data))
print(fit.pi[-1])
"""
ROBUST = """
import jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
print(osls.robust_proportions(jax.random.key(0), osls.make_data(*draw{shape})).pi[-1])
"""
RESAMPLES = """
import time, jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
data = osls.make_data(*draw(3, 6, 1200, 1200, 0.8))
fit, times = osls.fit(data), [time.perf_counter()]
for _ in range(6):
    osls.novelty_test(jax.random.key(0), fit, data, resamples={resamples}).p_value.item()
    times.append(time.perf_counter())
print(np.median(np.diff(times)[1:]))
"""
AUTO = """
import time, jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
data, times = jax.device_put(osls.simulation.paper_scenario()(key)[0]), [time.perf_counter()]
for _ in range({calls}):
    {call}
    times.append(time.perf_counter())
print(np.median(np.diff(times)[{calls} > 1 :]))
"""
LOOP = """
import time, jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
stacked = jax.vmap(osls.simulation.paper_scenario())(jax.random.split(jax.random.key(0), 64))[0]
loop, times = jax.jit(lambda stacked: jax.lax.map(lambda data: {call}, stacked)), []
for _ in range({rounds} + 1):
    times.append(time.perf_counter())
    jax.block_until_ready(loop(stacked))
print(1e3 * np.median(np.diff([*times, time.perf_counter()])[1:]) / 64)
"""
FIRST = """
import time, jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
data = jax.device_put(osls.simulation.paper_scenario()(jax.random.key(0))[0])
began = time.perf_counter()
jax.block_until_ready(osls.intervals(osls.fit(data), data))
print(time.perf_counter() - began)
"""
STUDY = """
import time, jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
osls.simulation.use_cores()
times = [time.perf_counter()]
for _ in range({rounds} + 1):
    osls.simulation.run(osls.simulation.paper_scenario(), osls.methods.{name}(), {replicates})
    times.append(time.perf_counter())
print(times[1] - times[0], 1e3 * np.median(np.diff(times)[1:]) / {replicates})
"""
MANY = """
import time, jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
rng, means, y = np.random.default_rng(0), np.array([[0, 0], [2, 0], [1, 2]]), np.arange(1200) % 2
for turn, evenness in enumerate((2, 1e6)):
    shares = rng.dirichlet([evenness] * 3, {count})
    u = rng.normal(means[np.concatenate([rng.choice(3, 50, p=each) for each in shares])])
    data = osls.make_data(rng.normal(means[y]), y, u, sample=np.arange(len(u)) // 50)
    fit = osls.fit(data)
    program = program if turn else jax.jit(osls.intervals).lower(fit, data).compile()
    began = time.perf_counter()
    jax.block_until_ready(program(fit, data))
    print(time.perf_counter() - began)
"""
HARD = """
import json, jax, osls_jax as osls
jax.config.update("jax_enable_x64", True)
kinds = {{
    "scales from 1e-12 to 1e12": (0.8, lambda x: (x + 1e4) * np.logspace(-12, 12, 6)),
    "collinear to 1e-6": (0.8, lambda x: x[:, :1] + 1e-6 * x),
    "almost separated": (2.5, lambda x: x),
    "separated": (8, lambda x: x),
    "heavy tails": (0.8, np.sinh),
    "overlapping": (0.3, lambda x: x),
}}
def top(spread, change, ridge, seed):
    x, y, u = draw(3, 6, 600, 600, spread, seed)
    data = osls.make_data(change(x), y, change(u), keep_wild_cells=True)
    return float(osls.fit(data, ridge).objective)
draws = [(ridge, seed) for ridge in (0.0, 0.01) for seed in range({seeds})]
print(json.dumps({{name: [top(*kind, *each) for each in draws] for name, kind in kinds.items()}}))
"""


def compare(other: Path | None, quick: bool) -> Iterator[tuple[str, str]]:
    """Each job's wait and answer, here and in the other checkout. All run in new processes."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for work, arguments, warm in list(_jobs(folder))[: 2 if quick else None]:
            cache = folder / "cache" if warm else Path(tempfile.mkdtemp(dir=folder))
            ours, printed = _run(ROOT, arguments, cache, None)
            result = f"{ours:.1f} s, {_answer(printed)}"
            if other is not None:
                theirs, printed = _run(other, arguments, cache, max(60, PATIENCE * ours))
                result += f"; the other {theirs:.1f} s, {_answer(printed)}: {theirs / ours:.1f}x"
            yield work, result


def default(other: Path | None, quick: bool) -> Iterator[tuple[str, str]]:
    """`methods.Auto` in the core, on the paper's design, here and in the other checkout."""
    eager = "jax.block_until_ready(osls.methods.Auto()(key, data))"
    for work, call, calls in (
        ("jax.jit(Auto()) compiles", "jax.jit(osls.methods.Auto()).lower(key, data).compile()", 1),
        ("the first eager Auto()", eager, 1),
        ("a later one", eager, 3 if quick else 13),
    ):
        code = SAMPLES + AUTO.format(call=call, calls=calls)
        times = [float(_run(root, ["-c", code], "", None)[1]) for root in (ROOT, other) if root]
        yield work, _beside(*times) if other else f"{times[0]:.2f} s"


def solver(other: Path | None, quick: bool) -> Iterator[tuple[str, str]]:
    """The MELE on the paper's design. The checkouts take turns, as a machine's pace varies."""
    roots, rounds = [root for root in (ROOT, other) if root], 2 if quick else 15
    both = "osls.intervals(osls.fit(data), data)"
    for work, code, unit in (
        ("fit, in a compiled loop", LOOP.format(call="osls.fit(data)", rounds=rounds), "ms"),
        ("fit and intervals, likewise", LOOP.format(call=both, rounds=rounds), "ms"),
        ("the first fit and intervals", FIRST, "s"),
    ):
        turns = roots * (1 if quick else 2)
        times = [float(_run(root, ["-c", SAMPLES + code], "", None)[1]) for root in turns]
        medians = np.median(np.reshape(times, (-1, len(roots))), 0)
        yield work, _beside(*medians, unit=unit) if other else f"{medians[0]:.2f} {unit}"


def studies(other: Path | None, quick: bool) -> Iterator[tuple[str, str]]:
    """A study on the paper's design with intervals, from cold and then once compiled."""
    roots = [root for root in (ROOT, other) if root]
    for name, replicates in (("Mele", 600), ("Auto", 32)):
        count, rounds = (4, 1) if quick else (replicates, 5)
        code = SAMPLES + STUDY.format(name=name, replicates=count, rounds=rounds)
        times = np.array([_run(root, ["-c", code], "", None)[1].split() for root in roots], float)
        works = f"a study of {name}, {count} replicates from cold", "each later replicate"
        for work, own, unit in zip(works, times.T, ("s", "ms"), strict=True):
            yield work, _beside(*own, unit=unit) if other else f"{own[0]:.2f} {unit}"


def samples(other: Path | None, quick: bool) -> Iterator[tuple[str, str]]:
    """Compiled `intervals` for many samples of 50 rows, whose shares differ or are all alike."""
    roots = [root for root in (ROOT, other) if root]
    for count in (20,) if quick else (20, 200):
        code = SAMPLES + MANY.format(count=count)
        times = np.array([_run(root, ["-c", code], "", None)[1].split() for root in roots], float)
        for kind, own in zip(("differ", "are alike"), times.T, strict=True):
            work = f"intervals for {count} samples whose shares {kind}"
            yield work, _beside(*own) if other else f"{own[0]:.2f} s"


def hard(other: Path | None, quick: bool) -> Iterator[tuple[str, str]]:
    """The maxima on data that strains float32, against the other checkout's."""
    if other is not None:
        code = SAMPLES + HARD.format(seeds=2 if quick else 25)
        ours, theirs = (json.loads(_run(root, ["-c", code], "", None)[1]) for root in (ROOT, other))
        for kind in ours:
            gaps = np.subtract(ours[kind], theirs[kind])
            lower, higher = np.sum(~(gaps > -1e-4)), np.sum(gaps > 1e-4)
            yield kind, f"of {len(gaps)}, {lower} lower and {higher} higher; least {gaps.min():.1e}"


def crowded(other: Path | None, quick: bool) -> Iterator[tuple[str, str]]:
    """A warm default fit beside a second process, with OPENBLAS_NUM_THREADS=1 and without."""
    code = SAMPLES + WARM.format(fits=2 if quick else 12, width=16)
    for root in filter(None, (ROOT, other)):
        times = []
        for variables in ({"OPENBLAS_NUM_THREADS": "1"}, {}):
            job = functools.partial(_run, root, ["-c", code], "", None)
            with concurrent.futures.ThreadPoolExecutor(2) as pool:
                times.append(np.mean([float(found[1]) for found in pool.map(job, [variables] * 2)]))
        yield f"two processes{', the other' * (root != ROOT)}: one thread; as is", _beside(*times)


def warm(other: Path | None, quick: bool) -> Iterator[tuple[str, str]]:
    """Later calls in one process, here and in the other checkout."""
    fits = 2 if quick else 12
    for work, code in (
        ("the default, 2,500 rows of 16 features", WARM.format(fits=fits, width=16)),
        ("the same of 50, too many to try the MELE", WARM.format(fits=fits, width=50)),
        ("novelty_test", RESAMPLES.format(resamples=19 if quick else 199)),
    ):
        roots = filter(None, (ROOT, other))
        times = [float(_run(root, ["-c", SAMPLES + code], "", None)[1]) for root in roots]
        yield work, _beside(*times) if other else f"{times[0]:.2f} s"


def _beside(first: float, second: float, unit: str = "s") -> str:
    return f"{first:.2f} {unit}; {second:.2f} {unit}: {second / first:.2f}x"


def growth(quick: bool) -> Iterator[tuple[str, str]]:
    """The estimator's time and memory at the paper's size, and at ten times its N, q and K."""
    sizes = ((2400, 6, 3), (24_000, 6, 3), (2400, 60, 3), (2400, 6, 30))
    for rows, width, known in sizes[: 1 if quick else None]:
        shape = known, width, rows // 2, rows // 2, (6 * known / 3 / width) ** 0.4
        for estimate in ("auto", "mele"):
            code = SAMPLES + GROWTH.format(estimate=estimate, shape=shape)
            printed = _run(ROOT, ["-c", code], "", None)[1]
            yield f"{estimate}, N = {rows:,}, q = {width}, K = {known} (0.2)", printed.strip()


def drifted(quick: bool) -> Iterator[tuple[str, str]]:
    """The estimator's time and memory on large samples that have drifted, told of five batches."""
    rows = 2000 if quick else 100_000
    for estimate in ("drift", "auto"):
        code = SAMPLES + DRIFTED.format(estimate=estimate, rows=rows)
        yield (
            f"{estimate}, {rows:,} + {rows:,} rows (0.2)",
            _run(ROOT, ["-c", code], "", None)[1].strip(),
        )


def groups(quick: bool) -> Iterator[tuple[str, str]]:
    """`osls fit --by` on 100 samples of unequal size, against one of middling size; both cold."""
    rng, count = np.random.default_rng(0), 4 if quick else 100
    means = 3 * np.eye(4, 6)
    n, most = 300, 500
    sizes, y = np.linspace(most // 10, most, count).astype(int), np.arange(n) % 3
    hidden = np.concatenate([rng.choice(4, m, p=rng.dirichlet([3] * 4)) for m in sizes])
    x, u = (pd.DataFrame(rng.normal(means[k])).add_prefix("x") for k in (y, hidden))
    u["sample"] = np.repeat(np.arange(count), sizes)
    with tempfile.TemporaryDirectory() as folder:
        train, one, many = (f"{folder}/{name}.csv" for name in ("train", "one", "many"))
        x.assign(target=y).to_csv(train, index=False)
        u[u["sample"] == count // 2].iloc[:, :-1].to_csv(one, index=False)
        u.to_csv(many, index=False)
        for estimate in ("auto", "drift", "mele"):
            flags = ["-m", "osls_jax", "fit", train, "--label=target", f"--estimate={estimate}"]
            flags += ["--resamples=0"] * (estimate == "mele")
            alone = _run(ROOT, [*flags, one], "", None)[0]
            every = _run(ROOT, [*flags, many, "--by=sample"], "", None)[0]
            work = f"--by, {estimate}: {n} labelled, {count} samples of up to {most}"
            yield work, f"{every:.1f} s, against {alone:.1f} s for one: {every / alone:.1f}x"


def _jobs(folder: Path) -> Iterator[tuple[str, list[str], bool]]:
    """The work, Python's arguments, and whether it shares the first job's cache."""

    def command(name: str, train: pd.DataFrame, test: pd.DataFrame, *flags: str) -> list[str]:
        paths = [str(folder / f"{name}-{part}.csv") for part in ("train", "test")]
        train.to_csv(paths[0], index=False)
        test.drop(columns="target", errors="ignore").to_csv(paths[1], index=False)
        return ["-m", "osls_jax", "fit", *paths, "--label=target", *flags]

    wine = load_wine(as_frame=True).frame
    known, novel = wine[wine.target < 2], wine[wine.target == 2][:20]
    for work, cut in (("osls fit --robust on wine (0.235)", 0), ("the same, 3 rows fewer", 3)):
        test = pd.concat([known[1::2], novel])[cut:]
        yield work, command(f"wine{cut}", known[::2][cut:], test, "--robust"), True
    rng = np.random.default_rng(0)
    means, y = 3 * rng.normal(size=(5, 4)), np.arange(110) % 4
    x, u = (pd.DataFrame(rng.normal(means[k])).add_prefix("x") for k in (y, np.arange(66) % 5))
    yield "osls fit, 110 + 66 rows, 4 classes (0.2)", command("few", x.assign(target=y), u), False
    means, y = 0.5 * rng.normal(size=(4, 20)), np.arange(20_000) % 3
    x, u = (pd.DataFrame(rng.normal(means[k])).add_prefix("x") for k in (y, np.arange(20_000) % 4))
    yield "osls fit, 20,000 + 20,000 rows (0.25)", command("tall", x.assign(target=y), u), False
    yield "osls study (3.87)", ["-m", "osls_jax", "study", "--quiet"], False
    yield "first fit and intervals (0.2)", ["-c", SAMPLES + CORE], False
    for work, shape in (("150 rows", (2, 13, 65, 85, 1)), ("the MELE", (3, 6, 1200, 1200, 0.8))):
        code = SAMPLES + ROBUST.format(shape=shape)
        yield f"first robust_proportions, {work} (0.2)", ["-c", code], False
    for work, shape, fits in (
        ("20 samples of differing sizes", (2, 5, 400, 400, 1), 20),
        ("50 classes", (50, 8, 1500, 1000, 2), 1),
        ("300 features, 270 rows", (2, 300, 120, 150, 0.4), 1),
    ):
        for mele in (False, True):
            code = SAMPLES + ESTIMATOR.format(mele=mele, shape=shape, fits=fits)
            yield f"estimator{', MELE' * mele}, {work} (0.2)", ["-c", code], False


def _run(
    root: Path,
    arguments: list[str],
    cache: Path | str,
    limit: float | None,
    variables: dict[str, str] | None = None,
) -> tuple[float, str]:
    """A new process, set up as a user's is but for these variables."""
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("OPENBLAS", "JAX", "XLA"))
    }
    environment |= {"PYTHONPATH": str(root.resolve()), "OSLS_CACHE_DIR": str(cache)}
    environment |= variables or {}
    began, printed = time.perf_counter(), ""
    with contextlib.suppress(subprocess.TimeoutExpired):
        printed = subprocess.check_output(
            [sys.executable, *arguments], cwd=root, env=environment, text=True, timeout=limit
        )
    return time.perf_counter() - began, printed


def _answer(printed: str) -> str:
    """The novel share, or a study's RMSE of it."""
    cells = re.search(r"^\| novel +\| +(\S+)|pi_3 \|.*?\|.*?\| +(\S+)", printed, re.M)
    if cells:
        return cells[1] or cells[2]
    return f"{float(printed):.3f}" if printed else "stopped unfinished"
