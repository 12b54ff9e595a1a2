"""Pin a release: its public surface, and pickles of every kind with the answers that they gave.

Run it with that release on the path: `PYTHONPATH=tests python tests/released/pin.py 4` wrote
`surface_v4.json`, `pickles_v4.xz` and the folder `files_v4` from version 0.4.0.
"""

import contextlib
import io
import json
import lzma
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import cohorts
import jax
import numpy as np
import pandas as pd
import samples
import surface
import toy_study
from scipy import sparse
from sklearn.naive_bayes import GaussianNB

import osls_jax as osls
from osls_jax._applied.cli.main import main
from osls_jax.sklearn import OpenSetClassifier

FIELDS = (
    "pi lower upper status used_model at_least p_value displacement distance selected halves "
    "drifted detectable ambiguous tipping_point"
)


def answers(stored, rows):
    """What a program can read from an estimator or a result, as NumPy arrays."""
    if not isinstance(stored, OpenSetClassifier):
        found = {name: getattr(stored, name, None) for name in FIELDS.split()}
        which = {"sample": 0} if np.ndim(stored.pi) > 1 else {}
        found["classify"] = stored.classify(rows, **which)
        if hasattr(stored, "posterior"):
            found["posterior"] = stored.posterior(rows, **which)
        if found["p_value"] is not None:
            found["novel_rows"] = osls.novel_rows(stored, 0.2)
    else:
        found = {name: getattr(stored, name) for name in ("classes_", "proportions_", "estimate_")}
        found |= {"predict": stored.predict(rows), "proba": stored.predict_proba(rows)}
        found["details"] = stored.details_.pi
        if stored.proportions_[-1] > 0:  # it is no closed-set classifier
            found["intervals"] = stored.intervals()
        if hasattr(stored, "cohort_"):
            found["samples"] = stored.cohort_.to_frame()[["share", "lower", "upper"]]
            found["states"] = list(stored.cohort_.monitor().states.values())
            found["novel_rows"] = stored.novel_rows(0.2)
        elif stored.proportions_[-1] > 0 and stored.estimate == "auto":
            found |= {"at_least": stored.at_least_, "p_value": stored.p_value_}
            found |= {"novel_rows": stored.novel_rows(0.2), "at 0.8": stored.intervals(0.8)}
            found["novel_clusters"] = stored.novel_clusters()
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


def every_kind():
    """By name, an estimator or a result, and rows to ask it about."""
    small, large, key = samples.small(), samples.one(0, spread=0.8), jax.random.key(0)

    def frame(x):
        table = pd.DataFrame(x[:, :3], columns=list("abc"))
        return table.assign(a=table.a.mask(table.index == 3), d=np.where(x[:, 3] > 0, "up", "down"))

    def wide(x):
        return sparse.hstack([sparse.csr_array(x), sparse.csr_array((len(x), 15_000))], "csr")

    def fitted(sample, batch=None, **settings):
        model = OpenSetClassifier(**settings)
        return model.fit(sample.x, sample.y, X_unlabeled=sample.u, batch=batch), sample.u[:20]

    text = small.mapped(frame)._replace(y=np.array(["cat", "dog"])[small.y])
    yield "auto, on a frame", fitted(text, level=0.9)
    yield "auto, the MELE", fitted(large, ridge=0.1)
    yield "learner", fitted(small, learner=GaussianNB())
    yield "mele, sparse", fitted(small.mapped(wide), estimate="mele")
    yield "drift", fitted(small, estimate="drift", novel_distance=2.5)
    yield "lasso", fitted(large, estimate="lasso")
    yield "closed set", (OpenSetClassifier().fit(small.x, small.y), small.u[:20])
    # In 0.3.0, the drift estimate has these weights in the answer: 1, 0 with wider intervals, 0.57.
    moves = {"drifted": 1.0, "widened": 0.43, "part way": 0.47}
    for name, move in moves.items():
        sample, batch = samples.batches(move=move)
        yield f"auto, {name}", fitted(sample, batch)
        yield f"Auto, {name}", (osls.methods.Auto()(key, sample.data(batch=batch)), sample.u[:20])
    yield "learner, drifted", fitted(*samples.batches(move=2.0), learner=GaussianNB())
    yield "drift, with batches", fitted(*samples.batches(), estimate="drift")
    clear = samples.three(spread=3)
    near = clear._replace(u=clear.u + 0.3)
    yield "auto, a slight drift", fitted(near)
    yield "Auto, a slight drift", (osls.methods.Auto()(key, near.data()), near.u[:20])
    model, rows = fitted(clear)
    asked = model.rows_to_check(30)
    yield "auto, checked", (model.add_checks(asked, clear.hidden[asked]), rows)
    yield "auto, a cohort", (cohorts.fitted(*cohorts.rows_of([0, 0.1, 0.3]), estimate="auto"), rows)
    yield "Fit, many samples", (osls.fit(samples.many().data(), num_novel=2), rows)
    data, rows = small.data(), small.u[:20]
    yield "Mele", (osls.methods.Mele()(key, large.data()), large.u[:20])
    yield "Fit", (osls.fit(data, method="em"), rows)
    yield "robust_proportions", (osls.robust_proportions(key, data), rows)
    yield "robust_proportions, the MELE", (osls.robust_proportions(key, large.data()), large.u[:20])
    yield "drifted_proportions", (osls.drifted_proportions(key, data), rows)
    yield "lasso_fit", (osls.lasso_fit(key, data), rows)
    yield "simulation.mele", (osls.simulation.mele()(data), rows)
    yield "mul_pu", (osls.baselines.mul_pu(data, [0.5, 0.2, 0.3]), rows)
    yield "pulse", (osls.baselines.pulse(key, data, hidden=(4,), epochs=8), rows)


def fit_command(folder, *flags):
    """The JSON of `osls fit` on the table in this folder."""
    usual = "fit", "table.csv", "--label=kind", "--resamples=0", "--json"
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*usual, *flags]) == 0
    return json.loads(printed.getvalue())


def write_files(folder):
    """A checkpoint, a grid, and a table with its finished file of checks and the answer to it."""
    folder.mkdir()
    study = toy_study.scenario, toy_study.estimator
    osls.simulation.run(*study, 8, checkpoint=folder / "checkpoint.npz")
    points = {"shift": (0.0, 1.0)}
    osls.simulation.run_grid(toy_study.shifted, points, study[1], 4).save(folder / "grid.npz")
    sample = samples.small()
    table = pd.DataFrame(np.vstack([sample.x, sample.u]).round(3), columns=list("abcd"))
    table.assign(kind=[*cohorts.NAMES[sample.y], *[None] * len(sample.u)]).to_csv(
        folder / "table.csv", index=False
    )
    fit_command(folder, "--to-check=checks.csv")
    asked = pd.read_csv(folder / "checks.csv")
    asked["kind"] = cohorts.NAMES[[0, 1, 3]][sample.hidden[asked.row - 2 - len(sample.y)]]
    asked.to_csv(folder / "checks.csv", index=False)
    found = fit_command(folder, "--checked=checks.csv")
    kept = {name: found[name] for name in ("shares", "lower", "upper")}
    (folder / "checked.json").write_text(json.dumps(kept) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", osls.OpenSetWarning)
    here, pins = Path(__file__).parent, {}
    for name, (stored, rows) in every_kind():
        raw = pickle.dumps(stored)  # before anything is computed on demand
        # A frame or a sparse matrix is stored as plain values, which no other package can outdate.
        plain = (
            rows.to_dict("list") if hasattr(rows, "columns") else sparse.csr_array(rows).toarray()
        )
        pins[name] = raw, plain, answers(stored, rows)
    (here / f"pickles_v{sys.argv[1]}.xz").write_bytes(lzma.compress(pickle.dumps(pins)))
    write_files(here / f"files_v{sys.argv[1]}")
    with tempfile.TemporaryDirectory() as folder:
        found = surface.of_python() | surface.of_commands(Path(folder)) | surface.of_results()
    lines = (f"  {json.dumps(name)}: {json.dumps(parts)}" for name, parts in found.items())
    (here / f"surface_v{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
