"""Settings for every test: float64, two CPU devices, and no implicit broadcasting across ranks."""

import gc
import importlib.metadata
import os
from pathlib import Path

# Nearly all of the time goes on compiling, and these flags cut it to a third.
_FLAGS = "--xla_backend_optimization_level=0"
_JAXLIB = [int(part) for part in importlib.metadata.version("jaxlib").split(".")[:2]]
if _JAXLIB < [0, 13]:
    _FLAGS += " --xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
if _JAXLIB < [0, 11]:
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import jax
import numpy as np
import pytest
import samples

import osls_jax as osls
from osls_jax._runtime import compiling, programs

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects, and lowering would record where each one was made.
gc.set_threshold(100_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)
# The flags above leave everything unoptimised, so one program can serve the core and a front end.
UNOPTIMISED, compiling._UNOPTIMISED = compiling._UNOPTIMISED, {}

hypothesis.settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _shared_compilations(pytestconfig):
    """Compiling takes most of the time, so workers, subprocesses and later runs share it."""
    shared = pytestconfig.cache.mkdir("compiled")
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared))
    jax.config.update("jax_compilation_cache_dir", cache)
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.15")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))
    os.environ["OSLS_CACHE_DIR"] = ""


@pytest.fixture(scope="module", autouse=True)
def _room_to_compile():
    """Compiled code takes memory maps, and a worker would use up the 65,530 that Linux allows."""
    if programs.memory_maps() > 28_000:
        jax.clear_caches()
        programs.keep(0)


@pytest.fixture(scope="session")
def three():
    """Three unequal known classes: (sample, data, default fit)."""
    return _fitted(samples.three())


@pytest.fixture(scope="session")
def one():
    """Positive-unlabelled learning: (sample, data, default fit)."""
    return _fitted(samples.one())


@pytest.fixture(scope="session")
def many():
    """Three samples with checked rows and two novel classes: (sample, data, fit)."""
    sample = samples.many()
    return sample, sample.data(), osls.fit(sample.data(), num_novel=2)


@pytest.fixture(scope="session", params=["one", "three"])
def case(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def closed_pipe():
    """A stream whose reader has gone, as after `| head`."""
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as stream:
        yield stream


@pytest.fixture(scope="session")
def phone():
    path = os.environ.get("OSLS_MOBILE_PRICE_CSV")
    if not path or not Path(path).is_file():
        pytest.skip(
            "set OSLS_MOBILE_PRICE_CSV to train.csv of Kaggle's Mobile Price Classification"
        )
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return table[:, :-1], table[:, -1].astype(int)


def _fitted(sample):
    data = sample.data()
    return sample, data, osls.fit(data)
