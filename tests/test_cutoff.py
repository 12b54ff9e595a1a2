"""Intervals for a novel class that the data hardly show, and the status for too few rows."""

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import osls_jax as osls
from osls_jax import Status, methods
from osls_jax._core.inference.coverage import covers
from osls_jax._core.inference.cutoff import critical_value

NONE_NOVEL = np.array([0.5, 0.3, 0.2, 0])


def fitted(sample):
    data = sample.data()
    return osls.fit(data), data


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
def test_the_critical_value_is_chi_squares(level):
    freedom = np.array([6.0, 21, 300])
    found = critical_value(stats.norm.ppf((1 + level) / 2), freedom)
    assert_allclose(found, stats.chi2.ppf(level, freedom), rtol=0.01)


def test_where_the_class_is_plain_it_is_the_papers(case):
    _, data, fit = case
    assert_allclose(osls.intervals(fit, data), osls.intervals(fit, data, cutoff="chi2"), atol=1e-9)
    with pytest.raises(ValueError, match="choose 'auto', or 'chi2'"):
        osls.intervals(fit, data, cutoff="chi")


@pytest.mark.slow
def test_the_ratio_at_an_end_is_the_cutoff_of_the_formula():
    fit, data = fitted(samples.one(0, (0.85, 0.15)))
    at_zero, critical = float(osls.elr(fit, data, 1, 0.0)), stats.chi2.ppf(0.95, 9)
    assert critical < at_zero < 2.8 * critical
    expected = stats.chi2.ppf(0.95, 1) + critical / 4 * ((3 - at_zero / critical) / 2) ** 2
    ends = np.array(osls.intervals(fit, data)[:2])[:, 1]
    assert_allclose(osls.elr(fit, data, 1, ends), expected, rtol=0.01)


@pytest.mark.slow
def test_with_no_class_shown_the_intervals_span_those_of_the_closed_set():
    fit, data = fitted(samples.three(0, NONE_NOVEL))
    found = osls.intervals(fit, data)
    closed = osls.intervals(osls.baselines.closed_set(data), data)
    assert (found.lower <= closed.lower + 1e-6).all()
    assert (found.upper >= closed.upper - 1e-6).all()
    assert (found.lower[-1], found.status[-1]) == (0, Status.BOUNDARY)
    assert_allclose(methods.Mele()(None, data).upper, found.upper)
    assert methods.Mele(cutoff="chi2")(None, data).lower[-1] > 0
    known = osls.contrast_interval(fit, data, [1, 1, 1, 0])
    assert_allclose([known.lower, known.upper], [1 - found.upper[-1], 1], atol=1e-4)


@pytest.mark.parametrize("share", [0, 0.05, 0.15])
def test_they_cover_as_the_class_shrinks(share):
    pi, hits = np.array([1 - share, share]), {"auto": [], "chi2": []}
    for fit, data in (fitted(samples.one(seed, pi)) for seed in range(60)):
        for cutoff, own in hits.items():
            lower, upper, _ = osls.intervals(fit, data, cutoff=cutoff)
            own.append(np.all((lower <= pi + 1e-9) & (pi <= upper + 1e-9)))
    assert 60 - sum(hits["auto"]) <= stats.binom.ppf(0.999, 60, 0.05)
    assert share or sum(hits["chi2"]) < 40


@pytest.mark.slow
def test_a_studys_shortcut_and_a_batch_agree_with_the_ends():
    pairs = [fitted(samples.three(0, pi)) for pi in (NONE_NOVEL, (0.3, 0.15, 0.25, 0.3))]
    batch = jax.jit(jax.vmap(osls.intervals))(*jax.tree.map(lambda *a: np.stack(a), *pairs))
    shortcut = jax.jit(lambda *a: covers(*a, 0.95, "auto")[0])
    for index, pair in enumerate(pairs):
        lower, upper, _ = osls.intervals(*pair)
        assert_allclose([batch.lower[index], batch.upper[index]], [lower, upper], atol=1e-6)
        for pi in (NONE_NOVEL, lower + 0.005, upper - 0.005, upper + 0.02):
            assert_array_equal(shortcut(*pair, pi), (lower <= pi) & (pi <= upper))


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.15])
def test_the_ends_slopes_allow_for_the_cutoff_moving(share):
    sample = samples.three(0, (0.4, 0.3, 0.3 - share, share), spread=0.8)
    direction = np.random.default_rng(0).normal(size=sample.u.shape)

    def ends(step):
        return jax.numpy.stack(
            osls.intervals(*fitted(sample._replace(u=sample.u + step * direction)))[:2]
        )

    assert not np.allclose(ends(0.0), osls.intervals(*fitted(sample), cutoff="chi2")[:2])
    assert_allclose(
        jax.jit(jax.jacrev(ends))(0.0), (ends(1e-4) - ends(-1e-4)) / 2e-4, rtol=2e-3, atol=1e-5
    )


@pytest.mark.slow
def test_a_second_novel_class_that_is_absent_reaches_0_in_every_sample():
    sample = samples.many(pi=[[0.4, 0.2, 0.4, 0]] * 3)
    data = sample.data(checked=None)
    found = osls.intervals(osls.fit(data, num_novel=2), data)
    assert (found.lower[:, -1] == 0).all()


@pytest.mark.slow
def test_the_lasso_reaches_0_too():
    for seed in range(5):
        found = methods.Lasso()(jax.random.key(seed), samples.three(seed, NONE_NOVEL).data())
        assert found.lower[-1] == 0


def test_too_few_rows_for_the_features_are_a_status_and_padding_does_not_hide_them():
    sample = samples.three()
    for rows, status in ((39, Status.TOO_FEW_ROWS), (40, Status.CONVERGED)):
        data = sample.data(weights_train=np.arange(300) >= 60 - rows)
        fit = osls.fit(data)
        assert fit.converged
        assert fit.status == osls.intervals(fit, data).status[-1] == status
        assert osls.baselines.closed_set(data).status == Status.CONVERGED
