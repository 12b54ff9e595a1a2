"""What is stored today follows the schema, and names no private module."""

import dataclasses
import io
import pickle

import cohorts
import pytest
from released import pin_studies

from osls_jax._stored.schema import CLASSES, SCHEMA


def modules_of(value):
    """Those that its pickle names."""
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(module)
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(value))).load()
    return {module for module in found if module.startswith("osls_jax")}


@pytest.mark.parametrize("name", sorted(SCHEMA.keys() - {"OpenSetClassifier", "Grid", "Truth"}))
def test_a_record_has_every_field_of_its_class(name):
    cls = CLASSES[name]
    own = (
        [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else cls._fields
    )
    assert SCHEMA[name].split() == list(own)


@pytest.mark.parametrize("many", [False, True])
def test_an_estimator_stores_its_record_under_public_names(many):
    x, y, u, hidden, sample = cohorts.rows_of([0.1, 0.3], 200)
    model = cohorts.fitted(x, y, u, hidden, sample if many else None, estimate="drift")
    rows = model.rows_to_check(30)
    model.add_checks(rows, hidden[rows])
    private = {name for name in model.__getstate__() if name.startswith("_")}
    assert private - {"_format", "_sklearn_version"} == set(SCHEMA["OpenSetClassifier"].split())
    also = [model.cohort_] if many else []
    assert modules_of([model, *also]) == {"osls_jax", "osls_jax.sklearn"}


def test_functions_scenarios_and_studies_are_stored_under_public_names():
    public = {"osls_jax", "osls_jax.baselines", "osls_jax.plots", "osls_jax.simulation"}
    every = pin_studies.every_kind()
    assert modules_of(every) == public
    grid = pickle.loads(pickle.dumps(every["grid"]))
    assert (grid.parameters, len(grid[30,])) == (("n",), 4)
