"""What each part of the robust count is worth: the same splits, answered with it and without it.

Each part has a switch that is traced, so one compilation for each table serves them all. It runs in
float32, for speed. No split is left out.
"""

import concurrent.futures
import contextlib
import functools
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import common
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from real_data import read
from splits import splits

import osls_jax as osls
from osls_jax._methods.robust import (
    classifier,
    cross_fitting,
    features,
    flexible_scores,
    stacking,
    threshold,
)
from osls_jax._methods.robust.count import robust_count
from osls_jax._methods.robust.threshold import Thresholds
from osls_jax._model.numerics import select
from osls_jax._runtime import compiling

Change = Callable[[Any], Any]  # from a name's own value to its value without the part


def zero(row: Any) -> Change:
    """A function whose result has 0 in this row."""
    return lambda function: lambda *given: function(*given).at[row].set(0)


def alone(row: int) -> Change:
    """`temperatures` for one model, with 0 for the other."""
    return lambda fit: (
        lambda logits, members: jnp.zeros(2).at[row].set(fit(logits[row, None], members)[0])
    )


def own_fold(cross_fit: Any) -> Any:
    return lambda *given: (found := cross_fit(*given))._replace(averaged=found.novelty)


# For each part, the module or class that holds it, its name there, and how to take it out.
PARTS: dict[str, tuple[Any, str, Change]] = {
    "clipping each column's tails": (
        features,
        "_fences",
        lambda _: lambda x, *_: jnp.stack([x.min(0), x.max(0)]),
    ),
    "damping rare spikes": (features, "_WIDEST_RANGE", lambda _: 1e9),
    "weighting short-tailed columns": (features, "_stretch", lambda _: jnp.sign),
    "the linear scores": (cross_fitting, "linear_scores", zero(slice(None))),
    "the kernel regression": (flexible_scores, "_base_scores", zero(0)),
    "the neighbours' distances": (flexible_scores, "_base_scores", zero(slice(1, 3))),
    "the classifier's vote": (flexible_scores, "_base_scores", zero(3)),
    "the linear hint to self-training": (flexible_scores, "_HINT", lambda _: 0.0),
    "a firmer prior in small samples": (stacking, "_SMALL_SAMPLE", lambda _: 0),
    "self-training": (flexible_scores, "_self_trained", zero(slice(None))),
    "fitting the stack's weights": (stacking, "_STEPS", lambda _: 0),
    "the stack's least spread": (stacking, "_LEAST_SPREAD", lambda _: 0.0),
    "averaging the folds' stacks": (cross_fitting, "cross_fit", own_fold),
    "thresholds above every labelled row": (threshold, "_BEYOND", lambda own: own + 1e3),
    "allowing for known rows above those": (threshold, "_UNSEEN", lambda own: 0 * own),
    "a narrower margin for a large share": (threshold, "_LEAST_VARIANCE", lambda _: 1.0),
    "the limit on the bias correction": (threshold, "_MOST_BIAS", lambda _: 1e6),
    "the bias correction": (threshold, "_BIAS", lambda _: 0.0),
    "upper end: stricter thresholds": (
        Thresholds,
        "strict",
        lambda _: lambda t: (*t.estimate(), t.unit),
    ),
    "upper end: the overlap": (threshold, "_OVERLAP", lambda _: 0.0),
    "upper end: 0.02 more": (threshold, "_BURIED", lambda _: 0.0),
    "lower end: 0 unless the test rejects": (
        Thresholds,
        "shares",
        lambda own: lambda t, z, _, fixed: own(t, z, True, fixed),
    ),
    "the linear classifier": (classifier, "temperatures", alone(1)),
    "the kernel classifier": (classifier, "temperatures", alone(0)),
    "matching the posterior to the shares": (classifier, "_PRIOR_STEPS", lambda _: 0),
}


def either(on: jax.Array, own: Any, other: Any) -> Any:
    """A constant or a function that is its own if the switch is on, and otherwise the other."""
    if callable(own):
        return lambda *given: select(on, own(*given), other(*given))
    return jnp.where(on, own, other)


def answer(switches: jax.Array, key: jax.Array, data: osls.Data) -> Any:
    with contextlib.ExitStack() as patches:
        for on, (home, name, change) in zip(switches, PARTS.values(), strict=True):
            own = getattr(home, name)
            patches.enter_context(mock.patch.object(home, name, either(on, own, change(own))))
        counted = robust_count(key, data, np.float32(0.95), None)
    return counted.shares, counted.classifier(data.x_test).argmax(1)


def run_table(name: str, table: common.Labelled, each: int, seed: int) -> list[dict[str, Any]]:
    """A record for each split and part. It runs in a process of its own."""
    common.use_every_core()
    jax.config.update("jax_enable_x64", False)
    compiling.compile_quickly()
    records, run = [], jax.jit(answer)
    for index, split in enumerate(splits(*table, each, 1, seed)):
        data, truth = osls.make_data(split.x, split.y, split.u), split.pi[-1]
        for part in ("none", *PARTS):
            switches = np.array([other != part for other in PARTS])
            shares, classes = jax.device_get(run(switches, jax.random.key(index), data))
            pi, lower, upper = (values[-1] for values in shares)
            found = {"error": abs(pi - truth), "accuracy": np.mean(classes == split.hidden)}
            found |= {"coverage": float(lower <= truth <= upper), "length": upper - lower}
            if not np.isfinite(pi):
                raise RuntimeError(f"Split {index} of {name} has no estimate without {part}.")
            records.append({"data": name, "split": index, "without": part, **found})
    return records


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("panel", type=Path, metavar="FOLDER", help="tables, as for real_data.py")
    parser.add_argument("--splits", type=int, default=4, help="at each novel share (default: 4)")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    tables = read(sorted(arguments.panel.glob("*.csv*")))
    tables |= {"phone": common.load_phone(arguments.phone)} if arguments.phone else {}
    work = functools.partial(
        run_table, each=1 if arguments.quick else arguments.splits, seed=arguments.seed
    )
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(None, spawn, max_tasks_per_child=1) as pool:
        found = [row for rows in pool.map(work, tables, tables.values()) for row in rows]
    records = pd.DataFrame(found).set_index(["without", "data", "split"])
    rows = []
    for part in PARTS:
        change = records.loc[part] - records.loc["none"]
        panel = change.drop("phone", level="data", errors="ignore")
        error, accuracy, coverage, length = panel.mean()
        cells = [f"{error:+.4f} ({panel.error.sem():.4f})", f"{100 * accuracy:+.1f}"]
        rows.append([part, *cells, f"{100 * coverage:+.1f}", f"{length:+.3f}"])
        if arguments.phone:
            error, accuracy, *_ = change.loc["phone"].mean()
            rows[-1].append(f"{error:+.3f}, {100 * accuracy:+.1f}")
    header = ["without", "error", "accuracy", "coverage", "length", "phone: error, accuracy"]
    print(common.table(header[: len(rows[0])], rows))


if __name__ == "__main__":
    main()
