"""What keeps the wait short changes no answer: padding, stored programs, and the progress line."""

import concurrent.futures
import contextlib
import gc
import io
import itertools
import os
import platform
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
import samples
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax._runtime import (
    ahead,
    compiling,
    cores,
    deferred,
    padding,
    precision,
    programs,
    progress,
    store,
)
from osls_jax.sklearn import OpenSetClassifier


@given(st.integers(1, 10**7))
def test_padding_drops_no_row_and_adds_few_to_a_large_sample(rows):
    size = padding.rounded(rows)
    assert size == padding.rounded(size)
    assert rows <= size <= max(1280, 1.5 * rows if rows <= 2**14 else 1.125 * rows)


@pytest.mark.parametrize("test", [osls.novelty_test, osls.goodness_of_fit])
@pytest.mark.slow
def test_padding_changes_no_test(test):
    data = samples.three(0, (0.5, 0.2, 0.3, 0)).data()
    plain, padded = (
        test(jax.random.key(0), osls.fit(each), each, resamples=39)
        for each in (data, padding.padded(data))
    )
    assert plain.resamples > 4
    assert_allclose(padded, plain, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
def test_samples_of_other_sizes_compile_nothing_more(caplog):
    sample = samples.small()

    def predict(cut):
        model = OpenSetClassifier().fit(sample.x[cut:], sample.y[cut:], X_unlabeled=sample.u[cut:])
        return model.predict(sample.u[cut:]), model.intervals(), model.summary()

    predict(0)
    with jax.log_compiles():
        for cut in (1, 5, 12):
            predict(cut)
    assert not caplog.records


def doubled(folder, calls, size=3):
    """As in a new process: nothing is remembered but what is stored."""

    @compiling.compiled
    def double(x):
        calls.append(x)
        return 2 * x

    with compiling.session(compiling.Optimise.NONE, store.Store(folder)):
        return np.asarray(double(np.arange(float(size)))).tolist()


@pytest.mark.parametrize("damage", [lambda raw: raw[:-9], lambda raw: raw[::-1], lambda _: b""])
def test_a_stored_program_is_not_traced_again_and_a_damaged_one_is_replaced(tmp_path, damage):
    calls = []
    assert doubled(tmp_path, calls) == doubled(tmp_path, calls) == [0, 2, 4]
    assert len(calls) == 1
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert doubled(tmp_path, calls) == doubled(tmp_path, calls) == [0, 2, 4]
    assert len(calls) == 2


def test_trimming_the_store_deletes_its_own_entries_and_nothing_else(tmp_path, monkeypatch):
    doubled(tmp_path, [], 2)
    (entry,) = tmp_path.iterdir()
    draft = entry.with_name(f".{entry.name}.0123abcd.tmp")
    users = [tmp_path / name for name in ("tv.program.mp4", "a.program", 64 * "a" + ".program")]
    for path in (draft, *users):
        path.write_bytes(bytes(10**6))
    for path in (entry, draft, *users):
        os.utime(path, (0, 0))
    monkeypatch.setattr(store, "_MOST_BYTES", 1.5 * entry.stat().st_size)
    assert doubled(tmp_path, []) == doubled(users[0] / "no folder", []) == [0, 2, 4]
    (new,) = set(tmp_path.iterdir()) - set(users)
    assert new not in (entry, draft)
    assert all(path.stat().st_size == 10**6 for path in users)


def test_entries_are_private_and_one_that_is_not_is_never_run(tmp_path):
    calls, before = [], os.umask(0o002)
    try:
        doubled(tmp_path, calls)
    finally:
        os.umask(before)
    (path,) = tmp_path.iterdir()
    assert path.stat().st_mode & 0o777 == 0o600
    path.chmod(0o660)
    doubled(tmp_path, calls)
    assert (len(calls), path.stat().st_mode & 0o777) == (2, 0o600)


def test_a_program_is_not_reused_under_other_random_settings(tmp_path):
    def draw(key):
        return jax.random.uniform(key, (5,))

    stored, key, draws = compiling.compiled(draw), jax.random.PRNGKey(0), []
    for setting in (True, False):
        with (
            jax.threefry_partitionable(setting),
            compiling.session(compiling.Optimise.NONE, store.Store(tmp_path)),
        ):
            draws.append(np.asarray(stored(key)))
            assert_allclose(draws[-1], draw(key))
    assert not np.allclose(*draws)


def test_a_program_is_not_reused_with_another_driver_or_processor(tmp_path, monkeypatch):
    def setting():
        return store._setting.__wrapped__(jax.devices()[0])

    driver = tmp_path / "version"
    monkeypatch.setattr(store, "_DRIVERS", [str(driver)])
    found = {setting()}
    driver.write_text("580.65")
    found.add(setting())
    monkeypatch.setattr(store, "_text", lambda path: "")
    for system, model in itertools.product(("darwin", "win32"), "ab"):
        with monkeypatch.context() as patch:
            patch.setattr(store.sys, "platform", system)
            source = (subprocess, "check_output") if system == "darwin" else (platform, "processor")
            patch.setattr(*source, lambda *_, model=model, **__: model)
            found.add(setting())
    assert len(found) == 6


@pytest.mark.skipif(not programs.memory_maps(), reason="this system does not list memory maps")
@pytest.mark.parametrize("in_session", [True, False])
@pytest.mark.slow
def test_dropped_programs_free_their_memory_maps_and_no_program_of_the_users(
    in_session, monkeypatch, request
):
    gc.freeze()  # or each collection would walk all that the earlier tests have traced
    request.addfinalizer(gc.unfreeze)
    traces, wave = [], compiling.compiled(lambda x: jax.numpy.sin(x).cumsum())
    own = jax.jit(lambda x: traces.append(x) or x + 1)
    own(1.0)
    monkeypatch.setattr(programs, "_PROGRAMS", {})
    monkeypatch.setattr(programs, "_FEWEST", 2)

    def growth(sizes):
        before = programs.memory_maps()
        with compiling.session(compiling.Optimise.NONE) if in_session else compiling.plain():
            for size in sizes:
                np.asarray(wave(np.ones(size)))
        return programs.memory_maps() - before

    unbounded = growth(range(1, 21))
    monkeypatch.setattr(programs, "_MOST_MAPS", 0)
    assert growth(range(21, 41)) < -unbounded / 2 < 0
    own(1.0)
    assert len(traces) == 1


def test_a_session_traces_ahead_and_runs_only_what_is_read():
    runs = []

    @compiling.compiled
    def step(x):
        jax.debug.callback(runs.append, x)
        return x + 1

    with compiling.session(compiling.Optimise.NONE):
        first = step(np.zeros(()))
        second, _ = step(first), step(first)
        assert (runs, second.shape) == ([], ())
        assert second * first == 2
    jax.effects_barrier()
    assert runs == [0, 1]


def test_a_solver_runs_beside_the_call_that_is_wanted_with_it_and_its_error_is_raised():
    meeting, shape = threading.Barrier(2, timeout=30), jax.ShapeDtypeStruct((), float)

    def meet(value):
        meeting.wait()
        return np.float64(value)

    def pair(solver):
        return deferred.call(solver, [1], shape, iterative=True), deferred.call(meet, [2], shape)

    assert deferred.computed(pair(meet)) == (1, 2)
    meeting = threading.Barrier(1)
    with pytest.raises(ZeroDivisionError):
        deferred.computed(pair(lambda value: value / 0))


def test_mapping_ahead_overlaps_keeps_the_order_and_stops_when_closed(monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 2)
    meeting, begun = threading.Barrier(2, timeout=30), []

    def square(item):
        begun.append(item)
        if item in (1, 2):
            meeting.wait()
        return item**2

    with contextlib.closing(ahead.map_ahead(square, range(100))) as values:
        assert list(itertools.islice(values, 5)) == [0, 1, 4, 9, 16]
    assert max(begun) == 5


@pytest.mark.parametrize("setting", [contextlib.nullcontext, lambda: jax.debug_nans(True)])
def test_mapping_ahead_keeps_the_callers_settings(setting):
    def seen(_):
        return precision.is_x64(), jax.config.jax_debug_nans

    with precision.enable_x64(False), setting():
        assert list(ahead.map_ahead(seen, range(4))) == [seen(0)] * 4


def test_a_quickly_compiled_function_of_constants_works_within_a_callers_jit():
    double = compiling.compiled(lambda x: 2 * x)
    assert double(np.float64(3)) == 6
    assert jax.jit(lambda y: y + double(np.float64(3)))(1.0) == 7


def test_a_fit_has_one_blas_thread_and_leaves_the_process_as_it_was():
    def threads():
        pools = threadpoolctl.threadpool_info()
        return {each["num_threads"] for each in pools if each["user_api"] == "blas"}

    def method(key, data):
        with cores.one_blas_thread:  # as when another thread's fit begins and ends meanwhile
            pass
        seen.append(threads())
        return osls.Result(np.ones(3) / 3)

    sample, seen, variables = samples.small(), [], dict(os.environ)
    with threadpoolctl.threadpool_limits(2, "blas"):
        OpenSetClassifier(estimate=method).fit(sample.x, sample.y, X_unlabeled=sample.u)
        assert (seen, threads(), dict(os.environ)) == ([{1}], {2}, variables)


def test_fits_that_overlap_on_two_threads_restore_blas():
    def threads():
        return {each["num_threads"] for each in cores._blas().info()}

    with (
        concurrent.futures.ThreadPoolExecutor(1) as a,
        concurrent.futures.ThreadPoolExecutor(1) as b,
    ):
        before = [each["num_threads"] for each in cores._blas().info()]
        cores.one_blas_thread._set([2] * len(before))
        for pool, step, expected in (
            (a, "enter", 1),
            (b, "enter", 1),
            (a, "exit", 1),
            (b, "exit", 2),
        ):
            pool.submit(getattr(cores.one_blas_thread, f"__{step}__")).result()
            assert threads() == {expected}
    cores.one_blas_thread._set(before)


@pytest.mark.parametrize(("feature", "loads"), [("prefer-no-gather", True), ("avx512f", False)])
def test_a_stored_program_loads_quietly_unless_the_processor_lacks_its_instructions(
    tmp_path, capfd, monkeypatch, feature, loads
):
    def load(*arguments):
        line = f"E0 Loading XLA:CPU AOT result. Target machine feature +{feature} is not SIGILL.\n"
        os.write(2, f"{line}other\n".encode())
        return arguments[-1]

    monkeypatch.setattr(store.serialize_executable, "serialize", lambda _: (b"", None, None))
    monkeypatch.setattr(store.serialize_executable, "deserialize_and_load", load)
    with jax.default_device("cpu"):
        store.Store(tmp_path).put("key", None)
        assert store.Store(tmp_path).get("key") == (jax.devices()[:1] if loads else None)
    assert capfd.readouterr().err == "other\n"


def test_a_new_process_runs_a_stored_factorisation_unless_others_could_write_it(tmp_path):
    code = """if True:
        import jax, numpy as np
        from osls_jax._runtime import compiling, store

        @compiling.compiled
        def root(x):
            print("traced")
            return jax.numpy.linalg.eigh(jax.numpy.linalg.cholesky(x))[0]

        with compiling.session(compiling.Optimise.NONE, store.Store.of_user()):
            print(np.asarray(root(4 * np.eye(2))))
    """
    hidden = ("JAX_COMPILATION_CACHE_DIR", "OSLS_CACHE_DIR")
    given = {name: value for name, value in os.environ.items() if name not in hidden}

    def run():
        environment = given | {"OSLS_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)

    assert [run(), run()] == ["traced\n[2. 2.]\n", "[2. 2.]\n"]
    assert (tmp_path / "cache").stat().st_mode & 0o777 == 0o700
    (tmp_path / "cache").chmod(0o777)
    assert run().startswith("traced")


@pytest.mark.parametrize("terminal", [True, False])
def test_stages_are_shown_on_a_terminal_alone_and_then_erased(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    with progress.shown(), progress.stage("testing"), progress.stage("resample 3"):
        for _ in range(1000 if terminal else 10):
            if "resample" not in stream.getvalue():
                time.sleep(0.01)
    assert ("osls: testing, resample 3 (" in stream.getvalue()) == terminal
    assert stream.getvalue().endswith(" \r") == terminal
