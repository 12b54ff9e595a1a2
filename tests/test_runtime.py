"""What keeps the wait short changes no answer: padding, caches, threads and the progress line."""

import concurrent.futures
import contextlib
import gc
import io
import itertools
import os
import subprocess
import sys
import threading
import time

import conftest
import jax
import numpy as np
import pytest
import samples
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax._applied import padding, progress
from osls_jax._core.solvers.choice import Size
from osls_jax._runtime import compiling, cores, precision, programs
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


@pytest.mark.skipif(not programs.memory_maps(), reason="this system does not list memory maps")
@pytest.mark.slow
def test_dropped_programs_free_their_memory_maps_and_no_program_of_the_users(monkeypatch, request):
    gc.freeze()  # or each collection would walk all that the earlier tests have traced
    request.addfinalizer(gc.unfreeze)
    traces, wave = [], compiling.jit(lambda x: jax.numpy.sin(x).cumsum())
    own = jax.jit(lambda x: traces.append(x) or x + 1)
    own(1.0)
    monkeypatch.setattr(programs, "_PROGRAMS", {})
    monkeypatch.setattr(programs, "_FEWEST", 2)

    def growth(sizes):
        before = programs.memory_maps()
        for size in sizes:
            np.asarray(wave(np.ones(size)))
        return programs.memory_maps() - before

    unbounded = growth(range(1, 21))
    monkeypatch.setattr(programs, "_MOST_MAPS", 0)
    assert growth(range(21, 41)) < -unbounded / 2 < 0
    own(1.0)
    assert len(traces) == 1


def test_mapping_ahead_overlaps_keeps_the_order_and_stops_when_closed():
    meeting, begun = threading.Barrier(2, timeout=30), []

    def square(item):
        begun.append(item)
        if item in (1, 2):
            meeting.wait()
        return item**2

    with contextlib.closing(cores.map_on_threads(square, range(100), 2)) as values:
        assert list(itertools.islice(values, 5)) == [0, 1, 4, 9, 16]
    assert max(begun) <= 5


@pytest.mark.parametrize("setting", [contextlib.nullcontext, lambda: jax.debug_nans(True)])
def test_mapping_ahead_keeps_the_callers_settings(setting):
    def seen(_):
        return precision.is_x64(), jax.config.jax_debug_nans

    with precision.enable_x64(False), setting():
        assert list(cores.map_on_threads(seen, range(4), 2)) == [seen(0)] * 4


def test_a_quickly_compiled_function_of_constants_works_within_a_callers_jit(monkeypatch):
    monkeypatch.setattr(compiling, "_UNOPTIMISED", conftest.UNOPTIMISED)
    double = compiling.jit(lambda x: 2 * x)
    assert double(np.float64(3)) == 6
    assert jax.jit(lambda y: y + double(np.float64(3)))(1.0) == 7


@pytest.mark.parametrize(("numbers", "unoptimised"), [(3, 2), (200_000, 0)])
def test_only_the_first_calls_of_a_solver_on_small_data_are_unoptimised(
    monkeypatch, numbers, unoptimised
):
    def noting(function, compiler_options=None, **_):
        return lambda x: (compiler_options.get("xla_backend_optimization_level"), function(x))

    monkeypatch.setattr(compiling, "_UNOPTIMISED", conftest.UNOPTIMISED)
    solver, x = (
        compiling.jit(iterative=True, brief=lambda x: x.size < 2000)(lambda x: x.size),
        np.ones((numbers // 1000 + 1, 1000)),
    )
    monkeypatch.setattr(compiling.jax, "jit", noting)
    assert [solver(x)[0] for _ in range(5)] == [0] * unoptimised + [None] * (5 - unoptimised)


def test_the_papers_design_is_brief_and_many_samples_or_classes_are_not():
    def is_brief(classes, count):
        y, x = np.arange(1200) % classes, np.random.default_rng(0).normal(size=(1200, 6))
        data = osls.make_data(x, y, x[::-1] + 0.1, sample=np.arange(1200) % count)
        return Size.of(data).is_brief(data, 2 * count * (classes + 1))

    assert [is_brief(3, 1), is_brief(3, 20), is_brief(30, 1)] == [True, False, False]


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


CACHED = """
import jax, numpy as np
from osls_jax._applied.cli.cache import use_cache

use_cache()
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
print(jax.jit(jax.numpy.linalg.cholesky)(4 * np.eye(2))[0, 0], any(hits))
"""


@pytest.mark.slow
def test_the_next_process_quietly_loads_a_program_unless_it_is_damaged_or_shared(tmp_path):
    given = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "TF_CPP"))}
    given["OSLS_CACHE_DIR"] = str(home := tmp_path / "cache")

    def run():
        command = [sys.executable, "-c", CACHED]
        return subprocess.check_output(command, env=given, text=True, stderr=subprocess.STDOUT)

    assert [run(), run()] == ["2.0 False\n", "2.0 True\n"]
    (folder,) = home.iterdir()
    assert {path.stat().st_mode & 0o777 for path in (home, folder)} == {0o700}
    home.chmod(0o777)
    assert run() == "2.0 False\n"
    home.chmod(0o700)
    for path in folder.glob("*-cache"):
        path.write_bytes(path.read_bytes()[:-9])
    assert run() == "2.0 False\n"


@pytest.mark.parametrize("terminal", [True, False])
def test_stages_are_shown_on_a_terminal_alone_and_then_erased(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    with progress.shown(), progress.stage("testing"), progress.stage("resample 3"):
        for _ in range(1000 if terminal else 10):
            if "resample" not in stream.getvalue():
                time.sleep(0.01)
    assert ("osls: testing, resample 3 (" in stream.getvalue()) == terminal
    assert stream.getvalue().endswith("\x1b[2K") == terminal
