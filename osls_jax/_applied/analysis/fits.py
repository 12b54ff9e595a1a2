"""One method's result for one concrete data set, and the further fits that may be asked of it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from osls_jax._applied import padding
from osls_jax._applied.analysis import either_way, fields
from osls_jax._applied.analysis.moves import DriftCheck, check_drift
from osls_jax._applied.analysis.settings import level_of, like, mele_for, uses_batches
from osls_jax._applied.analysis.signs import Signs
from osls_jax._applied.progress import stage
from osls_jax._applied.tables.doubts import NO_DOUBTS, Doubts
from osls_jax._core.inference.bootstrap import BootstrapTest
from osls_jax._core.inference.goodness import goodness_of_fit
from osls_jax._core.inference.novelty import novelty_test
from osls_jax._core.inference.sandwich import sandwich_intervals
from osls_jax._core.model import folds
from osls_jax._core.model.data import Data
from osls_jax._core.model.status import Status
from osls_jax._core.model.weights import are_counts
from osls_jax._core.solvers.choice import Size
from osls_jax._core.solvers.fit import Fit
from osls_jax._methods.drift.method import Drift, DriftResult
from osls_jax._methods.mele import Mele, MeleResult, from_fit, with_ends
from osls_jax._methods.method import Method
from osls_jax._methods.repeats import Repeats, find_repeats
from osls_jax._methods.result import Result, can_classify, opened
from osls_jax._methods.robust.method import Robust, RobustResult
from osls_jax._methods.trials import Trials
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import stored

T = TypeVar("T")
_QUICK_MELE = 200  # parameters, up to which the JSON has the MELE though the answer needs none
_COULD_BE = 0.05  # the chance of a class, from which a row could pass for one of it
NO_GUARANTEES = (
    "The bound, the test and the false discovery rate assume that the known classes have not "
    "moved, so the drift estimate has none; use its intervals and predictions."
)


@stored
@dataclasses.dataclass(eq=False)
class Fits:
    """A result, with the further fits and tests that go with it. It holds only NumPy arrays.

    Its classes are those that were fitted. Use it within `running_on`.

    Attributes:
        method: one of `methods`, or a user's function.
        mele: the settings of the MELE and the robust estimate, should they be asked for beside it.
        data: as it was given. A built-in method sees it padded, and a user's function does not.
        room: unlabelled rows to pad up to, so that several samples share a compilation.
        found: what has been computed so far, by name.
        doubts: what the table leaves open, which the intervals and the guarantees allow for.
        without: the fits of `doubts.without`, if there is that.
        learned: a posterior to use in place of the result's own.
    """

    method: Any
    mele: Mele
    data: Data
    keys: Array
    room: int = 0
    found: dict[str, Any] = dataclasses.field(default_factory=dict)
    doubts: Doubts = NO_DOUBTS
    without: "Fits | None" = None
    learned: Callable[[Any], np.ndarray] | None = None

    @classmethod
    def of(
        cls,
        method: Any,
        settings: Mapping[str, Any],
        data: Data,
        seed: int,
        room: int = 0,
        doubts: Doubts = NO_DOUBTS,
    ) -> "Fits":
        """Check the settings; `run` then finds the result.

        Args:
            settings: the front end's own, which the method's override.
        """
        mele = mele_for(method, settings)
        mele._check(data, "the MELE")
        without = None
        if doubts.without is not None:
            without = cls.of(method, settings, doubts.without, seed, room)
        data, keys = jax.device_get((data, _keys(np.uint32(seed))))
        return cls(method, mele, data, keys, room, {}, doubts._replace(without=None), without)

    def run(self, trials: Trials | None = None, scores: np.ndarray | None = None) -> "Fits":
        """Find the result.

        Args:
            trials: those that were made earlier on the same labelled rows.
            scores: the caller's own novelty scores.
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
            return jax.device_get(
                self.method._trials(self.keys[0], self.repeats().merged(self._padded()))
            )

    def repeats(self) -> Repeats:
        """The groups of repeated rows, in the padded data."""
        return jax.device_get(find_repeats(dataclasses.replace(self._padded(), batch=None)))

    def adopt(self, fit: Fit) -> "Fits":
        """Take this fit for the result."""
        fit = jax.device_get(fit)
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
        return level_of(self.method, vars(self.mele))

    @property
    def is_doubted(self) -> bool:
        """Whether its table left anything in doubt."""
        doubts = self.doubts
        return bool(self.without or doubts.void or doubts.blind or doubts.strays is not None)

    def require_level(self) -> None:
        """Raise if the method takes no level."""
        if not isinstance(self.method, Method):
            raise ValueError(f"{self._asked} sets the level of its own intervals; leave level out.")

    def at_level(self, level: float | None) -> Result:
        """The result with its intervals; or with None, as it is."""
        if level is None:
            return self.result
        self.require_level()
        own = functools.partial(self._at, self.method, self.result, level)
        return self.once(
            f"result at {level}", lambda: self._held(own(), lambda o: o.at_level(level))
        )

    def mele_result(self) -> MeleResult:
        """The MELE, whether or not it is the answer."""
        heavy = max(self.data.weights_train.max(), self.data.weights_test.max()) > 1
        scaled = isinstance(self.result, RobustResult) and (heavy or fields.repeats_of(self.result))
        own = None if scaled else fields.mele_of(self.result)
        return own or self.once("mele", lambda: self.mele._estimate(self.keys[0], self._padded()))

    def guarantees(self, level: float | None = None, *, beside: bool = False) -> RobustResult:
        """The robust estimate, whether or not it is the answer, for its bound and its test.

        Args:
            beside: whether it is only to stand beside the answer, as it may beside `Drift`'s.
        """
        if isinstance(self.result, DriftResult) and not beside:
            raise ValueError(NO_GUARANTEES)
        return self._safest(lambda other: other._robust(level))

    def robust(self, level: float | None) -> RobustResult:
        """The same estimate, for its shares."""
        return self._held(self._robust(level), lambda other: other._robust(level))

    def under_drift(self, level: float | None) -> RobustResult:
        """A count with a bound under drift. Another method, or an older pickle, must find one."""
        return self._safest(lambda other: other._under_drift(level))

    def _under_drift(self, level: float | None) -> RobustResult:
        if fields.is_counted(self.result) and self.result.tipping_point is not None:  # type: ignore[attr-defined]
            return self._robust(level)
        method = like(dataclasses.replace(self.mele, level=level or self.mele.level), Robust)
        return self.once(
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
        own = self.once(
            f"{name} at {level}", lambda: method._run(self.keys[0], self._padded(), name)
        )
        return self._held(own, lambda other: other.reading(name, level))

    def posterior(self, x: Any) -> np.ndarray:
        """Each class's probability for these rows."""
        if self.learned is None and isinstance(self.method, Method):
            return padding.by_row(self.result.posterior, x)
        return np.array((self.learned or self.result.posterior)(x))

    def distinct_weights(self) -> np.ndarray:
        """The unlabelled rows' weights once their repeats are merged, if the method merged any."""
        merged = fields.repeats_of(self.result) or not are_counts(self.data)
        own = self.repeats().test if merged else self.data.weights_test
        return np.asarray(own)[: len(self.data.x_test)]

    def signs(self, result: Result) -> Signs:
        """What may be wrong with the result, at whatever level it is given."""
        return Signs.of(result, self.data, self.moves)

    @property
    def moves(self) -> DriftCheck | None:
        """Which features have moved, unless the method follows drift or has tested for it."""
        if isinstance(self.result, DriftResult) or not getattr(self.result, "drifted", True):
            return None
        return self.once("drift", lambda: check_drift(self._padded()))

    @property
    def sizes(self) -> Any:
        """The weight of each labelled class, and then of the unlabelled sample."""
        return self.once("sizes", lambda: folds.sizes(self._padded())[1])

    def tests(self, resamples: int) -> tuple[BootstrapTest, BootstrapTest] | None:
        """Of no novel class and of fit, if the answer is an MELE that has passed no other check."""
        if not self._is_unchecked or not resamples or folds.says_nothing(self.data):
            return None
        return self._test(novelty_test, 1, resamples), self._test(goodness_of_fit, 2, resamples)

    def with_mele(
        self, level: float | None, resamples: int
    ) -> tuple[MeleResult | None, BootstrapTest | None]:
        """The MELE with its intervals and its test of fit, if it is the answer or is quick."""
        quick = Size.of(self.data).parameters <= _QUICK_MELE and fields.is_counted(self.result)
        own, test = fields.mele_of(self.at_level(level)), None
        if own or quick:
            own = own or self.mele_result()
            own = jax.device_get(self._at(self.mele, own, level) if own.lower is None else own)
        is_tested = self._is_unchecked or quick or self.name == "mele"
        if is_tested and resamples and not folds.says_nothing(self.data):
            test = self._test(goodness_of_fit, 2, resamples)
        return own, test

    @property
    def _is_unchecked(self) -> bool:
        return fields.fit_of(self.result) is not None and not fields.is_counted(self.result)

    @property
    def _asked(self) -> str:
        if isinstance(self.method, Method):
            return type(self.method).__name__.lower()
        return getattr(self.method, "__name__", type(self.method).__name__)

    def _padded(self) -> Data:
        return padding.padded(self.data, self.room)

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """What has been found under this name, or else is now."""
        if name not in self.found:
            self.found[name] = jax.device_get(compute())
        return self.found[name]

    def _users_result(self) -> Result:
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

    def _keep(self, **found: Any) -> "Fits":
        """A result that has no numbers is an error."""
        self.found = jax.device_get(found)
        if np.isnan(self.result.pi).any():
            raise ValueError(Status(int(self.result.status) or Status.NON_FINITE).message)
        return self

    def _at(self, method: Method[Any], result: Any, level: float | None) -> Any:
        if level is None or (result.lower is not None and level == method.level):
            return result
        method = dataclasses.replace(method, level=level)
        with stage("finding the intervals"):
            if isinstance(method, Mele) and not are_counts(self.data):
                ends = sandwich_intervals(result.fit, self._padded(), level=level)
                return with_ends(result, ends, self._padded())
            return method._with_intervals(self.keys[0], self._padded(), result)

    def _held(self, result: T, find: Callable[["Fits"], Any]) -> T:
        """A result that allows for the doubts, given how to find the like of the other fits."""
        if self.without is not None:
            result = either_way.joined(*jax.device_get((result, find(self.without))))
        return self._opened(result)

    def _safest(self, find: Callable[["Fits"], RobustResult]) -> RobustResult:
        """A count whose guarantees hold whether or not the suspect cells are artefacts."""
        if self.without is None:
            return self._opened(find(self))
        found = jax.device_get(find(self.without))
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
        return opened(jax.device_get(result), below, above) if (below | above).any() else result

    def _robust(self, level: float | None) -> RobustResult:
        method, counted = like(self.mele, Robust), fields.is_counted(self.result)
        own: Any = self.result
        if not counted:
            purpose = "the robust estimate, which gives the bound, the test and the novel rows,"
            own = self.once("robust", lambda: method._run(self.keys[0], self._padded(), purpose))
        elif level is not None:
            return self.at_level(level)  # type: ignore[return-value]
        return self.once(f"robust at {level}", lambda: self._at(method, own, level))

    def _test(self, test: Callable[..., BootstrapTest], key: int, resamples: int) -> BootstrapTest:
        own = functools.partial(test, self.keys[key], self.mele_result().fit, self._padded())
        with stage("testing the MELE"):
            return self.once(f"test {key} of {resamples}", lambda: own(resamples=resamples))


def part_of(data: Data, rows: np.ndarray) -> Data:
    """The data with these unlabelled rows alone."""
    return dataclasses.replace(data, x_test=data.x_test[rows], weights_test=data.weights_test[rows])


@jit
def _keys(seed: Array) -> Array:
    """The method's key, and then those of the two tests."""
    key = jax.random.PRNGKey(seed)
    return jax.numpy.vstack([key, jax.random.split(key, 3)[:2]])


@jit
def key_of_checks(seed: Array, number: Array) -> Array:
    """One for each draw, that no method has used, so that it is independent of the posterior."""
    return jax.random.fold_in(jax.random.PRNGKey(seed), 2**31 - 1 - number)
