"""A study compiles once, and its program cannot hang."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import toy_study
from numpy.testing import assert_allclose

from osls_jax import baselines, methods, simulation
from osls_jax._core.model import factors
from osls_jax.simulation._replicate import batch

HAS_THE_FAULT = (0, 10) <= jax.__version_info__ <= (0, 11, 0)


def programs(study):
    before = batch._cache_size()
    return study(), batch._cache_size() - before


def test_one_program_serves_any_number_of_replicates():
    for options in ({}, {"batch_size": 8}):
        run = functools.partial(simulation.run, toy_study.scenario, lambda x: x[0], **options)
        assert programs(lambda run=run: [run(1), run(4), run(700)])[1] == 1


def test_a_study_leaves_the_callers_tracebacks_as_they_were():
    name = "jax_traceback_in_locations_limit"
    before = getattr(jax.config, name)
    jax.config.update(name, 7)
    try:
        simulation.run(toy_study.scenario, lambda x: x[0], 2)
        assert getattr(jax.config, name) == 7
    finally:
        jax.config.update(name, before)


def test_large_results_take_fewer_replicates_to_a_call():
    study = simulation.run(toy_study.scenario, lambda x: jnp.full(700_000, x[0]), 9)
    first = simulation.run(toy_study.scenario, lambda x: x[0], 9).results["estimate"]
    assert_allclose(study.results["estimate"][:, -1], first)


def closure(shift, rows=5):
    return lambda key: (shift + jax.random.normal(key, (rows,)), None)


def sampled(shift):
    samplers = [lambda key, size, k=k: k * shift + jax.random.normal(key, (size,)) for k in (0, 1)]
    return simulation.sampled_scenario(samplers, [0.5, 0.5], n=5, m=5, validation=0)


@pytest.mark.parametrize(
    ("make", "grid", "count"),
    [
        (closure, {"shift": [0, 0.5, 1]}, 1),
        (closure, {"shift": [0, 1, 2], "rows": [3, 4]}, 2),
        (toy_study.shifted, {"shift": [0, 0.5, 1]}, 1),
        (sampled, {"shift": [0, 0.5, 1]}, 1),
        (lambda shift: closure(isinstance(shift, int)), {"shift": [1, 0.5]}, 2),
    ],
)
def test_one_program_serves_the_points_whose_shapes_agree(make, grid, count):
    def total(data):
        return sum(leaf.sum() for leaf in jax.tree.leaves(data))

    studies, compiled = programs(lambda: simulation.run_grid(make, grid, total, 2))
    assert compiled == count
    for point, study in studies.items():
        alone = simulation.run(make(*point), total, 2)
        assert_allclose(study.results["estimate"], alone.results["estimate"])


def test_a_float_joins_a_checkpointed_grid_of_integers_and_the_point_is_traced(tmp_path):
    def run(values):
        return simulation.run_grid(closure, {"shift": values}, centred, 2, checkpoint=tmp_path)

    def centred(data, point):
        return data[0] - point["shift"]

    run([0])
    studies, compiled = programs(lambda: run([0, 0.5, 1]))
    assert compiled == 1
    assert_allclose(studies[0,].results["estimate"], studies[1,].results["estimate"])


def in_another_process(program, **environment):
    start = "import jax, jax.numpy as jnp; from osls_jax import simulation as s; s.use_cores(2)\n"
    command = [sys.executable, "-c", start + program]
    return subprocess.check_output(command, env=os.environ | environment, timeout=300, text=True)


@pytest.mark.slow
def test_the_next_process_finds_the_program_in_the_persistent_cache(tmp_path):
    for replicates, share in ((2, 0.1), (30, 0.3)):
        program = f"s.run(s.paper_scenario(novel_share={share}), s.mele(level=None), {replicates})"
        in_another_process(program, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
        assert len(list(tmp_path.glob("jit_batch*cache"))) == 1


@pytest.mark.skipif(not HAS_THE_FAULT, reason="this jaxlib cannot deadlock")
@pytest.mark.slow
def test_no_method_leaves_a_large_batch_to_lapack_and_a_users_own_still_ends():
    key, means = jax.random.key(0), np.random.default_rng(0).normal(size=(7, 40))
    scenario = simulation.gaussian_scenario(means, np.ones(7) / 7, n=3000, m=3000)
    batched = jax.eval_shape(jax.vmap(scenario), jax.random.split(key, 512))[0]
    for method in (methods.Auto(), methods.Lasso(), baselines.pulse):
        assert not factors.can_deadlock(jax.make_jaxpr(jax.vmap(method, (None, 0)))(key, batched))
    program = (
        "draw = lambda key: (jax.random.normal(key, (16, 60, 60)), None)\n"
        "print(len(s.run(draw, lambda x: jnp.linalg.eigh(x @ x.mT)[0].sum(), 200)))"
    )
    assert in_another_process(program) == "200\n"


@pytest.mark.parametrize(
    ("ours", "numpys"),
    [
        (factors.cholesky, np.linalg.cholesky),
        (lambda a: factors.eigh(a)[0], np.linalg.eigvalsh),
        (lambda a: factors.svd(a)[1], np.linalg.svdvals),
        (lambda a: abs(factors.orthonormal(a)), lambda a: abs(np.linalg.qr(a)[0])),
    ],
)
def test_a_factorisation_in_parts_is_numpys(ours, numpys):
    x = np.random.default_rng(0).normal(size=(3, 25, 16, 40))
    assert_allclose(jax.jit(jax.vmap(ours))(x @ x.mT), numpys(x @ x.mT), atol=1e-9)
