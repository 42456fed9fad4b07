"""The L1 scheme: the exact memory term of the piecewise linear interpolant, on any grid."""

import math

import numpy as np

from l1dolfinx.kernels.spectrum import Spectrum
from l1dolfinx.temporal.schemes.scheme import Scheme


class L1(Scheme):
    """Each weight is the mean of the power law over one step."""

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha

    def weights(self, gap: np.ndarray, step: np.ndarray) -> np.ndarray:
        if self._alpha == 1:
            return np.where(gap == 0, 1 / step, 0.0)
        power = 1 - self._alpha
        # (gap + step)^power - gap^power loses every digit once step << gap, as on a graded grid.
        with np.errstate(divide="ignore", over="ignore"):
            fraction = -np.expm1(-power * np.log1p(np.divide(step, gap)))
        return (gap + step) ** power * (fraction / step) / math.gamma(1 + power)

    def intake(self, exponent: np.ndarray) -> np.ndarray:
        exponent = np.maximum(exponent, 1e-300)
        return -np.expm1(-exponent) / exponent


class SpectralL1(L1):
    """The same for any kernel, from its spectrum."""

    def __init__(self, spectrum: Spectrum) -> None:
        self._spectrum, self.rates = spectrum, spectrum.rates

    def weights(self, gap: np.ndarray, step: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(gap), np.shape(step))
        gap, step = (np.broadcast_to(part, shape).ravel() for part in (gap, step))
        lengths, which = np.unique(step, return_inverse=True)
        weights = (self._spectrum.integral(lengths) / lengths)[which]
        past, rates = np.flatnonzero(gap), self.rates
        if past.size and rates.size:
            # Beside the slowest mode, the others have long decayed.
            rates = rates[rates <= rates[0] + 50 / gap[past].min()]
            shares = self._spectrum.amplitudes[: rates.size] * self.intake(np.outer(lengths, rates))
        for part in np.array_split(past, past.size // 10_000 + 1) if past.size else ():
            decays = np.exp(-np.outer(gap[part], rates))
            weights[part] = np.sum(decays * shares[which[part]], axis=1) if rates.size else 0.0
        return weights.reshape(shape)
