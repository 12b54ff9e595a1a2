"""A competitor from outside is scored rightly, or refused with the cause."""

import collections
import os
import random
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.dummy import DummyRegressor

from osls_jax import Status, simulation

MEANS = np.array([[0, 0], [12, 0], [0, 12]])
MODULES_OWN = np.random.default_rng(0)


def normal(key):
    return jax.random.normal(key, (40,)), {"mu": 0.0}


def in_process(*arguments, **options):
    with joblib.parallel_config(backend="sequential"):
        return simulation.run(*arguments, **options)


def sources():
    modern, legacy, own = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
    frozen = stats.laplace()
    return {
        "generator": lambda: modern.normal(),
        "spawned": lambda: modern.spawn(1)[0].normal(),
        "legacy": legacy.normal,
        "python": own.random,
        "scipy": frozen.rvs,
        "module": lambda: MODULES_OWN.normal(),
        "global numpy": lambda: np.random.laplace(),  # noqa: NPY002
        "global python": lambda: random.random(),
    }


@pytest.mark.parametrize("source", sources())
def test_any_generator_gives_each_replicate_its_own_draws_though_jax_could_trace_it(source):
    def study(seed):
        draw = sources()[source]
        noisy = {"own": lambda data: {"mu": data.mean(), "noise": draw()}}
        return in_process(normal, noisy, 12, seed=seed).results["own.noise"]

    states = str((MODULES_OWN.bit_generator.state, random.getstate()))
    assert len({*study(0), *study(1)}) == 24
    assert_array_equal(study(0), study(0))
    assert states == str((MODULES_OWN.bit_generator.state, random.getstate()))


def test_a_draw_from_fresh_entropy_is_not_frozen_and_one_under_jit_is_refused():
    study = in_process(normal, lambda data: 0 * data[0] + np.random.default_rng().normal(), 6)
    assert len(set(study.results["estimate"])) == 6
    with pytest.raises(ValueError, match=r"random numbers .* under jax\.jit"):
        simulation.run(normal, jax.jit(lambda data: data[0] + MODULES_OWN.normal()), 6)


def test_threads_do_not_share_the_draws():
    def slow(data):
        time.sleep(0.002 + 0 * float(data[0]))
        return np.random.rand()  # noqa: NPY002

    with joblib.parallel_config(backend="threading"):
        threaded = simulation.run(normal, slow, 12).results["estimate"]
    assert_array_equal(threaded, in_process(normal, slow, 12).results["estimate"])


@pytest.mark.slow
def test_workers_draw_alike_keep_float64_and_to_the_cpu_and_a_death_costs_one_result():
    rng, origin, parent = np.random.default_rng(1), jnp.asarray(1_700_000_001.0), os.getpid()

    class Witness:
        def __reduce__(self):
            return eval, ("__import__('jax').config.jax_platforms",)

    def sound(data, witness=Witness()):  # noqa: B008
        return {"noise": rng.normal(), "gap": float(origin) - 1.7e9, "cpu": witness == "cpu"}

    def fragile(data):
        if float(data[0]) == fatal and os.getpid() != parent:
            os._exit(3)
        return data[0]

    fatal = None
    expected = in_process(normal, {"sound": sound, "fragile": fragile}, 6).results
    fatal = expected["fragile"][2]
    study = simulation.run(normal, {"sound": sound, "fragile": fragile}, 6)
    assert_array_equal(study.results["sound.noise"], expected["sound.noise"])
    assert np.all(study.results["sound.gap"] == 1)
    assert study.results["sound.cpu"].all()
    others = np.where(np.arange(6) == 2, np.nan, expected["fragile"])
    assert_array_equal(study.results["fragile"], others)
    assert study.summary().failed == {"sound": 0, "fragile": 1}


def classes_of(data):
    return ((np.asarray(data.x_test)[:, None] - MEANS) ** 2).sum(-1).argmin(1)


@pytest.mark.parametrize(
    "tabulate",
    [
        lambda k: pd.Series(k).value_counts(normalize=True),
        lambda k: pd.Series(k.astype(float)).value_counts(normalize=True, ascending=True),
        lambda k: {key: count / len(k) for key, count in collections.Counter(k.tolist()).items()},
    ],
)
def test_shares_are_matched_by_their_index_and_a_class_that_is_left_out_has_none(tabulate):
    scenario = simulation.gaussian_scenario(MEANS, [0.3, 0.65, 0.05], n=10, m=10, validation=0)
    estimators = {
        "own": lambda data: {"pi": tabulate(classes_of(data))},
        "true": lambda data, truth: jnp.bincount(truth.y_test, length=3) / 10,
    }
    results = in_process(scenario, estimators, 8).results
    assert (results["true"] == 0).any()
    assert_allclose(results["own.pi"], results["true"], 1e-6)


@pytest.mark.parametrize("labels", [["b", "a", "new"], [0, 1, -1], [1, 2, 3]])
def test_shares_with_any_other_index_are_refused(labels):
    scenario = simulation.gaussian_scenario(MEANS, [0.3, 0.65, 0.05], n=10, m=10, validation=0)
    with pytest.raises(ValueError, match="'own' returns pi with the index"):
        in_process(scenario, {"own": lambda d: {"pi": pd.Series(classes_of(d)[:3], labels)}}, 2)


def test_ends_of_one_element_or_at_infinity_are_scored_and_other_shapes_are_named():
    def interval(shape, above):
        def estimator(data):
            ends = {"lower": data.mean() - 0.2, "upper": data.mean() + above}
            return {"mu": {"estimate": data.mean(), **{k: jnp.full(shape, ends[k]) for k in ends}}}

        return estimator

    shapes = {"plain": ((), 0.2), "boxed": ((1, 1), 0.2), "open": ((), np.inf), "two": ((2,), 0.2)}
    study = simulation.run(normal, {name: interval(*own) for name, own in shapes.items()}, 50)
    summary, mean = study.summary(), study.results["plain.mu.estimate"]
    assert summary.measures["boxed"]["mu.coverage"].value == np.mean(abs(mean) <= 0.2)
    assert summary.measures["open"]["mu.coverage"].value == np.mean(mean <= 0.2)
    assert summary.measures["open"]["mu.length"].value == np.inf
    assert study.compare("plain", "open").measures["plain - open"]["mu.length"].value == -np.inf
    assert not any(summary.failed.values())
    assert "mu.lower not scored: its shape is (2,), not ()" in str(summary)


@pytest.mark.parametrize(
    ("fields", "name", "failed"),
    [
        ({"status": 1, "success": False}, "status 1", 3),
        ({"status": 2, "success": True}, "status 2", 0),
        ({"status": 1}, "status 1", 3),
        ({"status": 0}, "status 0", 0),
        ({"status": "optimal"}, "status optimal", 0),
        ({"status": Status.BOUNDARY}, "boundary", 0),
        ({"status": Status.STEP_LIMIT}, "step_limit", 3),
    ],
)
def test_another_librarys_status_is_not_read_as_ours(fields, name, failed):
    summary = in_process(normal, lambda data: {"mu": float(data[0]), **fields}, 3).summary()
    assert (summary.statuses["estimate"], summary.failed["estimate"]) == ({name: 3}, failed)


@pytest.mark.slow
def test_a_digest_is_the_same_in_every_process():
    program = (
        "import numpy as np; from osls_jax.simulation import _code\n"
        "rng, kinds = np.random.default_rng(), {('a', 1), frozenset('xyz'), 'b'}\n"
        "print(_code.of_callables([lambda k: k in {'mean', 'centre', 'middle'} | kinds or rng]))"
    )
    digests = {
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": k}
        )
        for k in "12"
    }
    assert [*map(len, map(bytes.strip, digests))] == [64]


def test_a_resume_never_mixes_two_versions_of_a_library(tmp_path, monkeypatch):
    def competitor(data):
        return DummyRegressor().fit(np.asarray(data)[:, None], data).predict([[0]])

    in_process(normal, competitor, 20, checkpoint=tmp_path / "study.npz")
    monkeypatch.setattr(sklearn, "__version__", "99.0")
    assert len(in_process(normal, competitor, 21, checkpoint=tmp_path / "study.npz")) == 21
    monkeypatch.setattr(sklearn, "__version__", "100.0")
    monkeypatch.setattr(DummyRegressor, "predict", lambda *_: np.zeros(1))
    with pytest.raises(ValueError, match="a version whose results differ"):
        in_process(normal, competitor, 22, checkpoint=tmp_path / "study.npz")
