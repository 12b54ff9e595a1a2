"""Classes with too few labelled rows for any to be held out. Most are misspelt."""

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np

from osls_jax._model.folds import too_small
from osls_jax._tables.remarks import Remarks, listed
from osls_jax._tables.rows import Rows
from osls_jax._tables.table import fold


def set_aside(rows: Rows, known: Sequence[Any], least: int, remarks: Remarks) -> Rows:
    """The rows, with no weight in classes of under `least` rows, and the others renumbered.

    Those classes join `remarks`.
    """
    labelled = (rows.classes >= 0) & (rows.weights > 0)
    counts, weights = (
        np.bincount(rows.classes[labelled], each, len(known))
        for each in (None, rows.weights[labelled])
    )
    small = too_small(counts, weights, least)
    if not (idle := labelled & small[rows.classes]).any():
        return rows
    others = {
        fold(label): label
        for label, s in zip(known, small, strict=True)
        if not s and isinstance(label, str)
    }

    def described(k: int) -> str:
        near = difflib.get_close_matches(fold(str(known[k])), others, 1)
        place = rows.place(int((idle & (rows.classes == k)).argmax()))
        return f"{known[k]!r} in {place}" + (f", perhaps for {others[near[0]]!r}" if near else "")

    remarks.aside = tuple((k, known[k]) for k in np.flatnonzero(small).tolist())
    remarks.warnings["small_class"] = (
        f"Classes of under {least} labelled rows were set aside: "
        f"{listed((described(k) for k, _ in remarks.aside), '; ')}. Each is listed with a share of "
        "0, though nothing is known of it, and its unlabelled rows may count as novel. Mend the "
        "label, or label more rows."
    )
    codes = np.maximum(np.cumsum(~small) - 1, 0)
    classes = np.where(rows.classes >= 0, codes[rows.classes], -1)
    return rows._replace(classes=classes, weights=np.where(idle, 0, rows.weights))
