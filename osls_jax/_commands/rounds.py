"""One run's part in checking rows: take in the labels so far, and hand out the next round."""

import argparse
import dataclasses

import numpy as np

from osls_jax._analysis.analysis import Analysis
from osls_jax._analysis.checking import CHECKS, Checking
from osls_jax._checked.plan import check_number
from osls_jax._cohort.analysis import CohortAnalysis
from osls_jax._commands import checked_files
from osls_jax._commands.checked_files import Filled, Sample
from osls_jax._model.data import Data
from osls_jax._runtime.precision import float64
from osls_jax._support.text import note
from osls_jax._tables.selection import Selection


@dataclasses.dataclass
class Rounds:
    """What `--checked` and `--to-check` ask for.

    Attributes:
        wanted: how many rows to hand out.
    """

    arguments: argparse.Namespace
    sample: Sample
    classes: list[str]
    filled: Filled | None
    wanted: int
    checking: Checking | None = None

    @classmethod
    def of(
        cls, arguments: argparse.Namespace, chosen: Selection, classes: list[str], data: Data
    ) -> "Rounds":
        """Find whatever faults can be found before the fit."""
        sample, filled, wanted = Sample.of(chosen, arguments.label), None, 0
        left = np.asarray(data.weights_test) > 0
        if arguments.checked:
            filled = Filled.read(arguments.checked, sample, classes, arguments.encoding)
            left[list(filled.labels.codes)] = False
        if arguments.to_check is not None:
            asked = np.clip(left.sum(), 1, CHECKS) if arguments.checks is None else arguments.checks
            wanted = check_number(asked, left.sum())
        return cls(arguments, sample, classes, filled, wanted)

    def begin(self, analysis: Analysis | CohortAnalysis, chances: np.ndarray) -> Checking | None:
        """Draw the order, by these chances of the classes. Return it if any row is checked."""
        self.checking = analysis.checking(self.classes, chances).erring(self.arguments.error_rate)
        if self.filled is None:
            return None
        at_random, goes_on = self.arguments.at_random, self.wanted > 0
        self.checking = self.filled.added_to(self.checking, at_random, goes_on)
        return self.checking

    def write(self) -> None:
        """The next round's file, if one is wanted."""
        if not self.wanted or self.checking is None:
            return
        path, rows = self.arguments.to_check, self.checking.hand_out(self.wanted)[1]
        with float64():
            checked_files.write(path, self.sample, self.checking, rows)
            length = self.checking.expected_length(self.wanted, self.arguments.level)
        note(
            f"{path} has {self.wanted} new rows to check. Fill in {self.sample.label!r}, with "
            f"{self.classes[-1]!r} or a name of your own for a row of no known class, and run this "
            f"again with --checked {path}. Expect the novel share's interval to be about "
            f"{length:.2f} long{'' if self.filled else ', if the model is about right'}."
        )
