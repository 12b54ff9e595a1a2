"""`infer`, `equation_intervals` and `share_region`, against transcriptions in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import osls_jax as osls
from osls_jax import Status, estimands, plots, simulation
from osls_jax._core.model.data import with_weights
from osls_jax._runtime.precision import enable_x64

CUTOFF = stats.chi2.ppf(0.95, 1)


def smooth(population):
    novel, pi = population.masses[-1], population.pi.ravel()
    return jnp.stack(
        [novel @ population.x[:, 0], jnp.log(pi[1] / pi[0]), population.params.gamma[0, 1]]
    )


def by_refitting(sample, weights, **options):
    """The estimands at other weights, with the masses from the paper's λ."""
    n = len(sample.x)
    data = sample.data(weights_train=weights[:n], weights_test=weights[n:])
    fit, x = osls.fit(data, **options), np.vstack([sample.x, sample.u])
    pi = np.ravel(fit.pi)
    mean = np.asarray(osls.masses(fit.params, data))[-1] @ x[:, 0]
    return np.array([mean, np.log(pi[1] / pi[0]), fit.params.gamma[0, 1]])


@functools.cache
def influences():
    """Each row's, by finite differences, centred in its stratum."""
    sample, ones = samples.one(), np.ones(500)
    moves = 1e-4 * np.eye(500)
    rows = np.array(
        [by_refitting(sample, ones + m) - by_refitting(sample, ones - m) for m in moves]
    )
    return np.vstack([each - each.mean(0) for each in np.split(rows / 2e-4, [200])])


def test_the_covariance_is_that_of_each_rows_influence(one):
    sample, data, fit = one
    found, rows = osls.infer(fit, data, smooth), influences()
    assert_allclose(found.estimate, by_refitting(sample, np.ones(500)), 1e-7)
    assert_allclose(found.covariance, rows.T @ rows, 1e-4)
    reach = stats.norm.ppf(0.975) * np.sqrt((rows**2).sum(0))
    assert_allclose([found.estimate - found.lower, found.upper - found.estimate], [reach] * 2, 1e-4)
    assert_array_equal(found.status, [Status.CONVERGED] * 3)


def test_clusters_sum_their_rows_influence_and_take_students_quantile(one):
    found = osls.infer(one[2], one[1], smooth, np.arange(500) // 10)
    totals = (
        influences().reshape(50, 10, 3).sum(1)
        * np.repeat([20 / 19, 30 / 29], [20, 30])[:, None] ** 0.5
    )
    assert_allclose(found.covariance, totals.T @ totals, 1e-4)
    assert_allclose(found.upper - found.estimate, stats.t.ppf(0.975, 19) * found.se, 1e-6)


def test_whole_weights_count_rows_and_others_are_a_surveys_whatever_their_scale(one):
    def inferred(weights):
        data = one[0].data(weights_train=weights[:200], weights_test=weights[200:])
        fit = osls.fit(data, 0.0)
        return osls.infer(fit, data, smooth), fit, data

    plain, fit, data = inferred(np.ones(500))
    counted, *own = inferred(np.full(500, 4.0))
    assert_allclose(counted.se, plain.se / 2, 1e-6)
    for scale in (0.3, 4.5):
        assert_allclose(inferred(np.full(500, scale))[0].se, plain.se, 1e-6)
    assert np.diff(estimands.mean(*own, 0)[1:3], axis=0) == pytest.approx(
        np.diff(estimands.mean(fit, data, 0)[1:3], axis=0) / 2, rel=0.02
    )
    with pytest.raises(ValueError, match="infer"):
        estimands.mean(*inferred(np.full(500, 4.5))[1:], 0)


@pytest.mark.slow
def test_many_samples_checked_rows_and_novel_classes(many):
    sample, data, fit = many

    def shares(weights):
        return osls.fit(with_weights(data, weights), init=fit.params, num_novel=2).pi

    influence, strata = (
        np.array(jax.jacrev(shares)(np.ones(650))),
        np.r_[sample.y, 2 + sample.index],
    )
    for rows in (strata == each for each in range(5)):
        influence[..., rows] -= influence[..., rows].mean(-1, keepdims=True)
    expected = np.tensordot(influence, influence, (2, 2))
    assert_allclose(osls.infer(fit, data, lambda p: p.pi).covariance, expected, atol=1e-7)
    smoothed, ratio = (
        osls.infer(fit, data, lambda p: p.masses[2] @ p.x[:, 1]),
        estimands.mean(fit, data, 1, 2),
    )
    assert_allclose(ratio.estimate, smoothed.estimate, 1e-6)
    assert_allclose(ratio[1:3], smoothed[1:3], atol=0.4 * smoothed.se)
    pooled = estimands.mean(fit, data, 1, "unlabelled")
    assert pooled.lower < sample.u[:, 1].mean() < pooled.upper


def ratio(sample, fit, g, of, nuisance=()):
    """Qin and Lawless's, for one known class and no ridge: the paper's ℓ with more columns in Q."""
    n, phi = len(sample.x), np.insert(np.vstack([sample.x, sample.u]), 0, 1, 1)

    def loss(z):
        q, pi = np.expm1(phi @ z[:3]), z[3]
        density = {0: 1 + 0 * q, 1: 1 + q, "unlabelled": 1 + pi * q}[of]
        columns = np.c_[q, density[:, None] * (g(*z[4:]) if callable(g) else g).reshape(len(q), -1)]
        multipliers = np.eye(columns.shape[1])[0] / 4
        for _ in range(100):
            scaled = columns / (1 + columns @ multipliers)[:, None]
            step = np.linalg.lstsq(scaled, np.ones(len(q)))[0]
            multipliers += step / (1 + max(-(scaled @ step).min(), 0))
            if step @ scaled.sum(0) < 1e-13:
                break
        return np.log1p(columns @ multipliers).sum() - np.log1p(pi * q[n:]).sum()

    start = np.r_[fit.params.gamma[0], fit.pi[1], nuisance]
    simplex = start + 0.02 * np.eye(len(start) + 1, len(start))
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-6}
    found = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    return 2 * (float(fit.log_el) + found.fun)


@pytest.fixture(scope="module")
def exact(one):
    return one[0], one[1], osls.fit(one[1], 0.0), np.vstack([one[0].x, one[0].u])


@pytest.mark.parametrize(
    "of", [1, *(pytest.param(k, marks=pytest.mark.slow) for k in (0, "unlabelled"))]
)
def test_a_means_ends_are_where_the_ratio_meets_the_cut_off(exact, of):
    sample, data, fit, x = exact
    skewed = np.exp(x[:, 0] / 2)
    found = osls.equation_intervals(fit, data, lambda t, row: row - t, 1e4, of, skewed)
    ratios = [ratio(sample, fit, skewed - float(end), of) for end in found[:3]]
    assert_allclose(ratios, [0, CUTOFF, CUTOFF], atol=5e-3)
    assert found.status == Status.CONVERGED


def test_a_quantiles_ends_are_the_values_at_which_the_ratio_crosses_it(exact):
    sample, data, fit, x = exact
    found, values = estimands.quantiles(fit, data, 0, [0.3, 0.8]), np.sort(x[:, 0])
    assert_array_equal(found.estimate, osls.quantiles(fit.params, data, [0.3, 0.8])[1, :, 0])
    for p, lower, upper in zip((0.3, 0.8), found.lower, found.upper, strict=True):
        assert {float(lower), float(upper)} <= set(values)
        places = values.searchsorted([lower, lower, upper, upper]) - [1, 0, 1, 0]
        within = [ratio(sample, fit, (x[:, 0] <= t) - p, 1) < CUTOFF for t in values[places]]
        assert within == [False, True, True, False]


def test_a_coefficients_ends_profile_out_the_other(exact):
    sample, data, fit, x = exact
    outcome = np.random.default_rng(0).random(500) < 1 / (1 + np.exp(2 - x[:, 0]))
    rows = np.c_[np.ones(500), x[:, 0] + 2000, outcome]

    def logistic(theta, row):
        return row[:2] * (row[2] - jax.nn.sigmoid(row[:2] @ theta))

    def g(height, slope):
        z = rows[:, :2] - [0, 2002]
        return z * (outcome - 1 / (1 + np.exp(-z @ [height, slope])))[:, None]

    found = osls.equation_intervals(fit, data, logistic, [0, 0], rows=rows)
    for slope in (float(found.lower[1]), float(found.upper[1])):
        least = ratio(sample, fit, functools.partial(g, slope=slope), 1, [0])
        assert_allclose(least, CUTOFF, atol=0.01)


@pytest.mark.slow
def test_equations_that_jump_counts_and_a_range(exact):
    _, data, fit, x = exact
    masses = np.asarray(osls.masses(fit.params, data)[1])
    counts = np.floor(x[:, 0]).clip(1)

    def solved(equation, start, rows):
        found = osls.equation_intervals(fit, data, equation, start, rows=rows)
        assert not found.status.any()
        return np.array(found[:3])

    p = np.array([0.1, masses @ (counts == 1) - 0.01])
    assert solved(lambda t, row: (row <= t) - p, [0, 0], counts).T.tolist() == [
        [1, 1, 1],
        [1, 1, 2],
    ]
    rare = solved(lambda t, row: row - t, 0.5, x[:, 0] >= x[:, 0].max())
    assert 0 < rare[1] < rare[0] < rare[2] - rare[0]
    assert_allclose(solved(lambda t, row: row - t, 0.5, np.zeros(500)), 0, atol=1e-9)

    design, y = (
        np.c_[np.ones(500), x[:, 0]],
        100 + 3 * x[:, 0] + np.random.default_rng(0).normal(size=500),
    )
    median = solved(lambda t, r: r[:2] * ((r[2] <= r[:2] @ t) - 0.5), [0, 0], np.c_[design, y])
    best = optimize.minimize(lambda t: masses @ abs(y - design @ t), [100, 3], method="Nelder-Mead")
    assert np.all(abs(median[0] - best.x) < (median[2] - median[1]) / 8)
    assert np.all((median[1] < [100, 3]) & (median[2] > [100, 3]))


def test_a_class_that_is_hardly_shown_and_what_has_no_answer_are_in_the_status(one):
    data = samples.one(pi=(1, 0)).data()
    assert np.all(osls.infer(osls.fit(data), data, smooth).status == Status.WEAKLY_IDENTIFIED)
    assert (
        estimands.quantiles(osls.fit(data), data, 0, [0.3, 0.8]).status[0]
        == Status.WEAKLY_IDENTIFIED
    )
    foreign = osls.infer(one[2], data, smooth)
    assert np.all(np.isnan(foreign.lower) & (foreign.status == Status.INVALID_INPUT))

    def median(population):
        order = jnp.argsort(population.x[:, 0])
        return population.x[order[jnp.searchsorted(population.masses[1, order].cumsum(), 0.5)], 0]

    rootless = osls.equation_intervals(one[2], one[1], lambda t, row: t**2 + 1, 0.0)
    for found in (osls.infer(one[2], one[1], median), rootless):
        assert found.status == Status.SINGULAR
        assert np.isnan(found.upper)


def test_padding_changes_nothing_and_float32_works(one):
    sample, data, _ = one

    def both(data):
        fit = osls.fit(data)
        return [
            *osls.infer(fit, data, smooth)[:3],
            *estimands.quantiles(fit, data, 0, [0.3, 0.8])[:3],
        ]

    expected, longer = np.hstack(both(data)), np.vstack([sample.u, np.full((20, 2), np.nan)])
    with enable_x64(False):
        found = both(osls.make_data(sample.x, sample.y, longer, weights_test=np.arange(320) < 300))
    assert {each.dtype for each in found} == {np.dtype("float32")}
    assert_allclose(np.hstack(found), expected, atol=0.02)


def test_the_auc_counts_pairs_and_a_difference_is_that_of_the_means(one):
    _, data, fit = one
    x, (known, novel) = np.vstack([data.x_train, data.x_test]), osls.masses(fit.params, data)
    score = x @ np.asarray(fit.params.gamma[0, 1:])
    found = estimands.auc(fit, data)
    assert_allclose(
        found.estimate, novel @ (1 + np.sign(score[:, None] - score[None])) @ known / 2, 1e-7
    )
    assert found.lower < stats.norm.cdf(np.sqrt(5 / 2)) < found.upper < 1
    assert_allclose(estimands.mean_difference(fit, data).estimate, (novel - known) @ x, 1e-7)


@pytest.mark.slow
def test_the_region_is_that_of_the_joint_ratio(three):
    _, data, fit = three
    region = osls.share_region(fit, data, [0, -1])
    corners, centre = np.asarray(region.outline()), np.asarray(fit.pi)[[0, 3]]
    for corner in corners[::8]:
        held = osls.fit(data, known_pi={0: corner[0], 3: corner[1]})
        assert 0 <= 2 * (fit.objective - held.objective) - stats.chi2.ppf(0.95, 2) < 0.15
        assert [bool(region.contains(centre + k * (corner - centre))) for k in (0.98, 1.02)] == [
            True,
            False,
        ]
    whole = osls.share_region(fit, data)
    assert_allclose(whole.bound**2, stats.chi2.ppf(0.95, 3))
    assert whole.contains(fit.pi)
    assert not whole.contains(0.9 * fit.pi)
    ax = plots.region(region, labels=list("abcd"), truth=fit.pi)
    assert_allclose(ax.patches[0].get_xy()[:64], corners)
    assert ax.get_ylabel() == "share of d"


@pytest.mark.slow
def test_a_study_of_either_takes_one_line():
    samplers = [lambda key, size, k=k: 3 * k + jax.random.normal(key, (size,)) for k in (0, 1)]
    scenario = simulation.sampled_scenario(
        samplers, [0.6, 0.4], n=300, m=300, estimands={"mean": 3}
    )
    estimators = {
        "ratio": lambda d: estimands.mean(osls.fit(d), d, 0),
        "wald": lambda d: {"mean": osls.infer(osls.fit(d), d, lambda p: p.masses[1] @ p.x[:, 0])},
    }
    summary = simulation.run(scenario, estimators, 200).summary()
    for name in estimators:
        assert summary.statuses[name] == {"converged": 200}
        assert abs(summary.measures[name]["mean.coverage"].value - 0.95) < 3 * np.sqrt(0.0475 / 200)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda *own: osls.infer(*own, lambda p: {"a": p.pi}), "return one array"),
        (lambda *own: osls.equation_intervals(*own, lambda t, row: row - t, 0), "one equation for"),
        (lambda *own: estimands.mean(*own, 0, of=2), r"a class in 0\.\.1"),
        (lambda *own: estimands.mean(*own, 2), r"position, in 0\.\.1"),
        (lambda *own: osls.equation_intervals(*own, min, 0, rows=np.ones(300)), "give 500"),
        (lambda *own: osls.equation_intervals(*own, min, 0, rows=[np.nan] * 500), "every row"),
        (lambda *own: osls.share_region(*own, [1, -1]), "two or more that differ"),
    ],
)
def test_bad_arguments_are_refused(one, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(one[2], one[1])
