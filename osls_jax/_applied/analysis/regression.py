"""A random-effects regression over samples, with standard errors that allow for wrong weights.

The weights are DerSimonian and Laird's (1986). The standard errors are HC2, with Satterthwaite's
degrees of freedom (Bell and McCaffrey, 2002; Tipton, 2015). For two equal groups of equally
precise samples that is the usual t test, and for pairs the paired one.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_EXACT = 1e-9  # a sample with a leverage this near 1 has no residual


class Effects(NamedTuple):
    """The coefficients, their standard errors, and their degrees of freedom.

    Attributes:
        influence: how each coefficient changes with each sample's value.
        biases: the most by which each may be too high, and too low.
    """

    estimates: np.ndarray
    errors: np.ndarray
    freedom: np.ndarray
    influence: np.ndarray
    biases: np.ndarray

    def p_values(self) -> np.ndarray:
        """Two-sided, of each being 0."""
        least = np.maximum(self.estimates - self.biases[0], -self.estimates - self.biases[1])
        return 2 * special.stdtr(self.freedom, -least.clip(0) / np.maximum(self.errors, 1e-12))

    def ends(self, level: float) -> np.ndarray:
        """The intervals' lower ends, and their upper ones."""
        margins = special.stdtrit(self.freedom, (1 + level) / 2) * self.errors + self.biases
        return self.estimates + np.array([[-1], [1]]) * margins

    def biased(self, which: np.ndarray, down: np.ndarray, up: np.ndarray) -> "Effects":
        """Allowing, in these coefficients, for each true y lying so far below or above its own."""
        plus, minus = self.influence.clip(0), (-self.influence).clip(0)
        return self._replace(
            biases=which * np.array([plus @ down + minus @ up, plus @ up + minus @ down])
        )


def regress(design: np.ndarray, y: np.ndarray, variances: np.ndarray, least: np.ndarray) -> Effects:
    """Of y on a design matrix of full rank, with a row for each sample.

    Args:
        variances: roughly, of each sample's error of estimation. They only set the weights.
        least: what the variance of each y is known to be at the least.
    """
    root, _, rest = _weighted(design, variances)
    excess = np.sum((rest @ (root * y)) ** 2) - (len(y) - design.shape[1])
    between = max(excess / (np.diag(rest) @ root**2), 0)
    root, influence, rest = _weighted(design, variances + between)
    free = np.diag(rest)
    parts = influence**2 / np.where(free > _EXACT, free, np.inf)
    spread = np.maximum(parts @ (rest @ (root * y)) ** 2, influence**2 @ (root**2 * least))
    freedom = (parts @ free) ** 2 / (((parts @ rest**2) * parts).sum(1) + 1e-300)
    found = influence @ (root * y), np.sqrt(spread), np.maximum(freedom, 1)
    return Effects(*found, influence * root, np.zeros((2, design.shape[1])))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted for their number (Holm, 1979), which holds however they depend on each other."""
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(steps, 1)[np.argsort(order)]


def _weighted(design: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weights' roots, and the maps from the weighted y to the coefficients and residuals."""
    root = variances**-0.5
    influence = np.linalg.pinv(weighted := design * root[:, None])
    return root, influence, np.eye(len(root)) - weighted @ influence
