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
from types import SimpleNamespace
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
from osls_jax._methods import projection
from osls_jax._methods.robust import classifier, count, features, scores, stacking

Change = Callable[[Any, jax.Array], Any]  # from a name's own value and its switch, to its value


def otherwise(value: float) -> Change:
    """A constant that takes this value when the part is out."""
    return lambda own, on: jnp.where(on, own, value)


def zero(rows: Any) -> Change:
    """A function whose first argument has 0 in these rows when the part is out."""
    return lambda own, on: lambda first, *rest: own(first.at[rows].multiply(on), *rest)


def hard(own: Any, on: jax.Array) -> Any:
    """`threshold_weights`, with all of the weight on one threshold when the part is out."""
    return lambda *given: jnp.where(on, found := own(*given), found == found.max())


def unmoved(own: Any, on: jax.Array) -> Any:
    """The module `newton`. With the part out, a call that states a reach stays at its start."""

    def maximise(*given: Any, **options: Any) -> jax.Array:
        if "reach" in options:
            options["reach"] = jnp.where(on, options["reach"], 1e-9)
        return own.maximise(*given, **options)

    return SimpleNamespace(maximise=maximise)


# For each part, the module that holds it, its name there, and how to take it out.
PARTS: dict[str, tuple[Any, str, Change]] = {
    "clipping each column": (projection, "_CLIP", otherwise(1e6)),
    "the kernel regression's score": (scores, "cross_fitted", zero(0)),
    "the neighbours' two scores": (scores, "cross_fitted", zero(slice(1, 3))),
    "the two Mahalanobis scores": (scores, "cross_fitted", zero(slice(3, 5))),
    "fitting the stack's weights": (stacking, "newton", unmoved),
    "the stack's least spread": (stacking, "_LEAST_SPREAD", otherwise(0)),
    "averaging over thresholds": (count, "threshold_weights", hard),
    "the bias correction": (count, "_BIAS", otherwise(0)),
    "the linear classifier": (classifier, "temperatures", zero(0)),
    "the kernel classifier": (classifier, "temperatures", zero(1)),
    "matching the posterior to the shares": (classifier, "newton", unmoved),
}


def answer(switches: jax.Array, key: jax.Array, data: osls.Data) -> Any:
    with contextlib.ExitStack() as patches:
        for on, (home, name, change) in zip(switches, PARTS.values(), strict=True):
            patches.enter_context(mock.patch.object(home, name, change(getattr(home, name), on)))
        feature_key, fold_key = jax.random.split(key)
        made = features.make_features(feature_key, data)
        scored = scores.score(fold_key, data, made)
        counted = count.count(scored, data)[0]
        model = classifier.train(made, scored, data, counted.pi)
    return counted.shares(np.float32(0.95)), model(data.x_test).argmax(1)


def run_table(name: str, table: common.Labelled, each: int, seed: int) -> list[dict[str, Any]]:
    """A record for each split and part. It runs in a process of its own."""
    common.use_every_core()
    jax.config.update("jax_enable_x64", False)
    common.compile_quickly()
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
