"""`plan_checks` and `checked_shares`: the draw, the formulas, and their coverage."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import osls_jax as osls
from osls_jax import simulation

KEY, M, DRAWS = jax.random.key(0), 600, 1000
POSTERIORS = {
    "right": lambda y, rng: np.eye(3)[y],
    "noisy": lambda y, rng: jax.nn.softmax(2 * np.eye(3)[y] + rng.normal(size=(*y.shape, 3))),
    "sure and reversed": lambda y, rng: np.eye(3)[2 - y],
    "sure of no novel row": lambda y, rng: np.eye(3)[y % 2],
    "sure at random": lambda y, rng: np.eye(3)[rng.choice(3, y.shape, p=[0.5, 0.45, 0.05])],
}


def sample(seed=0, novel=0.2, kind="noisy", shape=(M,)):
    rng = np.random.default_rng(seed)
    y = rng.choice(3, shape, p=[0.7 * (1 - novel), 0.3 * (1 - novel), novel])
    return np.asarray(POSTERIORS[kind](y, rng)), y


@functools.partial(jax.jit, static_argnames=("n", "population"))
def replicated(posterior, labels, weights, n=50, population=True):
    """The plans and results of many draws, each from its own sample or all from one."""

    def one(key, posterior, labels, weights):
        plan = osls.plan_checks(key, posterior, n, weights=weights)
        return plan, osls.checked_shares(plan, labels[plan.rows], population=population)

    given = (posterior, (DRAWS, M, 3)), (labels, (DRAWS, M)), (weights, (DRAWS, M))
    return jax.vmap(one)(jax.random.split(KEY, DRAWS), *(jnp.broadcast_to(*a) for a in given))


def coverage(found, truth):
    return ((found.lower <= truth[None] + 1e-12) & (truth[None] <= found.upper + 1e-12)).mean(0)


def test_each_row_is_drawn_with_the_chance_that_the_plan_states_and_the_shares_are_unbiased():
    posterior, y = sample()
    plans, found = replicated(posterior, y, np.ones(M))
    assert all(len(set(rows)) == 50 for rows in np.asarray(plans.rows)[:100])
    stated = np.zeros(M)
    stated[np.ravel(plans.rows)] = np.ravel(plans.chances)
    assert_allclose(stated.sum(), 50)
    counts = np.bincount(np.ravel(plans.rows), minlength=M)
    z = (counts - DRAWS * stated) / np.sqrt(DRAWS * stated * (1 - stated))
    assert np.abs(z).max() < 4.5
    assert 0.85 < z.std() < 1.15
    errors = np.asarray(found.pi) - np.bincount(y) / M
    assert (np.abs(errors.mean(0)) < 4 * errors.std(0) / DRAWS**0.5).all()
    assert_allclose(found.pi.sum(1), 1)


@pytest.mark.parametrize(
    ("kind", "most"), [("right", 0.3), ("noisy", 0.8), ("sure at random", 1.1)]
)
def test_a_good_posterior_sharpens_every_share_and_a_useless_one_costs_nothing(kind, most):
    posterior, y = sample(kind=kind)
    truth = np.bincount(y) / M
    at_random = np.sqrt(truth * (1 - truth) * (1 / 50 - 1 / M))
    assert (replicated(posterior, y, np.ones(M))[1].pi.std(0) < most * at_random).all()


def test_labels_that_repeat_along_the_posterior_do_not_fool_the_even_spread():
    first = np.linspace(0.51, 1, M)
    y = np.where(np.arange(M) % 12 < 6, 2, 0)  # the period of every twelfth row
    found = replicated(np.c_[first, 1 - first, 0 * first], y, np.ones(M))[1]
    assert found.pi[:, 2].std() < 1.1 * np.sqrt(0.25 / 50)


def test_the_samples_own_shares_have_shorter_intervals_which_close_when_all_is_checked():
    posterior, y = sample(kind="sure at random")
    plan = osls.plan_checks(KEY, posterior, M)
    own, wide = (osls.checked_shares(plan, y[plan.rows], population=p) for p in (False, True))
    assert_allclose([own.pi, own.lower, own.upper], [np.bincount(y) / M] * 3, atol=1e-12)
    exact = [stats.binomtest(int(k), M).proportion_ci() for k in np.bincount(y)]
    assert_allclose(np.transpose([wide.lower, wide.upper]), exact, atol=1 / M)


@pytest.mark.parametrize("novel", [0.05, 0.4])
def test_the_ends_are_where_a_plain_score_test_rejects(novel):
    posterior, y = sample(2, novel)
    plan = osls.plan_checks(KEY, posterior, 50)
    found = osls.checked_shares(plan, y[plan.rows], 0.9, population=False)
    strata, z = np.digitize(posterior[:, 2], [0.1, 0.5]), stats.norm.ppf(0.95)
    sizes, n = np.bincount(strata), np.bincount(strata[plan.rows])
    for k in range(3):
        hits = np.bincount(strata[plan.rows], y[plan.rows] == k)
        assert_allclose(found.pi[k], sizes @ (hits / n) / M)
        for share, sign in ((found.lower[k], 1), (found.upper[k], -1)):
            total = float(share) * M - hits.sum()
            p = optimize.minimize(
                lambda p, hits=hits: -stats.binom.logpmf(hits, n, p).sum(),
                np.full(3, total / (M - 50)),
                bounds=[(1e-10, 1 - 1e-10)] * 3,
                constraints=optimize.LinearConstraint((sizes - n) / M, total / M, total / M),
                tol=1e-14,
            ).x
            variances = (sizes / M) ** 2 * (1 - n / sizes) * p * (1 - p) / (n - 1)
            third = variances @ ((1 - 2 * p) * (sizes / n + 1) / M)
            skew = sign * (z**2 - 1) / 6 * third / variances.sum()
            assert_allclose(sign * (found.pi[k] - share), z * variances.sum() ** 0.5 + skew, 2e-3)


def test_blank_rows_widen_the_intervals_so_that_they_cover_even_if_all_are_novel():
    posterior, y = sample()
    shy = (y == 2) & (np.arange(M) % 4 > 0)
    found, truth = replicated(posterior, np.where(shy, -1, y), np.ones(M))[1], np.bincount(y) / M
    assert found.pi[:, 2].mean() < 0.6 * truth[2]
    assert coverage(found, truth).min() > 0.95
    assert_allclose(found.upper[:, 2], replicated(posterior, y, np.ones(M))[1].upper[:, 2])


def test_heavy_rows_are_drawn_more_often_and_count_for_more():
    posterior, y = sample(kind="sure of no novel row")
    weights = np.exp(np.random.default_rng(0).normal(size=M) + (y == 2))
    weights[:3] = 150
    plans, found = replicated(posterior, y, weights)
    truth = np.bincount(y, weights) / weights.sum()
    assert (plans.rows < 3).sum(1).min() == 3
    assert_allclose(found.pi.mean(0), truth, atol=0.006)
    assert coverage(found, truth).min() > 0.93
    assert (found.upper - found.lower).mean() < 0.25


@given(st.integers(0, 2**32 - 1), st.sampled_from(list(POSTERIORS)), st.floats(0, 1))
def test_a_larger_plan_starts_with_a_smaller_one_and_padding_changes_nothing(seed, kind, novel):
    (posterior, y), key = sample(seed, novel, kind), jax.random.key(seed)
    plan = osls.plan_checks(key, posterior, 50)
    assert_array_equal(osls.plan_checks(key, posterior, M).rows[:50], plan.rows)
    weights = np.insert(np.ones(M), [0, 7, 7, M], 0)
    padded = np.insert(posterior, [0, 7, 7, M], np.nan, 0)
    other = osls.plan_checks(key, padded, 50, weights=weights)
    assert_array_equal(np.flatnonzero(weights)[plan.rows], other.rows)
    found, again = (osls.checked_shares(each, y[plan.rows]) for each in (plan, other))
    assert_allclose([found.lower, found.pi, found.upper], [again.lower, again.pi, again.upper])
    assert (np.diff([0 * found.pi, found.lower, found.pi, found.upper], axis=0) >= 0).all()
    assert found.upper.max() <= 1


def test_float32_and_the_eager_call_give_the_traced_answer():
    posterior, y = sample()
    plans, traced = replicated(posterior, y, np.ones(M))
    plan = osls.plan_checks(jax.random.split(KEY, DRAWS)[0], posterior.astype(np.float32), 50)
    found = osls.checked_shares(plan, y[plan.rows])
    assert isinstance(found, osls.Result)
    assert found.lower.dtype == np.float32
    assert_array_equal(plan.rows, plans.rows[0])
    assert_allclose([found.lower, found.upper], [traced.lower[0], traced.upper[0]], atol=1e-5)


def test_a_stratum_with_no_check_may_hold_anything():
    posterior, y = sample(kind="right")
    plan = osls.plan_checks(KEY, posterior, 1)
    found = osls.checked_shares(plan, y[plan.rows])
    assert coverage(jax.tree.map(lambda a: a[None], found), np.bincount(y) / M).all()


def test_a_study_measures_it_with_the_true_classes_as_the_checker():
    def checked(key, data, truth):
        novel = jax.nn.sigmoid(data.x_test[:, 0] - 2)
        plan = osls.plan_checks(key, jnp.c_[1 - novel, novel], 30, weights=data.weights_test)
        return osls.checked_shares(plan, truth.y_test[plan.rows])

    scenario = simulation.gaussian_scenario([[0], [3]], [0.7, 0.3], n=20, m=200, drift=1.5)
    results = simulation.run(scenario, checked, 200).results
    assert abs(results["estimate.pi"][:, 1].mean() - 0.3) < 0.02
    assert ((results["estimate.lower"] < 0.3) & (results["estimate.upper"] > 0.3))[
        :, 1
    ].mean() > 0.9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": M + 1}, "601 checks were asked for, but 600 rows"),
        ({"n": 0}, "integer of at least 1"),
        ({"weights": np.arange(M) < 20}, "ask for at most 20"),
        ({"weights": -np.ones(M)}, "not negative"),
        ({"posterior": np.ones(M)}, r"\(rows, K \+ 1\)"),
        ({"posterior": np.ones((M, 3))}, "sum to 1"),
        ({"posterior": np.full((M, 3), np.nan)}, "posterior holds nan at row 0"),
    ],
)
def test_a_bad_request_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        osls.plan_checks(KEY, **{"posterior": sample()[0], "n": 50} | change)


def test_bad_labels_raise_or_give_a_status():
    posterior, y = sample()
    plan = osls.plan_checks(KEY, posterior, 50)
    for labels, message in ((y, "50 rows"), (y[:50] + 1, "holds 3"), (-np.ones(50), "blank")):
        with pytest.raises(ValueError, match=message):
            osls.checked_shares(plan, labels)
    for labels, weights in ((y + 9, np.ones(M)), (0 * y - 1, np.ones(M)), (y, np.arange(M) - 1.0)):
        found = replicated(posterior, labels, weights)[1]
        assert (found.status == osls.Status.INVALID_INPUT).all()
        assert np.isnan([found.pi, found.lower, found.upper]).all()


@pytest.mark.parametrize(("novel", "wrong"), [(0.0, 2), (0.3, 0)])
def test_an_error_rate_restores_coverage_when_every_slip_is_of_one_kind(novel, wrong):
    posterior, y = sample(novel=novel, shape=(DRAWS, M))
    could = y != wrong if wrong else y == 2
    slips = could & (np.random.default_rng(1).random(y.shape) < 0.08 / could.mean())

    def covers(key, posterior, labels, rate):
        plan = osls.plan_checks(key, posterior, 300)
        found = osls.checked_shares(plan, labels[plan.rows], error_rate=rate)
        return (found.lower[-1] <= novel) & (novel <= found.upper[-1])

    each = jax.jit(jax.vmap(covers, (0, 0, 0, None)))
    given = jax.random.split(KEY, DRAWS), posterior, np.where(slips, wrong, y)
    assert each(*given, 0.0).mean() < 0.3
    assert each(*given, 0.08).mean() > 0.95 - 3 * (0.95 * 0.05 / DRAWS) ** 0.5
