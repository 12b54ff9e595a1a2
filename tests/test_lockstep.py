"""The search in float32 returns no worse a maximum than one in float64 from the same starts."""

import re

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax._core.model import numerics
from osls_jax._core.model.design import make_design
from osls_jax._core.model.problems import FreeShares, Point
from osls_jax._core.solvers import lockstep, newton, search, starts

HARD = {
    "plain": (1, lambda x: x),
    "badly scaled": (1, lambda x: (x + 1e5) * np.array([1e-12, 1, 1e12])),
    "nearly collinear": (1, lambda x: x[:, :1] + 1e-6 * x),
    "one direction barely varies": (
        1,
        lambda x: x @ np.array([[1, 0, 1], [0, 1, 1], [0, 0, 1e-5]]),
    ),
    "almost separated": (3.5, lambda x: x),
    "separated": (10, lambda x: x),
    "heavy tails": (1, lambda x: np.sinh(2 * x)),
}


@jax.jit
def in_float64(data, ridge):
    """The best objective from each start in turn, and which starts float32 takes to a maximum."""
    design, basis = make_design(data, ridge)
    problem, plan = FreeShares(design), starts.plan(data, design, basis, 2)

    def climb(start):
        return newton.maximise(problem, problem.encode(Point.near(start, design)))

    best = search.each_start(problem, plan, climb)[1].objective(design)
    return best, lockstep.climb(problem, plan, 500).reached[: plan.required]


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [0.0, 0.01])
def test_hard_data_gets_no_worse_a_maximum(ridge):
    reached = {}
    for kind, (spread, change) in HARD.items():
        for seed in range(4):
            sample = samples.three(seed, spread=spread).mapped(change)
            data = sample.data(keep_wild_cells=True)
            expected, reached[kind] = in_float64(data, ridge)
            assert osls.fit(data, ridge).objective > expected - 1e-5, (kind, seed)
    assert reached["plain"].all()
    assert reached["badly scaled"].all()
    assert not reached["separated"].any()


@pytest.mark.parametrize("entries", [1, 2 * 6 * 700, 10**6])
def test_a_batch_that_is_too_wide_goes_in_parts(three, monkeypatch, entries):
    design = jax.eval_shape(make_design, three[1], 0.0)[0]
    monkeypatch.setattr(lockstep, "_MAX_ENTRIES", entries)
    batch = np.arange(10.0).reshape(5, 2)
    assert_allclose(
        lockstep.together(lambda row: row.sum(), jax.device_put(batch), design), batch.sum(1)
    )


@pytest.mark.parametrize(("count", "size"), [(3, 66), (70, 20), (2, 4)])
def test_no_batch_of_matrices_is_large_enough_for_jaxlib_to_divide_and_deadlock(count, size):
    roots = np.random.default_rng(0).normal(size=(2, count, size, size))
    matrices, sides = roots @ roots.mT + np.eye(size), roots[..., :2]
    solve = jax.jit(jax.vmap(jax.vmap(numerics.solve_definite)))
    assert_allclose(solve(matrices, sides), np.linalg.solve(matrices, sides), atol=1e-9)
    shared = jax.vmap(numerics.solve_definite, (None, 0))(matrices[0, 0], sides[0])
    assert_allclose(shared, np.linalg.solve(matrices[0, :1], sides[0]), atol=1e-9)
    shapes = re.findall(
        r"lapack_dpotrf.*-> \(tensor<([\dx]+)xf64>", solve.lower(matrices, sides).as_text()
    )
    assert shapes
    for shape in shapes:
        batch = np.prod([int(each) for each in shape.split("x")[:-2]])
        assert batch == 1 or batch * size**3 < 200_000
