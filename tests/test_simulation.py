"""The study engine: reproducibility, summaries, scenarios, and the paper's Table 1."""

import csv
import dataclasses
import json
import pickle
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
import threadpoolctl
import toy_study
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import osls_jax as osls
from osls_jax import simulation


def assert_same(left, right, rows=None):
    assert list(left.results) == list(right.results)
    for name, values in left.results.items():
        assert_allclose(values[:rows], right.results[name][:rows], atol=1e-12)


def test_a_replicate_depends_only_on_the_seed_and_its_number():
    run = Partial(simulation.run, toy_study.scenario, toy_study.estimator)
    study = run(37, seed=5)
    assert len(study) == len(set(study.results["estimate.mean"])) == 37
    assert_same(study, run(37, seed=5, batch_size=5))
    assert_same(study, run(37, seed=5, devices=jax.devices()[:1]))
    assert_same(study, run(3, seed=5), rows=3)
    assert not np.isin(
        run(37, seed=6).results["estimate.mean"], study.results["estimate.mean"]
    ).any()


def test_a_grid_shares_one_compilation():
    traces = []

    def mean(data):
        traces.append(None)
        return data.mean()

    studies = simulation.run_grid(
        lambda shift: Partial(toy_study.scenario, shift=shift), {"shift": [0.0, 1.0, 5.0]}, mean, 16
    )
    assert len(traces) == 1
    assert_allclose(studies[5.0,].results["estimate"] - studies[0.0,].results["estimate"], 5)


def test_an_estimator_may_ask_for_the_truth_and_the_point_in_any_place():
    traces = []

    def oracle(truth, data, *, point):
        traces.append(point["kind"])
        return data[: point["rows"]].sum() * 0 + truth * point["shift"] * point["rows"]

    estimators = {
        "oracle": oracle,
        "last": lambda key, data, truth: truth,
        "plain": lambda point: point.size,
        "optional": lambda data, truth=-1.0: truth,
    }
    grid = {"shift": [2.0, 3.0], "rows": np.array([4]), "kind": ["x", "y"]}
    studies = simulation.run_grid(
        lambda shift, **_: Partial(toy_study.scenario, shift=shift), grid, estimators, 2
    )
    assert traces == ["x", "y"]
    assert [studies[3.0, 4, "y"].results[name][0] for name in estimators] == [36, 3, 50, -1]


def test_text_functions_and_an_equinox_module_may_be_parts_of_an_estimator():
    def spread(data, how, rows, scale, centred):
        return scale * getattr(jnp, how)((data - data.mean() if centred else data)[:rows])

    layers = [eqx.nn.MLP(50, 1, 4, 1, key=jax.random.key(0)), eqx.nn.Dropout(inference=True)]
    network = jax.tree.map(lambda leaf: leaf, eqx.nn.Sequential(layers))
    own = {
        how: Partial(spread, how=how, rows=5, scale=2.0, centred=False) for how in ("min", "max")
    }
    with jax.numpy_rank_promotion("allow"):
        results = simulation.run(
            toy_study.scenario, own | {"net": network, "x": lambda x: x}, 3
        ).results
        assert_allclose(results["net"], jax.vmap(network)(results["x"]))
    assert_allclose(results["min"], 2 * results["x"][:, :5].min(1))
    assert_allclose(results["max"], 2 * results["x"][:, :5].max(1))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda key, rng: rng.normal(size=5), "do not come from its key"),
        (lambda key, rng: rng.normal(size=5) + jax.random.normal(key), "do not come from its key"),
        (lambda key, rng: jax.random.normal(jax.random.key(0), (5,)), "ignores its key"),
        (lambda key, rng: (jax.random.split(key), jnp.ones(5))[1], "ignores its key"),
    ],
)
def test_a_scenario_that_does_not_draw_from_its_key_is_refused_or_warned_of(draw, message):
    rng = np.random.default_rng(0)
    frozen = "ignores" not in message
    with (pytest.raises if frozen else pytest.warns)(
        ValueError if frozen else osls.OpenSetWarning, match=message
    ) as caught:
        simulation.run(lambda key: (draw(key, rng), None), toy_study.estimator, 4)
    assert frozen or caught[0].filename == __file__


def test_a_scenarios_data_may_be_any_object():
    def scenario(key):
        return types.SimpleNamespace(name="text", rows=jax.random.normal(key, (5,))), None

    assert len(set(simulation.run(scenario, lambda data: data.rows[0], 3).results["estimate"])) == 3


def test_named_rows_are_scored_for_false_discoveries_and_power():
    def scenario(key):
        y = jax.random.randint(key, (30,), -1, 3)
        return y, simulation.Truth(jnp.ones(3) / 3, y_test=y)

    estimators = {
        "y": lambda y: y,
        "some": lambda key, y: {"novel_rows": jax.random.bernoulli(key, 0.5, y.shape)},
        "none": lambda y: {"novel_rows": y > 5},
    }
    results = simulation.run(scenario, estimators, 8).results
    named, novel = results["some.novel_rows"] & (results["y"] >= 0), results["y"] == 2
    assert_allclose(results["some.fdr"], (named & ~novel).sum(1) / named.sum(1))
    assert_allclose(results["some.power"], (named & novel).sum(1) / novel.sum(1))
    assert not np.any([results["none.fdr"], results["none.power"]])


def test_a_truth_unpacks_in_three_and_keeps_the_unlabelled_rows_classes():
    scenario = simulation.gaussian_scenario([0, 50], [0.5, 0.5], n=5, m=20)
    data, truth = jax.jit(lambda key: scenario(key))(jax.random.key(0))
    pi, _, _ = truth
    for each in (truth, truth._replace(pi=pi), pickle.loads(pickle.dumps(truth))):
        assert_array_equal(each.y_test, data.x_test[:, 0] > 25)


@pytest.mark.slow
def test_the_quick_coverage_is_that_of_the_ends_and_the_default_names_rows():
    estimators = {
        "ends": simulation.mele(level=0.5),
        "quick": simulation.mele(level=0.5, ends=False),
        "robust": osls.methods.Robust(),
    }
    scenario = simulation.gaussian_scenario(2 * samples.ONE_MEANS, [0.6, 0.4], n=200, m=300)
    study = simulation.run(scenario, estimators, 20)
    assert not np.any(study.compare("ends", "quick").measures["ends - quick"]["coverage"][:2])
    measures = study.summary().measures["robust"]
    assert 0 < measures["fdr"].value < 0.1 + 3 * measures["fdr"].error
    assert measures["power"].value > 0.9
    assert measures["rejection"].value == 1


def test_a_study_holds_blas_to_one_thread_and_then_restores_it():
    def threads(_=None):
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return np.float64(max(pool["num_threads"] for pool in pools))

    def estimator(data):
        return jax.pure_callback(threads, data[0], data)

    with threadpoolctl.threadpool_limits(2, "blas"):
        assert_array_equal(simulation.run(toy_study.scenario, estimator, 2).results["estimate"], 1)
        assert threads() == 2


def test_use_cores_makes_devices_or_says_that_it_is_too_late():
    code = "import jax, osls_jax; osls_jax.simulation.use_cores(3); assert jax.device_count() == 3"
    subprocess.run([sys.executable, "-c", code], check=True)
    simulation.use_cores(jax.device_count())
    with pytest.raises(RuntimeError, match="already started"):
        simulation.use_cores(5)


@pytest.mark.slow
def test_the_posteriors_error_falls_as_the_root_of_n():
    """Theorem 2. Weights make the smaller samples, so that one compilation serves all."""
    truth, sizes = samples.true_params(samples.ONE_MEANS, (0.6, 0.4)), np.array([400, 6400])
    errors = np.zeros((2, 60))
    for seed in range(60):
        sample = samples.gaussian(seed, samples.ONE_MEANS, (3200,), truth.pi, 3200)
        for index, size in enumerate(sizes):
            used = np.arange(3200) < size // 2
            fit = osls.fit(sample.data(weights_train=used, weights_test=used))
            errors[index, seed] = np.abs(
                osls.posterior(fit.params, sample.u) - osls.posterior(truth, sample.u)
            ).mean()
    slope = np.diff(np.log(errors.mean(1)))[0] / np.log(16)
    assert abs(slope + 0.5) < 3 * np.hypot(*errors.std(1) / errors.mean(1)) / 60**0.5 / np.log(16)


def test_summaries_have_closed_forms_and_count_failures():
    pi = np.array([[0.4, 0.6], [0.7, 0.3], [np.nan, np.nan], [0.5, 0.5]])
    results = {
        "truth.pi": np.full((4, 2), 0.5),
        "a.pi": pi,
        "a.lower": pi - 0.15,
        "a.upper": pi + 0.15,
    }
    summary = simulation.Study({**results, "a.status": np.array([0, 2, 6, 1])}, ("a",), 0).summary()
    measures, errors = summary.measures["a"], np.array([-0.1, 0.2, 0])
    assert_allclose(
        [part[0] for part in measures["bias"]], [errors.mean(), errors.std(ddof=1) / 3**0.5, 3]
    )
    assert_allclose(measures["relative_bias"].value[0], errors.mean() / 0.5)
    rmse = np.sqrt(np.mean(errors**2))
    assert_allclose(
        [part[0] for part in measures["rmse"][:2]],
        [rmse, np.std(errors**2, ddof=1) / 3**0.5 / 2 / rmse],
    )
    assert_allclose([measures["coverage"].value, measures["length"].value], [[0.5] * 2, [0.3] * 2])
    assert summary.statuses["a"] == {
        "converged": 1,
        "boundary": 1,
        "step_limit": 1,
        "non_finite": 1,
    }
    assert "a: 2 failed; 1 converged, 1 boundary, 1 step_limit, 1 non_finite" in str(summary)


def test_results_go_to_a_frame_csv_and_json_with_text_kept_as_text(tmp_path):
    name = "=SUM(1)\x1b[2J"
    study = simulation.run(toy_study.scenario, {name: lambda data: data[:2] / jnp.array([1, 0])}, 3)
    study.to_csv(tmp_path / "s.csv")
    study.to_json(tmp_path / "s.json")
    header, *rows = csv.reader((tmp_path / "s.csv").read_text().splitlines())
    assert header[:2] == ["replicate", r"'=SUM(1)\x1b[2J[0]"]
    assert_array_equal(np.array(rows, float), study.to_frame())
    stored = json.loads((tmp_path / "s.json").read_text())["results"][name]
    assert stored == [[value, None] for value in study.results[name][:, 0]]
    assert "\x1b" not in str(study.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulation.run(toy_study.scenario, jnp.mean, 0), "replicates is 0"),
        (lambda: simulation.run(toy_study.scenario, jnp.mean, 2, seed=2**32), r"below 2\*\*32"),
        (lambda: simulation.run(toy_study.scenario, {"truth": jnp.mean}, 2), "another name"),
        (lambda: simulation.run(jax.random.normal, jnp.mean, 2), r"return \(data, truth\)"),
        (lambda: simulation.run(toy_study.scenario, lambda x, point: x, 2), "with run_grid"),
        (lambda: simulation.gaussian_scenario([0, 1], [0.5, 0.6]), "sum to 1"),
        (lambda: simulation.gaussian_scenario([0, 1], [0.5, 0.5], covariances=[[-1]]), "definite"),
        (lambda: simulation.resampled_scenario([1, 2], ["a", "b"], "z"), r"one of \['a', 'b'\]"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_estimators_of_two_classes_with_the_same_fields_share_no_program():
    def scaled(factor):
        @jax.tree_util.register_dataclass
        @dataclasses.dataclass(frozen=True)
        class Scaled:
            level: float = 1.0

            def __call__(self, data):
                return factor * self.level * data

        return Scaled()

    def scenario(key):
        return jax.random.normal(key), None

    once, twice = (simulation.run(scenario, {"a": scaled(k)}, 2).results["a"] for k in (1, 2))
    np.testing.assert_allclose(twice, 2 * once)
