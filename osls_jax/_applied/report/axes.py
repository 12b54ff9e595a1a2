"""What the plots share: their Axes, and legends in which users' text stays text."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len, set_cell_size

from osls_jax._runtime import extras
from osls_jax._runtime.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST = 32  # characters, which take about a third of a figure of the usual width
_END = 13  # characters of a longer name that are kept at each end, leaving room for a number


def axes_of(ax: "Axes | None") -> "Axes":
    """The user's, or those of a new figure."""
    if ax is not None:
        return ax
    return extras.require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def offset(index: int, count: int) -> float:
    """Where one of several marks goes, so that they stand side by side about one tick."""
    return 0.5 * (index - (count - 1) / 2) / count


def class_names(labels: Sequence[Any] | None, classes: int) -> list[str]:
    """The user's labels, or the classes' numbers."""
    if labels is None:
        return [f"class {k}" for k in range(classes - 1)] + ["novel"]
    if len(labels) != classes:
        raise ValueError(f"There are {len(labels)} labels; give {classes}, the novel one last.")
    return shortened(labels)


def shortened(names: Iterable[Any]) -> list[str]:
    """Names that leave the plot its room. Any that then read alike are numbered."""
    whole = [*map(printable, names)]
    short = [text if cell_len(text) <= _WIDEST else _ends(text) for text in whole]
    return [
        f"{text} ({i + 1})" if text != whole[i] and short.count(text) > 1 else text
        for i, text in enumerate(short)
    ]


def _ends(text: str) -> str:
    start, end = (set_cell_size(each, _END).rstrip() for each in (text, text[::-1]))
    return f"{start}…{end[::-1]}"


def legend(ax: "Axes", handles: Sequence[Any], names: Sequence[str], beside: bool = False) -> None:
    """Names are set afterwards, or a leading underscore would hide one and $…$ be read as math."""
    outside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    outside |= {"markerscale": 2, "ncols": 1 + len(names) // 20}
    box = ax.legend(handles, ["name"] * len(names), **(outside if beside else {}))
    for text, name in zip(box.get_texts(), shortened(names), strict=True):
        text.set(text=name, parse_math=False)
