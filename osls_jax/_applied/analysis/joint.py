"""The samples' shares from one likelihood, where the paper's model is seen to hold for them all."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy import special

from osls_jax._applied import padding, progress
from osls_jax._applied.analysis.answers import Answer, Question, name_of
from osls_jax._applied.analysis.fits import part_of
from osls_jax._applied.analysis.warnings import of_another
from osls_jax._applied.running import running_on
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._core.inference.distributions import masses
from osls_jax._core.inference.intervals import check_level, intervals_within
from osls_jax._core.model.data import Data
from osls_jax._core.model.normal import normal_quantile
from osls_jax._core.model.params import posterior
from osls_jax._core.model.status import Status
from osls_jax._core.model.weights import are_counts
from osls_jax._core.solvers.fit import fit, rows_needed
from osls_jax._methods.auto import Auto
from osls_jax._methods.robust.method import Robust

REASON = "the density ratio model is seen to hold for the samples together"
_MOST_SAMPLES = 100  # the work grows with their number squared, and takes minutes at 200
_LEVEL = 0.01  # of the test that the samples have the same classes
_OF_THE_COUNT = {"no_novel_class", "overlap"}  # warnings that then no longer apply


def pooled(
    question: Question, data: Data, answers: Mapping[Any, Answer], remarks: Remarks
) -> dict[Any, Answer]:
    """New answers for the samples in which no drift was found, or none.

    They must be most of the cohort. As one sample, they must pass the checks that let the MELE
    replace the count; and then each must have the mean that the joint fit gives it.
    """
    answered = {name: each for name, each in answers.items() if not each.error}
    still = {k: each for k, each in answered.items() if each.signs.can_pool and not each.doubted}
    labelled = np.bincount(data.y_train, data.weights_train)
    if (
        not isinstance(question.method, Auto | Robust)
        or not max(1, len(answered) / 2) < len(still) <= _MOST_SAMPLES
        or labelled.min() < rows_needed(data.x_train.shape[1])
        or not are_counts(data)
    ):
        return {}
    members = [each.rows for each in still.values()]
    data = dataclasses.replace(part_of(data, np.concatenate(members)), batch=None)
    with progress.stage("fitting the samples together"), running_on(data):
        as_one = question.fits(data)
        try:
            as_one.run()
        except ValueError:
            return {}
        if as_one.name != "mele" or not as_one.signs(as_one.result).can_pool:
            return {}
        codes = np.repeat(np.arange(len(still), dtype=np.int32), [*map(len, members)])
        data = padding.padded(dataclasses.replace(data, sample=codes, num_samples=len(still)))  # type: ignore[arg-type]
        found = jax.device_get(fit(data, as_one.mele.ridge, as_one.mele.method))
        if found.status > Status.BOUNDARY:
            return {}
        if _p_values(
            data, found.pi, jax.device_get(masses(found.params, data))
        ).min() < _LEVEL / len(still):
            return {}
        bound = normal_quantile(check_level(question.level, data))
        ends = jax.device_get(intervals_within(found, data, bound, cutoff="auto"))
        chances = jax.device_get(posterior(found.params, data.x_test, sample=data.sample))[
            : len(codes)
        ]
    shares = np.stack([found.pi, ends.lower, ends.upper], 1)
    drifts = bool(getattr(question.method, "max_drift", 0))
    return {
        name: _with(each, shares[s], ends.status[s], remarks, chances[codes == s], drifts)
        for s, (name, each) in enumerate(still.items())
        if ends.status[s].max() <= Status.BOUNDARY
    }


def _p_values(data: Data, pi: Any, mass: Any) -> np.ndarray:
    """Of each sample's mean being that of its mixture of the fitted classes, by a χ² test.

    The shares were fitted to the sample, so the directions in which they move its mean are left
    out. The features' squares are included, so that some directions are always left.
    """
    x = np.vstack([data.x_train, data.x_test])
    weights = np.append(data.weights_train, data.weights_test)
    x = x - np.average(x, 0, weights)
    x /= np.sqrt(np.average(x**2, 0, weights)) + 1e-300
    x = np.hstack([x, x**2])
    means, seconds = mass @ x, np.stack([(x.T * each) @ x for each in mass])
    rows, found = x[len(data.x_train) :], []
    for s, shares in enumerate(pi):
        own, mean = np.asarray(data.weights_test) * (data.sample == s), shares @ means
        variances, axes = np.linalg.eigh(np.tensordot(shares, seconds, 1) - np.outer(mean, mean))
        varies = variances > 1e-9 * variances[-1]
        whiten = axes[:, varies] / np.sqrt(variances[varies])
        gap, moves = (own @ rows / own.sum() - mean) @ whiten, (means[1:] - means[0]) @ whiten
        steps, _, rank, _ = np.linalg.lstsq(moves.T, gap)
        statistic = own.sum() * np.sum((gap - steps @ moves) ** 2)
        found.append(special.chdtrc(len(gap) - rank, statistic) if len(gap) > rank else 1.0)
    return np.array(found)


def _with(
    answer: Answer, ends: Any, statuses: Any, remarks: Remarks, chances: Any, drifts: bool
) -> Answer:
    """The answer with the joint fit's shares.

    Args:
        drifts: whether to allow for drift. A sample's own can pass the joint checks and move its
            shares either way, so the intervals then span the sample's own too.
    """
    listed, own = remarks.listed, answer.found["warnings"]
    pi, lower, upper = listed(ends[0]), listed(ends[1]), listed(ends[2], 1)
    if drifts:
        lower = np.minimum(lower, answer.found["lower"])
        upper = np.maximum(upper, answer.found["upper"])
    names = [*map(name_of, listed(statuses, Status.BOUNDARY))]
    found = {
        **answer.found,
        **{"estimate": "mele", "reason": REASON, "status": "converged", "interval_status": names},
        **{"shares": pi, "lower": lower, "upper": upper},
        "warnings": of_another(
            "the sample alone", {k: own[k] for k in own if k not in _OF_THE_COUNT}
        ),
    }
    return dataclasses.replace(answer, found=found, chances=chances, joint=True)
