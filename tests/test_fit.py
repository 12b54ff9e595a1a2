"""The estimator: right, invariant, and candid when it fails."""

import dataclasses

import jax
import numpy as np
import pytest
import reference
import samples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax import Status

seeds = st.integers(0, 2**31)


@pytest.mark.parametrize("ridge", [0.0, 0.01, 3.0])
def test_the_fit_is_the_maximum_of_the_papers_likelihood(case, ridge):
    sample, data, default = case
    fit = osls.fit(data, ridge)
    objective, gamma, pi = reference.maximum(sample, ridge, *samples.nudged(default.params, 0))
    assert fit.status == Status.CONVERGED
    assert_allclose(fit.pi, pi, atol=1e-7)
    assert_allclose(fit.params.gamma, gamma, atol=1e-6)
    assert_allclose(fit.objective, objective, atol=1e-8, rtol=0)
    assert_allclose(fit.log_el, reference.log_el(gamma, pi, sample), atol=1e-6, rtol=0)
    assert 1 <= fit.starts_agreeing <= fit.starts_run


@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_an_em_step_equals_the_paper(case, ridge):
    sample, data, fit = case
    start = samples.nudged(fit.params, 1, 0.5)
    params, info = osls.em_step(start, data, ridge)
    gamma, pi, w = reference.em_step(*start, sample, ridge)
    assert info.status == Status.CONVERGED
    assert_allclose(params.gamma, gamma, atol=1e-8)
    assert_allclose(params.pi, pi, atol=1e-12)
    assert_allclose(info.responsibilities, w, atol=1e-12)
    assert_allclose(info.log_el, reference.log_el(gamma, pi, sample), atol=1e-7, rtol=0)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_em_is_algorithm_1_never_falls_and_meets_newton(three, ridge):
    _, data, default = three
    start = samples.nudged(default.params, 2, 0.5)
    em, newton = osls.fit(data, ridge, "em", start), osls.fit(data, ridge)
    assert em.converged
    assert np.diff(em.trace.objective).min() > -1e-9
    assert_allclose(em.pi, newton.pi, atol=1e-7)
    assert_allclose([em.log_el, em.trace.log_el[-1]], newton.log_el, atol=1e-6, rtol=0)
    params = start
    for step in range(3):
        params, info = osls.em_step(params, data, ridge)
        assert_allclose(em.trace.log_el[step], info.log_el, atol=1e-7, rtol=0)


@pytest.mark.slow
def test_the_papers_stopping_rule(one):
    _, data, newton = one
    fit = osls.fit(data, method="em", tol=1e-5)
    gains = np.diff(fit.trace.objective[: fit.steps])
    assert gains[-1] < 1e-5 <= gains[:-1].min()
    assert_allclose(fit.pi, newton.pi, atol=2e-3)


@pytest.mark.slow
def test_lbfgs_meets_newton_and_sees_separation(three):
    _, data, newton = three
    fit = osls.fit(data, method="lbfgs")
    assert fit.status == Status.CONVERGED
    assert_allclose(fit.pi, newton.pi, atol=1e-6)
    assert_allclose(osls.intervals(fit, data)[:2], osls.intervals(newton, data)[:2], atol=1e-5)
    assert osls.fit(data, 0.0, "lbfgs").status == Status.CONVERGED
    assert osls.fit(samples.three(spread=10).data(), 0.0, "lbfgs").status == Status.SEPARATED


@pytest.mark.slow
def test_a_wide_problem_races_its_starts_to_the_answer_of_its_narrow_core(three):
    sample, data, _ = three
    mixing = np.random.default_rng(0).normal(size=(3, 240))
    wide, narrow = osls.fit(sample.mapped(lambda x: x @ mixing).data()), osls.fit(data, 0.0)
    assert (wide.status, wide.starts_run) == (Status.CONVERGED, 1)
    # Spread over 240 features, the slopes are too small for the default ridge to feel.
    assert_allclose(wide.pi, narrow.pi, atol=1e-4)
    assert_allclose(wide.log_el, narrow.log_el, atol=1e-4)


@pytest.mark.parametrize("held", [{0: 0.2}, {3: 0.45}, {1: 0.1, 3: 0.2}, {0: 0.4, 1: 0.1, 2: 0.2}])
def test_known_shares_are_held_in_the_true_profile(three, held):
    sample, data, free = three
    fit = osls.fit(data, known_pi=held)
    objective, _, pi = reference.maximum(sample, 0.01, *free.params, held)
    assert fit.status == Status.CONVERGED
    assert_allclose(fit.pi, pi, atol=1e-7)
    assert_allclose(fit.objective, objective, atol=1e-7, rtol=0)
    assert_allclose(osls.fit(data, known_pi=pi).objective, objective, atol=1e-7, rtol=0)


@given(seed=seeds, order=st.permutations(range(3)))
def test_relabelling_shuffling_and_rescaling_change_nothing(three, seed, order):
    sample, _, fit = three
    rng, order = np.random.default_rng(seed), np.array(order)
    scale = rng.choice([-1, 1], 3) * 10.0 ** rng.uniform(-9, 9, 3)
    shift, rows = 1e3 * rng.normal(size=3), rng.permutation(len(sample.y))
    moved = sample.mapped(lambda x: (x + shift) * scale)
    other = osls.fit(osls.make_data(moved.x[rows], order[moved.y[rows]], rng.permutation(moved.u)))
    assert_allclose(other.pi[np.append(order, 3)], fit.pi, atol=1e-7)
    assert_allclose(
        osls.posterior(other.params, moved.u)[:, np.append(order, 3)],
        osls.posterior(fit.params, sample.u),
        atol=1e-6,
    )


@given(seed=seeds)
def test_weights_count_rows_and_zero_weights_drop_them(one, seed):
    sample, rng = one[0], np.random.default_rng(seed)
    train, test = rng.integers(0, 200, 200), rng.integers(0, 300, 300)
    counts = np.bincount(train, minlength=200), np.bincount(test, minlength=300)
    junk = np.where(counts[1][:, None] > 0, sample.u, rng.choice([np.nan, 1e300], sample.u.shape))
    weighted = osls.fit(
        sample._replace(u=junk).data(weights_train=counts[0], weights_test=counts[1])
    )
    repeated = osls.fit(osls.make_data(sample.x[train], sample.y[train], sample.u[test]))
    assert_allclose(weighted.pi, repeated.pi, atol=1e-7)
    assert_allclose(weighted.log_el, repeated.log_el, atol=1e-6)


@pytest.mark.parametrize("ridge", [0.0, 0.01])
def test_constant_and_duplicated_columns_just_work(three, ridge):
    sample = three[0]
    extras = (lambda x: 0 * x[:, 0], lambda x: 0 * x[:, 0] + 1e9 / 7, lambda x: 3 * x[:, 1] + 1)
    widened = [sample.mapped(lambda x, e=e: np.column_stack([x[:, :2], e(x)])) for e in extras]
    fits = [osls.fit(each.data(), ridge) for each in widened]
    narrow = sample.mapped(lambda x: x[:, :2])
    pi = reference.maximum(narrow, ridge, fits[0].params.gamma[:, :3], fits[0].pi)[2]
    assert [fit.status for fit in fits] == [Status.CONVERGED] * 3
    assert_allclose([fit.pi for fit in fits[:2]], [pi, pi], atol=1e-7)
    # A copy of a column shares its coefficient, which halves the penalty on it.
    assert_allclose(fits[2].pi, pi, atol=1e-7 + ridge / 10)


def test_separation_is_named_without_a_ridge_and_harmless_with_one(case):
    sample = (samples.one if case[1].num_known == 1 else samples.three)(spread=10)
    exact, default = osls.fit(sample.data(), 0.0), osls.fit(sample.data())
    assert exact.status == Status.SEPARATED
    assert not exact.converged
    assert np.isfinite(exact.params.gamma).all()
    assert default.status == Status.CONVERGED
    is_novel = sample.hidden == len(default.pi) - 1
    assert np.all(default.classify(sample.u)[is_novel] == sample.hidden[is_novel])


def test_a_share_at_zero_is_named():
    fit = osls.fit(samples.three(pi=(0.5, 0, 0.2, 0.3), spread=3).data())
    assert fit.status == Status.BOUNDARY
    assert fit.converged
    assert 0 <= fit.pi[1] < 1e-8


def test_features_that_say_nothing_are_not_reported_as_converged(one):
    assert osls.fit(one[0].mapped(np.zeros_like).data()).status == Status.SINGULAR


def test_the_step_limit_is_named_and_the_likelihood_is_still_right(one):
    sample, data, _ = one
    fit = osls.fit(data, init=osls.Params(np.zeros((1, 3)), np.array([0.5, 0.5])), max_steps=2)
    assert (fit.status, fit.steps) == (Status.STEP_LIMIT, 2)
    assert "max_steps" in fit.message
    assert_allclose(fit.log_el, reference.log_el(*fit.params, sample), atol=1e-8)


@pytest.mark.parametrize("change", ["infeasible", "zero share", "flat"])
def test_poor_starts_are_left_behind(three, change):
    _, data, fit = three
    start = {
        "infeasible": fit.params._replace(gamma=fit.params.gamma.at[:, 0].add(30)),
        "zero share": fit.params._replace(pi=np.array([0.5, 0, 0.5, 0])),
        "flat": fit.params._replace(gamma=0 * fit.params.gamma),
    }[change]
    assert_allclose(osls.fit(data, init=start).pi, fit.pi, atol=1e-6)


@pytest.mark.slow
def test_random_starts_are_added(one):
    _, data, fit = one
    more = osls.fit(data, key=jax.random.key(0), random_starts=4)
    assert more.starts_run >= 4 + 3
    assert more.starts_agreeing > fit.starts_agreeing
    assert_allclose(more.pi, fit.pi, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ridge": -1}, "ridge holds -1"),
        ({"ridge": np.nan}, "ridge holds nan"),
        ({"method": "sgd"}, "method is 'sgd'"),
        ({"random_starts": 3}, "go together"),
        ({"max_steps": 0}, "at least 1"),
        ({"known_pi": [0.5, 0.6]}, "sums to 1.1"),
        ({"known_pi": [0.2, 0.6]}, "sums to 0.8"),
        ({"known_pi": [0.5]}, "give 2 shares"),
        ({"known_pi": {2: 0.5}}, "names class 2"),
        ({"init": osls.Params(np.zeros((1, 2)), np.array([0.5, 0.5]))}, r"\(1, 3\)"),
        ({"init": osls.Params(np.zeros((1, 3)), np.array([0.5]))}, "π_0 included"),
        ({"init": osls.Params(np.full((1, 3), np.nan), np.array([0.5, 0.5]))}, "must be finite"),
    ],
)
def test_bad_arguments_are_refused(one, arguments, message):
    with pytest.raises(ValueError, match=message):
        osls.fit(one[1], **arguments)


def test_faults_that_bypass_make_data_become_a_status(three):
    _, data, _ = three
    for changes, status in [
        ({"x_test": data.x_test.at[3, 1].set(np.nan)}, Status.NON_FINITE),
        ({"y_train": data.y_train.at[0].set(3)}, Status.INVALID_INPUT),
        ({"y_train": data.y_train.clip(0, 1)}, Status.INVALID_INPUT),
        ({"weights_test": 0 * data.weights_test}, Status.INVALID_INPUT),
        ({"weights_train": data.weights_train.at[0].set(-1)}, Status.INVALID_INPUT),
    ]:
        fit = osls.fit(dataclasses.replace(data, **changes))
        assert fit.status == status
        assert np.isnan(fit.pi).all()


def test_a_dense_matrix_past_the_limit_is_refused_at_once():
    data = osls.make_data(np.ones((2, 2500)), [0, 1], np.ones((2, 2500)))
    with pytest.raises(ValueError, match=r"limit is 4000.*lbfgs"):
        osls.fit(data, method="newton")
    with pytest.raises(ValueError, match=r"limit is 4000.*intervals"):
        osls.information(osls.Params(np.zeros((2, 2501)), np.ones(3) / 3), data)
