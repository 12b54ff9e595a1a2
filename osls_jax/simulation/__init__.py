"""Monte Carlo studies: any scenario, any estimators, over all devices, with checkpoints."""

from osls_jax._stored.schema import publish as _publish
from osls_jax.simulation._estimators import mele
from osls_jax.simulation._gaussian import gaussian_scenario, paper_scenario
from osls_jax.simulation._grid import Grid
from osls_jax.simulation._parts import join
from osls_jax.simulation._points import run_grid
from osls_jax.simulation._runner import run, use_cores
from osls_jax.simulation._sampled import sampled_scenario
from osls_jax.simulation._scenarios import resampled_scenario
from osls_jax.simulation._study import Study
from osls_jax.simulation._summary import Summary
from osls_jax.simulation._truth import Truth

__all__ = [
    "Grid",
    "Study",
    "Summary",
    "Truth",
    "gaussian_scenario",
    "join",
    "mele",
    "paper_scenario",
    "resampled_scenario",
    "run",
    "run_grid",
    "sampled_scenario",
    "use_cores",
]

_publish(globals())
