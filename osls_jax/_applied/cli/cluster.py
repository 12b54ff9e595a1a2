"""Join the processes of one study: by hand, or from what Slurm or Open MPI tells each of them."""

import importlib.util
import ipaddress
import os
import re
import socket
import zlib
from typing import Any, NamedTuple

import jax

_FIRST_PORT, _PORTS = 61440, 4096  # those that JAX itself chooses from


class Job(NamedTuple):
    """One process's place in a job.

    Attributes:
        address: the first process's, if the launcher shows it.
        slot: its number on its host, if it shares that with others.
    """

    address: str | None
    size: int
    rank: int
    slot: int | None = None


def join(address: str | None, size: int | None, rank: int | None, detect: bool) -> None:
    """Connect to the other processes, if the flags ask for that."""
    job = _open_mpi() or _slurm() if detect and size is None and rank is None else None
    if job is None and (address, size, rank) == (None, None, None):
        if detect:
            jax.distributed.initialize()  # a TPU pod, or whatever else JAX knows
        return
    if job is None:
        if address is None or size is None or rank is None:
            raise ValueError(
                "--coordinator, --num-processes and --process-id go together; give all."
            )
        job = Job(address, size, rank)
    address = address or os.environ.get("JAX_COORDINATOR_ADDRESS") or job.address
    if address is None:
        raise ValueError(
            "This Open MPI does not say where its first process runs; add --coordinator HOST:PORT, "
            "with the first host's name and a free port, or install mpi4py."
        )
    if not re.fullmatch(r".+:\d+", address):
        raise ValueError(f"The coordinator is {address!r}; give HOST:PORT, such as first:9876.")
    options: dict[str, Any] = {}
    if job.slot is not None and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        options["local_device_ids"] = [job.slot]
    # A host's own name may stand for 127.0.1.1 there, as on Debian, which no other could reach.
    # So a name is left to JAX, which listens on every interface.
    if _is_one_interface(address) and "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ:
        options["coordinator_bind_address"] = address
    # JAX's own detection would give a process one GPU, even if it has its host to itself.
    jax.distributed.initialize(
        address, job.size, job.rank, cluster_detection_method="deactivate", **options
    )


def _slurm() -> Job | None:
    names = ("JOB_ID", "NTASKS", "PROCID", "LOCALID", "STEP_NODELIST")
    if not all(f"SLURM_{name}" in os.environ for name in names):
        return None
    job, size, rank, slot = (int(os.environ[f"SLURM_{name}"]) for name in names[:-1])
    nodes = os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_NNODES") or "0"
    # Of "rack[1-2]n[07,09],other", the first is "rack1n07".
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", os.environ["SLURM_STEP_NODELIST"]).split(",")[0]
    return Job(_address(first, job), size, rank, None if int(nodes) == size else slot)


def _open_mpi() -> Job | None:
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return None
    size, rank, here, slot = (
        int(os.environ.get(f"OMPI_COMM_WORLD_{name}", 0))
        for name in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK")
    )
    # Before version 5 it names the launcher, as in "1531576320.0;tcp://10.0.0.1,10.1.0.1:34911".
    uri, address = os.environ.get("OMPI_MCA_orte_hnp_uri", ""), None  # noqa: SIM112
    job = zlib.crc32((uri or os.environ.get("PMIX_NAMESPACE", "")).encode())
    if launcher := re.search(r"tcp://([^,:]+)|tcp6://\[([^,\]]+)", uri):
        address = _address(launcher[1] or f"[{launcher[2]}]", job)
    elif here == size:
        address = _address("127.0.0.1", job)
    elif importlib.util.find_spec("mpi4py"):
        world = importlib.import_module("mpi4py.MPI").COMM_WORLD
        address = world.bcast(_address(socket.gethostname(), job))
    return Job(address, size, rank, None if here == 1 else slot)


def _address(host: str, job: int) -> str:
    return f"{host}:{os.environ.get('JAX_COORDINATOR_PORT') or _FIRST_PORT + job % _PORTS}"


def _is_one_interface(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return True
