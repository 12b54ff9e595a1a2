"""Labelled rows of several batches, on which the method checks itself."""

import json
import pickle
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import osls_jax as osls
from osls_jax import methods, plots
from osls_jax._applied.cli.main import main
from osls_jax._methods import trials
from osls_jax._methods.drift import calibration
from osls_jax.sklearn import OpenSetClassifier

pytestmark = pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
KEY = jax.random.PRNGKey(0)
SAMPLE, BATCH = samples.batches()
TRUTH = np.bincount(SAMPLE.hidden) / 400
plan, pooled = jax.jit(trials._plan), jax.jit(trials._pooled)


def fitted(sample=SAMPLE, batch=BATCH, **settings):
    model = OpenSetClassifier(**settings)
    return model.fit(sample.x, sample.y, X_unlabeled=sample.u, batch=batch)


def counting_trials():
    return mock.patch.object(trials, "attempt", wraps=trials.attempt)


@given(seed=st.integers(0, 999), count=st.integers(1, 40))
def test_the_plan_has_each_trial_that_the_batches_allow_once_up_to_24(seed, count):
    rng = np.random.default_rng(seed)
    batch = rng.choice(count, 300, p=rng.dirichlet([0.3] * count))
    batch = np.where((batch == 0) & (SAMPLE.y == 1), count - 1, batch)  # one lacks a class
    (data, number, large), allowed = pooled(SAMPLE.data(batch=batch)), set()
    assert large == (number <= 2)
    assert len(set(zip(batch, np.asarray(data.batch), strict=True))) == len(set(batch))
    assert len(np.unique(data.batch)) == (3 if number > 10 else number)
    for b in np.unique(codes := np.asarray(data.batch)):
        own = SAMPLE.y[codes == b]
        for k in range(4):
            taught, rows = SAMPLE.y[(codes != b) & (SAMPLE.y != k)], np.sum(own == k)
            exists = k == 3 or (rows >= max(3, 0.02 * len(own)) and k in SAMPLE.y[codes != b])
            sizes = min(len(own), len(taught)) >= 20
            if exists and sizes and np.mean(~np.isin(own, taught)) <= 0.7:
                allowed.add((b, k))
    done, batches, withheld = jax.device_get(plan(KEY, data))
    planned = set(zip(batches[done], withheld[done], strict=True))
    assert planned <= allowed
    assert len(planned) == done.sum() == min(len(allowed), 24)
    assert number == len(set(batch))


def test_the_weights_maximise_the_penalised_likelihood_and_keep_their_signs():
    rng = np.random.default_rng(0)
    scores, weights, prior = rng.normal(size=(3, 200)), rng.random(200) / 10, np.array([3, -2, 0.5])
    novel = 1.0 * (rng.random(200) < special.expit(scores[1]))

    def loss(w):
        odds = w @ scores
        return weights @ (np.logaddexp(0, odds) - novel * odds) + 0.15 * np.sum((w - prior) ** 2)

    found = calibration.fitted_weights(scores, novel, weights, prior)
    best = optimize.minimize(loss, prior, bounds=[(None, None), (None, 0), (0, None)], tol=1e-12)
    assert_allclose(found, best.x, atol=1e-4)
    assert found[1] == 0


@pytest.mark.slow
def test_trials_have_the_true_shares_find_separate_classes_and_narrow_the_intervals():
    told, alone = fitted(), fitted(batch=None)
    found = told.details_.trials
    shares = {round(np.mean(SAMPLE.y[b == BATCH] == k), 9) for b in range(4) for k in range(4)}
    assert {round(share, 9) for share in found.truth[found.done]} == shares
    assert found.done.sum() == 16
    assert "On your 4 labelled batches" in told.summary()
    assert "found a withheld class in 12 of 12 trials" in told.summary()
    assert_allclose(told.proportions_, TRUTH, atol=0.03)
    assert np.all((told.intervals()[:, 0] <= TRUTH) & (told.intervals()[:, 1] >= TRUTH))
    assert np.all(np.diff(told.intervals()) < np.diff(alone.intervals()))
    assert_array_equal(pickle.loads(pickle.dumps(told)).intervals(0.8), told.intervals(0.8))
    marks = np.hstack([line.get_data() for line in plots.trials(told).lines[1:]])
    assert_allclose(np.sort(marks[1]), np.sort(found.estimate[found.done]))


@pytest.mark.slow
def test_small_batches_do_not_narrow_the_lower_end():
    learnt = fitted(estimate="drift").details_.trials.calibration
    default = calibration.Calibration.default(np.dtype(float))
    assert learnt.spreads[0] == default.spreads[0]
    assert learnt.spreads[1] < default.spreads[1]


@pytest.mark.slow
def test_batches_that_differ_set_the_size_of_the_drift_and_widen_the_count():
    def told_and_not(move):
        sample, batch = samples.batches(move=move)
        rng = np.random.default_rng(1)  # the sample is of the same batches, mixed
        offsets = sample.x - samples.three(spread=3).x
        sample = sample._replace(u=samples.three(spread=3).u + rng.choice(offsets, 400))
        told, alone = fitted(sample, batch), fitted(sample, None)
        assert not alone.details_.drifted
        assert_array_equal(told.if_unchanged_.pi, alone.if_unchanged_.pi)
        lower, upper = told.intervals()[-1]
        assert lower < TRUTH[-1] < upper
        return told, told.if_unchanged_.lower[-1] - alone.if_unchanged_.lower[-1]

    told, down = told_and_not(2)
    assert (told.details_.drifted, down < -0.1, told.trials_["drift"] > 0.5) == (True,) * 3
    assert "overstated the novel share by about" in told.summary()
    told, down = told_and_not(0)
    assert (told.details_.drifted, abs(down) < 0.04, told.trials_["drift"] < 0.2) == (
        False,
        True,
        True,
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_class_that_lies_on_another_is_named_widens_the_interval_and_fakes_no_novel_rows(seed):
    (sample, batch), centres = samples.batches(seed), 3 * samples.THREE_MEANS
    move = np.array([0, 1, 0, 0])[:, None] * (centres[2] - centres[1])
    merged = sample._replace(x=sample.x + move[sample.y], u=sample.u + move[sample.hidden])
    model = fitted(merged._replace(y=np.array(["a", "b", "c"])[sample.y]), batch, estimate="drift")
    assert "could not find b" in model.summary()
    (lower, upper), truth = model.intervals()[-1], np.mean(sample.hidden == 3)
    assert lower <= truth <= upper
    assert abs(model.proportions_[-1] - truth) < 0.1
    assert upper > fitted(sample, batch).intervals()[-1, 1] + 0.05


@pytest.mark.slow
def test_names_of_batches_change_nothing_and_the_core_agrees():
    named = fitted(batch=pd.Series(np.array(["z", "y", "<b>", "w"])[BATCH], dtype="category"))
    assert_array_equal(named.intervals(), fitted().intervals())
    core = methods.Drift()(KEY, SAMPLE.data(batch=BATCH))
    assert_allclose(named.intervals().T, [core.lower, core.upper], atol=1e-7)


@pytest.mark.slow
def test_quantify_reuses_the_trials_and_answers_as_a_new_fit_does():
    other = samples.batches(pi=(0.5, 0.3, 0.2, 0))[0]
    expected = fitted(SAMPLE._replace(u=other.u)).intervals()
    for model in (fitted(), OpenSetClassifier().fit(SAMPLE.x, SAMPLE.y, batch=BATCH)):
        with counting_trials() as spy:
            assert_allclose(model.quantify(other.u, full_output=True).intervals(), expected)
        assert not spy.called


@pytest.mark.slow
def test_batches_that_allow_no_trial_leave_the_answer_as_for_one():
    for batch, words in ((0 * BATCH, "one labelled batch"), (SAMPLE.y, "allowed no trial")):
        model = fitted(batch=batch)
        assert_allclose(model.intervals(), fitted(batch=None).intervals())
        assert words in model.summary()
        with pytest.raises(ValueError, match="no trials"):
            plots.trials(model)


@pytest.mark.slow
def test_bad_batches_are_refused_but_unlabelled_rows_need_none():
    for call in (lambda b: fitted(batch=b), lambda b: SAMPLE.data(batch=b)):
        with pytest.raises(ValueError, match=r"batch has shape \(299,\)"):
            call(BATCH[1:])
        with pytest.raises(ValueError, match="batch is missing in row 7"):
            call(np.where(np.arange(300) == 7, np.nan, BATCH))
    with pytest.warns(osls.OpenSetWarning, match="cannot use batch"):
        fitted(estimate="robust")
    x, y = np.vstack([SAMPLE.u, SAMPLE.x]), [*[-1] * 400, *SAMPLE.y]
    model = OpenSetClassifier().fit(x, y, batch=[*[None] * 400, *BATCH])
    assert_allclose(model.intervals(), fitted().intervals())


@pytest.mark.slow
def test_traced_batches_give_the_eager_answer():
    members = [samples.batches(seed) for seed in range(2)]

    def answer(x, u, batch):
        found = methods.Drift()(KEY, osls.make_data(x, SAMPLE.y, u, 3, batch=batch))
        return found.pi, found.lower, found.upper

    rows = [(s.x, s.u, pd.factorize(batch)[0]) for s, batch in members]
    mapped = jax.jit(jax.vmap(answer))(*map(np.stack, zip(*rows, strict=True)))
    assert_allclose(np.swapaxes(mapped, 0, 1), [answer(*each) for each in rows], atol=1e-7)


@pytest.mark.slow
def test_more_rows_than_are_scored_give_the_samples_shares_and_keep_a_rare_class():
    sample = samples.gaussian(0, 3 * samples.THREE_MEANS, (25, 3000, 3000), [0.25] * 4, 5000)
    found = methods.Drift()(KEY, sample._replace(u=sample.u + 1).data())
    assert_allclose(found.pi, np.bincount(sample.hidden) / 5000, atol=0.03)
    assert_allclose(found.posterior(sample.u + 1).mean(0), found.pi, atol=1e-9)


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    path, picture, rows = tmp_path / "all.csv", tmp_path / "a.svg", np.vstack(SAMPLE[::2])
    table = pd.DataFrame(rows, columns=list("abc")).assign(kind=[*SAMPLE.y, *[None] * 400])
    table.assign(site=[*(f"s{b}" for b in BATCH), *["new", "newer"] * 200]).to_csv(
        path, index=False
    )
    command = ["fit", str(path), "--label=kind", "--batch=site"]
    assert main([*command, "--json", "--resamples=0", f"--trials={picture}"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["estimate"], answer["features"]) == ("drift", ["a", "b", "c"])
    assert_allclose(answer["upper"], fitted().intervals()[:, 1], atol=1e-6)
    assert (answer["trials"]["found"], answer["trials"]["not_found"]) == (12, [])
    assert "16 trials on 4 labelled batches" in picture.read_text()
    with counting_trials() as spy:
        assert main([*command, "--by=site"]) == 0
    assert spy.call_count == 1
    assert "On your 4 labelled batches" in capsys.readouterr().out
    table.assign(site=["", *["s"] * 699]).to_csv(path, index=False)
    for flag, words in (("--json", "row 2"), ("--estimate=mele", "cannot use --batch")):
        assert main([*command, flag]) == 2
        assert words in capsys.readouterr().err
