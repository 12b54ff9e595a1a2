"""Pin what else a release could pickle: its public functions, scenarios and studies.

It uses public names alone, so it runs with any release on the path: `python pin_studies.py 4` wrote
`studies_v4.pkl` from version 0.4.0.
"""

import inspect
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import osls_jax as osls
import osls_jax.plots
from osls_jax import simulation


def shares(data):
    return {"mean": data.x_test.mean()}


def every_kind():
    """By name, each public function or enum, and then the objects of a study."""
    found = {
        f"{module.__name__}.{name}": value
        for module in (osls, osls.baselines, simulation, osls.plots)
        for name in getattr(module, "__all__", ())
        if inspect.isfunction(value := getattr(module, name)) or name == "Status"
    }
    rows = np.random.default_rng(0).normal(size=(60, 2))
    study = simulation.run(simulation.paper_scenario(n=30, m=30), shares, 4)
    points = {"n": [30]}
    return found | {
        "paper": simulation.paper_scenario(n=30, m=30),
        "resampled": simulation.resampled_scenario(rows, np.arange(60) % 3, 2),
        "mele": simulation.mele(0.5),
        "study": study,
        "summary": study.summary(),
        "grid": simulation.run_grid(
            lambda n: simulation.paper_scenario(n=n, m=30), points, shares, 4
        ),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = every_kind()
    draws = {
        name: np.asarray(found[name](jax.random.key(0))[0].x_test)
        for name in ("paper", "resampled")
    }
    own = draws | {"study": found["study"].results["estimate.mean"]}
    path = Path(__file__).with_name(f"studies_v{sys.argv[1]}.pkl")
    path.write_bytes(pickle.dumps((pickle.dumps(found), own)))
