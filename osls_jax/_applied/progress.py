"""A line on a terminal that says what a front end is doing, once that has taken a while."""

import contextlib
import contextvars
import time
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

_PATIENCE = 2.0  # seconds
_STAGES = contextvars.ContextVar[list[str] | None]("stages", default=None)


@contextlib.contextmanager
def shown() -> Iterator[None]:
    """Show the stages within on standard error, if that is a terminal. The line is then erased."""
    console = Console(stderr=True)
    if _STAGES.get() is not None or not console.is_terminal or console.is_jupyter:
        yield
        return
    stages: list[str] = []
    token, began = _STAGES.set(stages), time.monotonic()

    def line() -> Text:
        wait = time.monotonic() - began
        return Text(f"osls: {', '.join(stages) or 'working'} ({wait:.0f} s)" * (wait >= _PATIENCE))

    try:
        with Live(get_renderable=line, console=console, transient=True, redirect_stdout=False):
            yield
    finally:
        _STAGES.reset(token)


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
