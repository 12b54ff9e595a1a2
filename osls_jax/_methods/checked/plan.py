"""Which rows to check: a stratified random order of all the rows, of which a plan is the start."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from osls_jax._core.model import checks
from osls_jax._core.model.derivatives import without_derivative
from osls_jax._runtime.compiling import jit
from osls_jax._stored.schema import pytree

# The chances of being novel that part the strata: rows called known, unsure ones, those called
# novel. With one cut the intervals are 2% longer, and a third gains nothing.
_CUTS = 0.1, 0.5
STRATA = len(_CUTS) + 1
_SUMS_TO_ONE = 0.02  # to within this, which allows for probabilities that were saved rounded


@pytree
@dataclasses.dataclass(frozen=True)
class Plan:
    """The rows to check, from `plan_checks`: a pytree.

    Attributes:
        rows: their positions in the sample.
        chances: each one's chance of being drawn.
        strata: each one's stratum. It shows the model's guess, so keep it from whoever labels.
        weights: each one's frequency weight.
        totals: the weight of each stratum in the whole sample.
        size: the number of independent rows that the whole sample is worth.
        num_known: K. It is static.
    """

    rows: Int[Array, "n"]
    chances: Float[Array, "n"]
    strata: Int[Array, "n"]
    weights: Float[Array, "n"]
    totals: Float[Array, "H"]
    size: Float[Array, ""]
    num_known: int = dataclasses.field(metadata={"static": True})


@pytree
class Draw(NamedTuple):
    """The order in which a sample's rows are to be checked.

    Attributes:
        order: their positions, with padding last.
        strata: each row's stratum. That of padding is the number of strata.
        priorities: in its stratum, the row with the least comes first.
        weights: the rows' own, which are NaN if the input was invalid.
    """

    order: Int[Array, "m"]
    strata: Int[Array, "m"]
    priorities: Float[Array, "m"]
    weights: Float[Array, "m"]


def plan_checks(key: PRNGKeyArray, posterior: Any, n: int, *, weights: Any = None) -> Plan:
    """Draw n rows of the unlabelled sample for a person to label, for `checked_shares`.

    The rows are put in strata by their chance of being novel, and each stratum's draws are spread
    evenly over its likeliest classes. A good posterior makes the answer sharper, and a wrong one
    cannot make it invalid.

    With the same key and posterior, a larger plan starts with the rows of a smaller one. So a
    second round is the rest of a larger plan.

    Args:
        key: for the draw.
        posterior: each row's K + 1 probabilities, the novel class's last, from any method.
        n: how many rows to draw. It is static.
        weights: the rows' frequency weights. A heavier row is likelier to be drawn, and one of
            weight 0 is padding.

    Examples:
        >>> posterior = np.repeat([[0.9, 0.1], [0.1, 0.9]], [800, 200], axis=0)
        >>> plan_checks(jax.random.key(0), posterior, 50).rows.shape
        (50,)
    """
    posterior = checks.numeric(posterior, "posterior")
    if posterior.ndim != 2 or posterior.shape[1] < 2:
        raise ValueError(
            f"posterior has shape {posterior.shape}; give a matrix of (rows, K + 1) probabilities, "
            "with the novel class's last."
        )
    rows, dtype = len(posterior), checks.float_dtype(posterior)
    weights = checks.weights(weights, rows, "weights")
    if not checks.is_traced(posterior):
        remedy = "give each row K + 1 probabilities that sum to 1"
        idle, sums = weights == 0, posterior.sum(1, dtype=float)
        checks.require(posterior, (posterior >= 0) | idle[:, None], "posterior", remedy)
        checks.require(sums, (abs(sums - 1) <= _SUMS_TO_ONE) | idle, "posterior.sum(1)", remedy)
    n = check_number(n, rows if checks.is_traced(weights) else int(np.count_nonzero(weights)))
    posterior, weights = checks.cast(posterior, dtype), checks.cast(weights, dtype)
    drawn = without_derivative("plan_checks", draw, key, posterior, weights)
    return _first(drawn, n=n, num_known=posterior.shape[1] - 1)


def check_number(n: Any, left: int) -> int:
    """A number of checks that so many unchecked rows allow."""
    if (n := checks.count(n, "The number of checks", 1)) > left:
        remedy = f"ask for at most {left}" if left else "there is nothing more to do"
        raise ValueError(f"{n} checks were asked for, but {left} rows are left to check; {remedy}.")
    return n


@jit
def draw(
    key: PRNGKeyArray,
    posterior: Float[Array, "m K+1"],
    weights: Float[Array, "m"],
    sample: Int[Array, "m"] | None = None,
) -> Draw:
    """Any start of this order is a stratified sample, with proportional allocation.

    Args:
        sample: each row's, if there are several. A stratum's draws are spread evenly over them.
    """
    used, places = weights > 0, jnp.arange(len(weights))
    valid = (jnp.isfinite(weights) & (weights >= 0)).all()
    # Any scores give a valid draw, so those of a fit that failed count as saying nothing.
    posterior = jnp.clip(jnp.nan_to_num(posterior), 0, 1)
    known, novel = posterior[:, :-1], posterior[:, -1]
    strata = jnp.where(used, sum(jnp.int32(novel >= cut) for cut in _CUTS), STRATA)

    keys = jax.random.split(key, 3)
    ties = jax.random.bits(keys[0], used.shape, jnp.uint32)[jnp.cumsum(used) - 1]
    samples = [] if sample is None else [sample]
    order = jnp.lexsort((ties, -known.max(1), known.argmax(1), *samples, strata))
    own, sizes = strata[order], jnp.bincount(strata, length=STRATA + 1)
    firsts = (jnp.cumsum(sizes) - sizes)[own]
    turns = _turns(keys[1], firsts, sizes[own])
    turns += jax.random.uniform(keys[2], used.shape, jnp.float32)
    # Priority sampling (Duffield, Lund and Thorup): a row's chance is in proportion to its weight.
    priorities = turns.astype(weights.dtype) / (sizes[own] * weights[order])
    priorities = jnp.zeros_like(priorities).at[order].set(priorities)

    # Each next row goes to the stratum that has the fewest for its weight. Drawing more of the
    # unsure rows gains nothing on real data, where a posterior is often sure and wrong.
    order = jnp.lexsort((priorities, strata))
    totals = jnp.bincount(strata, weights, length=STRATA)
    due = jnp.where(own < STRATA, (places - firsts) / totals[own], jnp.inf)
    return Draw(order[jnp.argsort(due)], strata, priorities, jnp.where(valid, weights, jnp.nan))


def _turns(key: PRNGKeyArray, firsts: Int[Array, "m"], sizes: Int[Array, "m"]) -> Int[Array, "m"]:
    """Number each run of rows at random, so that any first few lie evenly along it.

    This is van der Corput's sequence, scrambled: a run's two halves take turns, a coin says which
    begins, and so on within each half. A random rotation gives every row the same chances.

    Args:
        firsts: where each row's run begins.
        sizes: its length.
    """
    coins, shifts = (jax.random.bits(k, firsts.shape, jnp.uint32) for k in jax.random.split(key))
    coins, shifts = ((bits >> 1).astype(firsts.dtype) for bits in (coins, shifts))

    def halved(level: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        places, firsts, sizes, turns = state
        left_begins = (coins[firsts] >> level) & 1
        left = (sizes + left_begins) // 2
        right = places >= left
        turns += (right == left_begins).astype(turns.dtype) << level
        passed = jnp.where(right, left, 0)
        return places - passed, firsts + passed, jnp.where(right, sizes - left, left), turns

    places = (jnp.arange(len(firsts)) - firsts + shifts[firsts] % sizes) % sizes
    start = places, firsts, sizes, jnp.zeros_like(sizes)
    return lax.fori_loop(0, len(firsts).bit_length(), halved, start)[-1]


@jit
def _first(drawn: Draw, *, n: int, num_known: int) -> Plan:
    return plan_of(drawn, drawn.order[:n], num_known=num_known)


@jit
def plan_of(drawn: Draw, rows: Int[Array, "n"], *, num_known: int, count: int = STRATA) -> Plan:
    """The plan in which these rows were drawn: a start of the order, and any drawn uniformly.

    Args:
        count: of the strata.
    """
    strata, weights = drawn.strata[rows], drawn.weights[rows]
    left: Bool[Array, "m"] = jnp.ones(len(drawn.order), bool).at[rows].set(False)
    totals = jnp.bincount(drawn.strata, drawn.weights, length=count + 1)
    rest = jnp.bincount(drawn.strata, drawn.weights * left, length=count + 1)
    # The rows that were not sure to be drawn stand for those that are left in their stratum.
    bar = jax.ops.segment_min(jnp.where(left, drawn.priorities, jnp.inf), drawn.strata, count + 1)
    others = jnp.where(weights > 0, jnp.maximum(1 / bar[strata] - weights, 0), 0)
    others *= (rest / jnp.bincount(strata, others, length=count + 1))[strata]
    chances = jnp.where(others > 0, weights / (weights + others), 1)
    return Plan(rows, chances, strata, weights, totals[:-1], drawn.weights.sum(), num_known)
