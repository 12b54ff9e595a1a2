"""Missing values: each is copied from the most similar row that has it, in either sample.

A mean or a zero would pile rows up at a value that real rows seldom take. If one sample had more
gaps than the other, that pile would look like a novel class. Copied values look like real ones.
"""

from typing import NamedTuple

import numpy as np

from osls_jax._stored.schema import stored

_DONORS, _DONORS_A_COLUMN = 1000, 20
_ROWS_AT_ONCE = 1024


def evened(x: np.ndarray, samples: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """`x` with more gaps, so that each column has them at one rate in both samples.

    Even a copied value loosens a row's tie to its class, and a sample with more such rows seems
    to hold a novel class. Each row takes its gaps from a row of the other sample.
    """
    x, gaps = x.copy(), [np.isnan(x[rows]) for rows in samples]
    for rows, own, other in zip(samples, gaps, gaps[::-1], strict=True):
        a, b = own.mean(0), other.mean(0)
        chance = np.maximum(b - a, 0) / np.maximum(b * (1 - a), 1e-12)
        more = other[rng.integers(len(other), size=len(rows))] & (
            rng.random((len(rows), 1)) < chance
        )
        x[rows] = np.where(more, np.nan, x[rows])
    return x


@stored
class Donors(NamedTuple):
    """Some of the pooled rows, with the columns' means and standard deviations among them."""

    rows: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, rng: np.random.Generator) -> "Donors":
        """Every column of `x` must have a value somewhere."""
        order = rng.permutation(len(x))
        chosen = [order[:_DONORS]]
        for column in np.flatnonzero((~np.isnan(x[chosen[0]])).sum(0) < _DONORS_A_COLUMN):
            chosen.append(order[~np.isnan(x[order, column])][:_DONORS_A_COLUMN])
        rows = x[np.unique(np.concatenate(chosen))]
        unit = np.maximum(np.nanmax(np.abs(rows), 0), 1e-300)  # so that no square overflows
        scale = np.nanstd(rows / unit, 0) * unit
        return cls(rows, np.nanmean(rows, 0), np.where(scale > 0, scale, 1))

    def fill(self, x: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """`x` without NaN. With `rng`, donors that are equally near take turns."""
        holed = np.flatnonzero(np.isnan(x).any(1))
        if not len(holed):
            return x
        x, lacks = x.copy(), np.isnan(self.rows)
        for start in range(0, len(holed), _ROWS_AT_ONCE):
            rows = holed[start : start + _ROWS_AT_ONCE]
            gaps, distances = np.isnan(x[rows]), self._distances(x[rows])
            if rng is not None:
                distances += 1e-6 * rng.random(distances.shape, np.float32)
            for column in np.flatnonzero(gaps.any(0)):
                able = np.flatnonzero(~lacks[:, column])
                nearest = able[distances[gaps[:, column]][:, able].argmin(1)]
                x[rows[gaps[:, column]], column] = self.rows[nearest, column]
        return x

    def _distances(self, x: np.ndarray) -> np.ndarray:
        """Squared distances to the donors, over each row's cells. A donor's gap counts as 2."""
        a, b = (np.clip((rows - self.mean) / self.scale, -1e3, 1e3) for rows in (x, self.rows))
        has, lacks = 1.0 * ~np.isnan(a), np.isnan(b)
        a, b = np.nan_to_num(a), np.nan_to_num(b)
        return np.asarray(has @ (b**2 + 2 * lacks).T - 2 * a @ b.T)
