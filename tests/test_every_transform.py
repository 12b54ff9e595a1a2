"""Every public function of the core, under each transform that it claims."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
from jax.experimental import checkify
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax import baselines, estimands, methods, simulation

KEY = np.zeros(2, np.uint32)


def logistic(eta):
    return jax.nn.softmax(jnp.append(0.0, eta))


def plan(data, fit):
    return osls.plan_checks(KEY, fit.posterior(data.x_test), 20)


def remade(data):
    return osls.make_data(data.x_train, data.y_train, data.x_test, 1)


# Each takes the data and its fit, and gives floats.
SMOOTH = {
    "fit": lambda d, f: osls.fit(d, f.ridge).pi,
    "fit lbfgs": lambda d, f: osls.fit(d, f.ridge, "lbfgs", f.params).pi,
    "fit em": lambda d, f: osls.fit(d, f.ridge, "em", f.params).pi,
    "fit lasso": lambda d, f: osls.fit(d, f.ridge, init=f.params, lasso=5).pi,
    "fit_share_model": lambda d, f: osls.fit_share_model(d, logistic, [0.0]).eta,
    "intervals": lambda d, f: osls.intervals(f, d).upper,
    "contrast_interval": lambda d, f: osls.contrast_interval(f, d, [1, -1]).lower,
    "elr": lambda d, f: osls.elr(f, d, 1, 0.3),
    "covariance": lambda d, f: osls.covariance(f, d),
    "information": lambda d, f: osls.information(f.params, d),
    "wald_intervals": lambda d, f: osls.wald_intervals(f, d).lower.pi,
    "solve_lambda": lambda d, f: osls.solve_lambda(0.9 * f.params.gamma, d).value,
    "profile_log_el": lambda d, f: osls.profile_log_el(f.params, d),
    "em_step": lambda d, f: osls.em_step(f.params, d)[0].pi,
    "held_out_log_likelihood": lambda d, f: osls.held_out_log_likelihood(f.params, d),
    "posterior": lambda d, f: osls.posterior(f.params, d.x_test),
    "log_posterior": lambda d, f: osls.log_posterior(f.params, d.x_test),
    "masses": lambda d, f: osls.masses(f.params, d),
    "means": lambda d, f: osls.means(f.params, d),
    "cdf": lambda d, f: osls.cdf(f.params, d, np.ones((1, 2))),
    "infer mean_difference": lambda d, f: estimands.mean_difference(f, d).upper,
    "auc": lambda d, f: estimands.auc(f, d, np.arange(500) // 2).estimate,
    "make_data": lambda d, f: remade(d).x_test,
    "quadratic_features": lambda d, f: osls.quadratic_features(d.x_train),
    "Mele": lambda d, f: methods.Mele(level=None)(KEY, d).pi,
    "closed_set": lambda d, f: baselines.closed_set(d).params.gamma,
    "mul_pu": lambda d, f: baselines.mul_pu(d, f.pi).posterior(d.x_test),
}
# These are constant, or pick a row, between their jumps.
STEPWISE = {
    "classify": lambda d, f: osls.classify(f.params, d.x_test).astype(float),
    "quantiles": lambda d, f: osls.quantiles(f.params, d, [0.5]),
}
REFUSING = {
    "sandwich_intervals": lambda d, f: osls.sandwich_intervals(f, d).lower,
    "novelty_test": lambda d, f: osls.novelty_test(KEY, f, d, resamples=3).statistic,
    "goodness_of_fit": lambda d, f: osls.goodness_of_fit(KEY, f, d, resamples=3).statistic,
    "calibrated_intervals": lambda d, f: (
        osls.calibrated_intervals(KEY, f, d, 0.5, resamples=3).upper
    ),
    "plan_checks checked_shares": lambda d, f: (
        osls.checked_shares(plan(d, f), np.arange(20) % 2).upper
    ),
    "Auto Robust robust_proportions Drift drifted_proportions novel_rows": lambda d, f: jnp.append(
        (found := methods.Auto()(KEY, d)).upper, osls.novel_rows(found).mean(dtype=float)
    ),
    "Lasso lasso_fit": lambda d, f: osls.lasso_fit(KEY, d).upper,
    "pulse": lambda d, f: baselines.pulse(KEY, d, hidden=(4,), epochs=2).pi,
    "equation_intervals mean": lambda d, f: estimands.quantiles(f, d, 0, [0.3, 0.6]).upper,
    "share_region": lambda d, f: osls.share_region(f, d, level=0.9).outline(),
    "best_bin": lambda d, f: baselines.best_bin(d.x_train[:, 0], d.x_test[:, 0]),
}
EVERY = SMOOTH | STEPWISE | REFUSING
# These refuse a fit that is not of their data, so it is made again when those move.
OF_A_MAXIMUM = {"intervals", "contrast_interval", "elr", "covariance", "wald_intervals"}
OF_A_MAXIMUM |= {"infer mean_difference", "auc"}


def stacked(*members):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def sharded_and_checked(function, one):
    """In one program, since to compile is nearly all of the cost."""
    other = samples.one(1).data()
    members = one[1:], (other, osls.fit(other))
    mesh, split = jax.sharding.Mesh(np.array(jax.devices()), ("i",)), jax.P("i")

    def on_device(*own):
        return checkify.checkify(function)(*jax.tree.map(lambda a: a[0], own))[1][None]

    whole = jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split))
    found = whole(*stacked(*members))
    assert_allclose(found, [function(*own) for own in members], 1e-6, 1e-7, equal_nan=False)


def masked_loss(function, one):
    """Of a batch whose second member has failed. They share the labelled rows."""
    _, data, fit = one
    members = stacked((data.x_test, fit), jax.tree.map(spoilt, (data.x_test, fit)))

    def loss(step):
        x = data.x_train + step * np.cos(np.arange(data.x_train.size)).reshape(-1, 2)

        def member(u, own):
            moved = own.params._replace(gamma=own.params.gamma + step / 10)
            own = dataclasses.replace(own, params=moved, ridge=own.ridge + step)
            return function(dataclasses.replace(data, x_train=x, x_test=u + step), own)

        return jnp.sin(jax.vmap(member)(*members)[0]).sum()

    return loss


def spoilt(leaf):
    return leaf * np.nan if leaf.dtype.kind == "f" and leaf.ndim else leaf


@pytest.mark.slow
@pytest.mark.parametrize("transforms", ["jit shard_map checkify", "jit vmap grad"])
@pytest.mark.parametrize("name", EVERY)
def test_a_public_function_under_transforms(name, transforms, one):
    if "grad" not in transforms:
        return sharded_and_checked(EVERY[name], one)

    def function(data, fit):
        own = osls.fit(data, fit.ridge, init=one[2].params) if name in OF_A_MAXIMUM else fit
        return EVERY[name](data, own)

    loss, plain = masked_loss(function, one), np.sin(EVERY[name](*one[1:])).sum()
    both = jax.jit(jax.value_and_grad(loss))
    if name in REFUSING:
        assert_allclose(jax.jit(loss)(0.0), plain, 1e-6)
        with pytest.raises(TypeError, match="not differentiable"):
            both(0.0)
    else:
        step = 1e-7 if name in STEPWISE else 1e-4
        slope = (both(step)[0] - both(-step)[0]) / (2 * step)
        assert_allclose(both(0.0), (plain, slope), 2e-3, 1e-5, equal_nan=False)


def test_no_public_function_is_left_out():
    public = {
        name
        for module in (osls, baselines, estimands, methods)
        for name in module.__all__
        if inspect.isfunction(each := getattr(module, name)) or "level" in dir(each)
    }
    assert public == {word for name in EVERY for word in name.split()} - {"lbfgs", "em", "lasso"}


def test_only_a_failure_that_is_masked_leaves_the_gradient_finite(one):
    _, data, fit = one
    params = stacked(fit.params, jax.tree.map(spoilt, fit.params))

    def loss(shift, used):
        own = jax.vmap(lambda own: osls.log_posterior(own, data.x_test + shift))(params)
        return jnp.where(used, own.sum((1, 2)), 0).sum()

    def alone(shift):
        return osls.log_posterior(fit.params, data.x_test + shift).sum()

    masked = np.array([True, False])
    assert np.isnan(jax.grad(loss)(0.0, masked | True))
    assert_allclose(jax.grad(loss)(0.0, masked), jax.jacfwd(alone)(0.0))
    assert_allclose(jax.hessian(loss)(0.0, masked), jax.jacfwd(jax.jacfwd(alone))(0.0))
    # At a minimum every cotangent is 0, and yet the curvature is not.
    curvature = jax.hessian(lambda shift: (alone(shift) - alone(0.0)) ** 2)(0.0)
    assert_allclose(curvature, 2 * jax.jacfwd(alone)(0.0) ** 2)


def test_under_shard_map_a_shared_gradient_is_summed_once_and_a_spare_axis_stays_spare(one):
    _, data, fit = one
    rows = data.x_test.reshape(2, -1, 2)
    mesh = jax.sharding.Mesh(np.array(jax.devices())[:, None], ("i", "spare"))

    def value(gamma, u):
        own = dataclasses.replace(data, x_test=u, weights_test=data.weights_test[: len(u)])
        return osls.solve_lambda(gamma, own).value

    specs = {"in_specs": (jax.P(), jax.P("i")), "out_specs": jax.P("i")}
    sharded = jax.shard_map(lambda gamma, u: value(gamma, u[0]), mesh=mesh, **specs)
    found = jax.jit(jax.grad(lambda gamma: sharded(gamma, rows).sum()))(fit.params.gamma)
    assert_allclose(
        found, sum(jax.grad(lambda g, u=u: value(g, u)[0])(fit.params.gamma) for u in rows)
    )


@pytest.mark.parametrize("setting", ["pi", "train_shares", "correlation"])
def test_a_scenario_refuses_a_gradient_in_what_chooses_its_classes(setting):
    def mean(value):
        given = {"pi": [0.3, 0.3, 0.4], "correlation": 0.1}
        given[setting] = {
            "pi": jnp.array([0.3, 0.7 - value, value]),
            "train_shares": jnp.array([value, 1 - value]),
            "correlation": value,
        }[setting]
        scenario = simulation.gaussian_scenario([[0], [1], [3]], n=9, m=9, cluster_size=3, **given)
        data, _ = scenario(jax.random.key(0))
        return data.x_test.mean() + data.x_train.mean()

    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(mean)(0.3)
