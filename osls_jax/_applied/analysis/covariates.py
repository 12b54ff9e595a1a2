"""From a user's table of the samples' groups or covariates to a design matrix."""

import collections
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from osls_jax._applied.tables import cells
from osls_jax._applied.tables.labels import natural_order
from osls_jax._core.model.checks import is_missing
from osls_jax._runtime.text import listed


class Covariate(NamedTuple):
    """One column of the table.

    Attributes:
        values: by sample.
        levels: the groups, of which the first is the one to compare with; None for a quantity.
        places: where each sample's value stands, if it is in a file.
    """

    values: Mapping[Any, Any]
    levels: Sequence[Any] | None
    places: Mapping[Any, str] | None = None

    @classmethod
    def of(cls, values: Mapping[Any, Any], categories: Sequence[Any] | None = None) -> "Covariate":
        """Numbers are a quantity, unless they are declared to be categories."""
        given = {value for value in values.values() if not is_missing(value)}
        if categories is None and not all(map(_is_quantity, given)):
            categories = sorted(given, key=lambda each: natural_order(str(each)))
        return cls(values, None if categories is None else list(categories))


class ModelMatrix(NamedTuple):
    """A row for each sample that is compared.

    Attributes:
        matrix: the terms' columns, and then the intercept's or each pair's.
        ranges: of each term's column, before it was scaled to a range of 1.
        unpaired: the samples that were left out, since their partners have no answer.
    """

    samples: list[Any]
    terms: list[str]
    matrix: np.ndarray
    ranges: np.ndarray
    unpaired: list[Any]


def read(groups: Any, name: str = "group") -> dict[str, Covariate]:
    """The columns of a DataFrame, or the one of a Series or a dict."""
    if isinstance(groups, Mapping):
        return {name: Covariate.of(groups)}
    if not hasattr(groups, "index") or not hasattr(groups, "items"):
        raise TypeError(
            f"Got a {type(groups).__name__}; give a Series or a DataFrame that is indexed by "
            "sample, or a dict from each sample to its group."
        )
    if groups.index.has_duplicates:
        twice = groups.index[groups.index.duplicated()][0]
        raise ValueError(f"The table has sample {twice!r} twice; give one line for each sample.")
    own = [(name if getattr(groups, "name", None) is None else groups.name, groups)]
    return {
        str(title): Covariate.of(dict(column.items()), getattr(column.dtype, "categories", None))
        for title, column in (groups.items() if hasattr(groups, "columns") else own)
    }


def design(
    table: Mapping[str, Covariate],
    pairs: Covariate | None,
    every: Collection[Any],
    answered: Sequence[Any],
) -> ModelMatrix:
    """Check the table against the cohort's samples, and code it for those that are compared."""
    if not table:
        raise ValueError("The table has no column to compare by; give the samples' groups.")
    for name, column in {**table, **({"pairs": pairs} if pairs else {})}.items():
        _check_samples(name, column, every, answered)
    blocks = [0 if pairs is None else pairs.values[sample] for sample in answered]
    alone = [pairs is not None and blocks.count(block) == 1 for block in blocks]
    samples, unpaired = (
        [s for s, a in zip(answered, alone, strict=True) if a == k] for k in (0, 1)
    )
    if len(samples) < 2:
        what = (
            "No pair has two samples with answers" if pairs else "One sample or none has an answer"
        )
        raise ValueError(f"{what}, so there is nothing to compare.")
    terms = {k: v for name, each in table.items() for k, v in _terms(name, each, samples).items()}
    columns = np.array([*terms.values()], float).T
    ranges = np.ptp(columns, axis=0)
    blocks = [block for block, is_alone in zip(blocks, alone, strict=True) if not is_alone]
    intercepts = [[own == block for block in dict.fromkeys(blocks)] for own in blocks]
    matrix = np.hstack([(columns - columns.mean(0)) / ranges, intercepts])
    if matrix.shape[1] >= len(samples):
        raise ValueError(
            f"{len(samples)} samples are too few for {matrix.shape[1]} coefficients; the samples "
            "are the units, so add samples, or leave out a column."
        )
    for j, term in enumerate(terms):
        if np.linalg.matrix_rank(np.delete(matrix, j, 1)) == np.linalg.matrix_rank(matrix):
            others = "the pairs" if pairs and len(terms) == 1 else "the other columns"
            raise ValueError(f"{term!r} cannot be told apart from {others}; leave one of them out.")
    return ModelMatrix(samples, list(terms), matrix, ranges, unpaired)


def _check_samples(
    name: str, column: Covariate, every: Collection[Any], answered: Sequence[Any]
) -> None:
    if unknown := [sample for sample in column.values if sample not in every]:
        raise ValueError(
            f"The table names samples that the cohort lacks: {_named(unknown)}. Index it by the "
            f"cohort's own, which are {_named(every)}."
        )
    if lacking := [sample for sample in answered if is_missing(column.values.get(sample))]:
        raise ValueError(
            f"{name!r} has no value for the samples {_named(lacking)}; give each one, or leave "
            "them out of the comparison."
        )


def _terms(name: str, column: Covariate, samples: Sequence[Any]) -> dict[str, list[Any]]:
    values = [column.values[sample] for sample in samples]
    _check_stray_word(name, column, samples)
    levels = [level for level in column.levels or () if level in values] or [*set(values)]
    if len(levels) < 2:
        raise ValueError(
            f"{name!r} is {values[0]!r} in every sample, so it parts none from another."
        )
    for level in levels if column.levels is not None or len(levels) == 2 else ():
        if values.count(level) == 1:
            raise ValueError(
                f"In {name!r}, the group {level!r} has one sample with an answer, "
                f"{samples[values.index(level)]!r}, so how its samples vary is unknown. Merge it "
                "with another group, or leave that sample out."
            )
    if column.levels is None:
        if infinite := [s for s in samples if not np.isfinite(column.values[s])]:
            raise ValueError(f"{name!r} is infinite for the samples {_named(infinite)}; mend it.")
        return {name: values}
    return {f"{name}: {k} vs {levels[0]}": [own == k for own in values] for k in levels[1:]}


def _check_stray_word(name: str, column: Covariate, samples: Sequence[Any]) -> None:
    """Raise if it is a grouping only for a few cells, and then has a group of one sample."""
    texts = {sample: str(column.values[sample]) for sample in samples}
    words = [sample for sample, text in texts.items() if not cells.readings(text)]
    has_lone = 1 in collections.Counter(texts.values()).values()
    if column.levels is not None and has_lone and 0 < 2 * len(words) <= len(texts):
        place = f"{column.places[words[0]]}: " if column.places else ""
        raise ValueError(
            f"{place}{name!r} is {texts[words[0]]!r} for sample {words[0]!r}, which is not a "
            "number as the others are; make it one, or put the samples in groups."
        )


def _is_quantity(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _named(samples: Iterable[Any]) -> str:
    return listed(map(repr, samples))
