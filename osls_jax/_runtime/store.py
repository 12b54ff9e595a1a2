"""Compiled programs, kept between runs of a command. Whatever goes wrong, it only misses.

JAX's own cache is asked only after tracing, so with it the next file waits 1.75 times as long.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from osls_jax._runtime import devices
from osls_jax._support import files

_MOST_BYTES = 2**28
_SUFFIX = ".program"
# An entry, or the draft of one that an interrupted run left behind.
_NAME = re.compile(r"[0-9a-f]{64}\.program|\.[0-9a-f]{64}\.program\.[0-9a-f]{8}\.tmp")
_DRIVERS = ("/proc/driver/nvidia/version", "/sys/module/amdgpu/version")  # of a GPU
_MAC_MODEL = "machdep.cpu.brand_string"
_LACKING = re.compile(rb".*Loading XLA:CPU AOT result\. Target machine feature \+(\S+).*\n")
_HINTS = (b"prefer-", b"fast-")  # LLVM's hints for tuning, which are no instructions
_STDERR = threading.Lock()


class Store:
    """A private folder, from which the programs least recently used are dropped."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def of_user(cls) -> "Store | None":
        """The store in `OSLS_CACHE_DIR` or the user's cache folder, unless it is off or shared."""
        with contextlib.suppress(OSError, RuntimeError):
            name = os.environ.get("OSLS_CACHE_DIR")
            # What JAX loads from a cache of its own cannot be stored again.
            if name == "" or jax.config.values["jax_compilation_cache_dir"]:
                return None
            folder = Path(name) if name else _cache_home() / "osls_jax"
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if _is_private(folder):
                return cls(folder)
        return None

    def get(self, key: str) -> Any:
        """The executable, or None."""
        with contextlib.suppress(Exception):
            path = self._path(key)
            if _is_private(path) and (raw := _contents(path)) is not None:
                with contextlib.suppress(OSError):
                    path.touch()
                _link_lapack()
                device, (code, inputs, outputs) = devices.default(), pickle.loads(raw)
                load = serialize_executable.deserialize_and_load
                with _checking_features():
                    return load(code, inputs, outputs, device.client, [device])
        return None

    def put(self, key: str, executable: Any) -> None:
        """Keep it, if that can be done."""
        with contextlib.suppress(Exception):
            path, raw = self._path(key), pickle.dumps(serialize_executable.serialize(executable))
            with files.atomic(path, private=True, insist=False) as stream:
                stream.write(_checksum(path, raw) + raw)
            self._trim()

    def _trim(self) -> None:
        """Delete the least recently used entries beyond the limit, and no file of the user's."""
        named = (path for path in self.folder.iterdir() if _NAME.fullmatch(path.name))
        total = 0
        for about, path in sorted(((p.lstat(), p) for p in named), key=lambda e: -e[0].st_mtime):
            if total + about.st_size <= _MOST_BYTES:
                total += about.st_size
            elif path.suffix == ".tmp" or _contents(path) is not None:
                path.unlink()
                total = _MOST_BYTES  # so every older entry goes too

    def _path(self, key: str) -> Path:
        whole = f"{key} {_setting(devices.default())}"
        return self.folder / (hashlib.sha256(whole.encode()).hexdigest() + _SUFFIX)


@functools.cache
def versions() -> dict[str, str]:
    """What can change a program without changing its meaning."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return {
        "osls_jax": source.hexdigest(),
        "backend": jax.default_backend(),
        **{name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax")},
    }


@functools.cache
def _setting(device: Any) -> str:
    """All else that a program depends on. Several machines may share one home folder."""
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    accelerator = device.device_kind, device.client.platform_version, *map(_text, _DRIVERS)
    return str((versions(), variables, _processor(), accelerator, sys.version))


def _processor() -> str:
    """Its model and instruction sets, as far as the system tells them."""
    lines = _text("/proc/cpuinfo").partition("\n\n")[0].splitlines()
    found = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))]
    if sys.platform == "darwin":
        found = [subprocess.check_output(["/usr/sbin/sysctl", "-n", _MAC_MODEL], text=True)]
    extensions = np.show_config("dicts").get("SIMD Extensions")
    return str((platform.machine(), found or platform.processor(), extensions))


def _text(path: str) -> str:
    with contextlib.suppress(OSError):
        return Path(path).read_text()
    return ""


def _is_private(path: Path) -> bool:
    """A program runs when it is loaded, so no one else may be able to write one."""
    about = path.stat()
    return os.name == "nt" or (about.st_uid == os.getuid() and not about.st_mode & 0o022)


@contextlib.contextmanager
def _checking_features() -> Iterator[None]:
    """Raise if XLA logs that a program needs instructions that the processor lacks.

    It loads the program all the same. Older versions also log it of `_HINTS`, falsely and on the
    machine that compiled it. Its log goes to the file descriptor, so that is read meanwhile.
    """
    with _STDERR, tempfile.TemporaryFile() as held, os.fdopen(os.dup(2), "wb") as stderr:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            held.seek(0)
            stderr.write(_LACKING.sub(b"", logged := held.read()))
    if lacking := [name for name in _LACKING.findall(logged) if not name.startswith(_HINTS)]:
        raise OSError(f"The processor lacks {lacking}.")


@functools.cache
def _link_lapack() -> None:
    """JAX does this when it first lowers a factorisation, and a stored program is not lowered."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((2, 2), np.float32))


def _contents(path: Path) -> bytes | None:
    """What an entry holds, or None unless its checksum shows that we wrote it whole."""
    raw = path.read_bytes()
    return raw[32:] if raw[:32] == _checksum(path, raw[32:]) else None


def _checksum(path: Path, raw: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + raw).digest()


def _cache_home() -> Path:
    if given := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
