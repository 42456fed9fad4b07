"""A mixture of power laws. They share one lattice, so it costs no more modes than one of them."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from l1dolfinx.kernels.kernel import Kernel, check_times
from l1dolfinx.kernels.lattice import Lattice
from l1dolfinx.kernels.parameters import Range, is_adjustable, scalar
from l1dolfinx.kernels.power_law import PowerLaw, power_law
from l1dolfinx.kernels.sampling import fingerprint, label, python_function, sample
from l1dolfinx.kernels.spectrum import Spectrum, combination

_NODES, _WEIGHTS = legendre.leggauss(16)
# Where the polynomial through the Gauss nodes is tried. A jump may lie outside all the nodes.
_TRIALS = np.concatenate([[-1 + 1e-13], (_NODES[1:] + _NODES[:-1]) / 2, [1 - 1e-13]])
_AT_TRIALS = np.linalg.solve(legendre.legvander(_NODES, 15).T, legendre.legvander(_TRIALS, 15).T)


class Distributed(Kernel):
    """Its values are `low`, `high` and, if it is no function, `weight`."""

    name = "distributed"

    def __init__(self, weight: Any, low: Any, high: Any) -> None:
        parameters = [scalar("low", low), scalar("high", high)]
        ranges = [Range("low", 0, 1), Range("high", 0, 1)]
        self.weight: Callable | None = None
        if callable(weight) and not is_adjustable(weight):
            wanted = "a Python function of the order, a number or a fem.Constant"
            self.weight = python_function("weight", weight, wanted)
        else:
            parameters.append(scalar("weight", weight))
            ranges.append(Range("weight", above_low=True))
        super().__init__(parameters, ranges)
        self._rule(1.0, 1.0, 1e-4)

    def values(self) -> np.ndarray:
        values = super().values()
        if not values[0] < values[1]:
            raise ValueError(
                f"distributed needs low < high, but got low={values[0]} and high={values[1]}; "
                "for one order, use caputo(u, alpha)"
            )
        return values

    def describe(self, time: float = 1.0) -> dict[str, Any]:
        if self.weight is None:
            return super().describe(time)
        orders, weights = self._rule(1.0, 1.0, 1e-10)
        # Moments also tell narrow weights apart, which samples would miss.
        moments = fingerprint(lambda powers: weights @ np.power.outer(orders, powers), np.arange(6))
        return super().describe(time) | {"moments": moments}

    def derivative(self, index: int, shortest: float, longest: float, tolerance: float) -> Spectrum:
        if index == 2:
            unit = self.at([*self.values()[:2], 1.0])
            return unit.spectrum(shortest, longest, min(tolerance, 1e-10))
        # An end of the interval adds or removes the power law of its order.
        end, other = self.values()[[index, 1 - index]]
        (weight,) = self._weights(np.array([end + 1e-13 * (other - end)]))
        spectrum = PowerLaw(end).spectrum(shortest, longest, min(tolerance, 1e-10))
        return combination([weight if index else -weight], [spectrum])

    def _fit(self, shortest: float, longest: float, tolerance: float, shared: bool) -> Spectrum:
        lattice = Lattice(shortest, longest, tolerance, 1.0 if shared else self.values()[1], shared)
        orders, weights = self._rule(shortest, longest, tolerance)
        slow, masses = lattice.slow_end(orders)
        fast = lattice.density(orders, lattice.fast) @ weights
        instant = float(lattice.tail(orders, len(lattice.rates)) @ weights)
        spectrum = lattice.spectrum(slow, masses @ weights, fast, instant)

        # Other panels make the check independent of the quadrature too.
        orders, weights = self._rule(shortest, longest, tolerance, finer=1.37)
        times = check_times(shortest, longest)
        exact = power_law(orders, times) @ weights
        fitted = np.array([spectrum(times), spectrum.integral(times)])
        self._verify(times, fitted, exact, (tolerance + 1e-13) * exact)
        return spectrum

    def _rule(
        self, shortest: float, longest: float, tolerance: float, finer: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Orders and weights that integrate the weight times t^-order, by bisection of panels."""
        low, high = self.values()[:2]
        logs = np.linspace(math.log(shortest), math.log(longest), 8)
        # A panel resolves e^6 in t^-order. An unknown weight is searched more closely for peaks.
        panels = max((high - low) * np.abs(logs).max() / 6, 1 if self.weight is None else 48)
        edges = np.linspace(low, high, math.ceil(finer * panels) + 1)
        left, right = edges[:-1, None], edges[1:, None]
        # The size of t^-order relative to its largest, without overflow.
        peaks = np.maximum(-logs * low, -logs * high)
        # The weight may be singular at the very ends.
        inside = max(np.nextafter(low, 1), 1e-300), np.nextafter(high, 0)
        total = np.zeros(len(logs))
        kept = []
        for _ in range(1000):
            middle, half = (left + right) / 2, (right - left) / 2
            orders, trials = (np.clip(middle + half * x, *inside) for x in (_NODES, _TRIALS))
            values = self._weights(orders)
            errors = np.abs(values @ _AT_TRIALS - self._weights(trials)).max(axis=1)
            weights = values * half * _WEIGHTS
            reach = np.exp(-middle * logs - peaks)
            parts = weights.sum(axis=1)[:, None] * reach
            sums = np.maximum(total + parts.sum(axis=0), 1e-300)
            shares = (errors[:, None] * half * reach / sums).max(axis=1)
            done = (shares <= 0.01 * tolerance) | (errors <= 1e-14 * values.max(axis=1))
            # A jump can be placed no better than an order can be rounded.
            done |= (half <= 4e-16 * middle)[:, 0] & (shares <= max(tolerance, 1e-11))
            kept.append((orders[done].ravel(), weights[done].ravel()))
            total += parts[done].sum(axis=0)
            if done.all() or len(done) > 4000 or (half <= 4e-16 * middle)[~done].any():
                break
            left = np.concatenate([left[~done], middle[~done]])
            right = np.concatenate([middle[~done], right[~done]])
        if not done.all():
            raise ValueError(
                f"the weight of {self!r} cannot be integrated to {tolerance:g} near order "
                f"{middle[~done][0, 0]:.6g}, where it is singular or noisy; smooth it there"
            )
        orders, weights = np.concatenate(kept, axis=1)
        if not weights.any():
            raise ValueError(
                f"the weight of {self!r} is 0 at every order tried; if it is a narrow peak, "
                "set low and high close around it"
            )
        return orders[weights > 0], weights[weights > 0]

    def _weights(self, orders: np.ndarray) -> np.ndarray:
        if self.weight is None:
            return np.full(orders.shape, self.values()[2])
        values = sample(self.weight, orders)
        finite = np.isfinite(values)
        # A weight such as 1 - cos(order) may round to just below 0.
        wrong = ~finite | (values < -1e-14 * max(1.0, values[finite].max(initial=0)))
        if wrong.any():
            raise ValueError(
                f"the weight of {self!r} must be finite and not negative, but is "
                f"{values[wrong][0]:.6g} at order {orders[wrong][0]:.6g}"
            )
        return np.maximum(values, 0)

    def sampled(self, shortest: float, longest: float) -> bytes:
        return np.array(self._rule(1.0, 1.0, 1e-4)).tobytes()

    def _fixed(self) -> Hashable:
        return id(self.weight)

    def _arguments(self) -> list[str]:
        low, high, *weight = super()._arguments()
        return [weight[0] if self.weight is None else f"weight={label(self.weight)}", low, high]


def distributed(weight: Any, low: Any = 0, high: Any = 1) -> Kernel:
    """The derivative of distributed order, whose symbol is the integral of weight(alpha) s^alpha.

    Args:
        weight: A Python function of the order that is nowhere negative, or a positive number or
            `fem.Constant`. It may jump. A peak narrower than a thousandth of `high - low` may go
            unseen beside a broad weight, so give it a term of its own.
        low: The lowest order, at least 0: a number or a `fem.Constant`.
        high: The highest order, at most 1, likewise.
    """
    return Distributed(weight, low, high)
