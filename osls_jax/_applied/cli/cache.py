"""JAX's persistent cache, in which the commands keep their programs for the next run."""

import contextlib
import os
import warnings
import zlib
from pathlib import Path

import jax
import numpy as np
import platformdirs

_MOST_BYTES = 2**28


def use_cache() -> None:
    """For the rest of the process, unless it is switched off, shared, or JAX has one already."""
    name = os.environ.get("OSLS_CACHE_DIR")
    if name == "" or jax.config.values["jax_compilation_cache_dir"]:
        return
    home = Path(name or platformdirs.user_cache_dir("osls_jax", appauthor=False))
    # JAX evicts by name, so it gets a folder to itself. Machines may share a home folder, and a
    # program runs only on a processor that has its instructions.
    instructions = str(np.show_config("dicts").get("SIMD Extensions"))
    folder = home / f"programs-{zlib.crc32(instructions.encode()):08x}"
    with contextlib.suppress(OSError):
        home.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        if _is_private(home) and _is_private(folder):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            # A damaged entry is compiled again, which is nothing for the user to act on.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            # Some versions of XLA log an error for each entry, taking a hint for an instruction.
            level = jax.config.values["jax_logging_level"] or "CRITICAL"
            jax.config.update("jax_logging_level", level)


def _is_private(path: Path) -> bool:
    """A program runs when it is loaded, so no one else may be able to write one."""
    about = path.stat()
    return os.name == "nt" or (about.st_uid == os.getuid() and not about.st_mode & 0o022)
