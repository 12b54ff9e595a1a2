"""Classes with too few labelled rows for any to be held out. Most are misspelt."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from osls_jax._applied.tables.labels import is_near
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax._core.model.folds import too_small
from osls_jax._runtime.text import fold, listed, quoted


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

    remarks.aside = tuple((k, known[k]) for k in np.flatnonzero(small).tolist())
    meant = {
        k: next((others[text] for text in others if is_near(fold(str(label)), text)), None)
        for k, label in remarks.aside
    }
    cases = (
        f"{quoted(label)} in {rows.place(int((idle & (rows.classes == k)).argmax()))}"
        + (f", perhaps for {quoted(meant[k])}" if meant[k] else "")
        for k, label in remarks.aside
    )
    strays = idle & np.isin(rows.classes, [k for k in meant if not meant[k]])
    doubt = " The lower end is 0 for each class that its rows could pass for." * bool(strays.any())
    remarks.warnings["small_class"] = (
        f"Classes of under {least} labelled rows were set aside: {listed(cases, '; ')}. Each is "
        f"listed with a share of 0, though nothing is known of it.{doubt} Mend the label, or label "
        "more rows."
    )
    codes = np.maximum(np.cumsum(~small) - 1, 0)
    classes = np.where(rows.classes >= 0, codes[rows.classes], -1)
    return rows._replace(classes=classes, weights=np.where(idle, 0, rows.weights), strays=strays)
