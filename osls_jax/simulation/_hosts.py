"""Arrays across several hosts. Unlike JAX's `multihost_utils`, any may have more devices."""

import io
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from osls_jax._runtime import fingerprint
from osls_jax.simulation import _results
from osls_jax.simulation._results import Results

T = TypeVar("T")


def on_every_device(tree: T, mesh: Mesh) -> T:
    """A copy on each device, of arrays that every host must hold alike."""
    everywhere = NamedSharding(mesh, PartitionSpec())
    if jax.process_count() == 1:
        return jax.device_put(jax.device_get(tree), everywhere)
    prints = from_every_host(np.frombuffer(fingerprint.of_values(tree).encode(), np.uint8))
    if (prints != prints[0]).any():
        raise ValueError("The hosts were given different settings; run the same study on each.")
    return jax.jit(_same, out_shardings=everywhere)(jax.device_get(tree))


def gathered(arrays: Mapping[str, Any], mesh: Mesh) -> dict[str, np.ndarray]:
    """Arrays that are split over the mesh, whole on every host."""
    if jax.process_count() > 1:
        whole = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(arrays)
        arrays = {name: array.addressable_data(0) for name, array in whole.items()}
    return {name: np.array(array) for name, array in arrays.items()}


def from_every_host(array: np.ndarray) -> np.ndarray:
    """Each host's array, stacked. They travel as bytes, which any backend can hold."""
    hosts = jax.process_count()
    if hosts == 1 or not array.size:
        return np.stack([array] * hosts)
    mesh = Mesh(np.array([jax.local_devices(host)[0] for host in range(hosts)]), ("hosts",))
    own = np.frombuffer(array.tobytes(), np.uint8)[None]
    split = jax.make_array_from_callback(
        (hosts, own.size), NamedSharding(mesh, PartitionSpec("hosts")), lambda _: own
    )
    return gathered({"": split}, mesh)[""].view(array.dtype).reshape(hosts, *array.shape)


def results_of_every_host(
    header: dict[str, Any], results: Results
) -> list[tuple[dict[str, Any], Results]]:
    """Each host's, whatever their names and shapes."""
    if jax.process_count() == 1:
        return [(header, results)]
    _results.dump(stream := io.BytesIO(), header, results)
    own = np.frombuffer(stream.getvalue(), np.uint8)
    sizes = from_every_host(np.array(len(own)))
    every = from_every_host(np.pad(own, (0, sizes.max() - len(own))))
    return [_results.load(io.BytesIO(raw[:n])) for raw, n in zip(every, sizes, strict=True)]


def _same(tree: T) -> T:
    return tree
