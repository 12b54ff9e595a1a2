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
import time
from collections.abc import Callable, Iterator
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import peers

import osls_jax as osls
from osls_jax import simulation
from osls_jax._model.design import make_design
from osls_jax._model.problems import FreeShares

Row = tuple[str, str]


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
    return peers.Problem(*map(np.asarray, (data.x_train, data.y_train, data.x_test)), gamma)


def one_start(data: osls.Data, ridge: float) -> Callable[[], osls.Fit]:
    start = osls.Params(problem_of(data).gamma, np.ones(data.num_known + 1) / (data.num_known + 1))
    return functools.partial(osls.fit, data, ridge, init=jax.device_put(start))


def normal_data(rows: int, width: int, known: int, distance: float) -> osls.Data:
    """Normal classes whose means are about `distance` apart; half of the rows are labelled."""
    rng = np.random.default_rng(0)
    means = rng.normal(size=(known + 1, width)) * distance / np.sqrt(2 * width)
    y, hidden = np.arange(rows // 2) % known, rng.integers(0, known + 1, rows // 2)
    x, u = (means[k] + rng.normal(size=(len(k), width)) for k in (y, hidden))
    return osls.make_data(x, y, u)


def gigabytes() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"


def against_peers(quick: bool) -> Iterator[Row]:
    rivals = {"scikit-learn EM": peers.sklearn_em, "SciPy L-BFGS": peers.scipy_lbfgs}
    if shutil.which("Rscript"):
        rivals = {"glmnet recipe": peers.glmnet_em, **rivals}
    times: dict[str, list[float]] = {}
    gap = 0.0
    for seed in range(1 if quick else 12):
        data, _ = simulation.paper_scenario()(jax.random.key(seed))
        fit, exact = osls.fit(data), one_start(data, 0.0)
        ours = {
            "one start": exact,
            "default fit": functools.partial(osls.fit, data),
            "all four intervals": functools.partial(osls.intervals, fit, data),
        }
        for name, work in ours.items():
            work()
            times.setdefault(name, []).append(seconds(work, 41))
        for name, rival in rivals.items():
            answer = rival(problem_of(data))
            times.setdefault(name, []).append(answer.seconds)
            gap = max(gap, np.abs(answer.pi - exact().pi).max(), np.abs(answer.pi - fit.pi).max())
    if gap > 5e-3:  # EM's stopping rule leaves it about 1e-3 short
        raise SystemExit(f"The answers disagree: a share differs by {gap:.3g}.")
    mean = {name: np.mean(values) for name, values in times.items()}
    for name in rivals:
        yield f"{name}, one start", f"{1e3 * mean[name]:.0f} ms"
    for name in ("one start", "default fit"):
        ratios = ", ".join(f"{mean[rival] / mean[name]:.0f}x {rival}" for rival in rivals)
        yield f"ours, {name}", f"{1e3 * mean[name]:.2f} ms: {ratios}"
    ratio = mean["all four intervals"] / mean["default fit"]
    yield (
        "all four intervals",
        f"{1e3 * mean['all four intervals']:.2f} ms: {ratio:.2f}x the default fit",
    )
    yield "largest gap to a peer's share", f"{gap:.1e}"


def arithmetic_floor(_: bool) -> Iterator[Row]:
    data, _ = simulation.paper_scenario()(jax.random.key(0))
    design, _ = jax.jit(make_design)(data, 0.0)
    z, edges = jnp.full(24, 0.3), jnp.ones((6, 2400))

    def each(work: Callable[..., Any], *arguments: Any) -> float:
        """Inside a compiled loop, so that no dispatch is counted."""

        def repeat(first: jax.Array, *rest: Any) -> Any:
            def body(_: Any, carry: Any) -> Any:
                moved = carry[0].at[0].add(1e-30 * jax.tree.leaves(carry[1])[0].ravel()[0])
                return moved, work(moved, *rest)

            return jax.lax.fori_loop(0, 200, body, (first, work(first, *rest)))

        return seconds(functools.partial(jax.jit(repeat), *arguments), 21) / 200

    floor = each(jnp.exp, edges[:4]) + each(jnp.matmul, edges, design.tables[1])
    expansion = each(lambda z, problem: problem.expand(z), z, FreeShares(design))
    few, many = (functools.partial(one_start(data, 0.0), max_steps=steps) for steps in (1, 7))
    step = (seconds(many, 201) - seconds(few, 201)) / 6
    yield "exponentials and Gram product alone", f"{1e6 * floor:.0f} us"
    yield "value, gradient and Hessian", f"{1e6 * expansion:.0f} us"
    yield "a whole Newton step", f"{1e6 * step:.0f} us: {step / floor:.1f}x that floor"


def first_call(_: bool) -> Iterator[Row]:
    data = normal_data(2400, 6, 3, 2.5)
    yield "first fit, compilation included", f"{seconds(lambda: osls.fit(data)):.1f} s"


def cold_study(quick: bool) -> Iterator[Row]:
    replicates = 16 if quick else 1000
    command = [sys.executable, "-m", "osls_jax", "study", "--quiet", f"--replicates={replicates}"]
    took = seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    yield f"osls study, 2 x {replicates} with coverage, cold", f"{took:.1f} s"


def throughput(quick: bool) -> Iterator[Row]:
    study = functools.partial(simulation.run, simulation.paper_scenario(), simulation.mele())
    study(16)
    replicates = 16 if quick else 400
    yield "replicates a second", f"{replicates / seconds(lambda: study(replicates), 3):.1f}"


def tall(quick: bool) -> Iterator[Row]:
    for rows in (20_000,) if quick else (1_000_000, 250_000):
        data = normal_data(rows, 20, 3, 3.0)
        compiled = jax.jit(osls.fit).lower(data).compile()
        began, fit = time.perf_counter(), compiled(data)
        status, took = osls.Status(int(fit.status)).name.lower(), time.perf_counter() - began
        yield (
            f"N = {rows:,}, q = 20, K = 3",
            f"{took:.1f} s, {1e6 * took / rows:.1f} us a row, {gigabytes()}, {status}",
        )
        del data, fit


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
    peer = peers.sklearn_em(problem_of(data), 0.01, budget=(1 if quick else 10) * took)
    state = f"{'converged' if peer.converged else 'stopped unfinished'} after {peer.steps} steps"
    yield (
        f"{name}: scikit-learn EM, one start",
        f"{peer.seconds:.0f} s, {peer.seconds / took:.1f}x ours; {state}; "
        f"shares within {np.abs(peer.pi - fit.pi).max():.1e}",
    )
    ends = seconds(lambda: osls.intervals(fit, data))
    yield f"{name}: all intervals, cold", f"{ends:.0f} s, {gigabytes()}"


PARTS = {
    "peers": (against_peers, (1,)),
    "floor": (arithmetic_floor, (1,)),
    "first-call": (first_call, (2,)),
    "study": (cold_study, (2,)),
    "cores": (throughput, (1, 2)),
    "tall": (tall, (2,)),
    "wide": (functools.partial(wide, 32), (2,)),
    "full-rank": (functools.partial(wide, 512), (2,)),
}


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
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--child", action="store_true", help="run one part in this process")
    arguments = parser.parse_args()
    if arguments.child:
        jax.config.update("jax_enable_x64", True)
        if arguments.only == ["cores"]:
            common.use_every_core()
        found = []
        for row in PARTS[arguments.only[0]][0](arguments.quick):
            print(*row, sep=": ", file=sys.stderr)  # at once, in case a long run is cut short
            found.append(row)
        print(json.dumps(found))
        return
    rows = []
    for part in arguments.only:
        print(f"running {part}", file=sys.stderr)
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
