"""The choice between a full and a compressed history, and the verified fit of the latter."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from l1dolfinx.kernels.spectrum import Spectrum
from l1dolfinx.runtime.machine import available_memory
from l1dolfinx.temporal.exponentials import power_law_exponentials
from l1dolfinx.temporal.grid import TimeGrid, elapsed, shortest_step
from l1dolfinx.temporal.operation import Operation
from l1dolfinx.temporal.schemes.scheme import Scheme

MEMORIES = ("auto", "full", "compressed")


@dataclass(frozen=True, eq=False)
class MemoryPlan:
    """What a history stores.

    Attributes:
        kind: "full" or "compressed".
        window: How many of the latest increments stay exact when a block begins.
        block: How many steps share one matrix-matrix product with the old past.
        rates: The decay rate of each exponential mode; none for a full history.
        amplitudes: The weight of each mode.
    """

    kind: str
    window: int
    block: int
    rates: np.ndarray
    amplitudes: np.ndarray

    def vectors(self, steps: int) -> int:
        """The modes, the latest value, and the increments; there is no other scratch."""
        return self.rates.size + 1 + min(steps, self.window + self.block)


def plan_memory(
    operation: Operation, scheme: Scheme, grid: TimeGrid, memory: str, tolerance: float
) -> MemoryPlan:
    """The plan that `memory` asks for; "auto" takes the one that holds and moves less."""
    steps, none = grid.steps, np.empty(0)
    if operation.is_instant:
        return MemoryPlan("full" if memory == "auto" else memory, 1, 1, none, none)
    full = MemoryPlan("full", steps, 32, none, none)
    if memory == "full" or (memory == "auto" and steps <= 64):
        return full
    compressed = _compress(operation, scheme, grid, tolerance)
    if memory == "auto":
        # A full history reads half its rows per step, on average.
        return compressed if compressed and 2 * compressed.vectors(steps) < steps else full
    if compressed is None:
        raise ValueError(
            f'memory="compressed" cannot reach tolerance={tolerance:g} in double precision for '
            f'{operation.kernel!r}; raise tolerance to 1e-13 or more, or use memory="full"'
        )
    return compressed


def require_room(vectors: int, full: bool, length: int) -> None:
    """Refuse histories that cannot fit, given the vector `length` summed over this node."""
    needed, available = 8 * vectors * length, available_memory()
    if needed > available:
        raise MemoryError(
            f"a {'full' if full else 'compressed'} history of {vectors:,} vectors of {length:,} "
            f"values needs {needed / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB are available; "
            + ('use memory="compressed", or more nodes' if full else "use more nodes")
        )


def decay(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """exp(-rate * time) with a row per time, kept clear of subnormal numbers, which are slow."""
    return np.exp(-np.minimum(np.multiply.outer(times, rates), 200.0))


def whole_spectrum(operation: Operation, grid: TimeGrid, tolerance: float) -> Spectrum:
    """The spectrum for every step and lag of the grid."""
    # A decaying solution inherits the relative error of the weights, so aim below the tolerance.
    return operation.kernel.spectrum(
        shortest_step(grid), grid.T, tolerance / 2, shared=operation.adjustable
    )


def _compress(
    operation: Operation, scheme: Scheme, grid: TimeGrid, tolerance: float
) -> MemoryPlan | None:
    window, block = scheme.window(tolerance), 16
    # The steps that can see a mode, each with the youngest increment that a mode can hold.
    first = max(block, window + 1) + 1
    n = np.arange(first, (min(first, grid.steps) if grid.is_uniform else grid.steps) + 1)
    if n.size == 0:
        return MemoryPlan("compressed", window, block, np.empty(0), np.empty(0))
    ages = elapsed(grid, n, n - window - 1)
    hardest = n[np.argmin(ages)] - window - 1
    if operation.adjustable or not operation.is_power_law:
        spectrum = whole_spectrum(operation, grid, tolerance)
        # The kernel has verified its own fit, of which only the slower modes outlast the window.
        lives = (spectrum.rates - spectrum.rates[:1]) * ages.min() < 5 - math.log(tolerance)
        plan = MemoryPlan(
            "compressed", window, block, spectrum.rates[lives], spectrum.amplitudes[lives]
        )
        return plan if tolerance >= 1e-13 else None
    for margin in (2, 4, 16):
        alpha = float(operation.kernel.values()[0])
        fit = power_law_exponentials(alpha, ages.min(), grid.T, tolerance / margin)
        plan = MemoryPlan("compressed", window, block, *fit)
        if _fit_error(scheme, grid, plan, hardest) <= tolerance:
            return plan
    return None


def _fit_error(scheme: Scheme, grid: TimeGrid, plan: MemoryPlan, hardest: int) -> float:
    """The largest relative error in the weights that the modes stand for.

    The error oscillates in the logarithm of the age with a period of 0.3 or more, which the
    geometric sample of lags resolves.
    """
    errors = [0.0]
    last = grid.steps - plan.window - 1
    for j in {1} if grid.is_uniform else {hardest, *np.geomspace(1, last, 8).astype(int)}:
        lags = np.geomspace(max(plan.window, plan.block - j) + 1, grid.steps - j, 600)
        n = j + np.unique(np.rint(lags).astype(int))
        gaps, step = elapsed(grid, n, j), elapsed(grid, j, j - 1)
        fitted = decay(plan.rates, gaps) @ (plan.amplitudes * scheme.intake(plan.rates * step))
        errors.append(np.abs(fitted / scheme.weights(gaps, step) - 1).max())
    return float(np.max(errors))
