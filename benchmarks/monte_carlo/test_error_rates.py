"""Coverage and size over many replicates: `pytest benchmarks/monte_carlo`, in a few minutes.

They use the tests' settings and samples.
"""

import conftest  # noqa: F401
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.datasets import load_wine
from test_checked import DRAWS, POSTERIORS, M, coverage, replicated, sample
from test_checks import p_value
from test_lasso import TRUTH, selected
from test_rare import counted
from test_sandwich import CLUSTERS, clustered

import osls_jax as osls
from osls_jax import Status, simulation
from osls_jax.sklearn import OpenSetClassifier


@pytest.mark.parametrize("n", [20, 50, 500])
def test_checked_rows_cover_the_populations_shares_whatever_the_posterior(n):
    every = []
    for kind in POSTERIORS:
        for novel in (0, 0.1, 0.9):
            found = replicated(*sample(1, novel, kind, (DRAWS, M)), np.ones(M), n)[1]
            truth = np.array([0.7 * (1 - novel), 0.3 * (1 - novel), novel])
            every.append(coverage(found, truth))
            # Counts are discrete, so some shares are covered in 93%; less three standard errors.
            assert every[-1].min() > 0.93 - 3 * np.sqrt(0.07 * 0.93 / DRAWS), (kind, novel)
            wald = 2 * 1.96 * np.sqrt(truth * (1 - truth) / n)
            assert ((found.upper - found.lower).mean(0) < 1.1 * wald + 4 / n).all(), (kind, novel)
    assert np.mean(every) > 0.95


def assert_valid(p_values):
    """Neither too many small p-values, nor too few large ones, by three standard errors."""
    for level in (0.05, 0.5):
        error = (level * (1 - level) / len(p_values)) ** 0.5
        assert abs(np.mean(np.array(p_values) <= level) - level) < 3 * error


def test_the_test_of_fit_holds_its_size():
    assert_valid([p_value(osls.goodness_of_fit, samples.three(s), s) for s in range(150)])


def test_the_novelty_test_holds_its_size_under_label_shift():
    null = (0.6, 0.3, 0.1, 0)
    assert_valid([p_value(osls.novelty_test, samples.three(s, null), s) for s in range(100)])


def test_the_novelty_test_holds_its_size_on_wine():
    x, y = load_wine(return_X_y=True)
    scenario = osls.simulation.resampled_scenario(x, y, None, pi=[2 / 9, 3 / 9, 4 / 9, 0])
    rejected = []
    for key in jax.random.split(jax.random.key(0), 80):
        data = scenario(key)[0]
        rejected.append(osls.novelty_test(key, osls.fit(data), data, resamples=9).p_value <= 0.1)
    assert np.mean(rejected) <= 0.1 + 3 * (0.1 * 0.9 / 80) ** 0.5


def test_with_no_novel_class_a_calibrated_interval_reaches_zero_where_the_plain_interval_does_not():
    ends = []
    for seed in range(8):
        data = samples.one(seed, pi=(1, 0)).data()
        fit = osls.fit(data)
        found = osls.calibrated_intervals(jax.random.key(seed), fit, data, resamples=39)
        ends.append([osls.intervals(fit, data, cutoff="chi2").lower[-1], found.lower[-1]])
    plain, found = np.transpose(ends)
    assert np.sum(plain > 0) >= 4
    assert np.sum(found > 0) <= 2  # 0.2 are expected, and 3 have a chance of 0.1%


def test_contrasts_cover_on_the_papers_design():
    def covered(data, truth):
        fit, weights = osls.fit(data), jnp.array([[0.0, 1, 0, -1], [1, 1, 0, 0]])
        found = jax.lax.map(lambda w: osls.contrast_interval(fit, data, w), weights)
        inside = (found.lower <= weights @ truth.pi) & (weights @ truth.pi <= found.upper)
        return {"coverage": inside, "status": found.status}

    summary = simulation.run(simulation.paper_scenario(n=600, m=600), covered, 200).summary()
    assert summary.failed["estimate"] == 0
    coverage = summary.measures["estimate"]["coverage"].value
    assert_allclose(coverage, 0.95, atol=3 * (0.95 * 0.05 / 200) ** 0.5)


def test_the_intervals_of_many_samples_cover():
    def covered(seed):
        fit = osls.fit(data := samples.many(seed, spread=1.5).data(), num_novel=2)
        ends = osls.intervals(fit, data)
        assert ends.status.max() <= Status.BOUNDARY
        return np.mean((ends.lower <= samples.MANY_SHARES) & (ends.upper >= samples.MANY_SHARES))

    found = [covered(seed) for seed in range(100)]
    assert_allclose(np.mean(found), 0.95, atol=3 * stats.sem(found))


def test_the_sandwich_covers_clusters_and_survey_weights_where_the_plain_intervals_do_not():
    def surveyed(seed):
        """Novel rows are drawn half as often as they occur, and the weights vary besides."""
        sample = samples.one(seed, (0.75, 0.25), 1.5)
        weights = np.random.default_rng(seed).integers(1, 6, 300) * (1 + sample.hidden)
        return sample.data(weights_test=weights), None

    for draw in (lambda seed: (clustered(seed).data(), CLUSTERS), surveyed):
        covered = []
        for data, clusters in map(draw, range(200)):
            fit = osls.fit(data)
            both = osls.sandwich_intervals(fit, data, clusters), osls.intervals(fit, data)
            covered.append([ends.lower[1] <= 0.4 <= ends.upper[1] for ends in both])
        sandwich, plain = np.mean(covered, 0)
        assert abs(sandwich - 0.95) < 3 * (0.95 * 0.05 / 200) ** 0.5
        assert plain < 0.88


def test_the_papers_table_1_within_monte_carlo_error():
    published = {1 / 3: [0.018, 0.031, 0.040], 1 / 2: [0.019, 0.033, 0.040]}
    for (share,), study in simulation.run_grid(
        simulation.paper_scenario, {"first_share": list(published)}, simulation.mele(), 200
    ).items():
        summary = study.summary()
        rmse, coverage, accuracy = (
            summary.measures["estimate"][m] for m in ("rmse", "coverage", "accuracy")
        )
        assert summary.failed["estimate"] == 0
        # The published figures are rounded, and have Monte Carlo errors of their own.
        assert np.all(np.abs(rmse.value[1:] - published[share]) < 3.3 * rmse.error[1:] + 5e-4)
        assert np.all(np.abs(coverage.value - 0.95) < 3 * (0.95 * 0.05 / 200) ** 0.5)
        assert abs(accuracy.value - 0.715) < 3.3 * accuracy.error + 5e-4


def test_lasso_fit_finds_the_features_and_covers_the_shares():
    found = [selected(seed)[1] for seed in range(6)]
    assert all(result.selected[:3].all() for result in found)
    assert np.mean([result.selected[3:] for result in found]) < 0.1  # it errs towards keeping
    shares = np.array([result.pi for result in found])
    assert (np.abs(shares.mean(0) - TRUTH) < 4 * stats.sem(shares)).all()  # t, with 5 degrees
    covered = [
        (result.lower <= np.array(TRUTH)) & (result.upper >= np.array(TRUTH)) for result in found
    ]
    assert np.sum(covered) >= 20  # of 24, where 22.8 are expected, give or take 1.1
    assert np.median([result.upper - result.lower for result in found]) < 0.15


@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
def test_thirty_far_rows_among_ten_thousand_are_found_counted_and_named():
    means = np.vstack([4 * np.eye(3, 8, -1), 7 * np.eye(8)[-1]])
    sample = samples.gaussian(0, means, (2000, 2000, 2000), (0.5, 0.3, 0.2, 0), 10_000)
    model = OpenSetClassifier().fit(sample.x, sample.y, X_unlabeled=sample.u)
    assert model.intervals()[-1, 1] < 0.015
    u = sample.u.copy()
    u[:30] += means[-1] - means[sample.hidden[:30]]
    model = model.quantify(u, full_output=True)
    assert model.p_value_ < 0.01
    assert model.novel_rows()[:30].sum() >= 24
    assert_allclose(model.proportions_[-1], 0.003, rtol=1 / 3)
    assert f"or more stand out from {100 * (1 - 75 / 6000):.3g}%" in model.summary()


@pytest.mark.parametrize("gap", [2.5, 50])
def test_the_interval_covers_a_rare_class_of_which_half_stands_out(gap):
    rng, covered = np.random.default_rng(0), []
    for seed in range(200):
        shares = counted(seed, rng.binomial(10_000, 0.006), 5000, 10_000, gap)[1]
        covered.append(shares.lower[-1] <= 0.006 <= shares.upper[-1])
    assert np.mean(covered) >= 0.95 - 3 * (0.95 * 0.05 / 200) ** 0.5
