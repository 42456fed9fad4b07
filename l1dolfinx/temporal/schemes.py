"""The schemes by name, and the recipe for the histories of one problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from l1dolfinx.errors import one_of
from l1dolfinx.temporal.convolution import BDF1Kernel, BDF2Kernel
from l1dolfinx.temporal.grid import TimeGrid, elapsed, require_uniform
from l1dolfinx.temporal.history import Derivative, History
from l1dolfinx.temporal.kernel import Kernel
from l1dolfinx.temporal.l1 import L1Kernel
from l1dolfinx.temporal.memory import MEMORIES, MemoryPlan, plan_memory
from l1dolfinx.temporal.wave import WaveHistory

# Name: the kernel, and the share of the initial residual that is added to the first step.
SCHEMES: dict[str, tuple[type[Kernel], float]] = {
    "l1": (L1Kernel, 0.0),
    "l1-corrected": (L1Kernel, 0.5),
    "bdf1": (BDF1Kernel, 0.0),
    "bdf2": (BDF2Kernel, 0.5),
}


@dataclass(frozen=True)
class Discretization:
    """How each time derivative of a problem is approximated and remembered."""

    scheme: str
    grid: TimeGrid
    orders: tuple[float, ...]
    kernels: tuple[Kernel, ...]
    plans: tuple[MemoryPlan, ...]

    @classmethod
    def choose(
        cls, scheme: str, grid: TimeGrid, orders: Sequence[float], memory: str, tolerance: float
    ) -> Discretization:
        """Check the combination, and fit the histories."""
        kernel_type, _ = SCHEMES[one_of("scheme", scheme, SCHEMES)]
        one_of("memory", memory, MEMORIES)
        if (highest := max(orders)) > 1:
            if scheme != "l1":
                raise ValueError(
                    f'scheme="{scheme}" covers orders up to 1, but the form has '
                    f'alpha={highest:g}; use scheme="l1"'
                )
            require_uniform(grid, f"alpha={highest:g}", "use TimeGrid.uniform")
            # A wave does not damp what the compression gets wrong, so errors pile up.
            tolerance = max(tolerance / 100, min(tolerance, 1e-13))
        elif scheme != "l1":
            require_uniform(grid, f'scheme="{scheme}"', 'use scheme="l1"')
        kernels = tuple(kernel_type(order - (order > 1), grid) for order in orders)
        plans = tuple(plan_memory(kernel, memory, tolerance) for kernel in kernels)
        return cls(scheme, grid, tuple(orders), kernels, plans)

    @property
    def correction(self) -> float:
        """The share of the initial residual that is added to the first step."""
        return SCHEMES[self.scheme][1]

    @property
    def is_wave(self) -> bool:
        """Whether the equation is taken at the half step."""
        return max(self.orders) > 1

    @property
    def memory(self) -> str:
        """The kind of memory: "compressed" if any history is, or else "full"."""
        return min(plan.kind for plan in self.plans)

    @property
    def vectors(self) -> int:
        """The peak number of vectors that the histories hold."""
        waves = sum(self.is_wave and order >= 1 for order in self.orders)
        return sum(plan.vectors(self.grid.steps) for plan in self.plans) + 3 * waves

    def initial_share(self, n: int) -> float:
        """The multiple of the initial residual that step `n` adds to its own.

        Averaging the equations of two successive steps, as a wave needs, is the same as carrying
        the initial residual along with alternating sign.
        """
        if self.is_wave:
            return 1.0 if n % 2 else -1.0
        return self.correction if n == 1 else 0.0

    def start(
        self, initial: np.ndarray, velocities: Sequence[np.ndarray | None] = ()
    ) -> list[Derivative]:
        """Fresh histories, one per order. Velocities that are not given are zero."""
        histories: list[Derivative] = []
        for i, order in enumerate(self.orders):
            kernel, plan = self.kernels[i], self.plans[i]
            if not self.is_wave or order < 1:
                histories.append(History(kernel, plan, initial))
                continue
            given = velocities[i] if velocities else None
            velocity = np.zeros_like(initial) if given is None else given
            inner = History(kernel, plan, velocity) if order > 1 else None
            histories.append(WaveHistory(elapsed(self.grid, 1, 0), initial, velocity, inner))
        return histories
