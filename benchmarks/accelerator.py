"""Check JAX's default device against the CPU, and time it. It stops starting work after 6 minutes.

It needs only jax, optax, jaxtyping, numpy, scipy and this checkout. With no accelerator it sets the
CPU's batched programs against its eager calls. It exits with 1 if any two results disagree.
"""

import argparse
import concurrent.futures
import functools
import importlib.util
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.insert(0, str(Path(__file__).parents[1]))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# These only draw a progress bar and set that limit, and a borrowed machine may lack them.
for package, modules in {"rich": (".cells", ".console", ".progress"), "threadpoolctl": ()}.items():
    if not importlib.util.find_spec(package):
        sys.modules |= {package + module: mock.MagicMock() for module in ("", *modules)}

import jax  # noqa: E402
import numpy as np  # noqa: E402

import osls_jax as osls  # noqa: E402
from osls_jax import methods, simulation  # noqa: E402
from osls_jax._runtime import cores, precision  # noqa: E402

Row = tuple[str, str]
Work = Callable[[osls.Data], Any]
DEADLINE = time.monotonic() + 360
TIMED = 2.0  # seconds, for which a study is run
# On the largest gap. A count may also put a few rows on the other side of its threshold.
SMOOTH, COUNTED = {"float64": 1e-5, "float32": 5e-3}, {"float64": 5e-3, "float32": 2e-2}


def normal_data(seed: int, rows: int, width: int, dtype: str) -> osls.Data:
    """Three known classes and a novel one, with so many rows in each sample."""
    rng, y = np.random.default_rng(seed), np.arange(rows) % 3
    means = 2 * np.eye(4, width)
    x, u = (rng.normal(means[k]).astype(dtype) for k in (y, rng.integers(0, 4, rows)))
    return jax.device_get(osls.make_data(x, y, u))


def gradient(data: osls.Data) -> jax.Array:
    def novel(scale: jax.Array) -> jax.Array:
        return osls.fit(
            osls.make_data(data.x_train, data.y_train, scale * data.x_test, num_known=3)
        ).pi[-1]

    return jax.grad(novel)(np.ones((), data.x_test.dtype))


def answer(name: str, data: osls.Data) -> tuple[Any, ...]:
    result = getattr(methods, name)()(jax.random.key(0), data)
    return result.pi, result.lower, result.upper


def comparisons(dtype: str, quick: bool) -> Iterator[Row]:
    """A batch of two on the device, as in a study, against the CPU's eager calls."""
    works: dict[str, tuple[Work, dict[str, float]]] = {
        "fit": (lambda data: osls.fit(data).pi, SMOOTH),
        "intervals": (lambda data: osls.intervals(osls.fit(data), data)[:2], SMOOTH),
        "gradient": (gradient, SMOOTH),
    }
    for name in ("Drift",) if quick else methods.__all__:
        works[name] = functools.partial(answer, name), SMOOTH if name == "Mele" else COUNTED
    with (
        precision.enable_x64(dtype == "float64"),
        concurrent.futures.ThreadPoolExecutor(cores.threads()) as pool,
    ):
        both = [normal_data(seed, 300 if quick else 1200, 6, dtype) for seed in range(2)]
        batch = jax.tree.map(lambda *arrays: np.stack(arrays), *both)
        compiling = {
            name: pool.submit(timed, jax.jit(jax.vmap(work)).lower(batch).compile)
            for name, (work, _) in works.items()
        }
        for name, (work, tolerances) in works.items():
            with jax.default_device(jax.devices("cpu")[0]):
                expected = np.array([jax.device_get(work(data)) for data in both])
            program, wait = compiling[name].result()
            found = np.array(jax.device_get(program(batch)))
            gap = np.abs((found.swapaxes(0, 1) if found.ndim == 3 else found) - expected).max()
            verdict = "agrees" if gap <= tolerances[dtype] else "DISAGREES"
            yield f"{name}, {dtype}", f"{verdict}, to {gap:.0e}; compiled in {wait:.0f} s"


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - began


def table_one(dtype: str, devices: list[Any], width: int | None) -> Iterator[Row]:
    """The paper's design, with intervals and accuracy."""
    with precision.enable_x64(dtype == "float64"):
        design = simulation.paper_scenario(), simulation.mele()
        run = functools.partial(simulation.run, *design, batch_size=width, devices=devices)
        count = len(devices) * (width or 256)
        wait = timed(lambda: run(count))[1]
        while (took := timed(functools.partial(run, count))[1]) < TIMED / 2:
            count *= 4
    name = (
        f"Table 1 on {len(devices)} {devices[0].platform}, {dtype}, batch {width or 'by default'}"
    )
    yield name, f"{count / took:,.0f} replicates a second; first wait {wait:.0f} s"


def large_fit(dtype: str, rows: int) -> Iterator[Row]:
    with precision.enable_x64(dtype == "float64"):
        data = jax.device_put(normal_data(0, rows // 2, 20, dtype))
        program, wait = timed(jax.jit(osls.fit).lower(data).compile)
        fit, took = timed(lambda: program(data))
    verdict = "converged" if fit.converged else "FAILED to converge"
    yield f"one fit, {rows:,} by 20, {dtype}", f"{took:.2f} s, {verdict}; compiled in {wait:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a little of each, to see it run")
    quick = parser.parse_args().quick
    simulation.use_cores()
    devices, cpus = jax.devices(), jax.devices("cpu")
    dtypes = ("float64", "float32") if precision.has_float64() else ("float32",)
    is_cpu = devices == cpus
    widths = (2,) if quick else (1, 4, 16) if is_cpu else (None, 4096, 1024, 64, 16384)
    # The most wanted come first, since the last may find no time left.
    parts = {
        f"comparisons, {dtype}": comparisons(dtype, quick) for dtype in dtypes[-1 if quick else 0 :]
    }
    parts["one fit"] = large_fit(dtypes[0], 10_000 if quick else 1_000_000)
    if not is_cpu:
        parts["Table 1 on the CPU"] = table_one(dtypes[0], cpus, 1)
    for width in widths:
        for dtype in dtypes[: 1 if quick else None]:
            parts[f"Table 1, {dtype}, batch {width}"] = table_one(dtype, devices, width)

    rows: list[Row] = []
    for name, part in parts.items():
        try:
            for row in part if time.monotonic() < DEADLINE else [(name, "no time was left")]:
                print(*row, sep=": ", file=sys.stderr, flush=True)
                rows.append(row)
        except (RuntimeError, MemoryError) as error:  # the other parts may still work
            rows.append((name, f"FAILED: {str(error).splitlines()[0][:100]}"))
    print(f"{devices[0].device_kind}, jax {jax.__version__}\n\n| work | result |\n|---|---|")
    print("\n".join(f"| {work} | {result} |" for work, result in rows))
    sys.exit(any("DISAGREES" in result or "FAILED" in result for _, result in rows))


if __name__ == "__main__":
    main()
