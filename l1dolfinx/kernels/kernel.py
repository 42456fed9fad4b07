"""What is remembered: a kernel k(t), to be convolved with an operand's rate of change.

A kernel says how to turn itself into a spectrum of decay rates, and how to evaluate itself without
one. Parameters, caching, verification and derivatives are the same for all, and live here.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from l1dolfinx.kernels.lattice import usable
from l1dolfinx.kernels.parameters import Range, is_adjustable, is_constant, is_expression, present
from l1dolfinx.kernels.spectrum import Spectrum, combination

# Differences of fourth order, as {steps: twelve times the weight}.
_CENTRAL = {-2: 1, -1: -8, 1: 8, 2: -1}
_ONE_SIDED = {0: -25, 1: 48, 2: -36, 3: 16, 4: -3}


class Kernel(ABC):
    """A completely monotone kernel.

    Two kernels are equal if they always agree: their numbers are equal, and their constants and
    functions are the same objects.

    Attributes:
        parameters: Numbers, and constants or expressions of them, which are read at each use.
        admissible: The range of each parameter.
    """

    name: str

    def __init__(self, parameters: Sequence[Any], ranges: Sequence[Range]) -> None:
        self.parameters = tuple(parameters)
        self.admissible = tuple(ranges)
        self.values()

    def values(self) -> np.ndarray:
        """The present values of the parameters, flat and checked."""
        parts = [present(parameter) for parameter in self.parameters]
        for part, admissible in zip(parts, self.admissible, strict=True):
            admissible.check(part)
        return np.concatenate([np.empty(0), *parts])

    def ranges(self) -> list[tuple[float, float]]:
        """The bounds of each of `values()`. A lower bound may itself be out of range."""
        pairs = zip(self.parameters, self.admissible, strict=True)
        return [(r.low, r.high) for parameter, r in pairs for _ in present(parameter)]

    def at(self, values: Sequence[float] | np.ndarray) -> "Kernel":
        """A frozen copy, with these numbers in place of `values()`."""
        numbers = np.array(values, dtype=float).ravel()
        shapes = [
            () if is_expression(p) else np.shape(getattr(p, "value", p)) for p in self.parameters
        ]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        if len(numbers) != ends[-1]:
            raise ValueError(f"{self!r} takes {ends[-1]} values, but got {len(numbers)}")
        frozen = copy.copy(self)
        frozen.parameters = tuple(
            numbers[start:end] if shape else float(numbers[start])
            for shape, start, end in zip(shapes, ends, ends[1:], strict=False)
        )
        frozen.values()
        return frozen

    def describe(self, time: float = 1.0) -> dict[str, Any]:
        """An identity in plain data. A function of time is sampled up to `time`."""
        return {"kernel": self.name, "values": self.values().tolist()}

    def spectrum(
        self, shortest: float, longest: float, tolerance: float, *, shared: bool = False
    ) -> Spectrum:
        """The whole kernel, for steps and lags from `shortest` to `longest`.

        There, k and its integral from 0 have relative error `tolerance`. With `shared`, the rates
        do not depend on orders or amplitudes; that costs a few modes, whose amplitudes have either
        sign.
        """
        if not 0 < shortest <= longest < math.inf or not tolerance > 0:
            raise ValueError(
                "a kernel needs times 0 < shortest <= longest < inf and a positive tolerance, but "
                f"got {shortest}, {longest} and {tolerance}"
            )
        tolerance = usable(tolerance)
        frozen = self.at(self.values())
        return frozen._spectrum(float(shortest), float(longest), tolerance, shared)

    def differences(
        self, index: int, shortest: float, longest: float
    ) -> tuple[float, list[int], list["Kernel"]]:
        """A factor, weights and frozen kernels, whose weighted sum gives dk / d values()[index]."""
        values = self.values()
        low, high = self.ranges()[index]
        # A power of two is added without rounding.
        step = 2.0 ** math.floor(math.log2(3e-3 * self._scale(index, shortest, longest)))
        stencil = _CENTRAL if low < values[index] - 2 * step < high - 4 * step else _ONE_SIDED
        if stencil is _ONE_SIDED and values[index] + 4 * step > high:
            step = -step
        unit = np.arange(values.size) == index
        kernels = [self.at(values + steps * step * unit) for steps in stencil]
        return 1 / (12 * step), list(stencil.values()), kernels

    def derivative(self, index: int, shortest: float, longest: float, tolerance: float) -> Spectrum:
        """The spectrum of dk / d values()[index], to about 1e-9, with signed amplitudes."""
        factor, weights, kernels = self.differences(index, shortest, longest)
        # On shared rates the fit's error is smooth in the parameters, and most modes merge.
        tolerance = min(tolerance, 1e-11)
        spectra = [kernel.spectrum(shortest, longest, tolerance, shared=True) for kernel in kernels]
        return combination([factor], [combination(weights, spectra)])

    def sampled(self, shortest: float, longest: float) -> bytes:
        """Values of a user's function, which tell the cache when it has come to return others."""
        return b""

    @abstractmethod
    def _fit(self, shortest: float, longest: float, tolerance: float, shared: bool) -> Spectrum:
        """The spectrum, which has passed `_verify` unless it is exact."""

    def _spectrum(
        self, shortest: float, longest: float, tolerance: float, shared: bool
    ) -> Spectrum:
        sampled = self.sampled(shortest, longest)
        return _cached(self, sampled, shortest, longest, tolerance, shared)

    def _scale(self, index: int, shortest: float, longest: float) -> float:
        """A change of values()[index] that changes k by about its own size, at most."""
        return abs(self.values()[index]) or 1.0

    def _verify(
        self, times: np.ndarray, fitted: np.ndarray, exact: np.ndarray, allowed: np.ndarray
    ) -> None:
        """Raise unless `fitted` is within `allowed` of `exact`. Each has rows k and integral."""
        errors = np.abs(fitted - exact)
        # Near underflow, numbers lose their digits.
        wrong = np.argwhere(~(errors <= allowed + 1e-290))
        if len(wrong):
            place = tuple(wrong[0])
            raise ValueError(
                f"the sum of exponentials for {self!r} misses its {('value', 'integral')[place[0]]}"
                f" {exact[place]:.6g} at t = {times[place[1]]:.6g} by {errors[place]:.1e}; "
                "loosen the tolerance, or narrow the range of times"
            )

    def _fixed(self) -> Hashable:
        """What tells this kernel from others of its class, besides the parameters."""
        return None

    def _key(self) -> Hashable:
        if any(map(is_adjustable, self.parameters)):
            parts = [
                id(p) if is_constant(p) else p if is_expression(p) else present(p).tobytes()
                for p in self.parameters
            ]
            return type(self), self._fixed(), tuple(parts)
        return type(self), self._fixed(), b"".join(present(p).tobytes() for p in self.parameters)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _arguments(self) -> list[str]:
        pairs = zip(self.admissible, map(present, self.parameters), strict=True)
        return [f"{r.name}={part[0] if len(part) == 1 else part}" for r, part in pairs]

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self._arguments())})"


@lru_cache(maxsize=128)
def _cached(
    kernel: Kernel, sampled: bytes, shortest: float, longest: float, tolerance: float, shared: bool
) -> Spectrum:
    return kernel._fit(shortest, longest, tolerance, shared)


class Derivative(Kernel):
    """The derivative of `kernel` by its value number `index`, frozen at the present values."""

    name = "derivative"

    def __init__(self, kernel: Kernel, index: int) -> None:
        self.kernel, self.index = kernel.at(kernel.values()), index
        super().__init__((), ())

    def describe(self, time: float = 1.0) -> dict[str, Any]:
        return {"kernel": self.name, "of": self.kernel.describe(time), "index": self.index}

    def _fit(self, shortest: float, longest: float, tolerance: float, shared: bool) -> Spectrum:
        return self.kernel.derivative(self.index, shortest, longest, tolerance)

    def sampled(self, shortest: float, longest: float) -> bytes:
        return self.kernel.sampled(shortest, longest)

    def _fixed(self) -> Hashable:
        return self.kernel, self.index

    def _arguments(self) -> list[str]:
        return [repr(self.kernel), str(self.index)]


def check_times(shortest: float, longest: float) -> np.ndarray:
    """Where to verify a fit on a lattice: its error repeats, except in the last decades."""
    late = max(shortest, longest / 50)
    return np.exp(
        np.concatenate(
            [
                np.linspace(math.log(shortest), math.log(late), 10, endpoint=False),
                np.linspace(math.log(late), math.log(longest), 14),
            ]
        )
    )
