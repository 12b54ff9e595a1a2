"""`jit`, `vmap`, float32, and lowering for accelerators."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
from jax.sharding import Mesh
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax import Status, simulation
from osls_jax._runtime.precision import enable_x64
from osls_jax.simulation._replicate import AXIS, Task, batch


def core(data):
    fit = osls.fit(data)
    away = fit.params._replace(gamma=0.9 * fit.params.gamma)
    return {
        "fit": (fit.params, fit.log_el, fit.status),
        "lambda": osls.solve_lambda(away.gamma, data),
        "log_el": osls.profile_log_el(away, data),
        "em": osls.em_step(away, data),
        "posterior": osls.posterior(fit.params, data.x_test),
        "classes": osls.classify(fit.params, data.x_test),
        "intervals": osls.intervals(fit, data),
        "elr": osls.elr(fit, data, 1, 0.3),
        "covariance": osls.covariance(fit, data),
        "cdf": osls.cdf(fit.params, data, data.x_train[:3]),
    }


@pytest.mark.slow
def test_a_batch_equals_a_loop_traces_once_and_isolates_a_bad_member():
    traces = []

    @jax.jit
    @jax.vmap
    def batched(x, y, u):
        traces.append(None)
        return core(osls.make_data(x, y, u, num_known=1))

    for first in (0, 3):
        members = [samples.one(seed) for seed in range(first, first + 3)]
        members[1].u[7, 0] = np.nan
        results = batched(*map(np.stack, list(zip(*members, strict=True))[:3]))
        for index in (0, 2):
            alone = core(members[index].data())
            jax.tree.map(lambda a, b, i=index: assert_allclose(a[i], b, atol=1e-7), results, alone)
        assert results["fit"][2][1] == results["lambda"].status[1] == Status.NON_FINITE
        assert np.all(results["intervals"].status[1] == Status.NON_FINITE)
    assert len(traces) == 1


def others(data):
    key = jax.random.key(0)
    return [
        osls.fit(data, lasso=5),
        osls.lasso_fit(key, data),
        osls.drifted_proportions(key, dataclasses.replace(data, batch=data.y_train * 0)),
        osls.calibrated_intervals(key, osls.fit(data), data),
    ]


def everything(data):
    key, fit = jax.random.key(0), osls.fit(data)
    robust = osls.methods.Auto()(key, data)
    return [
        core(data),
        others(data),
        osls.make_data(data.x_train, data.y_train, data.x_test, 1),
        osls.fit(data, method="lbfgs"),
        osls.fit(data, method="em", known_pi={0: 0.5}),
        osls.wald_intervals(fit, data),
        osls.contrast_interval(fit, data, [1, -1]),
        osls.log_posterior(fit.params, data.x_test),
        osls.held_out_log_likelihood(fit.params, data),
        osls.quantiles(fit.params, data, [0.5]),
        osls.novelty_test(key, fit, data),
        osls.goodness_of_fit(key, fit, data),
        (robust, robust.classify(data.x_test), osls.novel_rows(robust)),
        osls.baselines.pulse(key, data),
        osls.baselines.mul_pu(data, [0.5, 0.5]),
    ]


@pytest.mark.slow
def test_it_traces_under_strict_promotion_keeps_float32_and_its_pytrees_serialise(one):
    data = one[0].mapped(np.float32).data()
    with jax.numpy_dtype_promotion("strict"):
        shapes = data, jax.eval_shape(everything, data)
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(shapes)}
    assert {dtype for dtype in dtypes if dtype.kind == "f"} == {np.dtype("float32")}
    exported = jax.export.export(jax.jit(lambda tree: tree))(shapes)
    assert jax.export.deserialize(exported.serialize()).out_tree == jax.tree.structure(shapes)


@pytest.mark.slow
def test_a_serialised_fit_gives_the_same_shares(one):
    stored = jax.export.export(jax.jit(osls.fit))(one[1]).serialize()
    assert_allclose(jax.export.deserialize(stored).call(one[1]).pi, one[2].pi, atol=1e-9)


@pytest.mark.slow
def test_known_shares_raise_no_alarm_under_debug_nans(one):
    with jax.debug_nans(True):
        assert_allclose(osls.fit(one[1], known_pi={0: 0.6}).pi, [0.6, 0.4])


@pytest.mark.slow
def test_float32_is_within_2e_3_of_float64_on_features_of_mixed_scale():
    for seed in range(20):
        sample = samples.three(seed).mapped(lambda x: (x + np.array([100, 0, -5])) * [1e-4, 1e9, 1])
        fit = osls.fit(sample.data())
        expected = fit.pi, *osls.intervals(fit, sample.data())[:2]
        with enable_x64(False):
            data = sample.data()
            fit = osls.fit(data)
            ends = osls.intervals(fit, data)
            assert fit.pi.dtype == ends.lower.dtype == np.float32
            assert max(fit.status, *ends.status) <= Status.BOUNDARY
        assert_allclose((fit.pi, *ends[:2]), expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("known", [{3: 0.0}, {0: 0.0}, {3: 1e-21}, {0: 0.5, 1: 0.5}])
def test_float32_can_hold_a_share_at_zero(three, known):
    sample, data, _ = three
    expected = osls.fit(data, known_pi=known)
    with enable_x64(False):
        fit = osls.fit(sample.data(), known_pi=known)
    assert int(fit.status) == int(expected.status) <= Status.BOUNDARY
    assert_allclose(fit.pi, expected.pi, atol=1e-4)
    assert_allclose(fit.objective, expected.objective, atol=1e-2)


@pytest.mark.parametrize(
    "work",
    ["study", *(pytest.param(w, marks=pytest.mark.slow) for w in ("lbfgs", "robust", "others"))],
)
def test_it_lowers_for_gpus_and_tpus_with_no_host_callback(work):
    with enable_x64(False):
        data = samples.three().data()
        task = Task.of(simulation.paper_scenario(), simulation.mele(), 0)
        mesh = Mesh(np.array(jax.devices()), (AXIS,))
        function = {
            "lbfgs": lambda: osls.fit(data, method="lbfgs").params.pi,
            "robust": lambda: osls.robust_proportions(jax.random.key(0), samples.small().data()).pi,
            "others": lambda: others(data),
            # A study of the MELE holds `fit` and `intervals`.
            "study": lambda: batch.__wrapped__(task, jnp.int32(0), mesh=mesh, width=4, depth=1),
        }[work]
        text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])().mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\S+?)\(", text))
    assert calls
    assert not [call for call in calls if "callback" in call or "lapack" in call]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


def test_a_fit_is_a_pytree_that_survives_a_round_trip(one):
    fit = one[2]
    assert dataclasses.is_dataclass(jax.tree.map(np.asarray, fit))
    assert_allclose(
        osls.intervals(jax.tree.map(np.asarray, fit), one[1]), osls.intervals(fit, one[1])
    )
