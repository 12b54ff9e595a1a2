"""Frames for the tests of reading, and fits of them that take next to no compiling."""

import json
import warnings

import jax
import numpy as np
import pandas as pd

import osls_jax as osls
from osls_jax._applied.cli.main import main
from osls_jax._applied.tables.columns import Columns
from osls_jax._applied.tables.features import encode
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.rows import Rows
from osls_jax.sklearn import OpenSetClassifier

_RNG, _MEANS = np.random.default_rng(0), np.array([[0, 0, 0, 0], [5, 0, 2, 0], [0, 5, 0, 4]])
_CODES = np.arange(600) % 2
LABELS = np.array(["B", "T"], object)[_CODES]
FRAME, UNLABELLED = (
    pd.DataFrame(_RNG.normal(_MEANS[classes]), columns=[*"abcd"])
    for classes in (_CODES, _RNG.choice(3, 600, p=[0.5, 0.3, 0.2]))
)
_FIT = ("batch", "sample", "sample_weight", "sample_weight_unlabeled")


def _chances(x):
    return jax.nn.softmax(x[:, :3])


def mean_of_first(key, data):
    """No estimate, but one that depends on the rows."""
    return osls.Result(_chances(data.x_test).mean(0), classifier=_chances)


def fitted(x, y, u, **options):
    """The model, and its warnings."""
    given = {name: options.pop(name) for name in _FIT if name in options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = OpenSetClassifier(estimate=mean_of_first, **options)
        model.fit(x, y, X_unlabeled=u, **given)
    return model, " ".join(str(each.message) for each in caught)


def prepared(x, u, y=_CODES):
    """Two matrices through the table layer alone, which compiles nothing."""
    sources = [("X", np.arange(len(x))), ("U", np.arange(len(u)))]
    values = np.vstack([x, u]).astype(float)
    rows = Rows(np.append(y, [-1] * len(u)), np.ones(len(values)), sources)
    return encode(Columns([*map(str, range(values.shape[1]))], values, {}), rows, 0, Remarks())


def remarks_on(x, u):
    """The warnings of two matrices, by key."""
    return prepared(x, u).remarks.warnings


def command(capsys, *arguments):
    """The JSON of `osls fit`, or its error."""
    flags = "--label=kind", "--estimate=mele", "--resamples=0", "--json"
    failed = main(["fit", *map(str, arguments), *flags])
    printed = capsys.readouterr()
    return printed.err if failed else json.loads(printed.out)
