"""The L1 scheme: the exact Caputo derivative of the piecewise linear interpolant."""

import math

import numpy as np

from l1dolfinx.temporal.grid import elapsed
from l1dolfinx.temporal.kernel import Kernel


class L1Kernel(Kernel):
    """Each weight is the mean of the power law over one step, on any grid."""

    def weights(self, n: np.ndarray, j: np.ndarray) -> np.ndarray:
        step, gap = elapsed(self.grid, j, j - 1), elapsed(self.grid, n, j)
        if self.alpha == 1:
            return np.where(n == j, 1 / step, 0.0)
        power = 1 - self.alpha
        # (gap + step)^power - gap^power loses every digit once step << gap, as on a graded grid.
        with np.errstate(divide="ignore", over="ignore"):
            fraction = -np.expm1(-power * np.log1p(step / gap))
        return (gap + step) ** power * (fraction / step) / math.gamma(1 + power)

    def intake(self, exponent: np.ndarray) -> np.ndarray:
        exponent = np.maximum(exponent, 1e-300)
        return -np.expm1(-exponent) / exponent
