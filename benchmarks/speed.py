"""Speed and memory, beside the peers, in float64. Run it on a quiet Linux machine.

Each part runs in a fresh process, on as many cores as its row says. The glmnet recipe needs R
(on Debian: apt-get install r-cran-glmnet), and is left out without it.
"""

import functools
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import peers
import waits

import osls_jax as osls
from osls_jax import simulation
from osls_jax._core.model.design import make_design
from osls_jax._core.model.problems import FreeShares
from osls_jax._core.solvers import newton
from osls_jax._runtime.cores import one_blas_thread
from osls_jax.simulation._replicate import AXIS, Task, batch

Row = tuple[str, str]
COPIES = 16  # of a data set, in the compiled loop


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median time that `work` takes, waiting for its results."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def problem_of(data: osls.Data) -> peers.Problem:
    """Everyone's one start: all classes alike, with equal shares."""
    gamma = np.zeros((data.num_known, data.x_train.shape[1] + 1))
    pi = np.ones(data.num_known + 1) / (data.num_known + 1)
    return peers.Problem(*map(np.asarray, (data.x_train, data.y_train, data.x_test)), gamma, pi)


@jax.jit
def fit_each(stacked: osls.Data, start: osls.Params) -> osls.Fit:
    """One whole fit after another, as in a study: Python is entered once for them all."""
    return jax.lax.map(lambda data: osls.fit(data, 0.0, init=start), stacked)


def normal_data(rows: int, width: int, known: int, distance: float) -> osls.Data:
    """Normal classes whose means are about `distance` apart; half of the rows are labelled."""
    rng = np.random.default_rng(0)
    means = rng.normal(size=(known + 1, width)) * distance / np.sqrt(2 * width)
    y, hidden = np.arange(rows // 2) % known, rng.integers(0, known + 1, rows // 2)
    x, u = (means[k] + rng.normal(size=(len(k), width)) for k in (y, hidden))
    return osls.make_data(x, y, u)


def gigabytes() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"


def agree(gap: float) -> None:
    if not gap < 5e-3:  # EM's stopping rule leaves it about 1e-3 short
        raise SystemExit(f"The answers disagree: a share differs by {gap:.3g}.")


def against_peers(quick: bool) -> Iterator[Row]:
    rivals = {"scikit-learn EM": peers.sklearn_em, "SciPy L-BFGS": peers.scipy_lbfgs}
    if shutil.which("Rscript"):
        rivals = {"glmnet recipe": peers.glmnet_em, **rivals}
    times: dict[str, list[float]] = {}
    gap = 0.0
    for seed in range(1 if quick else 12):
        data, _ = simulation.paper_scenario()(jax.random.key(seed))
        problem = problem_of(data)
        fit, start = osls.fit(data), jax.device_put(osls.Params(problem.gamma, problem.pi))
        stacked = jax.tree.map(lambda a: jnp.stack([a] * COPIES), data)
        ours = {
            "one start, in a compiled loop": (functools.partial(fit_each, stacked, start), COPIES),
            "one start, eager": (functools.partial(osls.fit, data, 0.0, init=start), 1),
            "default fit, eager": (functools.partial(osls.fit, data), 1),
        }
        shares = np.vstack([work().pi for work, _ in ours.values()])
        ends = functools.partial(osls.intervals, fit, data)
        for name, (work, fits) in {**ours, "all four intervals": (ends, 1)}.items():
            times.setdefault(name, []).append(seconds(work, 41) / fits)
        for name, rival in rivals.items():
            answer = rival(problem)
            times.setdefault(name, []).append(answer.seconds)
            gap = np.maximum(gap, np.abs(shares - answer.pi).max())
    agree(gap)
    mean = {name: np.mean(values) for name, values in times.items()}
    for name in rivals:
        yield f"{name}, one start", f"{1e3 * mean[name]:.0f} ms"
    for name in ours:
        ratios = ", ".join(f"{mean[rival] / mean[name]:.0f}x {rival}" for rival in rivals)
        yield f"ours, {name}", f"{1e3 * mean[name]:.2f} ms: {ratios}"
    ratio = mean["all four intervals"] / mean["default fit, eager"]
    yield (
        "all four intervals",
        f"{1e3 * mean['all four intervals']:.2f} ms: {ratio:.2f}x the default fit",
    )
    yield "largest gap to a peer's share", f"{gap:.1e}"


def arithmetic_floor(_: bool) -> Iterator[Row]:
    """Each piece is repeated inside a compiled loop, so that no dispatch is counted."""
    data, _ = simulation.paper_scenario()(jax.random.key(0))
    design, _ = jax.jit(make_design)(data, 0.0)
    problem, z, rounds = FreeShares(design), jnp.full(24, 0.3), 100

    def repeated(work: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        """Each round nudges the first argument by the last result, so that none can be skipped."""

        def loop(first: jax.Array, *rest: Any) -> Any:
            def body(_: Any, carry: Any) -> Any:
                moved = carry[0].at[0].add(1e-30 * jax.tree.leaves(carry[1])[0].ravel()[0])
                return moved, work(moved, *rest)

            return jax.lax.fori_loop(1, rounds, body, (first, work(first, *rest)))

        return functools.partial(jax.jit(loop), *arguments)

    chain = jax.jit(lambda x: jax.lax.fori_loop(0, rounds, lambda _, x: jnp.exp(-x), x))
    never = jnp.asarray(-1.0)  # a tolerance that cannot be met
    climb = jax.jit(lambda problem, z: newton.maximise(problem, z, rounds - 1, never))
    pieces = (
        functools.partial(chain, jnp.ones((4, 2400))),
        repeated(jnp.matmul, jnp.ones((6, 2400)), design.tables[1]),
        repeated(lambda z, problem: problem.expand(z)[:2], z, problem),
        repeated(lambda z, problem: problem.expand(z), z, problem),
        functools.partial(climb, problem, z),
    )
    in_turn = [[seconds(piece) for piece in pieces] for _ in range(101)]
    exponentials, gram, slope, expansion, step = 1e6 * np.median(in_turn, 0) / rounds
    yield "exponentials and Gram product alone", f"{exponentials:.0f} + {gram:.0f} us"
    yield "value and gradient", f"{slope:.0f} us"
    yield "value, gradient and Hessian", f"{expansion:.0f} us"
    yield "a whole Newton step", f"{step:.0f} us: {step / (exponentials + gram):.1f}x that floor"


def throughput(quick: bool) -> Iterator[Row]:
    study = functools.partial(simulation.run, simulation.paper_scenario(), simulation.mele())
    study(16)
    replicates = 16 if quick else 400
    yield "replicates a second", f"{replicates / seconds(lambda: study(replicates), 3):.1f}"


def runner(quick: bool) -> Iterator[Row]:
    """A study of the MELE against its own replicates in one compiled call, taking turns."""
    scenario, replicates = simulation.paper_scenario(), 16 if quick else 2000
    task, mesh = Task.of(scenario, simulation.mele(), 0), jax.sharding.Mesh(jax.devices(), AXIS)
    study = functools.partial(simulation.run, scenario, simulation.mele(), replicates)
    bare = functools.partial(batch, task, 0, mesh=mesh, width=1, depth=replicates // mesh.size)

    def kept() -> None:
        with tempfile.TemporaryDirectory() as folder:
            study(checkpoint=Path(folder, "study.npz"))

    with one_blas_thread:
        works = bare, study, kept
        turns = ([(i + turn) % 3 for i in range(3)] for turn in range(2 if quick else 10))
        found = [sorted((i, seconds(works[i])) for i in order) for order in turns]
    times = np.median(found[1:], 0)[:, 1]  # the first turn compiles
    for name, each in zip(("a study", "with a checkpoint"), times[1:], strict=True):
        yield f"{name}, against one call of {times[0]:.1f} s", f"{each / times[0]:.3f}x"


def each_method(quick: bool) -> Iterator[Row]:
    """A study of each method with its intervals, on the paper's design, once it has compiled."""
    for name in osls.methods.__all__:
        method = getattr(osls.methods, name)()
        study = functools.partial(simulation.run, simulation.paper_scenario(), method)
        replicates = 4 if quick else 200 if name == "Mele" else 32
        study(replicates)
        rate = replicates / seconds(functools.partial(study, replicates))
        yield f"replicates a second: {name}", f"{rate:.1f}"


def tall(quick: bool) -> Iterator[Row]:
    for rows in (20_000,) if quick else (1_000_000, 250_000):
        data = normal_data(rows, 20, 3, 3.0)
        compiled = jax.jit(osls.fit).lower(data).compile()
        began, fit = time.perf_counter(), compiled(data)
        status, took = osls.Status(int(fit.status)).name.lower(), time.perf_counter() - began
        yield (
            f"N = {rows:,}, q = 20, K = 3",
            f"{took:.1f} s, {1e6 * took / rows:.1f} us a row, {status}",
        )
        del data, fit
    yield "peak memory, over those fits", gigabytes()


def wide(rank: int, quick: bool) -> Iterator[Row]:
    """Embeddings that vary in `rank` directions. At full rank the classes are separable."""
    rows, width, known = (2000, 256, 3) if quick else (20_000, 512, 10)
    rank, rng = min(rank, width), np.random.default_rng(1)
    data, mixing = normal_data(rows, rank, known, 4.0), rng.normal(size=(rank, width)) / rank**0.5
    x, u = (
        x @ mixing + 1e-3 * rng.normal(size=(len(x), width))
        for x in map(np.asarray, (data.x_train, data.x_test))
    )
    data, name = (
        osls.make_data(x, data.y_train, u),
        f"N = {rows:,}, q = {width}, K = {known}, rank {rank}",
    )
    del x, u
    began, fit = time.perf_counter(), osls.fit(data)
    status, took = osls.Status(int(fit.status)).name.lower(), time.perf_counter() - began
    yield (
        f"{name}: default fit, cold",
        f"{took:.0f} s, {gigabytes()}, {status}, novel share {fit.pi[-1]:.3f}",
    )
    if rank == width:  # there are then too many modes for answers to be compared
        return
    began, ends = time.perf_counter(), osls.intervals(fit, data)
    status = osls.Status(int(ends.status.max())).name.lower()
    yield (
        f"{name}: all intervals, cold",
        f"{time.perf_counter() - began:.0f} s, {gigabytes()}, {status}, "
        f"novel share in [{ends.lower[-1]:.3f}, {ends.upper[-1]:.3f}]",
    )
    # The peer may need hours, so it is stopped once the ratio is plain. To check the answer all the
    # same, it is then started from ours, where it must stay.
    ours = problem_of(data)._replace(gamma=np.asarray(fit.params.gamma), pi=np.asarray(fit.pi))
    for start, problem in (("one start", problem_of(data)), ("started at our answer", ours)):
        peer = peers.sklearn_em(problem, 0.01, budget=(1 if quick else 11) * took)
        gap = np.abs(peer.pi - fit.pi).max()
        yield (
            f"{name}: scikit-learn EM, {start}",
            f"{peer.seconds:.0f} s, {peer.seconds / took:.1f}x ours; "
            f"{'converged' if peer.converged else 'stopped unfinished'} after {peer.steps} steps, "
            f"{fit.objective - peer.objective:.2g} below our objective; shares within {gap:.1e}",
        )
    agree(gap)


PARTS = {
    "peers": (against_peers, (1,)),
    "floor": (arithmetic_floor, (1,)),
    "cores": (throughput, (1, 2)),
    "methods": (each_method, (2,)),
    "tall": (tall, (2,)),
    "wide": (functools.partial(wide, 32), (2,)),
    "runner": (runner, (2,)),
    "full-rank": (functools.partial(wide, 512), (2,)),
}
# Those that start their own processes. The first kind can run another checkout beside this one.
BESIDE = {
    "waits": waits.compare,
    "solver": waits.solver,
    "studies": waits.studies,
    "samples": waits.samples,
    "hard": waits.hard,
    "default": waits.default,
    "warm": waits.warm,
    "crowded": waits.crowded,
}
WAITS = {name: getattr(waits, name) for name in ("growth", "drifted", "groups")}


def in_fresh_process(part: str, cores: int, quick: bool) -> list[Row]:
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    # No compilation is reused, and BLAS picks the best kernel for this processor.
    hidden = ("JAX_COMPILATION_CACHE_DIR", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    printed = subprocess.run(
        [sys.executable, __file__, "--child", "--only", part, *["--quick"] * quick],
        check=True,
        stdout=subprocess.PIPE,
        env={name: value for name, value in os.environ.items() if name not in hidden},
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
    )
    return json.loads(printed.stdout)


def main() -> None:
    parser = common.parser(__doc__, phone=False)
    parts = [*BESIDE, *WAITS, *PARTS]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--against", type=Path, help="another checkout, to wait for as well")
    parser.add_argument("--child", action="store_true", help="run one part in this process")
    arguments = parser.parse_args()
    if arguments.child:
        jax.config.update("jax_enable_x64", True)
        if arguments.only[0] in ("cores", "methods", "runner"):
            common.use_every_core()
        found = []
        for row in PARTS[arguments.only[0]][0](arguments.quick):
            print(*row, sep=": ", file=sys.stderr)  # at once, in case a long run is cut short
            found.append(row)
        print(json.dumps(found))
        return
    rows = []
    waited = WAITS | {name: functools.partial(f, arguments.against) for name, f in BESIDE.items()}
    for part in arguments.only:
        print(f"running {part}", file=sys.stderr)
        if part not in PARTS:
            for work, result in waited[part](arguments.quick):
                print(work, result, sep=": ", file=sys.stderr)
                rows.append((work, 2, result))
            continue
        for cores in PARTS[part][1]:
            rows += [
                (work, cores, result)
                for work, result in in_fresh_process(part, cores, arguments.quick)
            ]
        if part == "cores":
            rows.append(
                ("two cores against one", "", f"{float(rows[-1][2]) / float(rows[-2][2]):.2f}x")
            )
    print(f"jax {jax.__version__}\n\n{common.table(['work', 'cores', 'result'], rows, labels=3)}")


if __name__ == "__main__":
    main()
