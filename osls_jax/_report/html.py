"""HTML that is built as a tree, so that users' text can only ever be text."""

from collections.abc import Iterable, Sequence
from typing import Any
from xml.etree.ElementTree import Element, tostring

from osls_jax._support.text import printable


def tag(name: str, /, *children: Any, **attributes: Any) -> Element:
    """An element. A child that is not one becomes text. In a name, `_` is `-`, or nothing."""
    own = {key.rstrip("_").replace("_", "-"): printable(value) for key, value in attributes.items()}
    element = Element(name, own)
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child)
        else:
            element.text = (element.text or "") + printable(child)
    return element


def section(title: str, *children: Any) -> Element:
    return tag("section", tag("h2", title), *children)


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]], labels: int = 1) -> Element:
    """A table that scrolls by itself if it is wider than the screen.

    Args:
        labels: how many leading columns hold words; the rest hold numbers.
    """

    def line(cells: Sequence[Any], scope: str) -> Element:
        kinds = ("words" if i < labels else "number" for i in range(len(cells)))
        return tag(
            "tr",
            *(
                tag("td", cell, class_=kind)
                if i and scope == "row"
                else tag("th", cell, class_=kind, scope=scope)
                for i, (cell, kind) in enumerate(zip(cells, kinds, strict=True))
            ),
        )

    parts = tag("thead", line(header, "col")), tag("tbody", *(line(row, "row") for row in rows))
    return tag("div", tag("table", *parts), class_="scrolls", tabindex=0)


def fragment(*children: Element) -> str:
    """The elements' source."""
    return "\n".join(tostring(each, encoding="unicode", method="html") for each in children)
