"""Checkpoints survive a kill, and are never overwritten by a run that is not theirs."""

import functools
import json
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import toy_study
from jax.interpreters import mlir
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

from osls_jax import simulation
from osls_jax.simulation import Grid, Study, _origins


def run(path, replicates=40, scenario=toy_study.scenario, estimator=toy_study.estimator, **options):
    return simulation.run(scenario, estimator, replicates, checkpoint=path, **options)


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "study.npz"
    with subprocess.Popen([sys.executable, toy_study.__file__, path, "10000000"]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    done = len(Study.load(path))
    resumed, whole = run(path, done + 50, batch_size=3), run(None, done + 50)
    assert len(Study.load(path)) == done + 50
    for name, values in whole.results.items():
        assert_allclose(resumed.results[name], values, atol=1e-12)


def test_stored_replicates_are_neither_recomputed_nor_cut(tmp_path):
    path = tmp_path / "study.npz"
    run(path)
    mark(path, "estimate.mean")
    assert_array_equal(run(path, 5).results["estimate.mean"], [7] * 5)
    assert_array_equal(run(path, 45).results["estimate.mean"] == 7, np.arange(45) < 40)


def scaled(factor):
    return lambda key, data: toy_study.estimator(key, factor * data)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"scenario": Partial(toy_study.scenario, shift=1.0)},
        {"estimator": scaled(1.001)},
        {"estimator": np.mean},
    ],
)
@pytest.mark.parametrize("upgraded", [False, True])
def test_other_settings_are_refused_and_nothing_is_overwritten(
    tmp_path, monkeypatch, change, upgraded
):
    path = tmp_path / "study.npz"
    run(path)
    before = path.read_bytes()
    if upgraded:
        monkeypatch.setattr(_origins, "_versions", lambda: {"jax": "later"})
    with pytest.raises(ValueError, match="left as it is"):
        run(path, 60, **change)
    assert path.read_bytes() == before
    assert len(run(path, 60)) == 60


APPLY = jax.extend.core.Primitive("apply")
APPLY.def_abstract_eval(lambda x, f: jax.core.ShapedArray((), x.dtype))
mlir.register_lowering(APPLY, mlir.lower_fun(lambda x, f: f(x), multiple_results=False))


def clipped(limit, how):
    """An estimator on which the limit tells in one replicate in a hundred."""

    def mean(data, limit=limit):
        return data.clip(-limit, limit).mean()

    def callback(function):
        return lambda data: jax.pure_callback(function, data[0], data)

    helpers, lock = types.ModuleType("__main__"), threading.Lock()
    helpers.mean, holder = mean, type("Holder", (), {"mean": staticmethod(mean)})()
    return {
        "argument": Partial(mean, limit=limit),
        "closure": mean,
        "primitive": lambda data: APPLY.bind(data, f=mean),
        "callback": callback(lambda data: mean(data)),
        "module": callback(lambda data: helpers.mean(data)),
        "class": callback(lambda data: holder.mean(data)),
        "unreadable": callback(lambda data: mean(data) + lock.locked()),
    }[how]


@pytest.mark.parametrize(
    "how", ["argument", "closure", "primitive", "callback", "module", "class", "unreadable"]
)
@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.slow
def test_studies_that_differ_only_in_rare_replicates_are_not_joined(
    tmp_path, monkeypatch, how, upgraded
):
    path = tmp_path / "study.npz"
    first, second = (run(p, 400, estimator=clipped(x, how)) for p, x in ((path, 3.7), (None, 9.0)))
    assert 16 < np.flatnonzero(first.results["estimate"] != second.results["estimate"])[0] < 400
    if upgraded:
        monkeypatch.setattr(_origins, "_versions", lambda: {"jax": "later"})
    with pytest.raises(ValueError, match="left as it is"):
        run(path, 410, estimator=clipped(9.0, how))
    assert len(run(path, 410, estimator=clipped(3.7, how))) == 410


def test_a_callback_that_has_not_changed_is_only_spot_checked(tmp_path, capsys):
    def estimator():
        return lambda data: jax.pure_callback(lambda x: print("call") or np.mean(x), data[0], data)

    run(tmp_path / "study.npz", 200, estimator=estimator())
    assert capsys.readouterr().out.count("call") >= 200
    run(tmp_path / "study.npz", 210, estimator=estimator())
    assert capsys.readouterr().out.count("call") < 60


def test_rules_of_differentiation_do_not_make_a_program_unreadable(tmp_path):
    run(tmp_path / "study.npz", estimator=lambda data: jax.nn.relu(jnp.logaddexp(data, 1)))
    with np.load(tmp_path / "study.npz") as archive:
        assert "callables" not in json.loads(archive["header"].tobytes())["origins"]["estimate"]


def closing_over(value, how):
    """A scenario whose last constant, of 2000, is this value."""
    means = np.append(np.linspace(0, 1, 1999), value)
    read = {
        "array": lambda: means,
        "device array": lambda means=jax.device_put(means): means,  # noqa: B008
        "nested": jax.jit(lambda: jax.lax.map(lambda i: i + means, np.zeros(1))[0]),
        "callback": lambda: jax.pure_callback(lambda: means, means),
    }[how]
    return lambda key: (read() + jax.random.normal(key, means.shape), 0.0)


@pytest.mark.parametrize("how", ["array", "device array", "nested", "callback"])
def test_a_large_constant_that_the_scenario_closes_over_is_a_setting(tmp_path, how):
    path = tmp_path / "study.npz"
    run(path, 6, closing_over(1.0, how))
    with pytest.raises(ValueError, match="left as it is"):
        run(path, 8, closing_over(2.0, how))
    assert len(run(path, 8, closing_over(1.0, how))) == 8


@pytest.mark.parametrize("holder", [Partial, functools.partial])
def test_a_scenario_may_hold_a_typed_key(tmp_path, holder):
    def holding(seed):
        def scenario(own, key):
            return toy_study.scenario(key, jax.random.normal(own))

        return holder(scenario, jax.random.key(seed))

    run(tmp_path / "study.npz", 6, holding(0))
    assert len(run(tmp_path / "study.npz", 8, holding(0))) == 8
    with pytest.raises(ValueError, match="left as it is"):
        run(tmp_path / "study.npz", 10, holding(1))


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: raw[:1200] + bytes(b ^ 1 for b in raw[1200:1300]) + raw[1300:],
        lambda _: b"",
        lambda _: b"my notes",
    ],
)
def test_a_damaged_file_is_refused_and_kept(tmp_path, damage):
    path = tmp_path / "study.npz"
    run(path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        run(path)
    assert path.read_bytes() == damaged
    assert list(tmp_path.iterdir()) == [path]


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    header = json.dumps({"format": "osls_jax.study", "version": 99}).encode()
    np.savez(tmp_path / "later.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        Study.load(tmp_path / "later.npz")


def test_a_file_of_format_1_opens_whole_and_resumes(tmp_path):
    path = tmp_path / "study.npz"
    path.write_bytes((Path(__file__).parent / "released/checkpoint_v1.npz").read_bytes())
    stored = Study.load(path)
    assert (len(stored), stored.seed, stored.estimators) == (8, 0, ("estimate",))
    for name, values in run(path, 20).results.items():
        assert_array_equal(values[:8], stored.results[name])


def test_a_saved_study_loads_exactly(tmp_path):
    study = run(None)
    study.save(tmp_path / "saved")
    for name, values in Study.load(tmp_path / "saved").results.items():
        assert_array_equal(values, study.results[name], strict=True)


def mark(path, name):
    """Overwrite a stored result, so as to see whether a run keeps it."""
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays[f"result_{json.loads(arrays['header'].tobytes())['names'].index(name)}"][:] = 7
    np.savez(path, **arrays)


@pytest.mark.slow
def test_estimators_are_added_and_dropped_and_nothing_is_lost(tmp_path):
    path, every = (
        tmp_path / "study.npz",
        {"a": jnp.mean, "a.b": jnp.max, "c": lambda x: float(x[0])},
    )
    whole = run(None, 30, estimator=every).results

    def with_only(names, replicates):
        return run(path, replicates, estimator={name: every[name] for name in names})

    with_only(["a"], 20)
    mark(path, "a")
    assert_array_equal(with_only(["a.b", "a"], 10).results["a"], 7)
    assert (len(Study.load(path)), Study.load(path).estimators) == (10, ("a.b", "a"))
    assert list(with_only(["c"], 25).results) == ["c", "c.exception", "truth"]
    found = with_only(every, 30).results
    assert_allclose(found["a"], np.where(np.arange(30) < 20, 7, whole["a"]))
    assert_allclose([found["a.b"], found["c"]], [whole["a.b"], whole["c"]])
    with pytest.raises(ValueError, match="left as it is"):
        run(path, 5, Partial(toy_study.scenario, shift=1.0), {"new": jnp.min})


def test_a_file_of_format_1_takes_a_further_estimator(tmp_path):
    path = tmp_path / "study.npz"
    path.write_bytes((Path(__file__).parent / "released/checkpoint_v1.npz").read_bytes())
    stored = Study.load(path).results
    with pytest.raises(ValueError, match="none of these estimators"):
        run(path, 8, estimator={"new": jnp.min})
    run(path, 8, estimator={"estimate": toy_study.estimator, "new": jnp.min})
    for name, values in stored.items():
        assert_array_equal(Study.load(path).results[name], values)


def test_a_grid_is_extended_in_any_order_saved_and_loaded(tmp_path):
    def grid(shifts, kinds, folder=tmp_path / "grid"):
        return simulation.run_grid(
            lambda shift, kind: Partial(toy_study.scenario, shift=shift),
            {"shift": shifts, "kind": kinds},
            jnp.mean,
            4,
            checkpoint=folder,
        )

    first, kinds = grid([2.0], [("a", 1)]), [None, ("a", 1)]
    mark(tmp_path / "grid/point-0.npz", "estimate")
    longer = grid(np.array([1.0, 2.0]), kinds)
    assert [bool(np.all(each.results["estimate"] == 7)) for each in longer.values()] == [0, 0, 0, 1]
    longer.save(tmp_path / "saved")
    for loaded in Grid.load(tmp_path / "saved"), Grid.load(tmp_path / "grid"):
        assert (loaded.parameters, set(loaded)) == (longer.parameters, set(longer))
        assert all(loaded[k].to_frame().equals(longer[k].to_frame()) for k in longer)
    assert set((first | grid([5.0], [None], None)).to_frame()["shift"]) == {2, 5}
    with pytest.raises(ValueError, match="give both the same"):
        first | Grid(parameters=["other"])
    with pytest.raises(ValueError, match="cannot be saved"):
        grid([1.0], [len], None).save(tmp_path / "saved")


def test_a_grids_folder_of_format_1_resumes_and_then_names_its_points(tmp_path):
    old = (Path(__file__).parent / "released/checkpoint_v1.npz").read_bytes()
    (tmp_path / "point-0.npz").write_bytes(old)
    with pytest.raises(ValueError, match="give it to run_grid"):
        Grid.load(tmp_path)
    options = {"kind": ["x"]}, toy_study.estimator, 8
    simulation.run_grid(lambda kind: toy_study.scenario, *options, checkpoint=tmp_path)
    assert len(Grid.load(tmp_path)["x",]) == 8
