"""`findings`: one record of an analysis, from which the text, the JSON and the page are made."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from osls_jax._applied import padding
from osls_jax._applied.analysis import contrast, fields, matching, sets, trials
from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.analysis.answers import ENDS, ends_of, name_of, shares_of
from osls_jax._applied.analysis.clusters import LEAST_ROWS
from osls_jax._applied.analysis.comparison import Comparison
from osls_jax._applied.analysis.fits import Fits
from osls_jax._applied.analysis.performance import performance
from osls_jax._applied.running import running_on
from osls_jax._core.inference.bootstrap import BootstrapTest
from osls_jax._core.model.folds import says_nothing
from osls_jax._methods.method import Method
from osls_jax._runtime import files
from osls_jax._runtime.text import listed

# The keys of the command's JSON, and under "about" what only words and drawings need.
Findings = dict[str, Any]

_DRIFTS = np.arange(0, 3.25, 0.25)  # standard deviations; any more is plain to see
_OF_A_COHORT = ("rows", "error", "joint")  # a sample's keys that a lone one has no use for


def findings(
    analysis: Analysis,
    by: str = "sample",
    comparison: Comparison | None = None,
    monitor: Mapping[str, Any] | None = None,
    *,
    with_mele: bool = False,
    set_level: float = sets.LEVEL,
) -> Findings:
    """The record.

    Args:
        by: what a cohort's samples are called.
        with_mele: for a lone sample, fit and test the MELE too, where that is quick.
        set_level: the coverage of the rows' sets of classes.
    """
    question, data, checked = analysis.question, analysis.data, analysis.checked
    with running_on(data):
        of_rows = analysis.clusters(predicted := analysis.predicted())
        clusters, every = _clusters(analysis, predicted, of_rows)
    about: dict[str, Any] = {
        "rows": (data.weights_train.sum(), data.weights_test.sum()),
        "features": analysis.features,
        "settings": vars(question.method) if isinstance(question.method, Method) else {},
        "level": checked.level if checked else question.level,
        "notes": notes_of(analysis),
        "clusters": of_rows,
        "comparison": comparison,
    }
    judged, about_classifier = _of_classifier(analysis, set_level)
    found: Findings = {
        "classes": analysis.classes,
        "level": question.level,
        "novel_clusters": clusters,
        "trials": trials_of(analysis),
        "checks": checked and checked.as_dict(),
        **judged,
        "about": about | about_classifier,
    }
    if analysis.fits is not None:
        with running_on(data):
            return _of_one(analysis, analysis.fits, found | {"novel_features": every}, with_mele)
    warnings = dict(comparison.warnings) if comparison else {}
    if lone := [f"{k['cluster']} in {k['samples'][0]}" for k in clusters or () if k["alone"]]:
        warnings["cluster_in_one_sample"] = (
            f"Seen in a single sample: cluster {listed(lone)}. Such a cluster may be that "
            "sample's artefact, and no class; look at its rows before you report it."
        )
    return {
        "by": by,
        **found,
        "notes": analysis.remarks.every_note(),
        "groups": [{"group": name, **each} for name, each in analysis.samples().items()],
        **dict(zip(ENDS, analysis.overall(), strict=True)),
        "comparison": comparison and comparison.effects,
        "monitor": monitor,
        "warnings": warnings | warnings_of(analysis),
    }


def to_json(found: Findings) -> str:
    """The record for programs."""
    return files.to_json({key: value for key, value in found.items() if key != "about"})


def trials_of(analysis: Analysis) -> dict[str, Any] | None:
    """What the trials on the labelled batches showed."""
    own = analysis.trials
    return own and trials.as_dict(own, analysis.remarks.fitted(analysis.classes))


def warnings_of(analysis: Analysis, only: Collection[Any] | None = None) -> dict[str, str]:
    """Each kind of warning once, with the samples that have it, of all or only these."""
    samples = {k: each for k, each in analysis.samples().items() if only is None or k in only}
    if analysis.fits is not None:
        return samples[None]["warnings"]
    found = dict[str, str]()
    if failed := [f"{name} ({each['error']})" for name, each in samples.items() if each["error"]]:
        found["no_answer"] = (
            f"These samples have no answer, and count for nothing in the model's overall shares: "
            f"{listed(failed, '; ')}."
        )
    if analysis.checked is not None and only is None:
        found |= analysis.checked.warnings(analysis.classes, np.nan, np.nan)
    for key, names in _having(samples, "warnings").items():
        found[key] = _as_in(names, samples, samples[names[0]]["warnings"][key])
    moved = [name for name in samples if analysis.answers[name].signs.drifted]
    if analysis.question.fdr is not None and moved:
        found["no_fdr_under_drift"] = (
            f"{_where(moved, samples)}: under drift no false discovery rate holds, so no row is "
            "named there. Use the predicted classes."
        )
    return found


def notes_of(analysis: Analysis) -> list[str]:
    """The notes on the tables, and then any that only some samples have."""
    samples, shared = analysis.samples(), analysis.remarks.every_note()
    answered = sum(not each["error"] for each in samples.values())
    return shared + [
        text if len(names) == answered else f"{_where(names, samples)}: {text}"
        for text, names in _having(samples, "notes").items()
        if text not in shared
    ]


def gaps_of(analysis: Analysis, only: Collection[Any]) -> dict[str, str]:
    """One warning of the missing values in these samples of a cohort."""
    if not (names := [name for name in only if analysis.answers[name].gaps]):
        return {}
    return {"gaps": _as_in(names, analysis.answers, " ".join(analysis.answers[names[0]].gaps))}


def _of_classifier(analysis: Analysis, set_level: float) -> tuple[Findings, Findings]:
    """Its keys, and those under "about". Only `performance` and each row's set follow checks."""
    if not analysis.classified().any():
        return {"performance": None, "sets": None}, {"sets": None}
    level: Any = analysis.question.level or Method.level
    figures = model = performance(dataclasses.replace(analysis, checked=None), level)
    own = sets.prediction_sets(analysis, analysis.chances(), set_level)
    weights = analysis.data.weights_test * analysis.classified()
    size, single = np.average([own.sum(1), own.sum(1) == 1], 1, weights)
    if (checked := analysis.checked) is not None:
        figures = performance(analysis, level)
        own = checked.overriding(own, np.eye(len(analysis.classes), dtype=bool))
    return {
        "performance": {name: each._asdict() for name, each in figures._asdict().items()},
        "sets": {"level": set_level, "mean_size": size, "single": single},
    }, {"sets": own, "accuracy": model.accuracy}


def _of_one(analysis: Analysis, fits: Fits, found: Findings, with_mele: bool) -> Findings:
    """With a lone sample's own keys, and the further fits and tests that only it is given."""
    question, remarks, answer = analysis.question, analysis.remarks, analysis.answers[None]
    level, counted = fits.level and question.level, fields.is_counted(fits.result)
    result: Any = fits.at_level(level)
    novelty, goodness = fits.tests(question.resamples) or (None, None)
    mele, goodness = fits.with_mele(level, question.resamples) if with_mele else (None, goodness)
    bound, signs = answer.guarantees, fields.diagnostics_of(result)
    curve, beside = None, fits.robust(level) if question.robust else None
    if (tipping_point := answer.found["tipping_point"]) is not None:
        bounds = np.asarray(fits.guarantees(level, beside=True).sensitivity(_DRIFTS))
        curve = {"tipping_point": tipping_point, "drifts": _DRIFTS, "at_least": bounds}
    fitted = signs.fit_p_value if signs and fits.name == "mele" else np.nan
    assumes = isinstance(fits.method, Method) and (counted or fits.name == "drift")
    found["about"] |= {
        "model": answer.found,
        "p_value": (novelty or result).p_value if counted or novelty else None,
        "fit_p_value": goodness.p_value if goodness else None if np.isnan(fitted) else fitted,
        "assumption": result.assumption if assumes else None,
        "known": analysis.data.num_known,
    }
    is_tested = question.resamples and not says_nothing(analysis.data) and not answer.found["drift"]
    if is_tested and not novelty and bound and bound.diagnostics:
        novelty = BootstrapTest(bound.diagnostics.statistic, bound.p_value, 0, 0, 0)  # type: ignore[arg-type]
    if found["checks"]:
        keys = "estimate", "reason", *ENDS, "interval_status", "status"
        found["checks"]["model"] = {key: answer.found[key] for key in keys}
    own = {k: v for k, v in analysis.samples()[None].items() if k not in _OF_A_COHORT}
    fdr = question.fdr
    return {
        **own,
        **found,
        "features": list(analysis.features),
        "novel_rows": fdr and {"fdr": fdr, "count": analysis.novel_rows(fdr).sum()},
        "log_el": mele and mele.fit.log_el,
        "novelty_test": novelty and {**novelty._asdict(), "status": name_of(novelty.status)},
        "goodness_of_fit": goodness and {**goodness._asdict(), "status": name_of(goodness.status)},
        "mele": mele and {**shares_of(mele, remarks), "log_el": mele.fit.log_el},
        "robust": beside and {**ends_of(beside, remarks), "used_model": beside.used_model},
        "sensitivity": curve,
    }


def _clusters(
    analysis: Analysis, predicted: np.ndarray, of_rows: np.ndarray
) -> tuple[list[dict[str, Any]] | None, dict[str, Any] | None]:
    """How each cluster differs from the known classes, and how all the rows called novel do.

    A sample's novel share is divided as its rows that are called novel are.
    """
    data, members, many = analysis.data, analysis.members(), analysis.fits is None
    if np.sum(of_rows >= 0) < (LEAST_ROWS if many else 1):
        return [] if many or analysis.classified().any() else None, None
    data, count = matching.aligned(data, predicted, members) if many else data, of_rows.max() + 1
    gaps = contrast.of_clusters(padding.padded(data), predicted, of_rows)
    rows, weights = (
        np.array([np.bincount(of_rows[own] + 1, each[own], count + 1)[1:] for own in members])
        for each in (np.ones(len(of_rows)), np.asarray(data.weights_test))
    )
    each = analysis.estimates().values() if many else [analysis.mean()]
    novel = np.array([ends[0, -1] for ends in each])
    shares = novel[:, None] * weights / (weights.sum(1, keepdims=True) + 1e-300)
    answered, labels = ~np.isnan(novel), analysis.remarks.fitted(analysis.classes)
    found = []
    for k in range(count):
        share = np.average(shares[answered, k], weights=analysis.weights()[answered])
        own: dict[str, Any] = {"cluster": k, "rows": int(rows[:, k].sum()), "share": float(share)}
        own |= contrast.described(gaps, k + 1, labels, analysis.features)
        if many:
            having = zip(analysis.answers, rows[:, k] >= LEAST_ROWS, strict=True)
            names = [name for name, has in having if has]
            own |= {"samples": names, "alone": len(names) == 1 and bool(answered.sum() > 1)}
            own["shares"] = dict(zip(analysis.answers, shares[:, k].tolist(), strict=True))
        found.append(own)
    enough = gaps.sizes[0] >= contrast.LEAST_ROWS
    return found, contrast.described(gaps, 0, labels, analysis.features) if enough else None


def _having(samples: Mapping[Any, Mapping[str, Any]], key: str) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for name, each in samples.items():
        for item in each.get(key) or ():
            found.setdefault(item, []).append(name)
    return found


def _as_in(names: list[Any], samples: Mapping[Any, Any], first: str) -> str:
    return f"{_where(names, samples)}{f', as in {names[0]}' * (len(names) > 1)}: {first}"


def _where(names: list[Any], samples: Mapping[Any, Any]) -> str:
    return "In every sample" if len(names) == len(samples) > 1 else f"In {listed(map(str, names))}"
