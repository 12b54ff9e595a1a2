"""The findings in words and in tables, which the text and the page share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from osls_jax._applied.analysis import warnings
from osls_jax._applied.analysis.analysis import LEAST_CHECKS
from osls_jax._applied.analysis.answers import as_array
from osls_jax._applied.analysis.clusters import LEAST_ROWS
from osls_jax._applied.analysis.comparison import SIGNIFICANCE, Comparison
from osls_jax._applied.analysis.settings import DESCRIPTIONS
from osls_jax._applied.checked.checked import NAME
from osls_jax._applied.report.findings import Findings
from osls_jax._methods.result import READINGS
from osls_jax._methods.trials import LEAST_BATCH
from osls_jax._runtime.text import listed, quoted, share, span

Tabular = tuple[list[Any], list[list[Any]], int]  # a header, lines, and how many columns hold words

_MORE_BATCHES = (
    "With one labelled batch, the intervals allow for as much drift as public data sets show. "
    "Given two or more, by batch= or --batch, the method is tried on yours: that shows which "
    "classes it can find, and narrows the intervals if it errs little."
)
_CAVEATS = {
    "different_scales": "; but the samples may be on different scales",
    "cannot_tell": "; but these data cannot tell, so do not rely on that",
    "drift": "; the known classes have drifted",
    "drift_or_novel": "; but a slight drift would explain these data as well",
}


def headlines(found: Findings) -> list[str]:
    """The finding, and then those of a comparison and a monitor."""
    pi, lower, upper = (_percent(value) for value in ends(found, found)[:, -1])
    between = f" ({interval(found['about']['level'])}: {lower} to {upper})" * (lower != "nan%")
    novel = f"an estimated {pi} of the rows{between}"
    if (groups := found.get("groups")) is None:
        caveat = next((text for key, text in _CAVEATS.items() if key in found["warnings"]), "")
        start = (
            "A novel class makes" if _is_shown(found) else "No novel class is shown; it would make"
        )
        return [f"{start} up {novel}{', by the checked rows' if found['checks'] else caveat}."]
    shown = sum(_is_shown(each) for each in groups if not each["error"])
    of, compared = f"of the {len(groups)} samples", found["about"]["comparison"]
    return [
        f"A novel class makes up {novel}, and is shown to be there in {shown} {of}."
        if shown
        else f"No novel class is shown in any {of}; it would make up {novel}.",
        *([_of_comparison(compared)] if compared else []),
        *([of_monitor(found["monitor"])] if found["monitor"] else []),
    ]


def ends(found: Findings, own: Mapping[str, Any]) -> np.ndarray:
    """`as_array` of any part of the findings."""
    return as_array(own, len(found["classes"]))


def interval(level: float | None) -> str:
    return "interval" if level is None else f"{100 * level:g}% interval"


def of_classifier(found: Findings) -> list[str]:
    """Its accuracy on the unlabelled rows, and its sets of classes."""
    if not (sets := found["sets"]):
        return []
    return [
        f"The model's estimate of its accuracy: {with_interval(*found['about']['accuracy'])}.",
        f"A row's {100 * sets['level']:g}% set has {sets['mean_size']:.2f} classes on average; "
        f"{100 * sets['single']:.0f}% of the rows have just one.",
    ]


def checked_accuracy(found: Findings) -> list[str]:
    """What any checked rows say of the predicted classes."""
    if not found["checks"] or not found["performance"]:
        return []
    accuracy = with_interval(*found["performance"]["accuracy"].values())
    return [f"By the checked rows, the predictions' accuracy is {accuracy}."]


def performance_table(found: Findings) -> Tabular:
    """Each class's precision and recall."""
    names = "precision", "recall"
    columns = (map(with_interval, *found["performance"][name].values()) for name in names)
    return ["class", *names], [*map(list, zip(found["classes"], *columns, strict=True))], 1


def estimates(found: Findings) -> dict[str, np.ndarray]:
    """A lone sample's shares and ends, by estimator or reading, the answer's first."""
    model = found["about"]["model"]
    title = model["estimate"].replace("mele", "MELE")
    own = {NAME: found["checks"] and found, title: model}
    if found["if_unchanged"]:
        answer, other = READINGS[::-1] if found["drift"] else READINGS
        own[f"{title}, {answer.replace('_', ' ')}"] = own.pop(title)
        own[other.replace("_", " ")] = found[other]
    elif found["robust"]:
        own["robust"] = found["robust"]
    return {name: ends(found, each) for name, each in own.items() if each}


def of_estimate(found: Findings) -> list[str]:
    """What a lone sample's answer was made from, and by which estimate."""
    model, (labelled, unlabelled) = found["about"]["model"], found["about"]["rows"]
    sizes = (
        f"{labelled:.10g} labelled rows, {unlabelled:.10g} unlabelled rows, "
        f"{len(found['features'])} features."
    )
    name = model["estimate"]
    own = f"{DESCRIPTIONS.get(name, f'that of {name}')}, since {model['reason']}."
    if not found["checks"]:
        return [sizes, f"Estimate: {own}"]
    checked = f"from {found['checks']['labelled']} checked rows; it holds under any drift."
    return [sizes, f"Estimate: {checked}", f"The model alone: {own}"]


def of_sample(found: Findings, clusters: Sequence[str] = ()) -> Iterator[str]:
    """What follows a lone sample's shares, with these sentences on the rows called novel."""
    about, moved = found["about"], found["drift"]
    if found["checks"]:
        yield from (*_of_checks(found["checks"]), "", "The model's own findings:")
    if moved:
        yield from _of_moves(found)
    elif about["p_value"] is not None:
        yield f"Test of no novel class: p = {about['p_value']:.3g}"
    else:
        yield "Not tested: whether there is a novel class, and whether the model fits."
    if found["selected"] is not None:
        yield f"Selected features: {', '.join(map(quoted, found['selected'])) or 'none'}."
    if about["fit_p_value"] is not None:
        yield f"Test of the model's fit: p = {about['fit_p_value']:.3g}"
    yield from _of_guarantees(found)
    if about["assumption"]:
        yield f"The answer assumes that {about['assumption']}."
        if found["if_unchanged"]:
            both = (ends(found, found[name]) for name in READINGS)
            yield f"Two readings: {warnings.both_readings(*both)}."
    yield from clusters
    if about["known"] == 1 and not moved:
        yield "With one known class, its drift cannot be told from a novel class."
    yield from _of_trials(found["trials"]) if found["trials"] else [_MORE_BATCHES] * bool(moved)
    if found["repeats"] and "repeated_rows" not in found["warnings"]:
        yield warnings.of_repeats([*found["repeats"].values()])


def of_cohort(found: Findings) -> Iterator[str]:
    """How the answers were made, beyond each sample's by itself."""
    if joint := sum(each["joint"] for each in found["groups"]):
        yield (
            f"The shares of {joint} samples are from one likelihood, since the density ratio model "
            "is seen to hold for them together."
        )
    if checks := found["checks"]:
        count = sum(each.get("estimate") == NAME for each in found["groups"])
        yield (
            f"The shares of all rows are from {checks['labelled']} checked rows, and hold under "
            f"any drift. So are those of {count} samples, which takes {LEAST_CHECKS} checks in "
            "each."
        )
        yield from _of_checks(checks)
    yield from _of_trials(found["trials"]) if found["trials"] else ()


def of_clusters(found: Findings) -> Iterator[str]:
    """One for each cluster."""
    every = [each["group"] for each in found.get("groups", ())]
    for each in found["novel_clusters"] if every or found["novel_features"] else ():
        yield (
            f"Cluster {each['cluster']}: share {share(each['share'])}, {each['rows']} rows, "
            f"nearest to class {each['nearest']}, differs most in {differences(each)}."
        ) + (f" {_held_by(each['samples'], every)}" if every else "")


def differences(group: Mapping[str, Any]) -> str:
    """Where some rows differ most from their nearest known class."""
    return ", ".join(f"{quoted(name)} ({gap:+.1f})" for name, gap in group["differences"].items())


def of_monitor(monitor: Mapping[str, Any]) -> str:
    """Its outcome."""
    alarm, states = monitor["alarm"], monitor["states"]
    parts = [f"No alarm in {len(states)} sample{'s' * (len(states) != 1)}."]
    if alarm is not None:
        place = f"sample {list(states).index(alarm) + 1} of {len(states)}"
        parts = [f"The alarm for a novel class first rings at {alarm}, {place}."]
    others = {"drift": "drift was found or suspected", "no answer": "there is no answer"}
    for state, words in others.items():
        if names := [str(name) for name, own in states.items() if own == state]:
            parts.append(f"In {listed(names)} {words}, which is neither an alarm nor all clear.")
    return " ".join(parts)


def monitor_table(monitor: Mapping[str, Any]) -> Tabular:
    """A line for each sample."""
    rows = [
        [k, state, f"{monitor['p_values'][k]:.2g}".replace("nan", "-"), f"{threshold:.2g}"]
        for (k, state), threshold in zip(
            monitor["states"].items(), monitor["thresholds"].values(), strict=True
        )
    ]
    return ["sample", "state", "p-value", "threshold"], rows, 2


def trouble(sample: Mapping[str, Any]) -> str:
    """Its error, or its warnings' keys."""
    return sample["error"] or " ".join(sample["warnings"])


def shares_table(samples: Mapping[Any, Any], classes: Sequence[Any], by: str = "sample") -> Tabular:
    """A line for each sample."""
    rows = [
        [
            name,
            each.get("estimate") or "none",
            trouble(each),
            each["rows"],
            *map(with_interval, *as_array(each, len(classes))),
        ]
        for name, each in samples.items()
    ]
    return [by, "estimate", "warnings", "rows", *classes], rows, 3


def with_interval(pi: float, lower: float, upper: float) -> str:
    if np.isnan(pi + lower):
        return "-" if np.isnan(pi) else f"{pi:.3f}"
    return f"{pi:.3f} [{lower:.3f}, {upper:.3f}]"


def effects_title(found: Comparison) -> str:
    """What the effects are."""
    of = "" if found.relative_to is None else f" of that class and {found.relative_to} together"
    return (
        f"Differences in each class's share{of}, between groups or for each unit of a covariate, "
        f"over {found.samples} samples{' in pairs' * found.paired}."
    )


def effects_table(found: Comparison) -> Tabular:
    """A line for each term and class."""
    rows = [
        [k, term, f"{size:+.3g}", f"[{lower:+.2g}, {upper:+.2g}]", f"{p:.2g}", f"{adjusted:.2g}"]
        for k, term, size, lower, upper, p, adjusted in map(dict.values, found.effects)
    ]
    return ["class", "term", "difference", interval(found.level), "p-value", "adjusted"], rows, 2


def _is_shown(sample: Mapping[str, Any]) -> bool:
    """Whether an answer rules out that there is no novel class."""
    doubted = "no_novel_class" in sample["warnings"] and sample["estimate"] != NAME
    return sample["lower"] is not None and bool(sample["lower"][-1] > 0) and not doubted


def _percent(value: float) -> str:
    return f"{100 * value:.{2 if 0 < value < 0.001 else 1}f}%"


def _of_moves(found: Findings) -> Iterator[str]:
    moves = zip(found["classes"], found["drift"]["displacement"], strict=False)
    each = ", ".join(f"{k} by {size:.1f}" for k, size in moves if not np.isnan(size))
    yield f"Moved, in standard deviations: {each}."
    if distance := found["drift"]["distance"]:
        doubt = " It could be a known class that has spread."
        doubt *= bool(found["about"]["model"]["lower"][-1] == 0)
        yield f"The novel class lies {distance:.1f} from the nearest known one.{doubt}"


def _of_guarantees(found: Findings) -> Iterator[str]:
    if found["at_least"] is not None and found["drift"]:
        yield "Under drift, no test, bound or false discovery rate holds."
    elif found["at_least"] is not None:
        level = "" if found["level"] is None else f" ({100 * found['level']:g}% confidence)"
        yield f"With no model, the novel share is at least {share(found['at_least'])}{level}."
        if (least := found["detectable"]) is not None:
            yield f"These samples could show a share of {least:.2g}, if it stood clear of the rest."
    if found["tipping_point"] == 0:
        yield "Tipping point: 0, since even with no drift there may be no novel class."
    elif found["tipping_point"] is not None:
        yield (
            "Tipping point: for no class to be novel, the known ones must have drifted by "
            f"{found['tipping_point']:.2f} standard deviations or more."
        )
    if named := found["novel_rows"]:
        yield f"Novel rows at a false discovery rate of {named['fdr']:g}: {named['count']}"


def _of_checks(checks: Mapping[str, Any]) -> Iterator[str]:
    yield "The intervals are for the population that the unlabelled rows were drawn from."
    if checks["at_random"]:
        yield f"They rest on your word that {checks['at_random']} of the rows were drawn at random."
    if checks["error_rate"]:
        yield f"They allow for up to {100 * checks['error_rate']:g}% of the labels being wrong."
    if words := ", ".join(quoted(each["kind"]) for each in checks["kinds"]):
        yield f"Read as novel: {words}. If one only means that a row was in doubt, blank it."
    for name, pi, *own in map(dict.values, checks["kinds"]):
        yield f"Novel rows labelled {quoted(name)}: share {share(pi)}, in {span(*own)}."
    if further := checks["next_round"]:
        yield (
            f"After {further['checks']} more checks, expect the novel share's interval to be about "
            f"{further['length']:.2f} long."
        )


def _held_by(names: list[Any], every: list[Any]) -> str:
    if not names:
        return f"No sample has {LEAST_ROWS} rows of it."
    which, others = ", ".join(map(str, names)), [str(k) for k in every if k not in names]
    if len(others) < len(names):
        which = f"all but {', '.join(others)}" if others else f"all {len(every)}"
    return f"Samples with {LEAST_ROWS} rows of it or more: {which}."


def _of_comparison(found: Comparison) -> str:
    differ = [
        f"{each['class']} ({each['term']}, {each['estimate']:+.3g})"
        for each in reversed(found.effects)
        if each["p_adjusted"] <= SIGNIFICANCE
    ]
    adjusted = f"at {SIGNIFICANCE:.0%}, adjusted for the number of classes"
    if not differ:
        return f"No class's share is shown to differ between the samples compared, {adjusted}."
    return f"Shares that differ, {adjusted}: {listed(differ, '; ')}."


def _of_trials(summary: dict[str, Any]) -> list[str]:
    batches, count = summary["batches"], len(summary["each"])
    if batches < 2:
        return [_MORE_BATCHES]
    if not count:
        return [
            f"Your {batches} labelled batches allowed no trial, which takes one of {LEAST_BATCH} "
            "rows whose classes the others mostly hold too. So the intervals are as for one batch."
        ]
    first = (
        f"On your {batches} labelled batches, each answered for from the others, the drift "
        f"estimate of the novel share erred by {summary['error']:.3f} on average"
    )
    if not summary["withheld"]:
        lines = [f"{first}, in {count} trials. No class could be withheld."]
    else:
        found = f"found a withheld class in {summary['found']} of {summary['withheld']} trials"
        lines = [f"{first}, and {found}."]
    if missed := ", ".join(map(str, summary["not_found"])):
        lines.append(f"It mostly could not find {missed}, so it may miss a novel class like those.")
    if (drift := summary["drift"]) is not None:
        lines.append(
            f"A batch's classes lie about {drift:.1f} standard deviations from the others'."
        )
    if excess := summary["count_error"]:
        lines.append(
            f"Taking the classes to be unchanged overstated the novel share by about {excess:.2f} "
            "beyond chance, and that reading's intervals allow for as much."
        )
    return lines
