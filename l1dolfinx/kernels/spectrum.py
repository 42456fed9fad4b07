"""A kernel as a sum of exponentials, which is all that a history needs to know of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import exprel


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The kernel `sum(amplitudes * exp(-rates * t)) + instant * delta(t)`.

    Attributes:
        rates: Ascending, and at least 0.
        amplitudes: One for each rate.
        instant: Amplitude / rate, summed over all faster modes.
    """

    rates: np.ndarray
    amplitudes: np.ndarray
    instant: float = 0.0

    def __post_init__(self) -> None:
        # Spectra are cached, so a write would reach every later user.
        self.rates.setflags(write=False)
        self.amplitudes.setflags(write=False)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The kernel at positive `times`."""
        return self._sum(np.exp(-np.outer(times, self.rates)))

    def integral(self, times: np.ndarray) -> np.ndarray:
        """The kernel's integral from 0 to each of `times`."""
        spans = times[:, None] * exprel(-np.outer(times, self.rates))
        return self._sum(spans) + self.instant

    def _sum(self, factors: np.ndarray) -> np.ndarray:
        # NumPy adds in pairs. A BLAS that adds thousands of modes in order loses 1e-13.
        return (factors * self.amplitudes).sum(axis=1)


def combination(factors: Sequence[float], spectra: Sequence[Spectrum]) -> Spectrum:
    """The sum of `factors` times `spectra`, with one mode for each distinct rate."""
    rates, places = np.unique(np.concatenate([s.rates for s in spectra]), return_inverse=True)
    terms = list(zip(factors, spectra, strict=True))
    amplitudes = np.zeros(len(rates))
    np.add.at(amplitudes, places, np.concatenate([factor * s.amplitudes for factor, s in terms]))
    return Spectrum(rates, amplitudes, sum(factor * s.instant for factor, s in terms))


def gauss_rule(
    points: np.ndarray, masses: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """The shortest Gauss rule of the measure that integrates e^(-x t), t <= 1, to `error`."""
    basis = [np.sqrt(masses / masses.sum())]
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    bound = masses.sum()
    while bound > error or not diagonal:
        vector = points * basis[-1]
        diagonal.append(vector @ basis[-1])
        for _ in range(2):
            vector -= (np.array(basis) @ vector) @ np.array(basis)
        off_diagonal.append(float(np.linalg.norm(vector)))
        basis.append(vector / off_diagonal[-1])
        # The error of an m-point rule is at most |monic orthogonal polynomial|^2 / (2m)!.
        bound *= off_diagonal[-1] ** 2 / (2 * len(diagonal) * (2 * len(diagonal) - 1))
    nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[:-1]))
    return np.maximum(nodes, 0), masses.sum() * vectors[0] ** 2
