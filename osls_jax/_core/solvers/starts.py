"""Data-driven starts. On real data the likelihood has many modes, and the start picks one.

Each start marks some unlabelled rows as novel, leaves the others to the known classes, and turns
that labelling into parameters. Linear discriminant analysis does every part in closed form.

A round has K + 2 starts. They mark the rows that lie beside any known class, far from all of them,
and beside each one in turn. The second round draws the lines elsewhere, and is held in reserve
for when the first disagrees. With several novel classes the starts are those of `novel_classes`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from osls_jax._core.model.data import Data
from osls_jax._core.model.design import Basis, Design, make_design
from osls_jax._core.model.numerics import select
from osls_jax._core.model.params import Params
from osls_jax._core.solvers import novel_classes
from osls_jax._core.solvers.discriminant import Discriminant

# Thresholds, in standard deviations of the labelled rows, for (beside any, far, beside each).
_ROUNDS = ((0.0, 1.0, 0.5), (1.25, 0.0, 2.0))
_RANDOM_THRESHOLD = 1.0
_STARTS_PER_NOVEL = 4  # in a round, if there are several novel classes


class Starts(NamedTuple):
    """A sequence of starts, each made on demand, with γ in the design's coordinates.

    Attributes:
        required: how many are always run. The rest run only if those disagree.
        separated: whether the known classes hardly overlap.
    """

    make: Callable[[Array], Params]
    total: int
    required: int
    separated: ArrayLike = False


def plan(
    data: Data,
    design: Design,
    basis: Basis,
    rounds: int,
    init: Params | None = None,
    key: PRNGKeyArray | None = None,
    random_starts: int = 0,
) -> Starts:
    """The user's `init` if there is one, then the random starts, then so many rounds."""
    data, design, basis, init = lax.stop_gradient((data, design, basis, init))
    settings = data.num_known, key, random_starts, rounds
    if design.lasso is None:
        return _plan(design, init and basis.from_user(init), *settings)
    # Discriminant analysis needs whitened features, and shrinking where they are many.
    white, its_basis = make_design(data, jnp.asarray(len(basis.mean), basis.mean.dtype))
    starts = _plan(white, init and its_basis.from_user(init), *settings)
    return starts._replace(make=lambda i: basis.from_user(its_basis.to_user(starts.make(i))))


def _plan(
    design: Design, init: Params | None, known: int, key: Any, random_starts: int, rounds: int
) -> Starts:
    if init is not None and not (random_starts or rounds):
        return Starts(lambda _: init, 1, 1)
    model = Discriminant.of(design, known)
    kind = _for_one if len(design.labelled) == known + 1 else _for_several
    make, each = kind(model, design, key, random_starts, rounds)
    first = random_starts + (init is not None)
    starts = Starts(
        make, first + rounds * each, first + min(rounds, 1) * each, model.separated(design)
    )
    if init is None:
        return starts
    return starts._replace(make=lambda i: select(i == 0, init, make(jnp.maximum(i - 1, 0))))


def _for_one(
    model: Discriminant, design: Design, key: Any, random_starts: int, rounds: int
) -> tuple[Callable[[Array], Params], int]:
    """The random starts and then the rounds', by number, and how many a round has."""
    known, scores = len(model.means), model.novelty_scores(design)
    if key is not None:
        scores = jnp.concatenate([scores, model.random_scores(design, key, random_starts)])
    rows = [known + 2 + r for r in range(random_starts)]
    thresholds = [_RANDOM_THRESHOLD] * len(rows)
    for beside_any, far, beside_each in _ROUNDS[:rounds]:
        rows += range(known + 2)
        thresholds += [beside_any, far] + [beside_each] * known
    marks = scores[np.array(rows)] > np.array(thresholds, scores.dtype)[:, None]
    return lambda index: model.with_novel(design, marks[index]), known + 2


def _for_several(
    model: Discriminant, design: Design, key: Any, random_starts: int, rounds: int
) -> tuple[Callable[[Array], Params], int]:
    novel, dtype = len(design.labelled) - len(model.means), design.size.dtype
    each = _STARTS_PER_NOVEL * novel
    # Multiples of unrelated irrational numbers, which spread evenly over the unit cube.
    steps = 2 ** (np.arange(1, novel + 1) / (novel + 1))
    draws = jnp.asarray((0.5 + np.outer(np.arange(rounds * each), steps)) % 1, dtype)
    if key is not None:
        draws = jnp.concatenate([jax.random.uniform(key, (random_starts, novel), dtype), draws])
    return lambda index: novel_classes.start(model, design, draws[index]), each
