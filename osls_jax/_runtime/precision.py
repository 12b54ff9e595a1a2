"""Float64 for the front ends, on any host and whatever JAX's settings are."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental

from osls_jax._runtime import devices, meshes
from osls_jax._runtime.forks import refuse_if_forked

# Before jax 0.8 this context was experimental.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def is_x64() -> bool:
    """Whether this thread computes in float64."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def has_float64() -> bool:
    """Whether JAX's default device computes in float64, as a TPU does not."""
    return devices.platform() not in devices.WITHOUT_FLOAT64


def cpu_devices() -> list[Any]:
    """This host's CPU devices, to stand in for an accelerator that has no float64."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise ValueError(
            f"This needs float64, which the {jax.default_backend()} backend lacks, and JAX may not "
            "use the CPU; add cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=tpu,cpu."
        ) from error


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in float64, with no mesh and on the CPU if need be. The settings are restored."""
    refuse_if_forked()
    device = contextlib.nullcontext() if has_float64() else jax.default_device(cpu_devices()[0])
    with meshes.unset(), enable_x64(True), device:
        yield
