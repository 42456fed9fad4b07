r"""Convolution quadrature: weights from :math:`(\delta(\xi)/\tau)^\alpha`, on a uniform grid."""

import math

import numpy as np

from l1dolfinx.temporal.schemes.scheme import Scheme


def _binomial_series(exponent: float, count: int) -> np.ndarray:
    """The first `count` Taylor coefficients of (1 - x)^(exponent - 1)."""
    # k - exponent rounds the same way for many k in a row, so double precision would drift.
    k = np.arange(1, count, dtype=np.longdouble)
    return np.concatenate([[1.0], np.cumprod((k - exponent) / k).astype(np.float64)])


class BDF1(Scheme):
    r"""Backward Euler, :math:`\delta = 1 - \xi`: increments carry :math:`(1-\xi)^{\alpha-1}`."""

    def __init__(self, alpha: float) -> None:
        self._alpha, self._by_lag = alpha, np.empty(0)

    def _series(self, count: int) -> np.ndarray:
        return _binomial_series(self._alpha, count)

    def weights(self, gap: np.ndarray, step: np.ndarray) -> np.ndarray:
        lags = np.rint(gap / step).astype(int)
        if lags.max() >= self._by_lag.size:
            self._by_lag = self._series(max(lags.max() + 1, 2 * self._by_lag.size))
        return np.asarray(self._by_lag[lags] * step**-self._alpha)

    def intake(self, exponent: np.ndarray) -> np.ndarray:
        exponent = np.maximum(exponent, 1e-300)
        return (np.expm1(exponent) / exponent) ** (self._alpha - 1)


class BDF2(BDF1):
    r"""BDF2, :math:`\delta = (1 - \xi)(3 - \xi)/2`: one more factor on top of BDF1."""

    def __init__(self, alpha: float) -> None:
        super().__init__(alpha)
        self.echo = 1.5**-alpha - 1  # that factor, taken back

    def _series(self, count: int) -> np.ndarray:
        # Sixty terms of a series in xi / 3 are exact to rounding.
        factor = 1.5**self._alpha * _binomial_series(self._alpha + 1, 60) / 3.0 ** np.arange(60)
        return np.convolve(super()._series(count), factor)[:count]

    def intake(self, exponent: np.ndarray) -> np.ndarray:
        return super().intake(exponent) * np.maximum(1.5 - np.exp(exponent) / 2, 0) ** self._alpha

    def window(self, tolerance: float) -> int:
        # The branch point at xi = 3 adds a part that decays as 3^-lag, which no mode describes.
        return max(4, math.ceil(-math.log(tolerance, 3)))
