r"""Decay rates in equal ratios, on which every power law is a sum of exponentials.

The power law :math:`t^{-\alpha}/\Gamma(1-\alpha)` is the integral of
:math:`\lambda^\alpha e^{-\lambda t}\sin(\pi\alpha)/\pi` over :math:`\ln\lambda`, and the lattice
is its trapezoidal rule. Both ends are endless. The fast one is a geometric series. The slow one
barely decays during the run, so a few nodes replace it: a Gauss rule for one kernel, or
interpolation nodes for all orders at once.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import loggamma, rgamma

from l1dolfinx.kernels.spectrum import Spectrum, gauss_rule

Orders = float | np.ndarray


class Lattice:
    """The rates for times from `shortest` to `longest`. `shortest` only sets where they end.

    Args:
        steepest: The highest order to serve, which sets the spacing.
        shared: Whether `spectrum` keeps to `rates`, or finds fewer slow ones for its kernel.

    Attributes:
        rates: Interpolation nodes, the first of them 0, and then `fast`.
        fast: The rates in equal ratios.
    """

    def __init__(
        self,
        shortest: float,
        longest: float,
        tolerance: float,
        steepest: float = 1.0,
        shared: bool = True,
    ) -> None:
        self.longest, self.tolerance, self.shared = longest, tolerance, shared
        spacings = np.geomspace(0.1, 2, 400)
        aliasing = 2 * np.exp(loggamma(steepest + 2j * np.pi / spacings).real) * rgamma(steepest)
        self._ratio = math.exp(spacings[aliasing <= 0.6 * tolerance].max(initial=spacings[0]))
        self._spacing = math.log(self._ratio)

        # Where the slow end begins, in units of 1 / longest. These give the fewest modes.
        edge = 1.5 if shared else 4.0
        top = min(math.log(1e14) - math.log(shortest), 690 - max(0, math.log(longest)))
        count = math.ceil((top + math.log(longest / edge)) / self._spacing)
        # Powers, because the exponential of a rounded logarithm near 700 has only 13 digits.
        self.fast = edge / longest * self._ratio ** np.arange(count + 1)

        # Interpolation of exp(-x) at n Chebyshev extrema errs by 4 (edge / 4)^n / n! at most.
        nodes = 2
        while 4 * (edge / 4) ** nodes / math.factorial(nodes) > 0.1 * tolerance:
            nodes += 1
        self._nodes = np.sin(np.linspace(0, np.pi / 2, nodes)) ** 2 / self._ratio
        self.rates = np.concatenate([self._nodes * self.fast[0], self.fast])
        self.rates.setflags(write=False)

    def amplitudes(self, alpha: Orders, modes: slice = slice(None)) -> np.ndarray:
        """The power law's amplitudes at `rates[modes]`, of shape (modes, *alpha.shape)."""
        orders = np.ravel(alpha)
        chosen = np.arange(len(self.rates))[modes]
        slow = chosen < len(self._nodes)
        result = np.empty((len(chosen), len(orders)))
        result[~slow] = self.density(orders, self.rates[chosen[~slow]])
        if slow.any():
            result[slow] = self._slow_amplitudes(orders)[chosen[slow]]
        return result.reshape(len(chosen), *np.shape(alpha))

    def tail(self, alpha: Orders, first: int, power: int = 1) -> np.ndarray:
        """The sum of amplitude * rates[first]^(power - 1) / rate^power from mode `first` on.

        The sum is endless, so it includes what a spectrum calls `instant`. `first` may be
        `len(rates)`, for that part alone, but not the mode of rate 0.
        """
        if not 0 < first <= len(self.rates):
            raise ValueError(f"a tail starts at a mode from 1 to {len(self.rates)}, not {first}")
        start = max(first, len(self._nodes))
        rate = self.rates[start] if start < len(self.rates) else self.rates[-1] * self._ratio
        total = rate**alpha / rate * self._series(alpha, power - alpha)
        if first == start:
            return total
        rates = self.rates[first : start + 1]
        factors = (rates[0] / rates) ** (power - 1)
        slow = self.amplitudes(alpha, slice(first, start))
        return total * factors[-1] + np.tensordot((factors / rates)[:-1], slow, 1)

    def amplitudes_by_order(self, alpha: Orders, modes: slice = slice(None)) -> np.ndarray:
        """The derivative of `amplitudes` by the order."""
        return self._by_order(lambda orders: self.amplitudes(orders, modes), alpha)

    def tail_by_order(self, alpha: Orders, first: int, power: int = 1) -> np.ndarray:
        """The derivative of `tail` by the order."""
        return self._by_order(lambda orders: self.tail(orders, first, power), alpha)

    def density(self, alpha: Orders, rates: np.ndarray) -> np.ndarray:
        """The trapezoidal rule's amplitudes at `rates`, a row for each."""
        return np.power.outer(rates, alpha) * (self._spacing * _sine(alpha))

    def slow_end(self, alpha: Orders, depth: float = 40.0) -> tuple[np.ndarray, np.ndarray]:
        """The rates below `fast` and their amplitudes. Those under e^-depth are lumped at 0."""
        logs = -self._spacing * np.arange(1, math.ceil(depth / self._spacing) + 1)
        masses = np.exp(np.multiply.outer(logs, alpha)) * self.fast[0] ** alpha
        masses[:-1] *= self._spacing * _sine(alpha)
        masses[-1] *= self._series(alpha, alpha)
        return np.append(np.exp(logs[:-1]), 0) * self.fast[0], masses

    def spectrum(
        self, slow: np.ndarray, masses: np.ndarray, amplitudes: np.ndarray, instant: float
    ) -> Spectrum:
        """The spectrum with `amplitudes` at `fast`, and a few modes for `masses` at `slow`."""
        if self.shared:
            weights = self._lagrange(slow / self.fast[0]) @ masses
            return Spectrum(self.rates, np.concatenate([weights, amplitudes]), instant)
        total = masses.sum()
        if total == 0:
            nodes = weights = np.empty(0)
        else:
            points, shares = slow * self.longest, masses / total
            error = 0.1 * self.tolerance * (shares @ np.exp(-points))
            if shares @ points <= error:
                nodes, weights = np.zeros(1), np.ones(1)
            else:
                nodes, weights = gauss_rule(points, shares, error)
        rates = np.concatenate([nodes / self.longest, self.fast])
        amplitudes = np.concatenate([weights * total, amplitudes])
        return Spectrum(rates[amplitudes > 0], amplitudes[amplitudes > 0], instant)

    def _series(self, alpha: Orders, decay: Orders) -> np.ndarray:
        """The sum of the rule's weight times ratio^(-decay j) over j >= 0."""
        # The sine vanishes with the decay, at order 0 for the slow end and 1 for the fast one.
        limit = np.abs(decay) < 1e-30
        gap = -np.expm1(-self._spacing * np.where(limit, 1.0, decay))
        return np.where(limit, 1.0, self._spacing * _sine(alpha) / gap)

    def _lagrange(self, points: np.ndarray) -> np.ndarray:
        """Each node's Lagrange polynomial, a row for each, at `points` in units of `fast[0]`."""
        others = ~np.eye(len(self._nodes), dtype=bool)
        gaps = np.subtract.outer(self._nodes, self._nodes).prod(axis=1, where=others)
        factors = np.subtract.outer(points, self._nodes)
        return np.array([factors[:, row].prod(axis=1) for row in others]) / gaps[:, None]

    @cached_property
    def _slow_rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first slow points, and the Lagrange polynomials at them and in powers beyond them.

        Sums of powers have a closed form, but are well conditioned only close to 0.
        """
        points = self._ratio ** -np.arange(1.0, math.ceil(5 / self._spacing) + 1)
        others = ~np.eye(len(self._nodes), dtype=bool)
        gaps = np.subtract.outer(self._nodes, self._nodes).prod(axis=1, where=others)
        powers = np.array([polynomial.polyfromroots(self._nodes[row]) for row in others])
        powers *= points[-1] ** np.arange(len(self._nodes)) / gaps[:, None]
        return points, self._lagrange(points[:-1]), powers

    def _slow_amplitudes(self, orders: np.ndarray) -> np.ndarray:
        points, at_points, powers = self._slow_rule
        rates = points * self.fast[0]
        moments = self._series(orders, np.arange(len(self._nodes))[:, None] + orders)
        return at_points @ self.density(orders, rates[:-1]) + powers @ moments * rates[-1] ** orders

    def _by_order(self, function: Callable[[Orders], np.ndarray], alpha: Orders) -> np.ndarray:
        # The formulas are analytic across orders 0 and 1, so central differences serve there too.
        steepness = max(10, *np.abs(np.log(self.fast[[0, -1]])))
        step = 2.0 ** math.floor(math.log2(5e-3 / steepness))
        near, far = (function(alpha + h) - function(alpha - h) for h in (step, 2 * step))
        return (8 * near - far) / (12 * step)


@lru_cache(maxsize=32)
def shared_lattice(shortest: float, longest: float, tolerance: float) -> Lattice:
    """The lattice behind every power law's `spectrum(..., shared=True)`."""
    return Lattice(shortest, longest, usable(tolerance))


def usable(tolerance: float) -> float:
    """Rounding allows no less than 1e-13, and the estimates behind the fits hold up to 1e-2."""
    return min(max(tolerance, 1e-13), 1e-2)


def _sine(alpha: Orders) -> np.ndarray:
    """sin(pi alpha) / pi, to full relative accuracy near both 0 and 1."""
    return np.sin(np.pi * np.minimum(alpha, 1 - alpha)) / np.pi
