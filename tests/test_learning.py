"""The pieces behind the scores and the classifier, each against a plain version."""

import jax
import jax.numpy as jnp
import numpy as np
import samples
from hypothesis import given, strategies
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax

import osls_jax as osls
from osls_jax._core.model import folds
from osls_jax._methods import weighted
from osls_jax._methods.robust import classifier
from osls_jax._methods.robust.features import make_features, matern
from osls_jax._methods.robust.ridge import _PENALTIES, Ridge
from osls_jax._methods.robust.scores import log_distances
from osls_jax._methods.robust.stacking import stack

seeds = strategies.integers(0, 1000)


def test_ridge_gives_what_refitting_without_each_row_gives_at_the_best_penalty():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(30, 8)), rng.integers(0, 3, 30).astype(float)
    targets = x[:, :2] + rng.normal(size=(30, 2))
    found = Ridge.of(jnp.array(x.T), jnp.array(weights)).fit(jnp.array(targets.T))
    weights /= weights[weights > 0].mean()
    design, unit = np.c_[np.ones(30), x], np.trace(np.cov(x.T, aweights=weights, ddof=0))

    def left_out(row, penalty):
        weighted_design = design.T * np.where(np.arange(30) == row, 0, weights)
        normal = weighted_design @ design + np.diag([0] + [penalty * unit] * 8)
        return design[row] @ np.linalg.solve(normal, weighted_design @ targets)

    plain = np.array([[left_out(row, penalty) for row in range(30)] for penalty in _PENALTIES])
    best = (((plain - targets) ** 2).sum(2) @ weights).argmin()
    assert 0 < best < len(_PENALTIES) - 1
    assert_allclose(found.left_out.T, plain[best], atol=1e-9)
    assert_allclose(found.slopes @ x.T + found.intercepts[:, None], found.fitted, atol=1e-9)


def test_the_kernel_view_is_a_matern_kernel_and_neighbours_are_the_nearest_other_rows():
    data, key = samples.small().data(), jax.random.key(0)
    features = make_features(key, data)
    distances = cdist(features.z.T, features.z.T)
    assert_allclose(np.mean(distances**2), 1)
    kernel = features.whitening @ matern(features.landmarks, features.z)
    assert_allclose(kernel.T @ kernel, (1 + distances) * np.exp(-distances), atol=1e-4)
    np.fill_diagonal(distances, np.inf)
    plain = [np.sort(each, 1)[:, :12] for each in np.split(distances, [50], 1)]
    found = jax.jit(lambda z: log_distances(z, data, folds.ranks(key, data)))(features.z)
    assert_allclose(found, np.log(np.square(plain)), atol=1e-6)


def test_the_stack_recovers_the_odds_that_made_the_samples_and_gives_no_negative_weight():
    rng = np.random.default_rng(0)
    scores, chances = rng.normal(size=(3, 40_000)), rng.dirichlet([1, 1], 40_000).T
    known, novel = np.log([0.5, 2] @ chances), [2.5, 1, 0] @ scores - 2
    unlabelled = expit(np.logaddexp(known, novel))
    fit = jax.jit(lambda s: stack(s, (1, 1, 1), chances, jnp.array([1 - unlabelled, unlabelled])))
    assert_allclose(fit(scores)[1:], [known, novel], atol=0.1)
    flipped = scores * np.array([[1], [-1], [1]])
    weights = np.linalg.lstsq(np.c_[flipped.T, np.ones(40_000)], fit(flipped)[2])[0]
    assert_allclose(weights[1], 0, atol=1e-9)


@given(seeds)
def test_weighted_quantiles_are_numpys(seed):
    rng = np.random.default_rng(seed)
    values, weights, levels = rng.normal(size=40), rng.integers(0, 4, 40), [0.1, 0.5, 0.85, 1]
    expected = np.quantile(np.repeat(values, weights), levels, method="inverted_cdf")
    assert_allclose(
        weighted.quantiles(jnp.array(values), jnp.array(1.0 * weights), levels), expected
    )


@given(seeds, strategies.floats(0.1, 8))
def test_the_prior_brings_the_mean_posterior_to_the_shares(seed, spread):
    rng = np.random.default_rng(seed)
    logits, pi = spread * rng.normal(size=(4, 1000)), np.append(rng.dirichlet([2, 2, 2]), 0)
    prior = np.asarray(jax.jit(classifier.agreeing_prior)(logits, np.ones(1000), pi))
    assert_allclose(softmax(logits + prior[:, None], 0).mean(1), pi, atol=0.005)


def test_temperatures_recover_the_multiples_that_made_the_classes():
    logits = np.random.default_rng(0).normal(size=(2, 3, 2000))
    members = softmax(2 * logits[0] + 0.5 * logits[1], 0)
    assert_allclose(jax.jit(classifier.temperatures)(logits, members), [2, 0.5], rtol=2e-3)


def test_a_known_row_scores_alike_whichever_sample_it_is_in():
    """Scores that had seen their own rows' samples would rank the unlabelled ones higher."""
    ranks = []
    for seed in range(60):
        data = samples.small(seed, (0.5, 0.5, 0)).data()
        evidence = osls.robust_proportions(jax.random.key(seed), data)._count.conformal
        ranks.append(evidence.tails.mean())
    assert np.mean(ranks) >= 0.5 - 3 * np.std(ranks) / 60**0.5
