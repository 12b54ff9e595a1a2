"""Which rows and columns of the command's files are used, and for what."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from osls_jax._applied.tables.columns import Columns, is_text, read_columns
from osls_jax._applied.tables.labels import read_batches, read_labels
from osls_jax._applied.tables.missing_codes import blanked, by_column
from osls_jax._applied.tables.prepared import members
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax._applied.tables.table import ROW_NAMES, Table, Text
from osls_jax._runtime.text import fold


class Selection(NamedTuple):
    """The pooled rows of TRAIN and TEST, or of one file that holds both samples.

    Attributes:
        known: the known classes' labels.
        test: the table that holds the unlabelled rows.
        row_names: its column of those, if it has one that goes with the predictions.
    """

    known: list[str]
    columns: Columns
    rows: Rows
    remarks: Remarks
    test: Table
    row_names: list[str]

    @classmethod
    def of(
        cls,
        tables: Sequence[Table],
        label: str,
        features: Sequence[str],
        drop: Sequence[str],
        marker: str | None,
        by: str | None = None,
        batch: str | None = None,
        of_samples: Sequence[str] = (),
        missing: Any = None,
    ) -> "Selection":
        """Choose as the command's flags say."""
        train, test = tables[0], tables[-1]
        column = train.index(label, "name one of them with --label")
        flags = dict.fromkeys(of_samples, "--compare or --pairs") | ({by: "--by"} if by else {})
        for name, flag in flags.items():
            drop = [*drop, test.names[test.index(name, f"name one of them with {flag}")]]
            test.require_values(test.index(name, ""))
            if train.find(name) == column and test is train:
                raise ValueError(f"{name!r} is the label, so it cannot be {flag} too.")
        if batch is not None:
            drop = [*drop, train.names[train.index(batch, "name one of them with --batch")]]
            if train.find(batch) == column:
                raise ValueError(f"{batch!r} is the label, so it cannot be --batch too.")
        names = _names(train, test, column, features, drop)
        known, classes = read_labels(train, column, blanks=len(tables) == 1, marker=marker)
        classes = np.concatenate([classes, *(np.full(len(each.lines), -1) for each in tables[1:])])
        _check_classes(f"{train.source}, column {train.names[column]!r}", known, classes)
        notes = [note for table in tables for note in table.notes]
        if not features:
            unlabelled = classes[-len(test.lines) :] < 0
            if passed := [name for name in names if _is_comment(name, train, test, unlabelled)]:
                names = [name for name in names if name not in passed]
                notes.append(f"Text columns {passed} are only in labelled rows, and were ignored.")
            expected = {fold(name) for name in (*train.names, *drop, *test.beside)}
            if extra := [name for name in test.names if fold(name) not in expected]:
                notes.append(f"Columns {extra} are only in {test.source}, and were ignored.")
        declared = dict(zip(map(fold, names), by_column(missing, names, "--missing"), strict=True))
        columns = read_columns(
            [blanked(each, [declared.get(fold(n), []) for n in each.names]) for each in tables],
            names,
        )
        rows = Rows(classes, np.ones(len(classes)), [(t.source, t.lines) for t in tables])
        if batch is not None:
            codes = read_batches(train, train.index(batch, ""), classes[: len(train.lines)] >= 0)
            rows = rows._replace(batch=np.pad(codes, (0, len(classes) - len(codes))))
        row_names = [name for name in test.beside[:1] if name == ROW_NAMES or not features]
        return cls(known, columns, rows, Remarks(notes), test, row_names)

    def groups(self, by: str) -> dict[str, np.ndarray]:
        """For each value of this column, in order of appearance, its unlabelled rows' positions."""
        (cells,) = self.to_join([by])[1].values()
        return {str(cells[rows[0]]): rows for rows in members(cells.astype(str))}

    @property
    def unlabelled(self) -> np.ndarray:
        """Which rows of `test` are."""
        return self.rows.classes[-len(self.test.lines) :] < 0

    def to_join(self, drop: Sequence[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The unlabelled rows' numbers, and their cells in the dropped columns."""
        test, rows = self.test, self.unlabelled
        kept = [index for index in map(test.find, drop) if index is not None]
        return test.lines[rows], {test.names[i]: test.text(i).cells()[rows] for i in kept}


def _names(
    train: Table, test: Table, label: int, features: Sequence[str], drop: Sequence[str]
) -> list[str]:
    for name in drop:
        if test.find(name) is None:
            train.index(name, "check --drop")
    chosen = [train.index(name, "check --features") for name in features]
    if label in chosen:
        raise ValueError(f"{train.names[label]!r} is the label, so it cannot be among --features.")
    left_out = {label, *map(train.find, [*drop, *(() if chosen else train.beside)])}
    every = dict.fromkeys(chosen or range(len(train.names)))
    return [train.names[i] for i in every if i not in left_out]


def _check_classes(place: str, known: list[str], classes: np.ndarray) -> None:
    labelled = int((classes >= 0).sum())
    if len(known) > max(2, labelled // 2):
        problem = f"{len(known)} different labels in {labelled} rows"
        raise ValueError(f"{place}: {problem}; --label should name a column of classes.")
    if not labelled:
        raise ValueError(f"{place}: no row has a label; --label should name a column of classes.")
    if labelled == len(classes):
        raise ValueError(
            f"{place}: every row has a label. Give TEST, a file of unlabelled rows; or leave such "
            "rows' labels empty; or say which label marks them, as in --unlabeled-label 0."
        )


def _is_comment(name: str, train: Table, test: Table, unlabelled: np.ndarray) -> bool:
    """Whether it holds text that no unlabelled row has, as a labeller's remarks do."""
    own, other = train.names.index(name), test.find(name)
    if not isinstance(train.columns[own], Text):
        return False
    if other is not None:
        first = test.columns[other]
        if not isinstance(first, Text) or (test is not train and first.joined.strip()):
            return False
        if any(first.cells()[unlabelled]):
            return False
    return is_text(train, own)
