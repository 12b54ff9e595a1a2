"""The intervals of very many samples, which come from each one's own rows."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import osls_jax as osls
from osls_jax._core.inference.anchor import Anchor, solver_of
from osls_jax._core.inference.one_of_many import LEAST_SAMPLES, Many

pytestmark = pytest.mark.slow
MEANS, LABELLED = np.array([[0, 0], [2, 0], [1, 2.0]]), 2000
SIZES = np.append(300, np.arange(LEAST_SAMPLES - 1) % 20 + 20)  # the first is too large for it


def fit_of(sizes):
    """Unequal samples in no order, with some rows checked and some of weight 0."""
    rng, y = np.random.default_rng(0), np.arange(LABELLED) % 2
    hidden = np.concatenate([rng.choice(3, m, p=rng.dirichlet([2] * 3)) for m in sizes])
    order, turns = rng.permutation(len(hidden)), np.arange(len(hidden))
    hidden, sample = hidden[order], np.repeat(np.arange(len(sizes)), sizes)[order]
    data = osls.make_data(
        rng.normal(MEANS[y]),
        y,
        rng.normal(MEANS[hidden]),
        weights_test=np.sign(turns % 17),
        sample=sample,
        checked=np.where(turns % 10, -1, hidden),
    )
    return osls.fit(data), data


@pytest.fixture(scope="module")
def fitted():
    return fit_of(SIZES)


@jax.jit
def served(fit, data):
    many = Many.of(Anchor.of(fit, data, solver_of(fit, data)), LABELLED)
    return jax.lax.map(lambda s: many.crossings(s, np.full(3, 1.96))[1], np.arange(len(fit.pi)))


def test_most_samples_need_only_their_own_rows_and_a_large_one_does_not(fitted):
    assert not served(*fitted)[0]
    assert served(*fitted).mean() > 0.9


def test_a_fit_of_all_the_rows_with_a_share_held_at_an_end_loses_the_cut_off(fitted):
    fit, data = fitted
    ends, ratios = osls.intervals(fit, data, cutoff="chi2"), []
    assert np.all(ends.status <= osls.Status.BOUNDARY)
    for place in np.ndindex(12, 3):
        for end in (float(ends.lower[place]), float(ends.upper[place])):
            known = np.full(fit.pi.shape, np.nan)
            known[place] = end
            if 0 < end < 1:
                held = osls.fit(data, init=fit.params, known_pi=known)
                ratios.append(2 * (fit.objective - held.objective))
    assert len(ratios) > 40
    assert_allclose(ratios, stats.chi2.ppf(0.95, 1), atol=5e-3)


def test_an_ends_derivative_in_the_level_is_that_of_finite_differences(monkeypatch):
    monkeypatch.setattr("osls_jax._core.inference.intervals.LEAST_SAMPLES", 12)
    fitted = fit_of(SIZES[1:13])
    sample = np.flatnonzero(served(*fitted))[0]

    def upper(level):
        return osls.intervals(*fitted, level, cutoff="chi2").upper[sample, 2]

    def exact(level):
        """From all the rows. The other may jump by its tolerance, where it falls back on those."""
        weights = np.outer(np.arange(12) == sample, [0, 0, 1])
        return osls.contrast_interval(*fitted, weights, level, cutoff="chi2").upper

    slope = jax.jvp(upper, (0.95,), (1.0,))[1]
    assert_allclose(slope, (exact(0.951) - exact(0.949)) / 0.002, rtol=5e-3)
