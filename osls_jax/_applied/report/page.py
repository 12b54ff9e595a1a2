"""The findings as one HTML page that needs no network. `templates/page.html` lays it out."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jinja2
import numpy as np

from osls_jax._applied.analysis.comparison import Comparison
from osls_jax._applied.analysis.settings import DESCRIPTIONS
from osls_jax._applied.checked.checked import NAME
from osls_jax._applied.report import sentences
from osls_jax._applied.report.findings import Findings
from osls_jax._applied.report.sentences import Tabular
from osls_jax._methods.result import READINGS
from osls_jax._runtime import files
from osls_jax._runtime.text import brief, listed, printable, quoted, share, span
from osls_jax._runtime.version import __version__

_COLUMNS = 6  # of shares with their intervals, which fit across the page
_ESTIMATES = DESCRIPTIONS | {NAME: "from that sample's checked rows"}
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
    trim_blocks=True,
    lstrip_blocks=True,
)


def write(path: files.PathLike, found: Findings) -> None:
    """The finding first, and how it was made last."""
    about = found["about"]
    page = _TEMPLATES.get_template("page.html").render(
        found=found,
        sentences=sentences,
        interval=sentences.interval(about["level"]),
        shares=_figure(
            "class", dict(zip(found["classes"], sentences.ends(found, found).T, strict=True))
        ),
        clusters=[*sentences.of_clusters(found)],
        features=listed(map(quoted, about["features"])),
        settings=", ".join(f"{name} = {brief(value)}" for name, value in about["settings"].items()),
        confusion=found["performance"] and _confusion(found),
        version=__version__,
        **(_of_cohort(found) if "groups" in found else _of_sample(found)),
    )
    with files.atomic(path) as stream:
        stream.write(page.encode())


def fragment(*parts: str | Tabular) -> str:
    """Paragraphs and tables, for a notebook."""
    return _TEMPLATES.get_template("parts.html").render(parts=parts)


def _of_sample(found: Findings) -> dict[str, Any]:
    novel = {name: ends[:, -1] for name, ends in sentences.estimates(found).items()}
    own = {
        "making": sentences.of_estimate(found),
        "readings": len(novel) > 1 and _figure("estimate", novel),
    }
    if found["tipping_point"]:
        curve = found["sensitivity"]
        top = np.ceil(10 * curve["at_least"][0]) / 10
        rows = [
            [f"{drift:g}", {"marks": (bound / top, 0, bound / top)}, share(bound)]
            for drift, bound in zip(curve["drifts"], curve["at_least"], strict=True)
        ]
        own["sensitivity"] = ["drift", {"axis": top}, "at least"], rows, 1
    return own


def _of_cohort(found: Findings) -> dict[str, Any]:
    by, groups, about = found["by"], found["groups"], found["about"]
    ends = {each["group"]: sentences.ends(found, each) for each in groups}
    answers = [
        [each["group"], "joint" if each["joint"] else each.get("estimate") or "none"]
        + [sentences.trouble(each), each["rows"]]
        + [_stacked(*sentences.ends(found, each.get(key) or {})[:, -1]) for key in READINGS]
        for each in groups
    ]
    header = [by, "estimate", "warnings", "rows", "novel, if unchanged", "novel, if drifted"]
    width = 6 if any(row[-1] != "-" for row in answers) else 4
    known = [[name, *map(_stacked, *own[:, :-1])] for name, own in ends.items()]
    clusters = {f"cluster {each['cluster']}": each["shares"] for each in found["novel_clusters"]}
    parts = [[name, *(_stacked(each[name]) for each in clusters.values())] for name in ends]
    making = [
        f"There are {about['rows'][0]:.10g} labelled rows, and {about['rows'][1]:.10g} unlabelled "
        f"ones in {len(groups)} samples. Each sample was first answered by itself, from the same "
        "labelled rows.",
        *(
            f"Where the estimate is {name!r}, it is {_ESTIMATES.get(name, 'yours')}."
            for name in dict.fromkeys(each["estimate"] for each in groups if not each["error"])
        ),
        *sentences.of_cohort(found),
    ]
    return {
        "effects": about["comparison"] and dict(_effects(about["comparison"])),
        "novel": _figure(by, {name: own[:, -1] for name, own in ends.items()}),
        "answers": (header[:width], [row[:width] for row in answers], 3),
        "known": _in_parts([by, *found["classes"][:-1]], known),
        "clusters_by_sample": _in_parts([by, *clusters], parts) if len(clusters) > 1 else [],
        "making": making,
    }


def _confusion(found: Findings) -> list[Tabular]:
    cells = zip(found["classes"], *found["performance"]["confusion"].values(), strict=True)
    rows = [[label, *map(_stacked, *own)] for label, *own in cells]
    return _in_parts(["true class", *found["classes"]], rows) if len(rows) <= 2 * _COLUMNS else []


def _effects(compared: Comparison) -> Iterator[tuple[str, Tabular]]:
    """A table for each term, narrow enough for a phone."""
    header, rows, _ = sentences.effects_table(compared)
    for term in dict.fromkeys(row[1] for row in rows):
        first, *own = (
            [label, {"text": size, "small": interval}, *tests]
            for label, _, size, interval, *tests in (header, *(r for r in rows if r[1] == term))
        )
        yield term, (first, own, 1)


def _figure(name: str, estimates: Mapping[Any, np.ndarray]) -> Tabular:
    """A table in which each share is also drawn, as a dot on its interval."""
    top = max(np.ceil(10 * np.nanmax([*estimates.values()], initial=0.1)) / 10, 0.1)
    rows = [
        [label, {"marks": ends / top}, "no answer" if np.isnan(ends[0]) else _stacked(*ends)]
        for label, ends in estimates.items()
    ]
    return [name, {"axis": top}, "share"], rows, 1


def _stacked(pi: float, lower: float = np.nan, upper: float = np.nan) -> Any:
    """A share, with any interval in smaller type."""
    if np.isnan(lower):
        return "-" if np.isnan(pi) else share(pi)
    return {"text": share(pi), "small": span(lower, upper)}


def _in_parts(header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> list[Tabular]:
    """A wide table as several, each with its first column."""
    parts = np.array_split(np.arange(1, len(header)), -(-(len(header) - 1) // _COLUMNS))
    cut = ([[row[0], *(row[j] for j in own)] for row in (header, *rows)] for own in parts)
    return [(first, rest, 1) for first, *rest in cut]
