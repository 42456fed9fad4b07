"""A kernel that is known only by its values."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from l1dolfinx.kernels.kernel import Kernel, check_times
from l1dolfinx.kernels.mixture import Samples, fit_mixture
from l1dolfinx.kernels.sampling import fingerprint, label, python_function, sample
from l1dolfinx.kernels.spectrum import Spectrum

_NODES, _WEIGHTS = legendre.leggauss(16)

# What a fit settles for if the function is not accurate enough for a tighter tolerance.
_REACHABLE = 1e-10

# Errors are relative until k has fallen to the first share of its mean while it lasts. A function
# whose tail is lost in rounding gets the others.
_FLOORS = (1e-12, 1e-6, 1.0)


class FromFunction(Kernel):
    """It has no parameters. Its rates are fitted, so they change with the range of times."""

    name = "from_function"

    def __init__(self, k: Any) -> None:
        self.function = python_function("k", k, "a Python function of time")
        super().__init__((), ())

    def describe(self, time: float = 1.0) -> dict[str, Any]:
        times = time * np.array([1e-3, 1e-2, 0.1, 0.3, 1.0])
        return {"kernel": self.name, "samples": fingerprint(self.function, times)}

    def _fit(self, shortest: float, longest: float, tolerance: float, shared: bool) -> Spectrum:
        edges, integrals = self._integrals(shortest, longest, tolerance)
        start = np.searchsorted(edges, shortest)
        early = integrals[start]
        # The shortest step weighs polynomials with k, which hardly see times before this one.
        first = np.argmax(edges / shortest * integrals >= 0.1 * tolerance * early)
        first = min(first, start)
        span = math.log(longest) - math.log(edges[first])
        # Like any interpolation, the fit needs closer samples at the end of its range.
        steps = np.linspace(0, math.sqrt(span * (span + 4)), 2 * math.ceil(8 * (span + 2)) + 1)
        times = longest * np.exp(2 - np.hypot(2, steps))
        values = self._values(times)
        if values.min() < -_REACHABLE * values.max() or integrals[start:].min() <= 0:
            raise ValueError(
                f"{self!r}: k must be completely monotone, and so never negative, but is "
                f"{values.min():.6g} at t = {times[values.argmin()]:.6g}"
            )
        # Every other time is left out of the fit, so that the check is a real one.
        used = (np.arange(len(times)) % 2 == 0) | (times < 3 * times[-1])

        mean = integrals[-1] / edges[np.argmax(integrals >= 0.999 * integrals[-1])]
        attempts = [(tolerance, _FLOORS[0]), *((max(tolerance, _REACHABLE), f) for f in _FLOORS)]
        for aim, floor in dict.fromkeys(attempts):
            # Before the shortest step only the integral counts.
            slack = 0.1 * early * np.maximum(1 / times - 1 / shortest, 0)
            allowed = aim * (np.abs(values) + floor * mean + slack)
            spectrum, reached = fit_mixture(
                Samples(times[used], values[used], allowed[used], integrals[first], aim * early),
                spacing=math.pi**2 / (4 - math.log(aim)),
            )
            misses = np.abs(spectrum(times) - values) / allowed
            drifts = np.abs(spectrum.integral(edges[start:]) - integrals[start:])
            drifts /= aim * (integrals + floor * mean * edges)[start:]
            if misses.max() <= 1 and drifts.max() <= 1:
                return spectrum
        if misses.max() > 1:
            misses[times < reached] = 0
            time, miss = times[misses.argmax()], misses.max()
        else:
            time, miss = edges[start + drifts.argmax()], drifts.max()
        raise ValueError(
            f"{self!r}: the fit by a positive sum of exponentials fails at t = {time:.6g}, by "
            f"{aim * miss:.1e} where {aim:g} is allowed. k must be completely monotone; if it is, "
            "compute it more accurately there, or loosen the tolerance"
        )

    def sampled(self, shortest: float, longest: float) -> bytes:
        return sample(self.function, check_times(shortest, longest)).tobytes()

    def _integrals(
        self, shortest: float, longest: float, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Ascending times, `shortest` among them, and the integral of k from 0 to each."""
        # Look far ahead of the shortest step for where k still has mass.
        room = math.log(shortest) - math.log(1e-305)
        depth = max(room - 120, min(room, 56), 8)
        probes = np.exp(math.log(shortest) - np.arange(0, depth, 2))
        probes[0] = shortest
        masses = probes * sample(self.function, probes)
        self._values(probes[:4])
        # A formula may overflow at such times, and then the law so far is continued.
        masses = masses[: np.argmin(np.append(np.isfinite(masses), False))]
        felt = np.flatnonzero(masses > 1e-3 * tolerance * masses.max())
        last = min(max(int(felt.max(initial=0)) + 1, 3), len(masses) - 1)

        later = np.geomspace(shortest, longest, math.ceil(math.log(longest / shortest) / 2) + 1)
        edges = np.concatenate([probes[last:0:-1], later])
        halves = np.log(edges[1:] / edges[:-1])[:, None] / 2
        times = edges[:-1, None] * np.exp(halves * (1 + _NODES))
        parts = (times * self._values(times) * halves) @ _WEIGHTS
        head = self._head(probes[: last + 1], masses[: last + 1], parts[:last].sum(), tolerance)
        integrals = np.cumsum([head, *parts])
        if not integrals[last] > 0:
            raise ValueError(
                f"{self!r}: k must be positive, but is not up to t = {shortest:.6g}. If its "
                "formula cancels at small times, as 1 - exp(-t) does, write it so that it does not"
            )
        return edges, integrals

    def _head(self, times: np.ndarray, masses: np.ndarray, rest: float, tolerance: float) -> float:
        """The integral up to the last of `times`, if k follows its local power law from there."""
        if masses[-1] <= 1e-3 * tolerance * masses.max() and masses[-1] <= 0.1 * masses[-2]:
            return max(masses[-1], 0.0)
        span = len(masses) // 4 or 1
        chosen = [-1, -1 - span, -1 - 2 * span]
        with np.errstate(all="ignore"):
            powers = np.log(masses[chosen[1:]] / masses[chosen[:2]]) / (2 * span)
            heads = masses[-1] / powers
        allowed = max(tolerance, _REACHABLE) * (rest + heads[0])
        if not powers[0] > 1e-9:
            raise ValueError(
                f"{self!r}: k must be integrable at 0, but grows like t^{powers[0] - 1:.3g} at "
                f"t = {times[-1]:.3g}; the exponent must be above -1"
            )
        if not abs(heads[1] - heads[0]) <= allowed:
            raise ValueError(
                f"{self!r}: k is barely integrable at 0, and follows no power law yet at "
                f"t = {times[-1]:.3g}; give a part that is a power law a caputo term of its own"
            )
        return heads[0]

    def _values(self, times: np.ndarray) -> np.ndarray:
        values = sample(self.function, times)
        if not np.isfinite(values).all():
            time = times[~np.isfinite(values)].max()
            raise ValueError(
                f"{self!r}: k must be real and finite at every positive time, but is not at "
                f"t = {time:.6g}"
            )
        return values

    def _fixed(self) -> Hashable:
        return id(self.function)

    def _arguments(self) -> list[str]:
        return [label(self.function)]


def from_function(k: Callable) -> Kernel:
    """The kernel k(t), fitted by a positive sum of exponentials once the times are known.

    Args:
        k: A Python function of one time or of an array of times. It must be completely monotone,
            as a Mittag-Leffler kernel or a stretched exponential is, and integrable at 0. It is
            called at times far below the first step, but never at 0.
    """
    return FromFunction(k)
