"""Rows that repeat others: which are merged, and the answer then."""

import jax
import numpy as np
import pytest
import samples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import KNeighborsClassifier

import osls_jax as osls
from osls_jax._methods.repeats import find_repeats
from osls_jax.sklearn import OpenSetClassifier


def resampled(sample, seed, noise=0.0):
    """A bootstrap of each sample, in which each class keeps its size, and the rows drawn."""
    rng = np.random.default_rng(seed)
    old = np.concatenate(
        [rng.choice(np.flatnonzero(sample.y == k), n) for k, n in enumerate(np.bincount(sample.y))]
    )
    new = rng.choice(len(sample.u), len(sample.u))
    x, u = (rng.normal(rows, noise) for rows in (sample.x[old], sample.u[new]))
    return samples.Sample(x, sample.y, u, sample.hidden[new]), old, new


@given(seed=st.integers(0, 999))
def test_copies_are_merged_into_groups_with_kishs_effective_size(seed):
    sample, old, new = resampled(samples.three(seed), seed)
    found = jax.device_get(find_repeats(sample.data()))
    assert_array_equal(found.counts, [300 - len(set(old)), 400 - len(set(new))])
    assert_array_equal(np.append(old, new)[found.kept], np.append(old, new))
    sizes = np.unique(new, return_counts=True)[1]
    assert_allclose(found.test.sum(), 400**2 / (sizes**2).sum())
    assert_allclose(np.sort(found.test[found.test > 0]) / found.test.sum(), np.sort(sizes) / 400)


@given(seed=st.integers(0, 999), step=st.sampled_from([0, 1, 2]))
def test_rows_that_are_close_or_equal_by_chance_are_left_as_they_are(seed, step):
    sample = samples.three(seed)
    sample = sample.mapped(lambda x: np.round(x / step)) if step else sample
    found = find_repeats(sample.data())
    assert_array_equal(found.counts, [0, 0])
    assert_array_equal(np.append(found.train, found.test), 1)


def test_many_equal_unlabelled_rows_are_a_finding():
    sample = samples.three()
    sample.u[:80] = [5, 5, 5]
    assert_array_equal(find_repeats(sample.data()).counts, [0, 0])


def test_near_copies_are_found_among_more_rows_than_are_compared_at_once():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 3000, 12))
    x = np.vstack([x, rng.normal(x[:501], 0.02)])
    found = find_repeats(osls.make_data(x, np.zeros(3501), u))
    assert_allclose(found.counts, [501, 0], atol=15)


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize(
    ("noise", "learner"), [(0, None), (0.01, None), (0, KNeighborsClassifier())]
)
def test_a_resample_gives_its_own_shares_and_says_how_many_rows_repeat(share, noise, learner):
    pi = np.append(np.array([0.4, 0.3, 0.3]) * (1 - share), share)
    sample, old, new = resampled(samples.three(0, pi, spread=3), 0, noise)
    with pytest.warns(osls.OpenSetWarning) as caught:
        model = OpenSetClassifier(learner=learner).fit(sample.x, sample.y, X_unlabeled=sample.u)
    (message,) = (str(w.message) for w in caught if "Repeated rows" in str(w.message))
    counts = [int(word) for word in message.split() if word.isdigit()]
    assert_allclose(counts, [300 - len(set(old)), 400 - len(set(new))], rtol=0.1)
    assert model.estimate_ == "robust"
    truth = np.bincount(sample.hidden, minlength=4) / 400
    assert_allclose(model.proportions_, truth, atol=2 * np.sqrt(0.25 / 200))  # 200 rows' worth
    assert (model.p_value_ < 0.05) == (share > 0)
    named = model.novel_rows()
    assert named[sample.hidden == 3].sum() >= 0.9 * np.sum(sample.hidden == 3)
    assert noise or all(len(set(named[new == row])) == 1 for row in new)
