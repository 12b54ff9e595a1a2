"""A line on a terminal that says what a front end is doing, once that has taken a while."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE, _REFRESH = 2.0, 0.2  # seconds
_BAR = 20  # characters
_STAGES = contextvars.ContextVar[list[str] | None]("stages", default=None)


@contextlib.contextmanager
def shown(*, in_notebooks: bool = False) -> Iterator[None]:
    """Show the stages within on standard error, if that is a terminal. The line is then erased."""
    stream = sys.stderr
    is_notebook = in_notebooks and type(stream).__module__.startswith("ipykernel")
    if _STAGES.get() is not None or not (is_notebook or getattr(stream, "isatty", bool)()):
        yield
        return
    stages: list[str] = []
    token, finished, began = _STAGES.set(stages), threading.Event(), time.monotonic()

    def draw() -> None:
        width = 0
        while not finished.wait(_REFRESH if width else _PATIENCE):
            line = f"osls: {', '.join(stages) or 'working'} ({time.monotonic() - began:.0f} s)"
            width = max(width, len(line))
            print(f"\r{line:{width}}", end="", file=stream, flush=True)
        print(f"\r{'':{width}}\r" * (width > 0), end="", file=stream, flush=True)

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield
    finally:
        finished.set()
        drawer.join()
        _STAGES.reset(token)


def bar(done: int, total: int, units: str) -> contextlib.AbstractContextManager[None]:
    """A `stage` that shows how much of the work is done."""
    return stage(f"[{'#' * (_BAR * done // total):-<{_BAR}}] {done} of {total} {units}")


@contextlib.contextmanager
def stage(text: str) -> Iterator[None]:
    """Name the work within. Unless it is being shown, this does nothing."""
    stages = _STAGES.get()
    stages = [] if stages is None else stages
    stages.append(text)
    try:
        yield
    finally:
        stages.pop()
