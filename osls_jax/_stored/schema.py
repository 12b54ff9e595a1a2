"""The schema of what users store, by `pickle` or by `jax.export`.

A pickle holds the format's version, a record's name and its fields, and no module's path. So a
class may move, or be renamed with `stored_as`. To rename or remove a record or a field, raise
`FORMAT` and add to `MIGRATIONS`. A new field needs only a default.
"""

import dataclasses
import enum
import inspect
import json
from collections.abc import Callable
from typing import Any, SupportsIndex, TypeVar

import jax
from jax import export

C = TypeVar("C", bound=type)

FORMAT = 5
_RESULT = "pi lower upper status classifier"
_ROBUST = (
    f"{_RESULT} used_model at_least p_value tipping_point diagnostics repeats mele _count _level "
    "_apart"
)
SCHEMA = {
    # The core
    "Data": "x_train y_train x_test weights_train weights_test num_known batch sample checked "
    "num_samples",
    "Params": "gamma pi",
    "Fit": "params log_el objective status steps ridge known_pi trace _modes method lasso",
    "Trace": "log_el objective",
    "Modes": "params deficit run",
    "StepInfo": "log_el objective responsibilities status",
    "ShareModelFit": "eta params log_el objective covariance status",
    "Multiplier": "value status",
    "Intervals": "lower upper status",
    "ContrastInterval": "estimate lower upper status",
    "Population": "pi masses x params",
    "Inference": "estimate lower upper status se covariance",
    "EquationIntervals": "estimate lower upper status",
    "ShareRegion": "fit data bound classes",
    "Wald": "standard_error lower upper status",
    "Ratio": "value status params",
    "BootstrapTest": "statistic p_value resamples failed status",
    # The methods
    "Mele": "level ridge method cutoff",
    "Robust": "level ridge method",
    "Drift": "level novel_distance",
    "Lasso": "level ridge",
    "Auto": "level ridge method max_drift",
    # Their results, with what gives the intervals at another level
    "Result": _RESULT,
    "Pulse": _RESULT,
    "MeleResult": f"{_RESULT} _fit _interval_status",
    "LassoResult": f"{_RESULT} selected halves",
    "DriftResult": f"{_RESULT} displacement distance trials repeats _estimate",
    "RobustResult": _ROBUST,
    "AutoResult": f"{_ROBUST} drifted ambiguous if_unchanged if_drifted trials _max_drift "
    "_undecided",
    "Diagnostics": "drift tilt tilt_error remaining separation overlap statistic detectable "
    "mele_check fit_p_value",
    "ThresholdCount": "pi nearest variances counted strict loose outscored conformal kept",
    "Conformal": "tails weights excess error room spread rates",
    "Estimate": "pi units known_units hidden size shared_move own_move untaught",
    "Calibration": "weights spreads longest_move allowance",
    "Trials": "done withheld truth estimate found batches calibration count_spreads drift",
    "Plan": "rows chances strata weights totals size num_known",
    # Classifiers
    "Either": "condition first second",
    "Projection": "mean scale axes clip",
    "KernelClassifier": "projection landmarks linear kernel intercepts left_out",
    "NeighbourClassifier": "projection landmarks used chances",
    "Heads": "networks units log_shift",
    "LearnedPosterior": "models sizes temperature prior left_out",
    # Studies
    "Study": "results estimators seed part",
    "Part": "number parts total origin",
    "Grid": "_studies parameters",
    "Summary": "measures statuses failed truth replicates estimands _remarks",
    "Measure": "value error finite",
    "Truth": "pi x y y_test estimands clusters",
    "GaussianScenario": "means roots pi y_train m validation drift correlation novel checked "
    "cluster_size",
    "ResampledScenario": "x y train test validation pi",
    "SampledScenario": "samplers pi y_train estimands m validation",
    "StudyMele": "ridge level method cutoff",
    "CoveringMele": "ridge level method cutoff",
    "Covering": f"{_RESULT} coverage",
    # The estimator, beside its arguments and public attributes, and its cohort
    "OpenSetClassifier": "_analysis _order _inputs _labelled _marks",
    "Cohort": "_analysis _order",
    "Performance": "accuracy precision recall confusion",
    "Figure": "estimate lower upper",
    "Monitor": "alarm states p_values thresholds alpha",
    "Analysis": "question data features remarks answers trials fits checking checked by_checks "
    "is_closed",
    "Question": "method settings seed classes level resamples fdr robust cost",
    "Answer": "rows found error chances guarantees size gaps moved joint doubted signs",
    "Signs": "drifted ambiguous repeated rival cannot_tell failed",
    "Fits": "method mele data keys room found doubts without learned",
    "DriftCheck": "found typical by_feature",
    "Checking": "drawn novel_chances efforts size labels handed_out at_random earlier error_rate",
    "Draw": "order strata priorities weights",
    "CheckedLabels": "classes kinds codes texts doubtful",
    "Checked": "result level rows classes blank at_random without_blanks kinds next_round "
    "error_rate doubtful",
    # Its labelled rows as they were given, and the rule that makes features of new ones
    "Samples": "parts columns width",
    "Table": "source names columns lines notes delimiter decimal drop beside first_row guessed",
    "Text": "joined codes declared",
    "Remarks": "notes gaps warnings aside",
    "Doubts": "without void blind strays",
    "Inputs": "columns reduction encoder left_out digests",
    "Reduction": "used basis means",
    "Encoder": "categories limits features donors",
    "Donors": "rows mean scale",
    # What only earlier releases made
    "BlendedResult": f"{_ROBUST} drifted trials if_unchanged if_drifted _degree _weight",
    "Blend": "weight counted moved",
    "StoredCount": "thresholds conformal tail",
    "Thresholds": "known errors noise unit balance",
    "Tail": "cut excess error",
    "Classifier": "feature_map linear kernel intercepts",
    "FeatureMap": "fences mean scale components stretch landmarks whitening",
    "MixtureClassifier": "projection mixture",
    "Mixture": "classes pi shared score blur",
    "Classes": "centres scatters",
}
CLASSES: dict[str, Any] = {}  # by their records' names
# By format and name, what makes today's object from the old fields.
MIGRATIONS: dict[tuple[int, str], Callable[[dict[str, Any]], Any]] = {}


def stored_as(name: str) -> Callable[[C], C]:
    """Make a class pickle as this record."""
    names = SCHEMA[name].split()

    def register(cls: C) -> C:
        def reduce(self: Any, protocol: SupportsIndex) -> Any:
            if type(self) is not cls:  # a user's subclass
                return object.__reduce_ex__(self, protocol)
            own = [*names, *["_columns"] * (getattr(self, "_columns", None) is not None)]
            return restore, (FORMAT, name, {field: getattr(self, field) for field in own})

        CLASSES[name], cls.__reduce_ex__ = cls, reduce  # type: ignore[assignment]
        return cls

    return register


def stored(cls: C) -> C:
    """Make a class pickle as the record of its own name."""
    return stored_as(cls.__name__)(cls)


def pytree(cls: C) -> C:
    """`stored`, for one that also passes through JAX's transformations and `jax.export`."""
    name = f"osls_jax.{cls.__name__}"
    if dataclasses.is_dataclass(cls):
        export.register_pytree_node_serialization(
            jax.tree_util.register_dataclass(cls),
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda raw: tuple(json.loads(raw)),
        )
    else:
        export.register_namedtuple_serialization(cls, serialized_name=name)
    return stored(cls)


def publish(namespace: dict[str, Any]) -> None:
    """Have a public module's functions and enums pickle under its name, and not a private one."""
    for value in map(namespace.get, namespace["__all__"]):
        if inspect.isfunction(value) or isinstance(value, enum.EnumType):
            value.__module__ = namespace["__name__"]


def restore(version: int, name: str, fields: dict[str, Any]) -> Any:
    """The object that a pickle describes."""
    check_format(version)
    if (version, name) in MIGRATIONS:
        return MIGRATIONS[version, name](fields)
    if not dataclasses.is_dataclass(cls := CLASSES[name]):
        return cls(**{field.lstrip("_"): value for field, value in fields.items()})
    restored = object.__new__(cls)  # type: ignore[arg-type]
    vars(restored).update(fields)
    return restored


def check_format(version: int) -> None:
    """Raise for a pickle that this release cannot read."""
    if version > FORMAT:
        raise ValueError(
            f"This pickle has format {version}, and this release of osls_jax reads up to {FORMAT}; "
            "upgrade osls_jax."
        )


# Pickles find it under this name, which must therefore never change.
restore.__module__, restore.__name__, restore.__qualname__ = "osls_jax", "_restore", "_restore"
