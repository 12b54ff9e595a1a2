"""The built-in scenarios draw what they say, and their parameters can be traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import osls_jax as osls
from osls_jax import simulation

KEY = jax.random.key(0)


def test_the_gaussian_scenario_has_the_moments_it_is_given():
    covariances = np.array([np.eye(2), [[4, 1], [1, 1]]])
    scenario = simulation.gaussian_scenario(
        [[0, 0], [3, 1]], [0.25, 0.75], covariances=covariances, validation=40_000
    )
    _, truth = jax.jit(lambda key: scenario(key))(jax.random.key(0))
    novel = np.asarray(truth.x)[truth.y == 1]
    assert_allclose(len(novel) / 40_000, 0.75, atol=4 * 0.0022)
    assert_allclose(novel.mean(0), [3, 1], atol=4 * 0.012)
    assert_allclose(np.cov(novel.T), covariances[1], atol=4 * 0.033)


@pytest.mark.parametrize("pad", [False, True])
def test_resampled_splits_are_disjoint_and_have_the_shares_asked_for(pad):
    labels = np.repeat(["c", "a", "b"], [40, 60, 80])
    scenario = simulation.resampled_scenario(
        np.arange(180), labels, "b", pi=[0.25, 0.25, 0.5], validation_fraction=0.25, pad=pad
    )
    data, truth = scenario(jax.random.key(0))
    train, test = data.x_train[data.weights_train > 0], data.x_test[data.weights_test > 0]
    train, test, held = (
        np.ravel(rows).astype(int) for rows in (train, test, truth.x[truth.y >= 0])
    )
    assert len({*train, *test, *held}) == 50 + 60 + 20
    assert_array_equal(labels[train], np.array(["a", "c"])[data.y_train[data.weights_train > 0]])
    assert_array_equal(labels[held], np.array(["a", "c", "b"])[truth.y[truth.y >= 0]])
    assert_allclose([np.mean(labels[test] == each) for each in "acb"], truth.pi)
    assert_allclose(truth.pi, [0.25, 0.25, 0.5])


def design(gap, share=0.25):
    return simulation.gaussian_scenario(
        gap * jnp.array([[0.0], [1], [2]]),
        [0.5, share, 0.5 - share],
        covariances=[[gap]],
        train_shares=[share, 1 - share],
        drift=gap,
        n=20,
        m=20,
    )


@pytest.mark.slow
def test_a_traced_design_draws_the_same_rows_and_has_their_derivative():
    def rows(gap, share):
        return design(gap, share)(KEY)[0].x_test

    assert_allclose(jax.jit(rows)(3.0, 0.25), rows(3.0, 0.25))
    slope = (rows(3 + 1e-5, 0.25) - rows(3 - 1e-5, 0.25)) / 2e-5
    assert_allclose(jax.jit(jax.jacfwd(rows))(3.0, 0.25), slope, atol=1e-8)
    data, truth = jax.jit(lambda a, b: simulation.paper_scenario(a, b)(KEY))(0.5, 0.1)
    assert_array_equal(np.bincount(data.y_train), [600, 300, 300])
    assert_allclose(truth.pi, [0.3, 0.3, 0.3, 0.1])


@pytest.mark.parametrize(
    ("read", "programs"), [(abs, 1), (float, 2), (lambda gap: isinstance(gap, float) * gap, 2)]
)
def test_a_grid_of_closures_compiles_once_unless_they_need_their_values(read, programs):
    traces = []

    def make(gap):
        own = read(gap)
        return lambda key: (jax.random.normal(key) + own, None)

    def estimator(value):
        traces.append(None)
        return value

    grid = simulation.run_grid(make, {"gap": [1.0, 2.5]}, estimator, 2)
    assert_allclose(grid[2.5,].results["estimate"] - grid[1.0,].results["estimate"], 1.5)
    assert len(traces) == programs


def test_several_samples_have_their_own_shares_drift_checked_rows_and_novel_classes():
    pi, means = np.array([[0.7, 0.3, 0], [0.2, 0.3, 0.5]]), np.array([[0.0], [40], [80]])
    options = {"m": 4000, "num_novel": 2, "checked": 30, "drift": [[[1.0]], [[-2.0]]]}
    scenario = simulation.gaussian_scenario(means, pi, **options)
    data, truth = jax.jit(lambda key: scenario(key))(KEY)
    same = osls.make_data(data.x_train, data.y_train, data.x_test, sample=data.sample)
    assert (data.num_known, data.num_samples) == (same.num_known, same.num_samples) == (1, 2)
    assert_allclose(truth.estimands["merged"], [[0.7, 0.3], [0.2, 0.8]])
    x, y, checked = (np.reshape(v, (2, -1)) for v in (data.x_test, truth.y_test, data.checked))
    assert_array_equal(y, np.rint(x / 40))
    assert_array_equal(checked[checked >= 0], y[checked >= 0])
    for s, move in enumerate([1, -2]):
        assert_allclose(np.bincount(y[s], minlength=3) / 4000, pi[s], atol=4 * 0.008)
        assert_allclose(
            [x[s, y[s] == 0].mean(), x[s, y[s] == 1].mean()], [move, 40], atol=4 * 0.035
        )
        assert np.sum(checked[s] >= 0) == 30


def test_rows_of_a_cluster_are_correlated_and_each_keeps_its_distribution():
    options = {"n": 3, "m": 20_000, "cluster_size": 2, "correlation": 0.5, "validation": 0}
    scenario = simulation.gaussian_scenario([0, 0], [0.5, 0.5], **options)
    data, truth = jax.jit(lambda key: scenario(key))(KEY)
    assert_array_equal(truth.clusters[:7], [0, 0, 1, 2, 2, 3, 3])
    assert_allclose(np.cov(data.x_test.reshape(-1, 2).T), [[1, 0.5], [0.5, 1]], atol=4 * 0.014)
    both = truth.y_test.reshape(-1, 2).all(1).mean()  # 1/4 + arcsin(ρ) / 2π
    assert_allclose([truth.y_test.mean(), both], [0.5, 1 / 3], atol=4 * 0.005)


def test_a_method_of_one_novel_class_is_scored_against_their_sum():
    def count(data):
        def classifier(x):
            return jax.nn.one_hot((x[:, 0] > 20).astype(int), 2)

        return osls.Result(classifier(data.x_test).mean(0), classifier=classifier)

    scenario = simulation.gaussian_scenario([0, 40, 80], [0.5, 0.2, 0.3], m=100, num_novel=2)
    measures = simulation.run(scenario, count, 100).summary().measures["estimate"]
    assert measures["accuracy"].value == 1
    assert abs(measures["merged.rmse"].value[1] - 0.05) < 4 * measures["merged.rmse"].error[1]


def gamma(scale):
    return lambda key, size: scale * jax.random.gamma(key, 2.0, (size,))


def test_each_sampler_draws_its_own_classs_rows_and_none_twice():
    scales, pi = (1, 3, 9), np.array([0.7, 0.01, 0.29])
    scenario = simulation.sampled_scenario(
        [*map(gamma, scales)], pi, train_shares=[0.25, 0.75], m=3000, estimands={"mean": 18}
    )
    data, truth = jax.jit(scenario)(jax.random.key(0))
    assert np.bincount(data.y_train).tolist() == [300, 900]
    assert stats.chisquare(np.bincount(truth.y_test), 3000 * pi).pvalue > 0.001
    pairs = (data.x_train, data.y_train), (data.x_test, truth.y_test), (truth.x, truth.y)
    for x, y in pairs:
        assert stats.kstest(x[:, 0] / np.take(scales, y), "gamma", (2,)).pvalue > 0.001
    assert len(np.unique(np.concatenate([x for x, _ in pairs]))) == 5400
    assert_allclose((*truth.pi, truth.estimands["mean"]), (*pi, 18))


def test_a_sampled_scenario_is_differentiable_in_its_samplers_but_not_in_its_shares():
    def mean(scale, novel):
        scenario = simulation.sampled_scenario([gamma(scale)] * 2, [1 - novel, novel], n=9, m=9)
        return scenario(jax.random.key(0))[0].x_test.mean()

    assert_allclose(jax.grad(mean)(1.0, 0.3), mean(1.0, 0.3))
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(mean, 1)(1.0, 0.3)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (lambda key, size: jax.random.normal(key, (size, 2)), r"give \[1, 2\] features"),
        (lambda key, size: jax.random.normal(key, (2, size)), r"return \(size, q\)"),
        (lambda key, size: np.random.default_rng().normal(size=size), "do not come from its key"),
    ],
)
def test_a_faulty_sampler_is_refused(sampler, message):
    scenario = simulation.sampled_scenario([gamma(1), sampler], [0.5, 0.5], n=9, m=9)
    with pytest.raises(ValueError, match=message):
        simulation.run(scenario, lambda data: data.x_test.mean(), 2)
