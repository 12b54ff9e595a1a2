"""What the plots share: their Axes, and legends in which users' text stays text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from osls_jax._support import extras
from osls_jax._support.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    return [printable(label) for label in labels]


def legend(ax: "Axes", handles: Sequence[Any], names: Sequence[str], beside: bool = False) -> None:
    """Names are set afterwards, or a leading underscore would hide one and $…$ be read as math."""
    outside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    outside |= {"markerscale": 2, "ncols": 1 + len(names) // 20}
    box = ax.legend(handles, ["name"] * len(names), **(outside if beside else {}))
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=printable(name), parse_math=False)
