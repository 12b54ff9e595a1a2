"""One method object serves eagerly, under `jit` and `vmap`, in a study and in the estimator."""

import dataclasses
import functools
import pickle
import pickletools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import osls_jax as osls
from osls_jax import methods, simulation
from osls_jax._runtime import programs
from osls_jax.sklearn import OpenSetClassifier

pytestmark = pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
KEY = jax.random.PRNGKey(0)
SAMPLE = samples.small()
EVERY = [getattr(methods, name)(level=0.9) for name in methods.__all__]
every = pytest.mark.parametrize("method", EVERY, ids=methods.__all__)


def fitted(sample=SAMPLE, **settings):
    return OpenSetClassifier(**settings).fit(sample.x, sample.y, X_unlabeled=sample.u)


def nearest_centre(key, data):
    """A user's method. It ignores the weights, so it would go wrong on padded data."""
    centres = jnp.stack([data.x_train.mean(0, where=data.y_train[:, None] == k) for k in (0, 1)])

    def classifier(x):
        squares = ((x[:, None] - centres[None]) ** 2).sum(2)
        return jax.nn.softmax(-jnp.pad(squares, ((0, 0), (0, 1)), constant_values=13))

    return osls.Result(classifier(data.x_test).mean(0), classifier=classifier)


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=[pytest.mark.slow] * (m is not EVERY[1])) for m in EVERY]
)
def test_the_estimator_gives_a_methods_own_result_by_object_or_by_name(method):
    result = method(KEY, SAMPLE.data())
    assert isinstance(result, osls.Result)
    by_name = fitted(estimate=type(method).__name__.lower(), level=0.9)
    for model in (by_name, clone(fitted(estimate=method)).fit(*SAMPLE[:2], X_unlabeled=SAMPLE.u)):
        assert isinstance(model.details_, osls.Result)
        assert_allclose(model.proportions_, result.pi, atol=1e-6)
        assert_allclose(model.intervals().T, [result.lower, result.upper], atol=1e-5)
        assert_allclose(model.predict_proba(SAMPLE.u), result.posterior(SAMPLE.u), atol=1e-4)
        assert "90% interval" in model.summary(resamples=0)
        raw = pickle.dumps(model)
        texts = {text for _, text, _ in pickletools.genops(raw) if isinstance(text, str)}
        assert {text for text in texts if "osls_jax" in text} == {"osls_jax", "osls_jax.sklearn"}
        assert_array_equal(pickle.loads(raw).intervals(0.8), model.intervals(0.8))


@pytest.mark.slow
def test_a_study_of_auto_measures_what_an_eager_call_gives_by_each_of_its_routes():
    """The MELE passes its checks; fails them; has drifted data; and stands in for the count."""
    base, x = samples.one(0, spread=0.8), samples.three(spread=3).x[:200, :2]
    y, far = np.arange(200) % 2, samples.one(0, spread=4).u
    apart = base.x + [[0, 9]] * y[:, None]
    cases = [
        osls.make_data(apart, y, base.u),
        osls.make_data(base.x, y, far),
        osls.make_data(apart, y, np.resize(apart, (300, 2))[::-1] + 1.0),
        osls.make_data(x, y, base.u, weights_test=np.arange(300) < 2),
    ]
    stacked, method = jax.tree.map(lambda *a: jnp.stack(a), *cases), methods.Auto(ridge=0.1)

    classes = np.random.default_rng(0).integers(0, 3, 300)

    def scenario(key):
        index = jax.random.randint(key, (), 0, len(cases))
        data = jax.tree.map(lambda a: a[index], stacked)
        return data, simulation.Truth(
            np.ones(3) / 3, data.x_test, classes, estimands={"case": index}
        )

    estimators = {"a": method, "key": lambda key, data: jax.random.key_data(key)}
    found = simulation.run(scenario, estimators, 24).results
    routes = set()
    for row, case in enumerate(found["truth.case"]):
        eager = method(jax.random.wrap_key_data(found["key"][row]), cases[case])
        for name in ("pi", "lower", "upper", "status", "at_least", "used_model", "drifted"):
            assert_allclose(found[f"a.{name}"][row], getattr(eager, name), atol=1e-5, err_msg=name)
        accuracy = np.mean(eager.classify(cases[case].x_test) == classes)
        assert_allclose(found["a.accuracy"][row], accuracy, atol=1e-6)
        routes.add((bool(eager.used_model), bool(eager.drifted), bool(np.isnan(eager.p_value))))
    assert routes >= {(True, False, False), (False, False, False), (False, True, False)}
    assert any(used and uncounted for used, _, uncounted in routes)


@every
def test_a_method_is_a_frozen_pytree_of_its_settings(method):
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.level = 0.5
    assert jax.tree.map(lambda leaf: leaf / 2, method).level == 0.45
    assert pickle.loads(pickle.dumps(method)) == method
    bad = dataclasses.replace(method, level=2)
    with pytest.raises(ValueError, match="level holds 2"):
        bad(KEY, SAMPLE.data())
    with pytest.raises(ValueError, match="level holds 2"):
        simulation.run(simulation.paper_scenario(), bad, 1)


@pytest.mark.slow
def test_settings_can_be_mapped_over_and_the_meles_differentiated(one):
    _, data, _ = one
    ridges = np.array([0.5, 0.499, 0.501])
    call = jax.value_and_grad(lambda method: method(KEY, data).pi[-1])
    shares, slopes = jax.jit(jax.vmap(call))(methods.Mele(ridge=ridges, level=None))
    assert_allclose(shares[0], osls.fit(data, 0.5).pi[-1], atol=1e-8)
    assert_allclose(slopes.ridge[0], (shares[2] - shares[1]) / 0.002, rtol=1e-3)


def test_a_users_function_serves_the_estimator_and_a_study():
    expected, model = nearest_centre(KEY, SAMPLE.data()), fitted(estimate=nearest_centre)
    assert_allclose(model.proportions_, expected.pi)
    assert_allclose(model.quantify(SAMPLE.u), expected.pi)
    assert model.score(SAMPLE.u, SAMPLE.hidden) > 0.9
    assert model.estimate_ == "nearest_centre"
    assert f"| 2     | {expected.pi[2]:.3f} |\n" in model.summary()
    with pytest.raises(ValueError, match="gave no intervals"):
        model.intervals()
    scenario = simulation.gaussian_scenario(samples.SMALL_MEANS, [0.5, 0.2, 0.3], n=50, m=100)
    bare = {"a": nearest_centre, "b": lambda data: osls.Result(data.weights_test[:3] / 3)}
    results = simulation.run(scenario, bare, 2).results
    assert set(results) == {"truth.pi", "a.pi", "a.status", "a.accuracy", "b.pi", "b.status"}
    assert results["a.accuracy"].min() > 0.85


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"estimate": methods.Mele}, ValueError, "a method such as"),
        ({"estimate": lambda key, data: data}, TypeError, "return an osls_jax.Result"),
        ({"estimate": lambda key, data: osls.Result(np.ones(1))}, ValueError, "give 3"),
        ({"estimate": methods.Drift(), "ridge": 1}, ValueError, "cannot use ridge"),
        ({"estimate": nearest_centre, "level": 0.8}, ValueError, "cannot use level"),
        ({"estimate": methods.Mele(ridge=2), "ridge": 1}, ValueError, "give it once"),
    ],
)
def test_an_estimate_that_cannot_serve_is_refused(settings, error, message):
    with pytest.raises(error, match=message):
        fitted(**settings)


def test_an_argument_that_a_named_estimate_cannot_use_is_a_warning():
    with pytest.warns(osls.OpenSetWarning) as caught:
        fitted(estimate="drift", ridge=1, learner=OpenSetClassifier())
    text = " ".join(str(each.message) for each in caught)
    assert "cannot use ridge" in text
    assert "cannot use learner" in text


def share_of(function, u):
    data = dataclasses.replace(SAMPLE.data(), x_test=u)
    return jax.tree.leaves(function(KEY, data))[0].sum()


def of_fit(function):
    return lambda key, data: function(key, osls.fit(jax.lax.stop_gradient(data)), data)


@pytest.mark.parametrize(
    "function",
    [
        methods.Auto(),
        osls.robust_proportions,
        osls.drifted_proportions,
        functools.partial(osls.baselines.pulse, hidden=()),
        lambda key, data: osls.baselines.best_bin(data.x_train[:, 0], data.x_test[:, 0]),
        of_fit(osls.goodness_of_fit),
        pytest.param(osls.lasso_fit, marks=pytest.mark.slow),
        pytest.param(of_fit(osls.calibrated_intervals), marks=pytest.mark.slow),
    ],
)
def test_a_gradient_through_what_has_no_derivative_raises(function):
    with pytest.raises(TypeError, match="is not differentiable"):
        jax.eval_shape(jax.grad(functools.partial(share_of, function)), SAMPLE.u)


def test_forward_mode_raises_too_but_a_gradient_that_needs_no_such_derivative_works():
    share = functools.partial(share_of, osls.drifted_proportions)
    with pytest.raises(TypeError, match="drifted_proportions is not differentiable"):
        jax.jvp(share, (SAMPLE.u,), (SAMPLE.u,))
    with pytest.raises(TypeError, match="drifted_proportions is not differentiable"):
        jax.jit(jax.jacfwd(share)).lower(SAMPLE.u)
    loss = jax.grad(lambda u: (u.sum() * jax.lax.stop_gradient(share(u)), share(u)), has_aux=True)
    assert_allclose(*np.broadcast_arrays(*loss(SAMPLE.u)))


@pytest.mark.parametrize(("estimate", "rows"), [("mele", 100), ("mele", 2), ("auto", 2)])
def test_showing_a_fitted_estimator_fits_nothing_more(estimate, rows, monkeypatch):
    model = fitted(SAMPLE._replace(u=SAMPLE.u[:rows]), estimate=estimate)
    assert hasattr(model, "p_value_") is False if rows == 2 else "p_value_" not in dir(model)
    monkeypatch.setattr(programs, "cached", lambda *_: pytest.fail("a program was run"))
    with warnings.catch_warnings(action="error"):
        assert "OpenSetClassifier" in model._repr_html_()
        assert {"proportions_", "result_"} <= set(dir(model))


def test_a_pickle_from_a_later_release_is_refused():
    function, (version, *rest) = methods.Mele().__reduce_ex__(5)
    with pytest.raises(ValueError, match="upgrade osls_jax"):
        function(version + 1, *rest)
