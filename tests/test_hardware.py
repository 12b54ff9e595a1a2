"""Launchers and accelerators that are not here, as mocks. Nothing connects to anything."""

import os

import jax
import pytest
from numpy.testing import assert_allclose

from osls_jax._commands import cluster
from osls_jax._runtime import precision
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


def test_on_a_tpu_host_the_estimator_computes_on_the_cpu(one, monkeypatch):
    sample, _, fit = one
    stand_in = jax.devices()[1]  # so that it differs from the default device
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: {"cpu": [stand_in]}[backend])
    with precision.float64():
        assert (jax.numpy.ones(1) + 1).devices() == {stand_in}
    model = OpenSetClassifier(estimate="mele").fit(sample.x, sample.y, X_unlabeled=sample.u)
    assert_allclose(model.proportions_, fit.pi, atol=1e-7)
