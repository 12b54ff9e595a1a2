"""The findings as text, as `osls fit` prints them and `summary` returns them."""

from collections.abc import Iterator

from osls_jax._applied.report import sentences
from osls_jax._applied.report.findings import Findings
from osls_jax._runtime.text import printable, share, span, table


def to_text(found: Findings) -> str:
    """The record for people."""
    parts = _of_cohort(found) if "groups" in found else _of_sample(found)
    return "\n".join(printable(p) if isinstance(p, str) else table(*p) for p in parts).rstrip()


def _of_sample(found: Findings) -> Iterator[str | sentences.Tabular]:
    header, columns, about = ["class"], [found["classes"]], found["about"]
    for name, own, level in (
        ("share", found["checks"] and found, about["level"]),
        ("model's share" if found["checks"] else "share", about["model"], found["level"]),
        ("robust share", found["robust"], found["level"]),
    ):
        if own:
            header.append(name)
            columns.append([*map(share, own["shares"])])
        if own and own["lower"] is not None:
            header.append(sentences.interval(level))
            columns.append([*map(span, own["lower"], own["upper"])])
    rows = [[*row] for row in zip(*columns, strict=True)]
    yield from (*sentences.of_estimate(found), "")
    yield header, rows, 1
    yield from ("", *sentences.checked_accuracy(found))
    yield from sentences.of_sample(found, [*_of_novel_rows(found)])
    yield from sentences.of_classifier(found)
    yield from (f"Warning: {text}" for text in found["warnings"].values())


def _of_novel_rows(found: Findings) -> Iterator[str]:
    if len(clusters := [*sentences.of_clusters(found)]) > 1:
        yield (
            f"The rows called novel form {len(clusters)} clusters. Differences from the nearest "
            "known class are in standard deviations."
        )
        yield from (f"  {each}" for each in clusters)
    elif (every := found["novel_features"]) is not None:
        yield (
            f"The rows called novel lie nearest to class {every['nearest']}. In standard "
            f"deviations, they differ from it most in {sentences.differences(every)}."
        )


def _of_cohort(found: Findings) -> Iterator[str | sentences.Tabular]:
    classes, samples = found["classes"], {each["group"]: each for each in found["groups"]}
    at = "" if found["level"] is None else f" with {sentences.interval(found['level'])}s"
    yield from (*sentences.headlines(found), "", f"Shares{at}.", "")
    yield from (sentences.shares_table(samples, classes, found["by"]), "")
    overall = zip(classes, map(sentences.with_interval, *sentences.ends(found, found)), strict=True)
    yield f"All rows: {', '.join(f'{label} {cell}' for label, cell in overall)}."
    yield from (*sentences.checked_accuracy(found), *sentences.of_cohort(found))
    yield from sentences.of_classifier(found)
    if found["novel_clusters"]:
        yield from ("", "The rows called novel, with differences in standard deviations:")
        yield from (f"  {each}" for each in sentences.of_clusters(found))
    if compared := found["about"]["comparison"]:
        yield from ("", sentences.effects_title(compared), "", sentences.effects_table(compared))
    if found["monitor"]:
        yield from ("", sentences.monitor_table(found["monitor"]))
    yield from ("", *(f"Warning {key}: {text}" for key, text in found["warnings"].items()))
