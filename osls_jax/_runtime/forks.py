"""A forked child has none of JAX's threads, so any computation there would wait for ever."""

import os

from jax._src import xla_bridge

_orphaned = False


def refuse_if_forked() -> None:
    """Raise in a process that was forked from one that had used JAX."""
    if _orphaned:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, so it would hang. Start "
            'workers with multiprocessing.get_context("spawn"), or use joblib\'s default backend.'
        )


def _note_fork() -> None:
    global _orphaned
    _orphaned = bool(getattr(xla_bridge, "_backends", None))  # JAX has no public way to ask


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
