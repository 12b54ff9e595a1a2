"""Implicit derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import samples
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import osls_jax as osls


def direction_like(tree, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)


def finite_difference(function, point, direction, h=1e-4):
    ahead, behind = (
        function(*jax.tree.map(lambda p, d, s=s: p + s * d, point, direction)) for s in (h, -h)
    )
    return (ahead - behind) / (2 * h)


def inner(left, right):
    return sum(np.vdot(a, b) for a, b in zip(left, right, strict=True))


@pytest.mark.slow
def test_lambda_and_log_el_to_second_order(three):
    sample, _, fit = three
    gamma, pi = samples.nudged(fit.params, 0)

    @jax.jit
    def both(gamma, pi, u):
        data = osls.make_data(sample.x, sample.y, u)
        params = osls.Params(gamma, jnp.append(1 - pi.sum(), pi))
        return osls.solve_lambda(gamma, data).value, osls.profile_log_el(params, data)

    check_grads(both, (gamma, pi[1:], sample.u), order=2, eps=1e-6, atol=1e-5, rtol=1e-5)


def test_the_likelihoods_slope_is_right_where_a_share_is_zero(one):
    _, data, fit = one

    def log_el(share):
        return osls.profile_log_el(fit.params._replace(pi=jnp.array([1 - share, share])), data)

    assert_allclose(jax.grad(log_el)(0.0), (log_el(1e-10) - log_el(0.0)) / 1e-10, rtol=1e-4)


def outputs(y, x, u, weights_train, weights_test, ridge):
    data = osls.make_data(x, y, u, 3, weights_train=weights_train, weights_test=weights_test)
    fit = osls.fit(data, ridge)
    ends = osls.intervals(fit, data)
    posterior = osls.posterior(fit.params, u[:2])[:, 3]
    return jnp.hstack([fit.pi, fit.log_el, posterior, *ends[:2], osls.elr(fit, data, 3, 0.22)])


@pytest.mark.slow
def test_fit_ratio_and_interval_ends_in_reverse_mode_under_jit_and_vmap():
    """One member has padding, and the other an end on the boundary."""
    members = samples.three(), samples.three(pi=(0.5, 0, 0.2, 0.3))
    y = members[0].y
    padded = np.arange(300) % 10 > 0, np.arange(400) < 380
    points = [
        (members[0].x, members[0].u, 1.0 * padded[0], 1.0 * padded[1], 0.3),
        (members[1].x, members[1].u, np.ones(300), np.ones(400), 0.3),
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *points)

    def loss(*point):
        return outputs(y, *point[:5]) @ point[5]

    gradient = jax.jit(jax.vmap(jax.grad(loss, range(5)), (0,) * 5 + (None,)))
    for row, cotangent in enumerate(np.eye(16)):
        gradients = gradient(*stacked, cotangent)
        for member, point in enumerate(points):
            parts = [np.asarray(part[member]) for part in gradients]
            assert all(np.isfinite(part).all() for part in parts)
            direction = list(direction_like(point, row))
            direction[2:4] = direction[2] * point[2], direction[3] * point[3]
            expected = finite_difference(lambda *p: outputs(y, *p), point, tuple(direction))[row]
            assert_allclose(inner(parts, direction), expected, rtol=1e-3, atol=1e-6)
        assert not gradients[1][0][380:].any()


@pytest.mark.slow
def test_forward_mode_and_the_slope_in_a_weight_of_zero(one):
    sample = one[0]

    def function(x, weights, ridge):
        data = osls.make_data(x, sample.y, sample.u, weights_train=weights)
        fit = osls.fit(data, ridge)
        return jnp.hstack([fit.pi, fit.log_el, osls.intervals(fit, data).upper])

    point = (sample.x, 1.0 * (np.arange(200) >= 20), 0.3)
    x_direction, *_ = direction_like(point)
    direction = (x_direction, np.ones(200), 1.0)
    _, slope = jax.jit(lambda p, d: jax.jvp(function, p, d))(point, direction)
    at = [
        function(*jax.tree.map(lambda p, d, s=s: p + s * d, point, direction))
        for s in (0, 1e-4, 2e-4)
    ]
    assert_allclose(slope, (4 * at[1] - 3 * at[0] - at[2]) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_the_fit_to_second_order_with_a_known_share(one):
    data = one[1]

    def slope(ridge, share):
        return osls.fit(data, ridge, known_pi={1: share}).params.gamma[0, 1]

    gradient = jax.jit(
        lambda p: (jax.grad(lambda p: slope(*p))(p), jax.hessian(lambda p: slope(*p))(p))
    )
    point, direction = np.array([0.5, 0.35]), np.array([1.0, 0.2])
    first, second = gradient(point)
    assert_allclose(
        first @ direction, finite_difference(slope, tuple(point), tuple(direction)), rtol=1e-5
    )
    expected = finite_difference(lambda p: gradient(p)[0], (point,), (direction,))
    assert_allclose(second @ direction, expected, rtol=1e-4)


@pytest.mark.slow
def test_matrix_free_gradients(one):
    sample = one[0]

    def share(u, method):
        return osls.fit(osls.make_data(sample.x, sample.y, u), method=method).pi[1]

    direction = direction_like(sample.u)
    expected = finite_difference(lambda u: share(u, "auto"), (sample.u,), (direction,))
    gradient = jax.jit(jax.grad(share), static_argnums=1)(sample.u, "lbfgs")
    assert_allclose(np.vdot(gradient, direction), expected, rtol=1e-4)


@pytest.mark.slow
def test_optax_trains_a_feature_map_through_the_fit():
    """The novel class lies on a ring about the known one, where no line can find it."""
    rng = np.random.default_rng(0)

    def draw(rows, novel_share):
        novel, x = rng.random(rows) < novel_share, rng.normal(size=(rows, 2))
        ring = 3.5 * x / np.linalg.norm(x, axis=1, keepdims=True) + 0.3 * rng.normal(size=(rows, 2))
        return np.where(novel[:, None], ring, x), novel

    (x, _), (u, _), tuning, held_out = draw(200, 0), draw(300, 0.4), draw(300, 0.4), draw(2000, 0.4)

    def loss(network, rows, novel):
        def features(x):
            return jax.nn.softplus(x @ network[0]) @ network[1]

        fit = osls.fit(osls.make_data(features(x), np.zeros(200), features(u)), ridge=1.0)
        chances = osls.posterior(fit.params, features(rows))
        return -jnp.log(jnp.where(novel, chances[:, 1], chances[:, 0])).mean()

    network = rng.normal(size=(2, 8)), rng.normal(size=(8, 2))
    optimiser, gradient = optax.adam(0.05), jax.jit(jax.grad(loss))
    state, before = optimiser.init(network), loss(network, *held_out)
    for _ in range(100):
        updates, state = optimiser.update(gradient(network, *tuning), state)
        network = optax.apply_updates(network, updates)
    assert loss(network, *held_out) < before / 2
