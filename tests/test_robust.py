"""`robust_proportions`: its shares, its classifier and the caller's own scores."""

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer

import osls_jax as osls

KEY = jax.random.key(0)


def robust(sample, seed=0):
    return osls.robust_proportions(jax.random.key(seed), sample.data())


@pytest.mark.slow
def test_robust_shares_are_the_mele_where_its_conditions_hold():
    results = [
        (robust(samples.one(s, spread=0.8), s), samples.one(s, spread=0.8)) for s in range(10)
    ]
    assert np.mean([estimate.used_model for estimate, _ in results]) >= 0.8
    for estimate, sample in results:
        if estimate.used_model:
            fit = osls.fit(sample.data())
            assert_allclose(estimate.pi, fit.pi, atol=1e-9)
            assert_allclose(estimate.posterior(sample.u), osls.posterior(fit.params, sample.u))


@pytest.mark.slow
def test_robust_shares_find_no_novel_class_where_there_is_none():
    estimates = [robust(samples.one(s, (1, 0)), s) for s in range(20)]
    assert np.mean([each.pi[1] for each in estimates]) < 0.02
    assert np.mean([each.lower[1] == 0 for each in estimates]) >= 0.85


@pytest.mark.slow
def test_robust_shares_survive_a_novel_class_that_no_line_separates():
    sample = samples.one(0, spread=0)
    ring = 6 * sample.u / np.linalg.norm(sample.u, axis=1, keepdims=True)
    sample = sample._replace(u=np.where(sample.hidden[:, None] == 1, ring, sample.u))
    estimate = robust(sample)
    assert not estimate.used_model
    assert_allclose(estimate.pi[1], sample.hidden.mean(), atol=0.04)
    assert estimate.lower[1] < sample.hidden.mean() < estimate.upper[1]


@pytest.mark.slow
def test_the_classifier_finds_a_novel_class_between_two_parts_of_a_known_one():
    def stripes(seed):
        sample = samples.one(seed, spread=0)
        sides = np.random.default_rng(seed).choice([-7, 7], (500, 1)) * np.array([[1, 0]])
        u = sample.u + sides[200:] * (sample.hidden[:, None] == 0)
        return sample._replace(x=sample.x + sides[:200], u=u)

    sample, fresh = stripes(0), stripes(1)
    estimate = robust(sample)
    assert 0.3 < estimate.lower[1] < 0.4 < estimate.upper[1]
    assert np.mean(estimate.classify(fresh.u) == fresh.hidden) > 0.97
    assert np.mean(osls.fit(sample.data()).classify(fresh.u) == fresh.hidden) < 0.8


def test_the_posterior_agrees_with_the_shares_and_takes_costs():
    sample = samples.small(0)
    estimate = robust(sample)
    chances, cost = np.asarray(estimate.posterior(sample.u)), (1 - np.eye(3)) * [[1], [1], [1e4]]
    assert not estimate.used_model
    assert_allclose(chances.sum(1), 1)
    assert_allclose(chances.mean(0), estimate.pi, atol=2 / len(sample.u))
    assert_array_equal(estimate.classify(sample.u), chances.argmax(1))
    assert_array_equal(estimate.classify(sample.u, cost), (chances @ cost).argmin(1))
    assert np.any(estimate.classify(sample.u, cost) != chances.argmax(1))


def test_a_class_of_four_rows_is_not_taken_for_novel():
    covered, lengths = [], []
    for seed in range(30):
        sample = samples.gaussian(seed, samples.SMALL_MEANS, (46, 4), (0.5, 0.3, 0.2), 100)
        estimate = robust(sample, seed)
        assert estimate.at_least <= 0.2
        covered.append(estimate.lower[1] < 0.3 < estimate.upper[1])
        lengths.append(estimate.upper[1] - estimate.lower[1])
    assert np.mean(covered) >= 0.95 - 3 * (0.95 * 0.05 / 30) ** 0.5
    assert np.mean(lengths) < 0.65


def test_intervals_cover_under_heavy_tails():
    covered, lengths = [], []
    for seed in range(60):
        sample, rng = samples.small(seed), np.random.default_rng(seed)
        x, u = (samples.SMALL_MEANS[k] + rng.standard_t(2, (len(k), 4)) for k in sample[1::2])
        estimate = robust(sample._replace(x=x, u=u), seed)
        covered.append(estimate.lower[2] <= 0.3 <= estimate.upper[2])
        lengths.append(estimate.upper[2] - estimate.lower[2])
    assert np.mean(covered) >= 0.95 - 3 * (0.95 * 0.05 / 60) ** 0.5
    assert np.mean(lengths) < 0.5


@pytest.mark.slow
def test_many_more_features_than_rows():
    means = 0.6 * np.random.default_rng(0).normal(size=(3, 300))
    fresh, *drawn = (samples.gaussian(s, means, (25, 25), (0.5, 0.2, 0.3), 100) for s in range(9))
    errors = []
    for sample in drawn:
        estimate = robust(sample)
        errors.append(np.abs(estimate.pi - np.bincount(sample.hidden) / 100).max())
        assert np.mean(estimate.classify(fresh.u) == fresh.hidden) > 0.95
    assert (
        np.mean(errors) < (0.3 * 0.7 * (1 / 100 + 1 / 50)) ** 0.5
    )  # both samples' error in a share


@pytest.mark.slow
def test_units_and_a_wild_cell_do_not_move_it_nor_does_float32():
    sample = samples.small(0)
    expected = robust(sample).pi
    moved = sample.mapped(lambda x: (x + 100) * np.array([1e-4, 1e9, 1, -3]))
    assert_allclose(robust(moved).pi, expected, atol=1e-6)
    assert_allclose(robust(moved.mapped(np.float32)).pi, expected, atol=0.02)
    sample.u[0, 0] = 99999
    with pytest.warns(osls.OpenSetWarning):
        assert_allclose(robust(sample).pi, expected, atol=0.03)


def test_the_callers_scores_decide_and_only_their_order_counts():
    sample = samples.small(0, spread=0)  # the features say nothing
    novel = sample.hidden == 2
    scores = np.random.default_rng(0).normal(size=150) + 20 * np.append(np.zeros(50), novel)
    estimate = osls.robust_proportions(KEY, sample.data(), scores=scores)
    assert_allclose(estimate.pi[2], novel.mean(), atol=0.05)
    assert estimate.p_value < 0.01 < robust(sample).p_value
    assert np.asarray(osls.novel_rows(estimate))[novel].all()
    pair = osls.robust_proportions(KEY, sample.data(), scores=np.split(np.exp(scores), [50]))
    assert_array_equal(pair.pi, estimate.pi)


def test_the_classifier_learns_from_the_callers_scores_even_if_they_are_0_and_1():
    sample, fresh = samples.small(0), samples.small(1)
    scores = np.zeros(50), sample.hidden == 2
    estimate = osls.robust_proportions(KEY, sample.data(), scores=scores)
    assert_allclose(estimate.pi[2], scores[1].mean(), atol=0.04)
    assert np.mean(estimate.classify(fresh.u) == fresh.hidden) > 0.9


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (np.zeros(100), "give 150 numbers"),
        ((np.zeros(100), np.zeros(50)), "a pair"),
        (np.where(np.arange(150) == 7, np.nan, 0), "row 7; score every row"),
    ],
)
def test_bad_scores_are_refused(scores, message):
    with pytest.raises(ValueError, match=message):
        osls.robust_proportions(KEY, samples.small(0).data(), scores=scores)


@pytest.mark.slow
def test_a_batch_equals_an_eager_call_ignores_padding_and_isolates_a_bad_member():
    sample = samples.small(0)
    x, y = np.insert(sample.x, [3, 3], 1e6, axis=0), np.insert(sample.y, [3, 3], 0)
    u, used = np.insert(sample.u, [9] * 4, np.nan, axis=0), np.insert(np.ones(100), [9] * 4, 0)

    def answer(u):
        data = osls.make_data(x, y, u, weights_train=x[:, 0] < 1e6, weights_test=used)
        estimate = osls.robust_proportions(KEY, data)
        return estimate, estimate.posterior(sample.u), osls.novel_rows(estimate)

    batch, chances, named = jax.jit(jax.vmap(answer))(np.stack([u, np.nan * u]))
    alone = robust(sample)
    for name in ("pi", "lower", "upper", "at_least", "p_value"):
        assert_allclose(getattr(batch, name)[0], getattr(alone, name), atol=1e-6)
        assert np.isnan(getattr(batch, name)[1]).all()
    assert_allclose(chances[0], alone.posterior(sample.u), atol=1e-5)
    assert_array_equal(named[0], np.insert(osls.novel_rows(alone), [9] * 4, False))
    assert batch.status.tolist() == [0, osls.Status.NON_FINITE]
    assert not named[1].any()
    with pytest.raises(ValueError, match="a batch"):
        osls.novel_rows(batch)


def test_too_few_rows_to_hold_out_are_refused():
    with pytest.raises(ValueError, match="Class 1 has 2 rows"):
        osls.robust_proportions(
            jax.random.key(0), osls.make_data(np.arange(7), [0] * 5 + [1] * 2, np.arange(9))
        )


@pytest.mark.parametrize(
    "method", [osls.methods.Auto(), osls.methods.Robust(), osls.methods.Drift()]
)
@pytest.mark.slow
def test_a_class_of_two_rows_is_set_aside_by_the_method_itself(method):
    sample = samples.three(spread=3)
    kept = (sample.y != 1) | (np.cumsum(sample.y == 1) <= 2)
    with pytest.warns(osls.OpenSetWarning, match=r"set aside: \[1\]"):
        found = method(KEY, sample.data(weights_train=kept))
    assert found.status == osls.Status.CONVERGED
    assert_allclose([found.pi[1], found.lower[1], found.upper[1]], [0, 0, 1], atol=1e-6)
    truth = np.bincount(sample.hidden) / 400
    assert_allclose(np.asarray(found.pi)[[0, 2]], truth[[0, 2]], atol=0.1)
    assert 1 not in found.classify(sample.u)


@pytest.mark.slow
def test_with_one_known_class_the_rows_own_chances_are_calibrated():
    """In many features the kernel could learn each row's guessed class by heart."""
    x, benign = load_breast_cancer(return_X_y=True)
    x, said, hidden = np.log(x + 0.01), [], np.arange(250) >= 175
    for rng in map(np.random.default_rng, range(100, 120)):
        known, other = (rng.permutation(x[benign == k]) for k in (1, 0))
        u = np.vstack([known[150:325], other[:75]])
        sample = samples.Sample(known[:150], np.zeros(150, int), u, hidden)
        said.append(robust(sample, 0).posterior(u)[:, 1])
    said, novel = np.concatenate(said), np.tile(hidden, 20)
    for low, high in ((0.01, 0.2), (0.5, 0.95)):
        rows = (said >= low) & (said < high)
        error = np.sqrt(0.25 / rows.sum())
        assert abs(said[rows].mean() - novel[rows].mean()) < 3 * error
