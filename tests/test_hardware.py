"""Launchers and accelerators that are not here, as mocks. Nothing connects to anything."""

import os
import re
import types
from unittest import mock

import jax
import numpy as np
import pytest
import samples
import toy_study
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax import simulation
from osls_jax._applied.cli import cluster
from osls_jax._core.model.branches import optional
from osls_jax._methods.neighbours import search
from osls_jax._runtime import cores, devices, precision
from osls_jax.simulation import _batches
from osls_jax.simulation._replicate import AXIS, Task
from osls_jax.sklearn import OpenSetClassifier

SLURM = {
    "SLURM_JOB_ID": "4100",
    "SLURM_STEP_NODELIST": "gpu[07-09,12],other",
    "SLURM_STEP_NUM_NODES": "5",
    "SLURM_NTASKS": "5",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "0",
}
MPI_5 = {
    f"OMPI_COMM_WORLD_{k}": v for k, v in {"SIZE": "5", "RANK": "3", "LOCAL_SIZE": "1"}.items()
}
MPI_4 = MPI_5 | {"OMPI_MCA_orte_hnp_uri": "15.0;tcp://10.0.0.1,10.1.0.1:34911"}
BIND, IDS = "coordinator_bind_address", "local_device_ids"


@pytest.fixture
def join(monkeypatch):
    """`cluster.join` in a given environment. It returns what JAX was asked for."""

    def call(environment, *flags):
        asked = []
        monkeypatch.setattr(os, "environ", environment)
        monkeypatch.setattr(cluster.importlib.util, "find_spec", lambda _: None)
        monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: asked.extend([a, k]))
        try:
            cluster.join(*flags)
        finally:
            monkeypatch.undo()
        assert asked[1].pop("cluster_detection_method") == "deactivate"
        return asked

    return call


@pytest.mark.parametrize(
    ("environment", "address", "options"),
    [
        (SLURM, "gpu07:61444", {}),
        (SLURM | {"SLURM_STEP_NUM_NODES": "2", "SLURM_LOCALID": "1"}, "gpu07:61444", {IDS: [1]}),
        (SLURM | {"SLURM_STEP_NUM_NODES": "2", "JAX_LOCAL_DEVICE_IDS": "2,3"}, "gpu07:61444", {}),
        (MPI_4 | SLURM | {"JAX_COORDINATOR_PORT": "99"}, "10.0.0.1:99", {BIND: "10.0.0.1:99"}),
        (MPI_5 | {"JAX_COORDINATOR_ADDRESS": "first:99"}, "first:99", {}),
        (
            MPI_5 | {"OMPI_COMM_WORLD_LOCAL_SIZE": "5", "OMPI_COMM_WORLD_LOCAL_RANK": "3"},
            "127.0.0.1:61440",
            {IDS: [3], BIND: "127.0.0.1:61440"},
        ),
    ],
)
def test_a_process_keeps_every_gpu_unless_it_shares_its_host(join, environment, address, options):
    assert join(environment, None, None, None, True) == [(address, 5, 3), options]


def test_open_mpi_5_on_several_hosts_asks_for_the_first(join):
    with pytest.raises(ValueError, match="add --coordinator HOST:PORT"):
        join(MPI_5, None, None, None, True)
    assert join(MPI_5, "first:99", None, None, True) == [("first:99", 5, 3), {}]


@pytest.mark.parametrize(
    ("address", "environment", "options"),
    [
        ("first:99", {}, {}),
        ("127.0.0.1:99", {}, {BIND: "127.0.0.1:99"}),
        ("localhost:99", {}, {BIND: "localhost:99"}),
        ("10.0.0.1:99", {"JAX_COORDINATOR_BIND_ADDRESS": "10.0.0.2:99"}, {}),
    ],
)
def test_the_coordinator_binds_to_an_address_but_never_to_a_name(
    join, address, environment, options
):
    assert join(environment, address, 2, 0, False) == [(address, 2, 0), options]


@pytest.mark.parametrize("backend", ["tpu", "METAL", "mps"])
def test_without_float64_the_estimator_computes_on_the_cpu(one, monkeypatch, backend):
    sample, _, fit = one
    stand_in = jax.devices()[1]  # so that it differs from the default device
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax, "local_devices", lambda backend: {"cpu": [stand_in]}[backend])
    with precision.float64():
        assert (jax.numpy.ones(1) + 1).devices() == {stand_in}
    model = OpenSetClassifier(estimate="mele").fit(sample.x, sample.y, X_unlabeled=sample.u)
    assert_allclose(model.proportions_, fit.pi, atol=1e-7)


@pytest.mark.parametrize(
    ("listed", "plugins", "started"),
    [
        ("tpu,cpu", [], "cpu"),
        ("tpu", [], None),
        (None, ["mps"], "cpu"),
        (None, ["metal_plugin"], "cpu"),
        (None, ["xla_cuda12"], None),
        (None, [], None),
    ],
)
def test_a_command_starts_no_backend_that_lacks_float64(listed, plugins, started):
    points = [types.SimpleNamespace(value=f"jax_plugins.{name}") for name in plugins]
    with (
        mock.patch.object(devices, "jax") as stand_in,
        mock.patch("importlib.metadata.entry_points", return_value=points),
    ):
        stand_in.config.values = {"jax_platforms": listed}
        assert bool(devices.leave_those_without_float64()) == bool(started)
    assert stand_in.mock_calls == [mock.call.config.update("jax_platforms", started)] * bool(
        started
    )


@pytest.mark.parametrize("use", [cores.use_cores, cores.use_threads])
@pytest.mark.parametrize(
    ("listed", "plugins", "threads"),
    [
        (None, [], "1"),
        (None, ["xla_cuda12"], None),
        ("cpu", ["xla_cuda12"], "1"),
        ("cuda,cpu", [], None),
    ],
)
def test_a_gpu_keeps_its_threads_to_compile_with(monkeypatch, use, listed, plugins, threads):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(devices, "_plugins", lambda: plugins)
    with mock.patch.object(devices, "jax") as stand_in, mock.patch.object(cores, "jax"):
        stand_in.config.values = {"jax_platforms": listed}
        use()
    assert os.environ.get("PJRT_NPROC") == threads


def test_neighbours_are_sought_in_a_matrix_under_any_vmap():
    """On a GPU, XLA would turn a search of higher rank into a sort."""
    squares = np.random.default_rng(0).random((2, 3, 5, 40))
    each = jax.vmap(jax.vmap(lambda own: search(own, own > 0.1, 4)))
    assert re.findall(r"top_k.*: tensor<([\dx]+)xf32>", jax.jit(each).lower(squares).as_text()) == [
        "30x40"
    ]
    assert np.array_equal(each(squares)[1], np.where(squares > 0.1, squares, 2).argsort()[..., :4])


@pytest.mark.parametrize(("takers", "computed"), [([], 0), ([6], 2), ([0, 3, 7], 4), (range(8), 8)])
def test_a_rare_branch_runs_only_for_the_members_that_take_it(takers, computed):
    seen, x = [], np.arange(8.0)

    def member(x, shared):
        def rare():
            jax.debug.callback(seen.append, x)
            return {"sum": x + shared, "constant": 7}

        return optional(jax.numpy.isin(x, np.array(takers, float)), rare)

    found = jax.block_until_ready(jax.jit(jax.vmap(member, (0, None)))(x, 0.5))
    jax.effects_barrier()
    assert_allclose(found["sum"], np.isin(x, takers) * (x + 0.5))
    assert_allclose(found["constant"], np.isin(x, takers) * 7)
    assert (set(map(float, seen)), len(seen)) == (set(takers), computed)


@pytest.mark.parametrize("free", [2**22, 2**25, 2**40])
def test_an_accelerators_batch_is_as_wide_as_its_memory_holds(free):
    task = Task.of(toy_study.scenario, lambda x: jax.numpy.sort(x[:, None] * x[None], None)[9], 0)
    stats = {"bytes_limit": free + 2**30, "bytes_in_use": 2**30}
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    with mock.patch.object(
        _batches, "Mesh", return_value=jax.sharding.Mesh(jax.devices()[:1], AXIS)
    ):
        batches = _batches.Batches(task, [card], None)
    width = batches.call.keywords["width"]
    needed = batches.trace().lower().compile().memory_analysis().temp_size_in_bytes
    assert needed < free
    assert width == 256 or needed > free / 5


@pytest.mark.parametrize("most", [2, 0])
def test_when_memory_runs_out_the_batch_is_halved_and_nothing_is_lost(tmp_path, most):
    def scarce(task, first, steps, **layout):
        if first >= 64 and layout["width"] > most:
            raise jax.errors.JaxRuntimeError(
                "RESOURCE_EXHAUSTED: Unable to allocate workspace for syevd"
            )
        return batch(task, first, steps, **layout)

    batch, path = _batches.batch, tmp_path / "study.npz"
    scarce.trace, study = batch.trace, (toy_study.scenario, jax.numpy.mean, 100)
    expected = simulation.run(*study).results["estimate"]
    with mock.patch.object(_batches, "batch", scarce):
        if most:
            assert len(simulation.run(*study, batch_size=8, checkpoint=path)) == 100
        else:
            with pytest.raises(MemoryError, match="use fewer rows"):
                simulation.run(*study, batch_size=8, checkpoint=path)
    kept = simulation.Study.load(path).results["estimate"]
    assert_allclose(kept, expected[: max(len(kept), 16)])


@pytest.fixture
def explicit():
    with jax.set_mesh(jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Explicit,))):
        yield


def test_a_study_and_the_estimator_run_under_the_users_mesh(one, explicit):
    scenario = simulation.gaussian_scenario([0, 3], [0.5, 0.5], n=10, m=10)
    study = simulation.run(lambda key: scenario(key), lambda data: data.x_test[0, 0], 3)
    assert len(set(study.results["estimate"])) == 3
    model = OpenSetClassifier(estimate="mele").fit(one[0].x, one[0].y, X_unlabeled=one[0].u)
    assert_allclose(model.proportions_, np.array(one[2].pi), atol=1e-7)


@pytest.mark.slow
def test_a_batch_that_is_sharded_over_explicit_axes_stays_so(one, explicit):
    batch = jax.tree.map(lambda a: jax.device_put(np.stack([a, a]), jax.P("data")), one[1])
    found = jax.jit(jax.vmap(lambda data: osls.fit(data).pi))(batch)
    assert found.sharding.spec[0] == "data"
    assert_allclose(found, [np.array(one[2].pi)] * 2, atol=1e-7)
    assert_allclose(osls.fit(samples.one().data()).pi, np.array(one[2].pi), atol=1e-7)
