"""The exact integral of a step's polynomial against each mode of a kernel."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from l1dolfinx.kernels.lattice import Lattice
from l1dolfinx.kernels.spectrum import Spectrum
from l1dolfinx.temporal.modal.stencil import FACTORIALS, KEPT, MOST_DIFFERENCES, Stencil

# A mode that decays by more than exp(-FORGETS) in a step knows that step only, and is not stored.
FORGETS = 32.0

_POWERS = np.arange(MOST_DIFFERENCES)
# Gauss's rule on [0, 1], exact to rounding for the stored modes.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_MOMENTS = _WEIGHTS[:, None] * _NODES[:, None] ** _POWERS


class Mixture(Protocol):
    """A spectrum, cut into the modes that are stored and the faster rest.

    For an order that varies in space, the results have a last axis over the points.
    """

    @property
    def rates(self) -> np.ndarray:
        """Ascending."""

    @property
    def typical(self) -> ScalarMixture:
        """A kernel whose errors are as large, and which all ranks share."""

    def amplitudes(self, count: int) -> np.ndarray:
        """Those of the first `count` modes."""

    def tail(self, count: int, step: float) -> np.ndarray:
        """The sums of amplitude / (rate * step)^power over the rest, for powers from 1 on."""


class ScalarMixture:
    """The `Mixture` of a kernel that is the same everywhere."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.rates, self._spectrum = spectrum.rates, spectrum
        self._tails: dict[int, tuple[float, np.ndarray]] = {}
        self._integrals: dict[float, tuple[float, float]] = {}

    @property
    def typical(self) -> ScalarMixture:
        return self

    def amplitudes(self, count: int) -> np.ndarray:
        return self._spectrum.amplitudes[:count]

    def integral(self, time: float) -> float:
        """Roughly the kernel's integral up to `time`, as a power law between powers of four."""
        power, part = divmod(math.log(time, 4), 1)
        if power not in self._integrals:
            ends = self._spectrum.integral(4.0**power * np.array([1.0, 4.0]))
            self._integrals[power] = float(ends[0]), float(ends[1] / (ends[0] or 1))
        start, ratio = self._integrals[power]
        return float(start * ratio**part)

    def tail(self, count: int, step: float) -> np.ndarray:
        if count not in self._tails:
            rates = self.rates[count:]
            # Relative to the first rate, no power overflows.
            first = rates[0] if rates.size else np.inf
            shares = (first / rates) ** _POWERS[:, None]
            sums = shares @ (self._spectrum.amplitudes[count:] / rates)
            sums[0] += self._spectrum.instant
            self._tails[count] = first, sums
        first, sums = self._tails[count]
        return np.asarray(sums * (1 / (first * step)) ** _POWERS / step)


class FieldMixture:
    """The `Mixture` of a power law with an order for each point, worked out as far as needed."""

    def __init__(self, lattice: Lattice, orders: np.ndarray, typical: ScalarMixture) -> None:
        self.rates, self.typical, self._lattice = lattice.rates, typical, lattice
        self._orders, self._places = np.unique(orders, return_inverse=True)
        self._amplitudes = np.empty((0, orders.size))
        self._tail = -1, np.empty(0)

    def amplitudes(self, count: int) -> np.ndarray:
        if count > len(self._amplitudes):
            more = self._lattice.amplitudes(self._orders, slice(len(self._amplitudes), count))
            self._amplitudes = np.concatenate([self._amplitudes, more.take(self._places, axis=1)])
        return self._amplitudes[:count]

    def tail(self, count: int, step: float) -> np.ndarray:
        if count != self._tail[0]:
            sums = [self._lattice.tail(self._orders, count, k + 1) for k in range(_POWERS.size)]
            self._tail = count, np.array(sums).take(self._places, axis=1)
        return np.asarray(self._tail[1] * (self.rates[count] * step) ** -_POWERS[:, None] / step)


# The ordinary derivative, as a kernel.
INSTANT = ScalarMixture(Spectrum(np.empty(0), np.empty(0), 1.0))


class Rule:
    """The weights of one step for one kernel.

    Attributes:
        count: The number of modes to store.
        decay: What the step leaves of each.
        intake: What each mode takes in of each difference.
        gains: What each difference adds to the convolution at the step's end.
        leading: What the step's increment adds to it.
        recall: What each difference of the step before adds to it.
    """

    def __init__(self, mixture: Mixture, stencil: Stencil) -> None:
        self.mixture, self.stencil, step = mixture, stencil, stencil.step
        self.count = count = int(mixture.rates.searchsorted(FORGETS / step))
        self.decay, self.intake = _responses(mixture.rates[:count].tobytes(), stencil)
        self.amplitudes = mixture.amplitudes(count)
        self.gains = stencil.derivatives @ mixture.tail(count, step)[: len(stencil.spans)]
        if count:
            self.gains += self.intake.T @ self.amplitudes
        self.leading = self.gains[: stencil.degree].sum(axis=0)
        self.recall = stencil.lag @ self.gains[: stencil.degree]

    @cached_property
    def retained(self) -> np.ndarray:
        """What each mode of the step before adds to the convolution."""
        return np.asarray((self.amplitudes.T * self.decay).T)


@lru_cache(maxsize=KEPT)
def instant_rule(stencil: Stencil) -> Rule:
    """That of the ordinary derivative."""
    return Rule(INSTANT, stencil)


@lru_cache(maxsize=KEPT)
def _responses(rates: bytes, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
    """The decay and the intake of modes, which are the same whatever their amplitudes."""
    exponents = np.frombuffer(rates) * -stencil.step
    moments = np.exp(exponents[:, None] * _NODES) @ _MOMENTS[:, : len(stencil.spans)]
    return np.exp(exponents), moments @ stencil.slopes


def fast_intake(rates: np.ndarray, stencil: Stencil) -> np.ndarray:
    """The intake of modes that the step did not store, which is all that they hold."""
    size = len(stencil.spans)
    moments = FACTORIALS[:size] * (1 / (rates[:, None] * stencil.step)) ** (_POWERS[:size] + 1)
    return np.asarray(moments @ stencil.slopes[:, : stencil.degree])
