"""The `osls` command."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence

import jax

from osls_jax._applied.cli import fit, study
from osls_jax._runtime import cores, interrupts, programs
from osls_jax._runtime.text import tell
from osls_jax._runtime.version import __version__

_YOUNG_OBJECTS = 100_000  # between two searches for garbage, of which tracing makes next to none


def _trace_quickly() -> None:
    """For a process that is ours, in which nobody will ask where an operation was written."""
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A fault in the input is one line on standard error, and exit code 2."""
    parser = argparse.ArgumentParser(
        prog="osls", description="Class shares under open-set label shift.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"osls_jax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in (("fit", fit), ("study", study)):
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels that the terminal cannot encode
    arguments.owns_process = argv is None
    if argv is None:
        _trace_quickly()
    try:
        interrupts.raise_from_now_on()
        with cores.one_blas_thread:
            arguments.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError) as error:
        tell(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        if argv is None:
            interrupts.stop()
        tell("interrupted")
        return 130
    if argv is None:
        programs.abandon()
    return 0
