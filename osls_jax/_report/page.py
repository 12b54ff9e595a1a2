"""The report as one HTML page that needs no network: its parts, and the page of one sample."""

from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from osls_jax._report import html
from osls_jax._report.contrast import in_words
from osls_jax._report.html import section, tag
from osls_jax._report.report import Report
from osls_jax._support import files
from osls_jax._support.text import brief, listed, quoted, share, span
from osls_jax._support.version import __version__

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"  # the browser then loads and runs nothing
_COLUMNS = 6  # of shares with their intervals, which fit across the page
_CAVEATS = {
    "different_scales": "; but the samples may be on different scales",
    "cannot_tell": "; but these data cannot tell, so do not rely on that",
    "drift": "; the known classes have drifted",
    "drift_or_novel": "; but a slight drift would explain these data as well",
}
_CITATION = (
    "The density ratio model and its estimator, the MELE, are those of Liu, Liu, Tian, Li and Qin, "
    "Semiparametric Learning from Open-Set Label Shift Data."
)


def write_report(path: files.PathLike, report: Report) -> None:
    """One sample's page."""
    found, level = report.in_brief(), report.checked.level if report.checked else report.level
    ends = _ends(found)
    novel = amount(ends[:, -1], level)
    caveat = next((text for key, text in _CAVEATS.items() if key in found["warnings"]), "")
    finding = (
        f"A novel class makes up {novel}"
        if is_shown(found)
        else f"No novel class is shown; it would make up {novel}"
    ) + (", by the checked rows." if report.checked else f"{caveat}.")
    sections = [
        section("Shares", figure("class", dict(zip(report.classes, ends.T, strict=True)), level)),
        of_warnings(found["warnings"]),
        section("The sample", *_readings(report, level), _list(report.findings())),
        *_of_sensitivity(report.curve),
        of_clusters(
            [in_words(each) for each in (report.novel_features() and report.novel_clusters()) or []]
        ),
        of_making(report.about(), found["notes"], report.features, report.settings),
    ]
    write(path, "Class shares of the unlabelled sample", [finding], sections)


def write(
    path: files.PathLike, title: str, finding: Sequence[str], sections: Sequence[Element]
) -> None:
    """A page that opens with these sentences."""
    style = Element("style")
    style.text = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", title),
        style,
    )
    opening = tag("header", tag("h1", finding[0]), *(tag("p", each) for each in finding[1:]))
    whole = tag("html", head, tag("body", tag("main", opening, *sections)), lang="en")
    with files.atomic(path) as stream:
        stream.write(f"<!DOCTYPE html>\n{html.fragment(whole)}\n".encode())


def is_shown(found: Mapping[str, Any]) -> bool:
    """Whether an answer, as in `Report.in_brief`, rules out that there is no novel class."""
    doubted = "no_novel_class" in found["warnings"] and found["estimate"] != "checked"
    return found["lower"] is not None and bool(found["lower"][-1] > 0) and not doubted


def amount(ends: np.ndarray, level: float | None) -> str:
    """A share and its interval in words."""
    pi, lower, upper = ends

    def percent(value: float) -> str:
        return f"{100 * value:.{2 if 0 < value < 0.001 else 1}f}%"

    between = f" ({_interval(level)}: {percent(lower)} to {percent(upper)})"
    return f"an estimated {percent(pi)} of the rows{'' if np.isnan(lower) else between}"


def figure(name: str, estimates: Mapping[Any, np.ndarray], level: float | None) -> Element:
    """A table in which each share is also drawn, as a dot on its interval."""
    top = max(np.ceil(10 * np.nanmax([*estimates.values()], initial=0.1)) / 10, 0.1)
    rows = [
        [label, _drawn(*np.divide(ends, top)), "no answer" if np.isnan(ends[0]) else stacked(*ends)]
        for label, ends in estimates.items()
    ]
    caption = tag(
        "figcaption", f"A dot is an estimated share, and its line is the {_interval(level)}."
    )
    return tag("figure", html.table([name, _axis(top), "share"], rows), caption)


def stacked(pi: float, lower: float = np.nan, upper: float = np.nan) -> Any:
    """A share, with any interval in smaller type."""
    ends = [] if np.isnan(lower) else [" ", tag("small", span(lower, upper))]
    return "-" if np.isnan(pi) else tag("span", share(pi), *ends)


def novel_share(reading: Mapping[str, Any] | None) -> Any:
    """That of a reading, as in `Report.in_brief`."""
    return "-" if reading is None else stacked(*_ends(reading)[:, -1])


def in_parts(header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> Iterator[Element]:
    """A wide table as several, each with its first column."""
    for columns in np.array_split(np.arange(1, len(header)), -(-(len(header) - 1) // _COLUMNS)):
        first, *rest = ([row[0], *(row[j] for j in columns)] for row in (header, *rows))
        yield html.table(first, rest)


def of_warnings(warnings: Mapping[str, str]) -> Element:
    """Each one says what to do."""
    items = [tag("li", tag("strong", f"{key}. "), text) for key, text in warnings.items()]
    return section(
        "Warnings, and what to do",
        tag("ul", *items, class_="warnings") if items else tag("p", "There are none."),
    )


def of_clusters(sentences: Sequence[str], *more: Element) -> Element:
    """What marks the rows called novel."""
    if not sentences:
        return section(
            "Clusters of novel rows", tag("p", "Too few rows are called novel to describe.")
        )
    about = tag("p", "Differences are from the nearest known class, in its standard deviations.")
    return section("Clusters of novel rows", _list(sentences), about, *more)


def of_making(
    lines: Sequence[str], notes: Sequence[str], features: Sequence[str], settings: Mapping[str, Any]
) -> Element:
    """What a reader would need to make it again."""
    own = ", ".join(f"{name} = {brief(value)}" for name, value in settings.items())
    last = f"It was made by osls_jax {__version__}{f', with {own}' if own else ''}. {_CITATION}"
    columns = f"The features are {listed(map(quoted, features))}."
    return section("How the answer was made", _list([*lines, columns, *notes, last]))


def _of_sensitivity(curve: Mapping[str, Any] | None) -> Iterator[Element]:
    """The bound against the drift, as bars."""
    if curve is not None and curve["tipping_point"] > 0:
        top = np.ceil(10 * curve["at_least"][0]) / 10
        rows = [
            [f"{drift:g}", _drawn(bound / top, 0, bound / top), share(bound)]
            for drift, bound in zip(curve["drifts"], curve["at_least"], strict=True)
        ]
        table = html.table(["drift", _axis(top), "at least"], rows)
        caption = (
            "The least novel share, if each known class has moved by so many standard deviations."
        )
        yield section("What drift would explain", tag("figure", table, tag("figcaption", caption)))


def _axis(top: float) -> Element:
    return tag("span", *(tag("span", f"{top * at:.2g}") for at in (0, 0.5, 1)), class_="axis")


def _readings(report: Report, level: float | None) -> Iterator[Element]:
    if len(estimates := report.estimates()) > 1:
        novel = {
            name: _ends(dict(zip(("shares", "lower", "upper"), each, strict=True)))[:, -1]
            for name, each in estimates.items()
        }
        yield tag("h3", f"The share of {report.classes[-1]}, by each estimate")
        yield figure("estimate", novel, level)


def _ends(found: Mapping[str, Any]) -> np.ndarray:
    pi = np.asarray(found["shares"], float)
    return np.array(
        [pi, *(np.nan * pi if found[k] is None else found[k] for k in ("lower", "upper"))]
    )


def _drawn(pi: float, lower: float, upper: float) -> Element:
    def at(place: float) -> str:
        return f"{100 * place:.1f}%"

    marks = [tag("line", x1=at(x), x2=at(x), y1=0, y2="100%", class_="grid") for x in (0, 0.5, 1)]
    marks += (
        [] if np.isnan(lower) else [tag("line", x1=at(lower), x2=at(upper), y1="50%", y2="50%")]
    )
    marks += [] if np.isnan(pi) else [tag("circle", cx=at(pi), cy="50%", r=4.5)]
    return tag("svg", *marks, aria_hidden="true")


def _list(lines: Sequence[str]) -> Element:
    return tag("ul", *(tag("li", line.strip()) for line in lines if line))


def _interval(level: float | None) -> str:
    return "interval" if level is None else f"{100 * level:g}% interval"
