"""`Cohort`: the public face of many samples' answers."""

import copy
import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from osls_jax._applied.analysis import comparison, covariates, monitoring
from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.report import page, sentences
from osls_jax._applied.report.findings import findings
from osls_jax._core.model import checks
from osls_jax._runtime import extras, files
from osls_jax._runtime.files import PathLike
from osls_jax._runtime.text import printable, table
from osls_jax._runtime.warning import OpenSetWarning
from osls_jax._stored.schema import stored


@stored
@dataclasses.dataclass(frozen=True, repr=False)
class Monitor:
    """The result of `Cohort.monitor`.

    Attributes:
        alarm: the sample at which the alarm first rings, or None.
        states: for each sample, "alarm", "drift", "no alarm" or "no answer".
        p_values: each one's, of "no novel class". It is NaN if none holds.
        thresholds: at or below which each would ring the alarm.
        alpha: the most that the chance of any false alarm can be.
    """

    alarm: Any
    states: dict[Any, str]
    p_values: dict[Any, float]
    thresholds: dict[Any, float]
    alpha: float

    def to_frame(self) -> Any:
        """A DataFrame with the columns sample, p_value, threshold and state."""
        lines = [(k, self.p_values[k], self.thresholds[k], own) for k, own in self.states.items()]
        return _frame(lines, ("sample", "p_value", "threshold", "state"))

    def __repr__(self) -> str:
        outcome = printable(sentences.of_monitor(vars(self)))
        return f"{outcome}\n\n{table(*sentences.monitor_table(vars(self)))}"

    def _repr_html_(self) -> str:
        return page.fragment(sentences.of_monitor(vars(self)), sentences.monitor_table(vars(self)))


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """Many unlabelled samples, each with its own answer: `OpenSetClassifier.cohort_`.

    The samples are in order of appearance. Its tables need pandas.
    """

    _analysis: Analysis
    _order: np.ndarray

    @property
    def samples(self) -> dict[Any, dict[str, Any]]:
        """For each sample, the keys of a group in the command's JSON. The novel class is last.

        Among them are `estimate`, `shares`, `lower`, `upper`, the two readings `if_unchanged` and
        `if_drifted`, `warnings`, and `error`, which is None unless the sample has no answer.
        """
        return copy.deepcopy(self._analysis.samples())

    def to_frame(self) -> Any:
        """The columns sample, class, share, lower and upper. A sample with no answer has NaN."""
        classes = self._analysis.classes
        lines = [
            (name, classes[k], *ends[:, k])
            for name, ends in self._analysis.estimates().items()
            for k in self._order
        ]
        return _frame(lines, ("sample", "class", "share", "lower", "upper"))

    def clusters(self) -> Any:
        """The rows called novel in all the samples, in as many clusters as they hold.

        Returns:
            A DataFrame with a line for each `cluster`: its `rows` and its `share` of all rows; the
            `samples` that have 5 of those; whether it is in one `alone`, and so may be an
            artefact; the `nearest` known class; the largest `differences` from that, in standard
            deviations; and its `shares` of each sample.
        """
        columns = "cluster", "rows", "share", "samples", "alone", "nearest", "differences", "shares"
        return _frame(findings(self._analysis)["novel_clusters"], columns)

    def compare(
        self,
        groups: Any,
        *,
        pairs: Any = None,
        relative_to: Any = None,
        leave_out: Collection[Any] = (),
        level: float = 0.95,
    ) -> Any:
        """Every class's share against a grouping or covariates, with the samples as the units.

        Less precise samples count for less. If the groups differ in drift too, the intervals and
        the p-values allow for each sample's share being anywhere in its own interval.

        Args:
            groups: a Series or a DataFrame that is indexed by sample, or a dict. Numbers are a
                quantity. Anything else is a grouping, whose first category, or first value in
                sorted order, is the one that the others are compared with.
            pairs: the patient or other block of each sample, to compare within those: a Series
                like `groups`, or the name of one of its columns.
            relative_to: a class that is taken not to change. Each other class's share is then of
                the two together, so that one class's rise does not show as the others' fall.
                Every sample must be seen to hold it.
            leave_out: samples that are not to be compared.
            level: of the intervals.

        Returns:
            A DataFrame with the columns class, term, estimate, lower, upper, p_value and
            p_adjusted. An estimate is a difference in share, between groups or for each unit of a
            quantity. p_adjusted is Holm's, over the classes of each term.
        """
        found = self._compared(groups, pairs, relative_to, leave_out, level)
        for text in found.warnings.values():
            warnings.warn(printable(text), OpenSetWarning, stacklevel=2)
        return _frame(found.effects, comparison.COLUMNS)

    def monitor(self, alpha: float = 0.05) -> Monitor:
        """An alarm for a novel class, over the samples by date, or else in their order.

        Names that are dates, in any usual spelling, set the order. If the day and the month could
        be either way round, and that matters, they are refused.

        Sample t rings it if its p-value is at most 20α / ((t + 19)(t + 20)). Those sum to α, so the
        chance of any false alarm is at most α, however long it is watched and however the p-values
        depend on each other. A sample that has drifted, or may have, is reported as drift instead.
        A row that was checked to be novel rings it too; or with an `error_rate`, more such rows
        than slips would explain.

        Args:
            alpha: α.
        """
        return Monitor(**monitoring.monitor(self._analysis, alpha))

    def to_html(
        self, path: PathLike, *, compare: Any = None, monitor: bool | float = False, **options: Any
    ) -> None:
        """Write the report, as one file that needs no network.

        Args:
            path: the file.
            compare: the `groups` of `compare`, to include that.
            monitor: True or α, to include the monitor.
            **options: the further arguments of `compare`.
        """
        files.check_writable(path)
        if options and compare is None:
            raise ValueError(f"{next(iter(options))} goes with compare; give the groups too.")
        compared = None if compare is None else self._compared(compare, **options)
        watch = vars(self.monitor(0.05 if monitor is True else monitor)) if monitor else None
        page.write(path, findings(self._analysis, "sample", compared, watch))

    def __repr__(self) -> str:
        return table(*sentences.shares_table(self._analysis.samples(), self._analysis.classes))

    def _repr_html_(self) -> str:
        return page.fragment(
            sentences.shares_table(self._analysis.samples(), self._analysis.classes)
        )

    def _compared(
        self,
        groups: Any,
        pairs: Any = None,
        relative_to: Any = None,
        leave_out: Collection[Any] = (),
        level: float = 0.95,
    ) -> comparison.Comparison:
        columns, level = (
            covariates.read(groups),
            float(checks.scalar(level, "level", 0, 1, strict=True)),
        )
        if isinstance(pairs, Mapping) or hasattr(pairs, "items"):
            pairs = next(iter(covariates.read(pairs).values()))
        elif pairs is not None:
            if np.ndim(pairs) or str(pairs) not in columns:
                raise ValueError(
                    f"pairs is {pairs!r}; give one of the columns {list(columns)}, or a Series "
                    "that is indexed by sample."
                )
            pairs = columns.pop(str(pairs))
        leave_out = (
            list(leave_out)
            if np.iterable(leave_out) and not isinstance(leave_out, str)
            else [leave_out]
        )
        return comparison.compare(self._analysis, columns, pairs, relative_to, leave_out, level)


def _frame(lines: Any, columns: Any) -> Any:
    return extras.require("pandas", "pandas").DataFrame(lines, columns=list(columns))
