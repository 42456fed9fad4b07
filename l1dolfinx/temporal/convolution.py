r"""Convolution quadrature: weights from :math:`(\delta(\xi)/\tau)^\alpha`, on a uniform grid."""

import math
from functools import cached_property

import numpy as np

from l1dolfinx.temporal.grid import elapsed
from l1dolfinx.temporal.kernel import Kernel


def _binomial_series(exponent: float, count: int) -> np.ndarray:
    """The first `count` Taylor coefficients of (1 - x)^(exponent - 1)."""
    # k - exponent rounds the same way for many k in a row, so double precision would drift.
    k = np.arange(1, count, dtype=np.longdouble)
    return np.concatenate([[1.0], np.cumprod((k - exponent) / k).astype(np.float64)])


class BDF1Kernel(Kernel):
    r"""Backward Euler, :math:`\delta = 1 - \xi`: increments carry :math:`(1-\xi)^{\alpha-1}`."""

    def _series(self) -> np.ndarray:
        return _binomial_series(self.alpha, self.grid.steps)

    @cached_property
    def _by_lag(self) -> np.ndarray:
        return self._series() * elapsed(self.grid, 1, 0) ** -self.alpha

    def weights(self, n: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self._by_lag[n - j]

    def intake(self, exponent: np.ndarray) -> np.ndarray:
        exponent = np.maximum(exponent, 1e-300)
        return (np.expm1(exponent) / exponent) ** (self.alpha - 1)


class BDF2Kernel(BDF1Kernel):
    r"""BDF2, :math:`\delta = (1 - \xi)(3 - \xi)/2`: one more factor on top of BDF1."""

    def _series(self) -> np.ndarray:
        # Sixty terms of a series in xi / 3 are exact to rounding.
        factor = 1.5**self.alpha * _binomial_series(self.alpha + 1, 60) / 3.0 ** np.arange(60)
        return np.convolve(super()._series(), factor)[: self.grid.steps]

    def intake(self, exponent: np.ndarray) -> np.ndarray:
        return super().intake(exponent) * np.maximum(1.5 - np.exp(exponent) / 2, 0) ** self.alpha

    def window(self, tolerance: float) -> int:
        # The branch point at xi = 3 adds a part that decays as 3^-lag, which no mode describes.
        return 1 if self.alpha == 1 else max(4, math.ceil(-math.log(tolerance, 3)))
