"""One run's part in checking rows: take in the labels so far, and hand out the next round."""

import argparse
import dataclasses

import numpy as np

from osls_jax._applied.analysis.analysis import Analysis
from osls_jax._applied.checked import checked_files
from osls_jax._applied.checked.checked_files import Filled, Sample
from osls_jax._applied.checked.checking import CHECKS
from osls_jax._applied.running import running_on
from osls_jax._applied.tables.selection import Selection
from osls_jax._core.model.data import Data
from osls_jax._methods.checked.plan import check_number
from osls_jax._runtime.text import note


@dataclasses.dataclass(frozen=True)
class Rounds:
    """What `--checked` and `--to-check` ask for.

    Attributes:
        wanted: how many rows to hand out.
    """

    arguments: argparse.Namespace
    sample: Sample
    filled: Filled | None
    wanted: int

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
        return cls(arguments, sample, filled, wanted)

    def begin(self, analysis: Analysis) -> Analysis:
        """With the order of rows to check, and with the answer of any that have been."""
        checking = analysis.draw().erring(self.arguments.error_rate)
        if self.filled is not None:
            checking = self.filled.added_to(checking, self.arguments.at_random, self.wanted > 0)
        return analysis.with_checks(checking)

    def write(self, analysis: Analysis) -> None:
        """The next round's file, if one is wanted."""
        if not self.wanted or (checking := analysis.checking) is None:
            return
        path, rows = self.arguments.to_check, checking.hand_out(self.wanted)[1]
        with running_on(analysis.data):
            checked_files.write(path, self.sample, checking, rows)
            length = checking.expected_length(self.wanted, self.arguments.level)
        note(
            f"{path} has {self.wanted} new rows to check. Fill in {self.sample.label!r}, with "
            f"{analysis.classes[-1]!r} or a name of your own for a row of no known class, and run "
            f"this again with --checked {path}. Expect the novel share's interval to be about "
            f"{length:.2f} long{'' if self.filled else ', if the model is about right'}."
        )
