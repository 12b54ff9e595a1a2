"""A wide sparse matrix, as the few dense columns along which its pooled rows vary most."""

from typing import Any, NamedTuple

import numpy as np

from osls_jax._applied.tables.remarks import Remarks
from osls_jax._stored.schema import stored

CELLS_AT_ONCE = 2**21  # the most that are made dense
COMPONENTS = 100


def is_large(x: Any) -> bool:
    """Whether it should be reduced, and not simply made dense."""
    return bool(x.shape[1] > COMPONENTS and x.shape[0] * x.shape[1] > CELLS_AT_ONCE)


@stored
class Reduction(NamedTuple):
    """A truncated singular value decomposition. It is not told which sample a row is in.

    Attributes:
        used: the columns that held anything.
        basis: (those columns, components).
        means: of every column, to stand for a NaN.
    """

    used: np.ndarray
    basis: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, x: Any, seed: int, remarks: Remarks) -> "Reduction":
        """Fit to a CSR matrix, and say so in `remarks`."""
        from sklearn.utils.extmath import randomized_svd

        gaps, (rows, width) = np.isnan(x.data), x.shape
        counts = rows - np.bincount(x.indices[gaps], minlength=width)
        means = np.bincount(x.indices, np.where(gaps, 0, x.data), width) / np.maximum(counts, 1)
        used = np.union1d(x.indices, [0])
        wanted = min(COMPONENTS, len(used), max(rows // 10, 2))
        _, sizes, basis = randomized_svd(_filled(x, means)[:, used], wanted, random_state=seed)
        basis = basis[sizes >= 1e-9 * sizes[0]].T
        remarks.notes.append(
            f"The {width} sparse columns were reduced to the pooled rows' {basis.shape[1]} leading "
            "components."
        )
        if gaps.any():
            remarks.gaps.append(
                f"Missing values, {gaps.sum()} in all, became their columns' means."
            )
        return cls(used, basis, means)

    @property
    def names(self) -> list[str]:
        return [f"component {index}" for index in range(self.basis.shape[1])]

    def __call__(self, x: Any) -> np.ndarray:
        return np.asarray(_filled(x, self.means)[:, self.used] @ self.basis)


def _filled(x: Any, means: np.ndarray) -> Any:
    values = np.where(np.isnan(x.data), means[x.indices], x.data)
    return type(x)((values, x.indices, x.indptr), shape=x.shape)
