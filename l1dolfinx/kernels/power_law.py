"""The kernel of the Caputo derivative."""

import math
from typing import Any

import numpy as np
from scipy.special import rgamma

from l1dolfinx.kernels.kernel import Kernel, check_times
from l1dolfinx.kernels.lattice import Lattice, Orders, shared_lattice
from l1dolfinx.kernels.parameters import Range, scalar
from l1dolfinx.kernels.spectrum import Spectrum


class PowerLaw(Kernel):
    """t^-alpha / Gamma(1 - alpha), which is 1 at order 0 and a Dirac mass at order 1."""

    name = "power_law"

    def __init__(self, alpha: Any) -> None:
        super().__init__([scalar("alpha", alpha)], [Range("alpha", 0, 1)])

    def _fit(self, shortest: float, longest: float, tolerance: float, shared: bool) -> Spectrum:
        (alpha,) = self.values()
        if shared:
            lattice = shared_lattice(shortest, longest, tolerance)
        else:
            lattice = Lattice(shortest, longest, tolerance, alpha, shared=False)
        instant = float(lattice.tail(alpha, len(lattice.rates)))
        if shared:
            spectrum = Spectrum(lattice.rates, lattice.amplitudes(alpha), instant)
        else:
            fast = lattice.density(alpha, lattice.fast)
            spectrum = lattice.spectrum(*lattice.slow_end(alpha), fast, instant)
        times = check_times(shortest, longest)
        exact = power_law(alpha, times)
        fitted = np.array([spectrum(times), spectrum.integral(times)])
        self._verify(times, fitted, exact, tolerance * exact)
        return spectrum

    def _scale(self, index: int, shortest: float, longest: float) -> float:
        return order_scale(shortest, longest)


def power_law(alpha: Orders, times: np.ndarray) -> np.ndarray:
    """The power law and its integral from 0, of shape (2, times, *alpha.shape)."""
    powers = np.power.outer(times, -alpha)
    return np.array([powers * rgamma(1 - alpha), (times * powers.T).T * rgamma(2 - alpha)])


def order_scale(*times: float) -> float:
    """A change of order that changes the power law at `times` by about its own size, at most."""
    return 1 / max(10, *(abs(math.log(time)) for time in times))
