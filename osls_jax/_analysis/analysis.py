"""One method's result for one concrete data set, and what else a front end may be asked of it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from osls_jax._analysis import either_way
from osls_jax._analysis.checking import Checking
from osls_jax._analysis.clusters import MOST_CLUSTERS, novel_clusters
from osls_jax._analysis.settings import DESCRIPTIONS, like, uses_batches
from osls_jax._inference.bootstrap import BootstrapTest
from osls_jax._inference.goodness import goodness_of_fit
from osls_jax._inference.novelty import novelty_test
from osls_jax._inference.sandwich import sandwich_intervals
from osls_jax._methods.drift.method import Drift, DriftResult
from osls_jax._methods.mele import Mele, MeleResult, from_fit, with_ends
from osls_jax._methods.method import Method
from osls_jax._methods.repeats import Repeats, find_repeats
from osls_jax._methods.result import Result, can_classify, opened
from osls_jax._methods.robust.method import Robust, RobustResult, novel_rows
from osls_jax._methods.trials import Trials
from osls_jax._model import folds
from osls_jax._model.data import Data
from osls_jax._model.status import Status
from osls_jax._model.weights import are_counts
from osls_jax._report import fields, sensitivity, warnings
from osls_jax._report.checked import Checked
from osls_jax._report.contrast import Contrast, novel_contrast
from osls_jax._report.moves import check_drift
from osls_jax._report.report import NO_GUARANTEES, Report, check_resamples
from osls_jax._runtime import compiling, padding
from osls_jax._runtime.compiling import compiled
from osls_jax._runtime.deferred import concrete
from osls_jax._runtime.progress import stage
from osls_jax._runtime.running import running
from osls_jax._runtime.store import Store
from osls_jax._solvers.choice import num_parameters
from osls_jax._solvers.fit import Fit
from osls_jax._support.storing import stored
from osls_jax._tables.doubts import NO_DOUBTS, Doubts
from osls_jax._tables.remarks import Remarks

T = TypeVar("T")
_QUICK_MELE = 200  # parameters, up to which the JSON has the MELE though the answer needs none
_COULD_BE = 0.05  # the chance of a class, from which a row could pass for one of it
_LEAST_PARAMETERS = 40  # the robust count's work for each row, in those terms


def running_on(
    data: Data, store: Store | None = None, among: int = 0
) -> AbstractContextManager[None]:
    """The context in which to make and to use an `Analysis` of this data."""
    size = (len(data.x_train) + len(data.x_test)) * max(num_parameters(data), _LEAST_PARAMETERS)
    return running(size, store, among=among)


@stored
@dataclasses.dataclass(eq=False)
class Analysis:
    """A result, with the further fits and tests that go with it. It holds only NumPy arrays.

    Attributes:
        method: one of `methods`, or a user's function.
        mele: the settings of the MELE and the robust estimate, should they be asked for beside it.
        data: as it was given. A built-in method sees it padded, and a user's function does not.
        room: unlabelled rows to pad up to, so that several samples share a compilation.
        found: what has been computed so far, by name.
        doubts: what the table leaves open, which the intervals and the guarantees allow for.
        without: the analysis of `doubts.without`, if there is that.
    """

    method: Any
    mele: Mele
    data: Data
    keys: Array
    room: int = 0
    found: dict[str, Any] = dataclasses.field(default_factory=dict)
    doubts: Doubts = NO_DOUBTS
    without: "Analysis | None" = None

    @classmethod
    def of(
        cls,
        method: Any,
        settings: Mapping[str, Any],
        data: Data,
        seed: int,
        room: int = 0,
        doubts: Doubts = NO_DOUBTS,
    ) -> "Analysis":
        """Check the settings; `run` then finds the result.

        Args:
            settings: the front end's own, which the method's override.
        """
        own = {name: value for name, value in _settings_of(method).items() if value is not None}
        mele = Mele(**{k: v for k, v in {**settings, **own}.items() if k in vars(Mele())})
        mele._check(data, "the MELE")
        without = None
        if doubts.without is not None:
            without = cls.of(method, settings, doubts.without, seed, room)
        data, keys = concrete((data, _keys(np.uint32(seed))))
        return cls(method, mele, data, keys, room, {}, doubts._replace(without=None), without)

    def run(self, scores: np.ndarray | None = None, trials: Trials | None = None) -> "Analysis":
        """Find the result.

        Args:
            scores: the caller's own novelty scores.
            trials: those that an earlier analysis made on the same labelled rows.
        """
        data, given = self._padded(), dict[str, Any]({"trials": trials} if trials else {})
        if scores is not None:
            parts = np.split(scores, [len(self.data.x_train)])
            sizes = len(data.x_train), len(data.x_test)
            given["scores"] = np.concatenate([*map(padding.lengthened, parts, sizes)])
        with stage("estimating the shares"):
            if isinstance(self.method, Method):
                self.method._check(data, f"the estimate {self._asked!r}")
                result = self.method._estimate(self.keys[0], data, **given)
            else:
                result = self._users_result()
            self._keep(result=result)
        if self.without is not None:
            self.without.run(trials=fields.trials_of(self.result))
        self.found["result"] = self._held(self.result, lambda other: other.result)
        return self

    def trials(self) -> Trials | None:
        """The trials on the labelled batches, if the method makes any. Other samples share them."""
        if not uses_batches(self.method):
            return None
        if found := fields.trials_of(self.found.get("result")):
            return found
        with stage("checking on the labelled batches"):
            return concrete(
                self.method._trials(self.keys[0], self.repeats().merged(self._padded()))
            )

    def repeats(self) -> Repeats:
        """The groups of repeated rows, in the padded data."""
        return concrete(find_repeats(dataclasses.replace(self._padded(), batch=None)))

    def adopt(self, fit: Fit) -> "Analysis":
        """Take this fit for the result."""
        fit = concrete(fit)
        own: dict[str, Any] = {"ridge": float(fit.ridge), "method": fit.method}
        self.method = self.mele = dataclasses.replace(self.mele, **own)
        return self._keep(result=from_fit(fit))

    @property
    def result(self) -> Result:
        """The method's own. Intervals that take much more work may still be missing."""
        return self.found["result"]

    @property
    def name(self) -> str:
        """The estimate that is the answer."""
        if isinstance(self.method, Method) and isinstance(self.result, RobustResult):
            if fields.drift_of(self.result):
                return "drift"
            return "mele" if self.result.used_model else "robust"
        return self._asked

    @property
    def level(self) -> float | None:
        """The intervals' confidence level; None for a user's function, which does not say."""
        return float(np.asarray(self.mele.level)) if isinstance(self.method, Method) else None

    def at_level(self, level: float | None) -> Result:
        """The result with its intervals."""
        return self._once(f"result at {level}", lambda: self._result_at(level))

    def mele_result(self) -> MeleResult:
        """The MELE, whether or not it is the answer."""
        heavy = max(self.data.weights_train.max(), self.data.weights_test.max()) > 1
        scaled = isinstance(self.result, RobustResult) and (heavy or fields.repeats_of(self.result))
        own = None if scaled else fields.mele_of(self.result)
        return own or self._once("mele", lambda: self.mele._estimate(self.keys[0], self._padded()))

    def robust(self, level: float | None = None) -> RobustResult:
        """The robust estimate, whether or not it is the answer, for its guarantees."""
        if isinstance(self.result, DriftResult):
            raise ValueError(NO_GUARANTEES)
        return self._safest(lambda other: other._robust(level))

    def under_drift(self, level: float | None) -> RobustResult:
        """A count with a bound under drift. Another method, or an older pickle, must find one."""
        return self._safest(lambda other: other._under_drift(level))

    def _under_drift(self, level: float | None) -> RobustResult:
        if fields.is_counted(self.result) and self.result.tipping_point is not None:  # type: ignore[attr-defined]
            return self._robust(level)
        method = like(dataclasses.replace(self.mele, level=level or self.mele.level), Robust)
        return self._once(
            f"count at {level}", lambda: method._run(self.keys[0], self._padded(), "sensitivity")
        )

    def reading(self, name: str, level: float | None) -> Result:
        """`if_unchanged` or `if_drifted`. Any method but the default leaves them to be found."""
        if readings := fields.readings_of(self.at_level(level)):
            return readings[name]
        method: Any = like(self.mele, Robust if name == "if_unchanged" else Drift)
        method = method if level is None else dataclasses.replace(method, level=level)
        if isinstance(self.method, type(method)):
            return self.at_level(level)
        own = self._once(
            f"{name} at {level}", lambda: method._run(self.keys[0], self._padded(), name)
        )
        return self._held(own, lambda other: other.reading(name, level))

    def novel_rows(self, fdr: float, checked: Checked | None = None) -> np.ndarray:
        """Which unlabelled rows are novel, at this false discovery rate or by their checks."""
        named = np.array(novel_rows(self.robust(), fdr))[: len(self.data.x_test)]
        return named if checked is None else checked.named(named)

    def novel_clusters(self, predicted: np.ndarray) -> np.ndarray:
        """Each unlabelled row's cluster, given its class; −1 unless that is the novel one."""
        weights = self.distinct_weights()
        novel = (predicted == self.data.num_known) & (np.asarray(self.data.weights_test) > 0)
        own: dict[str, Any] = {"x_test": self.data.x_test, "weights_test": self.data.weights_test}
        with stage("clustering the novel rows"):
            return novel_clusters(dataclasses.replace(self._padded(), **own), novel, weights > 0)

    def posterior(self, x: Any) -> np.ndarray:
        """Each class's probability for these rows."""
        if isinstance(self.method, Method):
            return padding.by_row(self.result.posterior, x)
        with compiling.plain():
            return np.array(self.result.posterior(x))

    def checking(self, classes: Sequence[Any], chances: np.ndarray) -> Checking:
        """The order in which to check the unlabelled rows, given their chances of `classes`."""
        weights, size = np.asarray(self.data.weights_test), float(self.distinct_weights().sum())
        return Checking.of(
            key_of_checks(self.keys[0], np.uint32(0)), chances, weights, size, classes
        )

    def distinct_weights(self) -> np.ndarray:
        """The unlabelled rows' weights once their repeats are merged, if the method merged any."""
        merged = fields.repeats_of(self.result) or not are_counts(self.data)
        own = self.repeats().test if merged else self.data.weights_test
        return np.asarray(own)[: len(self.data.x_test)]

    def warnings(self, labels: Sequence[Any], features: Sequence[str]) -> dict[str, str]:
        """Reasons to doubt the result, of those that take no further fit."""
        drift = self._once("drift", lambda: self._drift_check())
        return dict(warnings.of_result(self.result, self.data, self.sizes, drift, labels, features))

    @property
    def sizes(self) -> Any:
        """The weight of each labelled class, and then of the unlabelled sample."""
        return self._once("sizes", lambda: folds.sizes(self._padded())[1])

    def report(
        self,
        labels: Sequence[Any],
        features: Sequence[str],
        remarks: Remarks,
        level: float | None,
        resamples: int,
        *,
        robust: bool = False,
        fdr: float | None = None,
        classify: bool = True,
        predicted: np.ndarray | None = None,
        with_mele: bool = False,
        checked: Checked | None = None,
    ) -> Report:
        """The intervals, and the tests unless `resamples` is 0.

        Args:
            robust: set the robust estimate beside the answer.
            fdr: the false discovery rate at which to name novel rows, if any.
            classify: whether the unlabelled rows' classes are needed.
            predicted: those classes, by the model, if they are not its most probable ones.
            with_mele: fit and test the MELE too, where that is quick.
            checked: the answer of the checked rows, if there are any.
        """
        check_resamples(resamples)
        labels, resamples = (
            remarks.fitted(labels),
            0 if folds.says_nothing(self.data) else resamples,
        )
        counted = fields.is_counted(self.result)
        # What is to be refused is refused before the tests are run.
        beside, guarantees = None, None
        if robust or counted or fdr is not None:
            beside = self._held(self._robust(level), lambda other: other._robust(level))
            guarantees = self._safest(lambda other: other._robust(level))
        name = f"result at {level}"
        result = self.found.get(name) or self._result_at(level)  # it compiles during the tests
        unchecked = fields.fit_of(self.result) is not None and not counted
        quick = num_parameters(self.data) <= _QUICK_MELE and (counted or unchecked)
        tested = unchecked or (with_mele and (quick or self.name == "mele"))
        novelty = self._novelty_test(resamples) if resamples and unchecked else None
        goodness = self._goodness_of_fit(resamples) if resamples and tested else None
        result, mele = self._once(name, lambda: result), None
        if with_mele and (quick or fields.mele_of(result)):
            own = fields.mele_of(result) or self.mele_result()
            mele = concrete(self._at(self.mele, own, level) if own.lower is None else own)
        chances, clusters, contrast = None, None, None
        if classify and can_classify(result):
            chances = self.posterior(self.data.x_test)
            predicted = chances.argmax(1) if predicted is None else predicted
            clusters = self.novel_clusters(predicted)
            contrast = contrast_of(self._padded(), predicted, clusters)
        return Report(
            labels=labels,
            features=features,
            data=self.data,
            sizes=self.sizes,
            remarks=remarks,
            name=self.name,
            description=DESCRIPTIONS.get(self.name, f"that of {self.name}"),
            settings=_settings_of(self.method),
            level=level,
            result=result,
            result_warnings=self.warnings(labels, features),
            checked=checked,
            chances=chances,
            predicted=predicted,
            clusters=clusters,
            contrast=contrast,
            guarantees=None if isinstance(result, DriftResult) else guarantees,
            curve=None if guarantees is None else sensitivity.curve(guarantees),
            robust=beside if robust else None,
            fdr=fdr,
            novel_rows=None if fdr is None else self.novel_rows(fdr),
            resamples=resamples,
            novelty=novelty,
            goodness=goodness,
            mele=mele,
        )

    @property
    def _asked(self) -> str:
        if isinstance(self.method, Method):
            return type(self.method).__name__.lower()
        return getattr(self.method, "__name__", type(self.method).__name__)

    def _padded(self) -> Data:
        return padding.padded(self.data, self.room)

    def _once(self, name: str, compute: Callable[[], T]) -> T:
        if name not in self.found:
            self.found[name] = concrete(compute())
        return self.found[name]

    def _users_result(self) -> Result:
        with compiling.plain():
            result = self.method(*jax.device_put((self.keys[0], self.data)))
        if not isinstance(result, Result):
            raise TypeError(
                f"{self._asked} returned a {type(result).__name__}; return an osls_jax.Result."
            )
        if np.shape(result.pi) != (self.data.num_known + 1,):
            raise ValueError(
                f"{self._asked} returned shares of shape {np.shape(result.pi)}; give "
                f"{self.data.num_known + 1}, the novel class's last."
            )
        return from_fit(result) if isinstance(result, Fit) else result

    def _keep(self, **found: Any) -> "Analysis":
        """A result that has no numbers is an error."""
        self.found = concrete(found)
        if np.isnan(self.result.pi).any():
            raise ValueError(Status(int(self.result.status) or Status.NON_FINITE).message)
        return self

    def _drift_check(self) -> Any:
        """Which features have moved, unless the method follows drift or has tested for it."""
        if isinstance(self.result, DriftResult) or not getattr(self.result, "drifted", True):
            return None
        return check_drift(self._padded())

    def _at(self, method: Method[Any], result: Any, level: float | None) -> Any:
        if level is None or (result.lower is not None and level == method.level):
            return result
        method = dataclasses.replace(method, level=level)
        with stage("finding the intervals"):
            if isinstance(method, Mele) and not are_counts(self.data):
                with compiling.plain():
                    ends = sandwich_intervals(result.fit, self._padded(), level=level)
                return with_ends(result, ends, self._padded())
            return method._with_intervals(self.keys[0], self._padded(), result)

    def _result_at(self, level: float | None) -> Result:
        if level is not None and not isinstance(self.method, Method):
            raise ValueError(f"{self._asked} sets the level of its own intervals; leave level out.")
        own = self._at(self.method, self.result, level)
        return self._held(own, lambda other: other.at_level(level))

    def _held(self, result: T, find: Callable[["Analysis"], Any]) -> T:
        """A result that allows for the doubts, given how to find the like of another analysis."""
        if self.without is not None:
            result = either_way.joined(*concrete((result, find(self.without))))
        return self._opened(result)

    def _safest(self, find: Callable[["Analysis"], RobustResult]) -> RobustResult:
        """A count whose guarantees hold whether or not the suspect cells are artefacts."""
        if self.without is None:
            return self._opened(find(self))
        found = concrete(find(self.without))
        at_least: Any = np.minimum(found.at_least, self.result.pi[-1])
        return self._opened(dataclasses.replace(found, at_least=at_least))

    def _opened(self, result: T) -> T:
        """With no ends where the table allows none."""
        doubts, novel = self.doubts, np.arange(self.data.num_known + 1) == self.data.num_known
        below, above = doubts.void | (doubts.blind & ~novel), doubts.void | (doubts.blind & novel)
        if doubts.strays is not None:
            chances = (
                self.posterior(doubts.strays) if can_classify(self.result) else np.ones((1, 1))
            )
            below |= (chances >= _COULD_BE).any(0)
        return opened(concrete(result), below, above) if (below | above).any() else result

    def _robust(self, level: float | None) -> RobustResult:
        method, counted = like(self.mele, Robust), fields.is_counted(self.result)
        own: Any = self.result
        if not counted:
            purpose = "the robust estimate, which gives the bound, the test and the novel rows,"
            own = self._once("robust", lambda: method._run(self.keys[0], self._padded(), purpose))
        elif level is not None:
            return self.at_level(level)  # type: ignore[return-value]
        return self._once(f"robust at {level}", lambda: self._at(method, own, level))

    def _novelty_test(self, resamples: int) -> BootstrapTest:
        fit, data = self.mele_result().fit, self._padded()
        with stage("testing for a novel class"):
            return concrete(novelty_test(self.keys[1], fit, data, resamples=resamples))

    def _goodness_of_fit(self, resamples: int) -> BootstrapTest:
        fit, data = self.mele_result().fit, self._padded()
        with stage("testing the model's fit"):
            return concrete(goodness_of_fit(self.keys[2], fit, data, resamples=resamples))


def contrast_of(padded: Data, predicted: np.ndarray, clusters: np.ndarray) -> Contrast:
    """Of all the rows called novel, and then of each cluster."""
    groups = np.column_stack([clusters >= 0, clusters[:, None] == np.arange(MOST_CLUSTERS)])
    rows = (padding.lengthened(each, len(padded.x_test)) for each in (predicted, groups))
    return concrete(novel_contrast(padded, *rows))


def _settings_of(method: Any) -> dict[str, Any]:
    return vars(method) if isinstance(method, Method) else {}


@compiled
def _keys(seed: Array) -> Array:
    """The method's key, and then those of the two tests."""
    key = jax.random.PRNGKey(seed)
    return jax.numpy.vstack([key, jax.random.split(key, 3)[:2]])


@compiled
def key_of_checks(key: Array, number: Array) -> Array:
    """One for each draw, that no method has used, so that it is independent of the posterior."""
    return jax.random.fold_in(key, 2**31 - 1 - number)
