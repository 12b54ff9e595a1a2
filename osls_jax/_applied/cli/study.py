"""`osls study`: the paper's Monte Carlo study."""

import argparse
import contextlib
import functools
from collections.abc import Callable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import jax
import numpy as np

from osls_jax import baselines, methods, simulation
from osls_jax._applied.analysis import settings
from osls_jax._applied.cli import cluster, flags
from osls_jax._applied.cli.cache import use_cache
from osls_jax._core.model.data import Data
from osls_jax._methods.mele import from_fit
from osls_jax._methods.result import Result
from osls_jax._runtime import files, precision
from osls_jax._runtime.cores import use_cores
from osls_jax._runtime.devices import leave_those_without_float64
from osls_jax._runtime.text import note
from osls_jax.simulation._hosts import from_every_host
from osls_jax.simulation._results import joined
from osls_jax.simulation._study import columns_of

HELP = "Run the paper's Monte Carlo study, and print bias, RMSE, coverage and accuracy."
# Each baseline's name, and whether it has a ridge.
_BASELINES = {"pulse": False, "pulse-linear": False, "mul-pu": True, "closed-set": True}
_METHODS = (*settings.BY_NAME, *_BASELINES)
_SINCE_0_5 = (".tipping_point", ".ambiguous")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add = parser.add_argument_group("design").add_argument
    add("--replicates", type=int, default=1000, help="of each scenario (default: 1000)")
    add("--seed", type=int, default=0, help="(default: 0)")
    add(
        "--first-share",
        type=_fraction,
        nargs="+",
        default=[1 / 3, 1 / 2],
        metavar="SHARE",
        help="n_0/n, one scenario for each (default: 1/3 1/2)",
    )
    add("--novel-share", type=_fraction, default=0.4, metavar="SHARE", help="pi_3 (default: 0.4)")
    add("--n", type=int, default=1200, help="labelled rows (default: 1200)")
    add("--m", type=int, default=1200, help="unlabelled rows (default: 1200)")
    add("--drift", type=float, metavar="LENGTH", help="move each known class so far, at random")

    add = parser.add_argument_group("estimators").add_argument
    add(
        "--methods",
        nargs="+",
        choices=_METHODS,
        default=["mele"],
        metavar="NAME",
        help=f"any of {', '.join(_METHODS)} (default: mele); mul-pu is given the true shares",
    )
    flags.add_settings(add)
    add("--no-coverage", action="store_true", help="skip the MELE's intervals")

    add = parser.add_argument_group("output").add_argument
    add("--lengths", action="store_true", help="show the intervals' mean lengths")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--output", type=Path, metavar="FILE", help="write every replicate to a .csv or .json")
    add("--checkpoint", type=Path, metavar="FOLDER", help="save progress there, and resume from it")
    add("--part", type=_part, metavar="I/N", help="run part I of N, from 0, into the checkpoint")
    add("--join", action="store_true", help="run nothing, and report the checkpoint's parts as one")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop then, to go on from the checkpoint",
    )
    add("--quiet", action="store_true", help="show no progress bar")

    add = parser.add_argument_group("hardware").add_argument
    add("--devices", type=int, help="on each host (default: every core, GPU or TPU core)")
    add(
        "--batch-size",
        type=int,
        help="replicates in one vmap (default: 1 on a CPU, else what fits)",
    )
    add("--float32", action="store_true", help="compute in float32, as a TPU must")
    add("--distributed", action="store_true", help="join the hosts of a Slurm, MPI or TPU job")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens, if not detected")
    add("--num-processes", type=int, help="with --coordinator")
    add("--process-id", type=int, help="with --coordinator")


def run(arguments: argparse.Namespace) -> None:
    """Run the study and report it."""
    if arguments.output is not None:
        if arguments.output.suffix.lower() not in (".csv", ".json"):
            raise ValueError(f"--output is {arguments.output}; end its name in .csv or .json.")
        files.check_writable(arguments.output)
    if (arguments.part or arguments.join) and arguments.checkpoint is None:
        raise ValueError("The parts are kept in a folder; give it as --checkpoint.")
    studies = _joined(arguments.checkpoint) if arguments.join else _studies(arguments)
    if jax.process_index() != 0:
        return
    by_share = {share: study for (share,), study in studies.items()}
    try:
        _print_summaries(by_share, arguments)
    finally:  # a closed pipe, as after `| head`, must not cost the results
        if arguments.output is not None:
            _write_replicates(arguments.output, by_share, next(iter(by_share.values())).seed)


def _joined(folder: Path) -> Any:
    begun = [each for each in folder.glob("part-*-of-*") if any(each.glob("point-*.npz"))]
    if not begun:
        raise ValueError(f"{folder} holds no parts; run each with --part and this --checkpoint.")
    return simulation.join(sorted(begun))


def _studies(arguments: argparse.Namespace) -> simulation.Grid:
    estimators, devices = _estimators(arguments), _start_jax(arguments)
    return simulation.run_grid(
        functools.partial(
            simulation.paper_scenario,
            novel_share=arguments.novel_share,
            n=arguments.n,
            m=arguments.m,
            drift=arguments.drift,
        ),
        {"first_share": arguments.first_share},
        estimators,
        arguments.replicates,
        seed=arguments.seed,
        batch_size=arguments.batch_size,
        devices=devices,
        checkpoint=arguments.checkpoint,
        progress=not arguments.quiet,
        part=arguments.part,
        time_limit=arguments.time_limit,
    )


def _part(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not index.isdecimal() or not count.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0/8, for the first of eight")
    return int(index), int(count)


def _fraction(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 0.5 or 1/3") from None


def _start_jax(arguments: argparse.Namespace) -> list[Any]:
    """Configure JAX, which must happen before its first operation, and choose the devices."""
    if arguments.devices is not None and arguments.devices < 1:
        raise ValueError(f"--devices is {arguments.devices}; give 1 or more.")
    jax.config.update("jax_enable_x64", not arguments.float32)
    with contextlib.suppress(RuntimeError):  # JAX is already running in a caller's process
        use_cores(arguments.devices)
        use_cache()
    left = [] if arguments.float32 else leave_those_without_float64()
    by_hand = arguments.coordinator, arguments.num_processes, arguments.process_id
    cluster.join(*by_hand, detect=arguments.distributed)
    backend = None
    if not arguments.float32 and not precision.has_float64():
        jax.config.update("jax_default_device", precision.cpu_devices()[0])
        backend, left = "cpu", [jax.default_backend()]
    if left:
        note(f"The {left[0]} backend lacks float64, so it does not run this study; see --float32.")
    own = len(jax.local_devices(backend=backend)[: arguments.devices])
    counts = enumerate(from_every_host(np.array(own)))
    return [device for host, count in counts for device in jax.local_devices(host, backend)[:count]]


def _estimators(arguments: argparse.Namespace) -> dict[str, Callable[..., Any]]:
    given, novel = flags.read_settings(arguments), arguments.novel_share
    ridge, truth = given["ridge"], [(1 - novel) / 3] * 3 + [novel]
    every: dict[str, Callable[..., Any]] = {
        **{name: settings.choose(name, given) for name in settings.BY_NAME},
        "pulse": baselines.pulse,
        "pulse-linear": functools.partial(baselines.pulse, hidden=()),
        "mul-pu": functools.partial(baselines.mul_pu, pi=truth, ridge=ridge),
        "closed-set": functools.partial(_closed_set, ridge=ridge),
    }
    unused = settings.unused(given, *map(every.get, arguments.methods))
    if any(map(_BASELINES.get, arguments.methods)):
        unused = [name for name in unused if name != "ridge"]
    flags.refuse(unused, f"--methods {' '.join(arguments.methods)}")
    if arguments.no_coverage:
        every["mele"] = methods.Mele(ridge=ridge, level=None)
    elif not (arguments.lengths or arguments.json or arguments.output or arguments.checkpoint):
        every["mele"] = simulation.mele(ridge, given["level"], ends=False)
    return {name: every[name] for name in arguments.methods}


def _closed_set(data: Data, ridge: float) -> Result:
    return from_fit(baselines.closed_set(data, ridge))


def _print_summaries(
    studies: Mapping[float, simulation.Study], arguments: argparse.Namespace
) -> None:
    summaries = {share: study.summary() for share, study in studies.items()}
    if arguments.json:
        print(files.to_json([_describe(share, summary) for share, summary in summaries.items()]))
    else:
        for share, summary in summaries.items():
            print(f"\nn_0/n = {Fraction(share).limit_denominator(1000)}")
            print(summary.table(arguments.lengths))


def _write_replicates(path: Path, studies: Mapping[float, simulation.Study], seed: int) -> None:
    if path.suffix.lower() == ".json":
        scenarios = [{"first_share": share, "results": s.results} for share, s in studies.items()]
        files.write_json(path, {"seed": seed, "scenarios": scenarios})
    else:
        tables = [
            {"first_share": np.full(len(study), share), **columns_of(study)}
            for share, study in studies.items()
        ]
        # Later releases' columns go last, in turn, so that no released one moves.
        columns = sorted(
            joined(tables).items(),
            key=lambda c: (c[0].endswith(_SINCE_0_5), c[0].endswith((".fdr", ".power"))),
        )
        files.write_columns(path, dict(columns))


def _describe(first_share: float, summary: simulation.Summary) -> dict[str, Any]:
    return {
        "first_share": first_share,
        "replicates": summary.replicates,
        "truth": summary.truth,
        "estimators": {
            estimator: {
                "failed": summary.failed[estimator],
                "statuses": summary.statuses[estimator],
                "measures": {name: measure._asdict() for name, measure in measures.items()},
            }
            for estimator, measures in summary.measures.items()
        },
    }
