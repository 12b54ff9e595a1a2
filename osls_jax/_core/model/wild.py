"""Wild cells: a code such as 99999, or a slip of the keyboard, far beyond the rest of its column.

One is enough to set a column's standard deviation, and so the ridge, or to pin a coefficient at 0.
A cell is wild if an empty stretch parts it from the rest, and that stretch is at least ten times
the rest's own reach, or more where the rest has a long tail. Far cells that may be a class are not
wild: many different values, a few that lie close together, or a few rows that are far in two ways.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from osls_jax._core.model import checks
from osls_jax._core.model.checks import AnyArray

_LEAST_GAP, _GREATEST_GAP = 10, 500  # in units of the rest's reach
_CLUSTER = 4  # rows, or different values; three may be codes such as 997, 998 and 999
_CLOSE = 1.25  # the most by which a cluster's values differ in their distances, as a factor
_BINS = 2 * (_LEAST_GAP + 1)


def most_values(n: Any, m: Any) -> Any:
    """How many different wild values a column may have at each end, given the samples' sizes."""
    xp = jnp if checks.is_traced((n, m)) else np
    return xp.clip(xp.minimum(n, m) // 50, 2, 10).astype(np.int32)


def limits(x: AnyArray, most: Any, clusters: bool = False) -> Float[Any, "2 q"]:
    """The values below and above which each column's cells are wild; infinite if none is.

    Args:
        x: the pooled rows, with NaN for cells that do not count.
        most: as from `most_values`.
        clusters: whether the cells of a cluster count too.
    """
    if checks.is_traced(x):
        x = lax.stop_gradient(x)
        none = jnp.stack([jnp.full_like(x[0], end) for end in (-jnp.inf, jnp.inf)])
        return lax.cond(_is_crowded(x), lambda: _limits(x, most, jnp, clusters), lambda: none)
    found = np.array([[-np.inf], [np.inf]]).repeat(x.shape[1], 1)
    with np.errstate(all="ignore"):
        least, low, high, greatest = _order_statistics(np.sort(x.T), (0, 1, 3, 4), np)
        crowded = greatest - least > _LEAST_GAP * (high - low)
        found[:, crowded] = _limits(x[:, crowded], most, np, clusters)
    return found


def beyond(x: AnyArray, ends: AnyArray) -> AnyArray:
    """Which cells lie outside `limits`."""
    return (x < ends[:1]) | (x > ends[1:])


def _is_crowded(x: AnyArray) -> Array:
    """Whether half of some column lies in a small part of its range. It saves a sort."""
    least, greatest = jnp.nanmin(x, 0, keepdims=True), jnp.nanmax(x, 0, keepdims=True)
    bins = jnp.floor((x - least) / (greatest - least) * _BINS)
    firsts = jnp.arange(_BINS, dtype=x.dtype)[:, None, None]
    counts = ((bins[None] >= firsts) & (bins[None] <= firsts + 2)).sum(1, dtype=jnp.int32)
    return (2 * counts >= (x == x).sum(0, keepdims=True, dtype=jnp.int32) - 2).any()


def _order_statistics(ordered: AnyArray, quarters: tuple[int, ...], xp: Any) -> list[AnyArray]:
    last = xp.maximum((ordered == ordered).sum(1, keepdims=True) - 1, 0)
    # Rounding outwards leaves less than a quarter beyond each quartile.
    places = (
        -(-last * quarter // 4) if quarter > 2 else last * quarter // 4 for quarter in quarters
    )
    return [xp.take_along_axis(ordered, place, 1)[:, 0] for place in places]


def _limits(x: AnyArray, most: Any, xp: Any, clusters: bool) -> AnyArray:
    ordered = xp.sort(xp.concatenate([-x.T, x.T]))
    low, high = (quartile[:, None] for quartile in _order_statistics(ordered, (1, 3), xp))
    here, after = ordered[:, :-1], ordered[:, 1:]
    reach = here - low
    limit = here + reach * xp.clip(4 * reach / (high - low), _LEAST_GAP, _GREATEST_GAP)
    # A column that seldom leaves one value has no reach, and its rare values may be the signal.
    parted = (here >= high) & (reach > 0) & (after > limit)

    def ends(chosen: AnyArray) -> AnyArray:
        below, above = xp.where(chosen, limit, np.inf).min(1, initial=np.inf).reshape(2, -1)
        return xp.stack([-below, above])

    few = xp.cumsum((after > here)[:, ::-1], axis=1, dtype=np.int32)[:, ::-1] <= most
    if clusters:
        return ends(parted & few)
    values = xp.sort(xp.where(after > here, after - low, np.nan))
    first, last = values[:, : 1 - _CLUSTER], values[:, _CLUSTER - 1 :]
    furthest = xp.where(last <= _CLOSE * first, first, 0).max(1, keepdims=True, initial=0)
    found = ends(parted & few & (after - low > furthest))

    # One code in several cells of a row is still a code.
    far = beyond(x, ends(parted))
    least = xp.where(far, x, np.inf).min(1, keepdims=True, initial=np.inf)
    twice = (far & (x > least)).any(1, keepdims=True)
    spared = (beyond(x, found) & twice).sum(0, keepdims=True) >= _CLUSTER
    return xp.where(spared, ends(xp.zeros_like(parted)), found)
