"""Many samples, checked rows and several novel classes, against the NumPy twin."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_general as twin
import samples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from test_operations import count

import osls_jax as osls
from osls_jax import Status, baselines, methods, plots, simulation
from osls_jax._core.inference.one_of_many import LEAST_SAMPLES
from osls_jax._core.model import arrow, problems
from osls_jax._core.model.design import make_design

CUTOFF = stats.chi2.ppf(0.95, 1)
KEY = jax.random.key(0)
seeds = st.integers(0, 2**31)


def nudged(params, seed):
    rng = np.random.default_rng(seed)
    pi = np.asarray(params.pi) * rng.uniform(0.5, 1.5, params.pi.shape)
    gamma = np.asarray(params.gamma) + 0.1 * rng.normal(size=params.gamma.shape)
    return osls.Params(gamma, pi / pi.sum(-1, keepdims=True))


def test_the_fit_is_the_twins_maximum_from_the_truth(many):
    sample, _, fit = many
    truth = samples.true_params(samples.THREE_MEANS, samples.MANY_SHARES)
    top, gamma, pi = twin.maximum(sample, *truth)
    assert fit.status == Status.CONVERGED
    assert_allclose(fit.objective, top, atol=1e-7, rtol=0)
    assert_allclose(fit.pi, pi, atol=1e-5)
    assert_allclose(fit.params.gamma, gamma, atol=1e-4)
    assert_allclose(fit.log_el, twin.log_el(*fit.params, sample), atol=1e-8, rtol=0)


@given(seed=seeds)
def test_lambda_the_log_el_and_the_masses_equal_the_twin(many, seed):
    sample, data, fit = many
    params = nudged(fit.params, seed)
    multiplier = reference.multiplier(params.gamma, sample)
    masses = (
        reference.weights(params.gamma, sample)
        * twin.ratios(params.gamma, reference.pooled(sample)).T
    )
    assert_allclose(osls.solve_lambda(params.gamma, data).value, multiplier, atol=1e-10)
    assert_allclose(osls.profile_log_el(params, data), twin.log_el(*params, sample), atol=1e-8)
    assert_allclose(osls.masses(params, data), masses, atol=1e-12)
    assert_allclose(osls.means(params, data), masses @ reference.pooled(sample), atol=1e-10)


def test_an_em_step_has_the_twins_shares_gains_and_stays_at_the_maximum(many):
    sample, data, fit = many
    start = nudged(fit.params, 0)
    (params, info), (w, counts) = osls.em_step(start, data), twin.e_step(*start, sample)
    assert_allclose(info.responsibilities, w, atol=1e-12)
    assert_allclose(params.pi, counts / counts.sum(1, keepdims=True), atol=1e-12)
    assert twin.objective(*start, sample)[0] < info.objective < fit.objective
    assert_allclose(info.log_el, twin.log_el(*params, sample), atol=1e-8)
    assert_allclose(
        np.append(*osls.em_step(fit.params, data)[0]), np.append(*fit.params), atol=1e-7
    )


def test_each_row_is_classified_with_its_own_samples_shares(many):
    sample, _, fit = many
    expected = twin.e_step(*fit.params, sample._replace(checked=np.full(450, -1)))[0]
    assert_allclose(fit.posterior(sample.u, sample=sample.index), expected, atol=1e-12)
    assert_array_equal(fit.classify(sample.u, sample=sample.index), expected.argmax(1))
    own = sample.index == 1
    assert_allclose(np.exp(osls.log_posterior(fit.params, sample.u, sample=1))[own], expected[own])
    assert np.isnan(jax.jit(lambda s: fit.posterior(sample.u[:2], sample=s))(3)).all()
    for given_sample, message in ((None, "pass sample="), (3, "0..2"), ([0, 1], "one number")):
        with pytest.raises(ValueError, match=message):
            fit.posterior(sample.u, sample=given_sample)


def test_interval_ends_meet_the_cutoff_by_the_twin(many):
    sample, data, fit = many
    ends = osls.intervals(fit, data)
    assert np.all(ends.status == Status.CONVERGED)
    assert np.all((ends.lower < fit.pi) & (fit.pi < ends.upper))
    for index, end in zip((0, 3, 6, 11), 2 * [ends.lower, ends.upper], strict=True):
        top = twin.maximum(sample, *fit.params, np.eye(12)[index], end.ravel()[index])[0]
        assert_allclose(2 * (fit.objective - top), CUTOFF, atol=1e-4)


@given(seed=seeds)
def test_the_order_of_rows_and_samples_and_any_padding_change_nothing(many, seed):
    sample, rng = many[0], np.random.default_rng(seed)
    weights, order, rows = rng.integers(3, size=450), rng.permutation(3), rng.permutation(450)
    junk = np.where(weights, order[sample.index], 77), np.where(weights, sample.checked, 9)
    other = sample._replace(u=sample.u[rows], index=junk[0][rows], checked=junk[1][rows])
    own = osls.fit(sample.data(weights_test=weights), num_novel=2)
    moved = osls.fit(other.data(weights_test=weights[rows]), num_novel=2)
    assert_allclose(moved.pi[order], own.pi, atol=1e-7)
    repeated = samples.Many(*sample[:2], *(np.repeat(a, weights, 0) for a in sample[2:]))
    assert_allclose(own.log_el, twin.log_el(*own.params, repeated), atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_starts_find_unnamed_classes_and_the_larger_comes_first(many, seed):
    shares = samples.MANY_SHARES[:, [0, 1, 2, 3] if seed % 2 else [0, 1, 3, 2]]
    sample = samples.many(seed, shares, spread=1.5)._replace(checked=np.full(450, -1))
    fit = osls.fit(sample.data(), num_novel=2)
    top, _, pi = twin.maximum(sample, *samples.true_params(1.5 * samples.THREE_MEANS, shares))
    assert fit.objective > top - 1e-6
    assert_allclose(fit.pi, pi[:, [0, 1, 2, 3] if seed % 2 else [0, 1, 3, 2]], atol=1e-4)


def test_one_checked_row_names_its_class_although_that_is_the_smaller(many):
    sample = samples.many(spread=2)
    checked = np.where(np.arange(450) == np.argmax(sample.hidden == 3), 2, -1)
    fit = osls.fit(sample.data(checked=checked), num_novel=2)
    called = fit.classify(sample.u, sample=sample.index)
    assert np.mean(np.array([0, 1, 3, 2])[called] == sample.hidden) > 0.95


def test_a_share_can_be_exactly_zero(many):
    shares = np.array([[0.5, 0.5, 0, 0], [0, 0.2, 0.5, 0.3], [0.3, 0.3, 0.4, 0]])
    data = samples.many(pi=shares, spread=3).data()
    fit = osls.fit(data, num_novel=2)
    ends = osls.intervals(fit, data)
    assert fit.status == Status.BOUNDARY
    assert np.all(fit.pi[shares == 0] < 1e-10)
    assert np.all(ends.lower[shares == 0] == 0)
    # With none of 150 plain rows in a class, the binomial ratio −300 log(1 − π) sets the upper end.
    assert_allclose(ends.upper[shares == 0], 1 - np.exp(-CUTOFF / 300), rtol=0.15)


def test_with_every_row_checked_the_shares_and_intervals_are_the_binomials(many):
    sample = many[0]
    fit = osls.fit(data := sample.data(checked=sample.hidden), num_novel=2)
    counts = np.histogram2d(sample.index, sample.hidden, (3, 4))[0]
    assert_allclose(fit.pi, counts / 150, atol=1e-8)
    for end in osls.intervals(fit, data)[:2]:
        ratio = 2 * (stats.binom.logpmf(counts, 150, fit.pi) - stats.binom.logpmf(counts, 150, end))
        assert_allclose(ratio, CUTOFF, atol=1e-4)


def test_the_block_hessian_and_its_solution_equal_automatic_differentiation(many, monkeypatch):
    monkeypatch.setattr(problems, "_along_secants", lambda rise, _: (1 + 0 * rise, rise))
    known = np.full((3, 4), np.nan)
    known[1, 2], known[2] = 0.3, [0.1, 0.2, 0.3, 0.4]
    z, b = np.random.default_rng(0).uniform(0.2, 1, (2, 24))

    @jax.jit
    def both(data):
        problem = problems.Profile(
            make_design(data, jnp.array(0.3), novel=2)[0], jnp.asarray(known)
        )
        value, gradient, hessian = problem.expand(jnp.asarray(z))
        solved = arrow.inverse(hessian, jnp.full(24, 2e3))(jnp.asarray(b))
        plain = jnp.linalg.solve(2e3 * jnp.eye(24) - jax.hessian(problem.value)(z), b)
        return (value, gradient, solved), (*jax.value_and_grad(problem.value)(z), plain)

    for ours, theirs in zip(*both(many[1]), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sample": np.arange(450) % 3 + 1}, "Sample 0 has no rows"),
        ({"sample": np.arange(450) % 3 - 1}, "sample holds -1 at row 0"),
        ({"sample": np.arange(450) / 2}, "sample holds 0.5"),
        ({"sample": ["a"] * 450}, "return_inverse"),
        ({"sample": [0, 1]}, "450 unlabelled rows"),
        ({"num_samples": 4}, "Sample 3 has no rows"),
        ({"num_samples": 2}, "sample holds 2"),
        ({"sample": None, "num_samples": 3}, "pass both"),
        ({"weights_test": samples.many().index > 0}, "Sample 0 has no rows"),
        ({"checked": np.full(450, np.nan)}, "-1 if it was not checked"),
        ({"checked": np.full(450, -2)}, "checked holds -2"),
        ({"checked": np.ones(450, bool)}, "True and False"),
        ({"checked": [True] * 450}, "True and False"),
    ],
)
def test_bad_samples_and_checks_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        samples.many().data(**changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_novel": 1}, "checked holds 3.*raise num_novel"),
        ({"num_novel": 0}, "at least 1"),
        ({"lasso": 1.0}, "A lasso takes one sample"),
        ({"known_pi": {3: 0.0}}, "cannot be held at 0"),
        ({"known_pi": np.full((2, 4), np.nan)}, "for each sample"),
        ({"init": samples.true_params(samples.THREE_MEANS, np.full((2, 4), 0.25))}, r"\(3, 4\)"),
        ({"init": osls.Params(np.zeros((4, 4)), np.full(5, 0.2))}, "init has 3 novel"),
    ],
)
def test_bad_arguments_are_refused(many, arguments, message):
    with pytest.raises(ValueError, match=message):
        osls.fit(many[1], **{"num_novel": 2} | arguments)


def test_faults_that_bypass_the_checks_become_a_status(many):
    data = many[1]
    for sample in (data.sample.at[0].set(3), data.sample.at[0].set(-1), data.sample.clip(0, 1)):
        fit = osls.fit(dataclasses.replace(data, sample=sample), num_novel=2)
        assert fit.status == Status.INVALID_INPUT
        assert np.isnan(fit.pi).all()
    with pytest.raises(ValueError, match="pass num_samples"):
        jax.jit(lambda s: many[0].data(sample=s))(data.sample)


REFUSING = {
    **{name: lambda _, d, n=name: getattr(methods, n)()(KEY, d) for name in methods.__all__},
    **{
        f.__name__: lambda _, d, f=f: f(KEY, d)
        for f in (
            osls.robust_proportions,
            osls.drifted_proportions,
            osls.lasso_fit,
            baselines.pulse,
        )
    },
    **{
        f.__name__: lambda fit, d, f=f: f(KEY, fit, d)
        for f in (osls.novelty_test, osls.goodness_of_fit, osls.calibrated_intervals)
    },
    "held_out_log_likelihood": lambda fit, d: osls.held_out_log_likelihood(fit.params, d),
    "closed_set": lambda _, d: baselines.closed_set(d),
    "mul_pu": lambda fit, d: baselines.mul_pu(d, fit.pi),
    "mele": lambda _, d: simulation.mele()(d),
    "covering mele": lambda fit, d: simulation.mele(ends=False)(d, fit.pi),
    "elr_curve": lambda fit, d: plots.elr_curve(fit, d, 0),
    "samples": lambda _, d: plots.samples(d, np.zeros(400)),
}


@pytest.mark.parametrize("name", REFUSING)
@pytest.mark.parametrize("extra", ["sample", "checked"])
def test_what_cannot_use_samples_or_checked_rows_refuses_them(three, name, extra):
    sample, _, fit = three
    with pytest.raises(ValueError, match=f"made with {extra}="):
        REFUSING[name](fit, sample.data(**{extra: np.zeros(400)}))


def test_a_fit_of_another_shape_is_refused(many, three):
    sample, data, fit = many
    plain = sample.data(sample=None, checked=None)
    for call, message in (
        (lambda: osls.intervals(fit, plain), "data that was fitted"),
        (lambda: osls.novelty_test(KEY, fit, plain), "takes one novel class"),
        (lambda: osls.elr(fit, data, 0, 0.2), "known_pi"),
        (lambda: osls.contrast_interval(fit, data, [1, -1, 0, 0]), "each of the 3 samples"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_one_named_sample_with_nothing_checked_is_the_papers_case(three):
    sample, data, fit = three
    named = sample.data(sample=np.zeros(400), checked=np.full(400, -1))
    found = osls.fit(named)
    assert found.pi.shape == (1, 4)
    assert_allclose(np.append(*found.params), np.append(*fit.params), atol=1e-7)
    assert_allclose(found.log_el, fit.log_el, atol=1e-8)
    assert_allclose(np.squeeze(osls.intervals(found, named)), osls.intervals(fit, data), atol=1e-6)


@pytest.mark.slow
def test_checked_rows_in_one_sample_and_their_ratio_equal_the_twin(three):
    plain = three[0]
    sample = samples.Many(
        *plain, np.zeros(400, int), np.where(np.arange(400) % 9, -1, plain.hidden)
    )
    fit = osls.fit(data := sample.data(sample=None))
    assert_allclose(fit.pi, twin.maximum(sample, *three[2].params)[2], atol=1e-5)
    held = twin.maximum(sample, *fit.params, [0, 0, 0, 1], 0.4)[0]
    expected = [2 * (fit.objective - held), np.inf]
    assert_allclose(osls.elr(fit, data, 3, np.array([0.4, 0])), expected, atol=1e-5)


@pytest.mark.slow
def test_contrasts_across_samples_meet_the_cutoff_by_the_twin(many):
    sample, data, fit = many
    between, mean = np.outer([1, -1, 0], [0, 0, 1, 0]), np.outer([1, 1, 1], [0, 0, 1, 1]) / 3
    for weights in (between, mean, np.random.default_rng(0).normal(size=(3, 4))):
        found = osls.contrast_interval(fit, data, weights)
        assert found.status == Status.CONVERGED
        assert found.lower < found.estimate < found.upper
        assert_allclose(found.estimate, (weights * fit.pi).sum())
        for end in (found.lower, found.upper):
            top = twin.maximum(sample, *fit.params, weights, float(end))[0]
            assert_allclose(2 * (fit.objective - top), CUTOFF, atol=1e-3)


@pytest.mark.slow
def test_a_known_share_is_held_in_its_own_sample(many):
    sample, data, free = many
    known = np.full((3, 4), np.nan)
    known[1, 3] = 0.25
    fit = osls.fit(data, num_novel=2, known_pi=known)
    top, _, pi = twin.maximum(sample, *free.params, ~np.isnan(known), 0.25)
    assert_allclose(fit.objective, top, atol=1e-6, rtol=0)
    assert_allclose(fit.pi, pi, atol=1e-5)
    assert_allclose(osls.fit(data, num_novel=2, known_pi={0: 0.2}).pi[:, 0], 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["em", "lbfgs"])
def test_the_other_solvers_agree(many, method):
    _, data, fit = many
    found = osls.fit(data, method=method, init=nudged(fit.params, 1), num_novel=2)
    assert found.status == Status.CONVERGED
    assert_allclose(found.pi, fit.pi, atol=1e-5)


@pytest.mark.slow
def test_the_information_equals_finite_differences_and_gives_the_errors(many):
    sample, data, _ = many
    fit = osls.fit(data, 0.0, num_novel=2)

    def gradient(theta):
        shares = theta[12:].reshape(3, 3)
        pi = np.column_stack([1 - shares.sum(1), shares])
        _, by_gamma, counts = twin.objective(theta[:12].reshape(3, 4), pi, sample, 0.0)
        return np.append(by_gamma, (counts / pi)[:, 1:] - (counts / pi)[:, :1])

    theta = np.append(fit.params.gamma, fit.pi[:, 1:])
    hessian = (
        np.array([gradient(theta + h) - gradient(theta - h) for h in 1e-5 * np.eye(21)]) / 2e-5
    )
    assert_allclose(osls.information(fit.params, data), -hessian / 650, atol=1e-6)
    assert_allclose(osls.covariance(fit, data), covariance := -np.linalg.inv(hessian), atol=1e-6)
    lift = np.kron(np.eye(3), np.vstack([-np.ones(3), np.eye(3)]))
    errors = np.sqrt(np.diag(lift @ covariance[12:, 12:] @ lift.T)).reshape(3, 4)
    assert_allclose(osls.wald_intervals(fit, data).standard_error.pi, errors, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_of_the_fit_and_the_ends_are_those_of_finite_differences(many):
    sample = many[0]

    def outputs(u, weights):
        data = sample._replace(u=u).data(weights_test=weights)
        fit = osls.fit(data, num_novel=2)
        return jnp.stack([fit.pi[1, 2], fit.log_el, osls.intervals(fit, data).upper[2, 3]])

    point, rng = (sample.u, np.ones(450)), np.random.default_rng(0)
    steps = [1e-4 * rng.normal(size=each.shape) for each in point]
    slopes = jax.jit(jax.jacrev(outputs, (0, 1)))(*point)
    expected = sum(np.reshape(a, (3, -1)) @ b.ravel() for a, b in zip(slopes, steps, strict=True))
    ahead, behind = (
        outputs(*(p + s * h for p, h in zip(point, steps, strict=True))) for s in (1, -1)
    )
    assert_allclose(expected, (ahead - behind) / 2, rtol=5e-3)


@pytest.mark.slow
def test_it_maps_over_traced_samples_and_checks_in_float32(many):
    sample, data, fit = many

    def answer(index, checked):
        narrow = sample._replace(x=np.float32(sample.x), u=np.float32(sample.u))
        own = narrow.data(sample=index, checked=checked, num_samples=3)
        found = osls.fit(own, num_novel=2)
        return found.pi, osls.intervals(found, own).lower, found.status

    index, checked = (
        np.int32([sample.index, 2 - sample.index, sample.index]),
        np.int32([sample.checked] * 3),
    )
    checked[2, 0] = 4
    with jax.numpy_dtype_promotion("strict"):
        pi, lower, status = jax.jit(jax.vmap(answer))(index, checked)
    assert pi.dtype == np.float32
    assert status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID_INPUT]
    assert_allclose([pi[0], pi[1, ::-1]], [fit.pi] * 2, atol=2e-4)
    assert_allclose(lower[0], osls.intervals(fit, data).lower, atol=1e-3)


@pytest.mark.slow
def test_more_samples_are_hardly_more_to_compile_but_for_the_way_of_very_many():
    def operations(samples_count):
        data = samples.many(pi=np.full((samples_count, 4), 0.25), rows=4000).data()
        return count(lambda data: osls.intervals(osls.fit(data, num_novel=2), data), data)

    # Large batches of small matrices go in parts, which takes a few loops more.
    assert operations(LEAST_SAMPLES - 1) < 1.05 * operations(5)
    assert operations(1000) < 1.05 * operations(LEAST_SAMPLES) < 1.5 * operations(5)
