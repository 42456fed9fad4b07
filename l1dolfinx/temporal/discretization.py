"""The schemes by name, and the recipe for the histories of one problem on a fixed grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from l1dolfinx.errors import one_of
from l1dolfinx.kernels.spectrum import Spectrum
from l1dolfinx.temporal.blocks import STEPS
from l1dolfinx.temporal.grid import TimeGrid, elapsed, require_uniform, shortest_step
from l1dolfinx.temporal.history import Derivative, History, Snapshot
from l1dolfinx.temporal.memory import MEMORIES, MemoryPlan, plan_memory, whole_spectrum
from l1dolfinx.temporal.modal.fixed import ChainHistory
from l1dolfinx.temporal.modal.rule import FORGETS, Mixture
from l1dolfinx.temporal.operation import Operation
from l1dolfinx.temporal.schemes.convolution import BDF1, BDF2
from l1dolfinx.temporal.schemes.l1 import L1, SpectralL1
from l1dolfinx.temporal.schemes.scheme import Scheme
from l1dolfinx.temporal.schemes.wave import WaveHistory
from l1dolfinx.temporal.transfer import transfer

# Name: the scheme, and the share of the initial residual that is added to the first step.
SCHEMES: dict[str, tuple[Any, float]] = {
    "l1": (L1, 0.0),
    "l1-corrected": (L1, 0.5),
    "bdf1": (BDF1, 0.0),
    "bdf2": (BDF2, 0.5),
}


@dataclass(frozen=True)
class Discretization:
    """How each memory term of a problem is approximated and remembered.

    Attributes:
        weighers: The scheme of each plain term, and the modes of each other one.
    """

    scheme: str
    grid: TimeGrid
    operations: tuple[Operation, ...]
    weighers: tuple[Scheme | Mixture, ...]
    plans: tuple[MemoryPlan, ...]

    @classmethod
    def choose(
        cls,
        scheme: str,
        grid: TimeGrid,
        operations: Sequence[Operation],
        memory: str,
        tolerance: float,
    ) -> Discretization:
        """Check the combination, and fit the histories."""
        _require_combination(one_of("scheme", scheme, SCHEMES), grid, operations)
        one_of("memory", memory, MEMORIES)
        if any(operation.kind == "wave" for operation in operations):
            # A wave does not damp what the compression gets wrong, so errors pile up.
            tolerance = max(tolerance / 100, min(tolerance, 1e-13))
        weighers: list[Any] = []
        plans = []
        for operation in operations:
            if not operation.is_plain:
                weighers.append(operation.mixture(shortest_step(grid), grid.T, tolerance / 2))
                plans.append(MemoryPlan("compressed", 0, 0, weighers[-1].rates, np.empty(0)))
                continue
            if operation.is_power_law:
                weighers.append(SCHEMES[scheme][0](float(operation.kernel.values()[0])))
            else:
                weighers.append(SpectralL1(whole_spectrum(operation, grid, tolerance)))
            plans.append(plan_memory(operation, weighers[-1], grid, memory, tolerance))
        return cls(scheme, grid, tuple(operations), tuple(weighers), tuple(plans))

    @cached_property
    def correction(self) -> float:
        """The share of the initial residual that is added to the first step."""
        return SCHEMES[self.scheme][1]

    @cached_property
    def is_wave(self) -> bool:
        """Whether the equation is taken at the half step."""
        return any(operation.kind == "wave" for operation in self.operations)

    @property
    def averaged(self) -> list[bool]:
        """For each term, whether only its mean over two steps has a meaning."""
        return [self.is_wave and (operation.order or 0) >= 1 for operation in self.operations]

    @property
    def memory(self) -> str:
        """The kind of memory: "compressed" if any history is, or else "full"."""
        return min(plan.kind for plan in self.plans)

    @property
    def vectors(self) -> int:
        """The peak number of vectors that the histories hold."""
        total, fastest = 3 * sum(self.averaged), FORGETS / shortest_step(self.grid)
        for operation, plan in zip(self.operations, self.plans, strict=True):
            if operation.is_plain:
                total += plan.vectors(self.grid.steps)
            else:
                # A chain holds its modes before and after a step, and a field its amplitudes too.
                total += int(np.sum(plan.rates < fastest)) * (2 + (operation.field is not None)) + 8
                total += 2 * STEPS * self.grid.is_uniform
        return total

    def initial_share(self, n: int) -> float:
        """The multiple of the initial residual that step `n` adds to its own.

        Averaging the equations of two successive steps, as a wave needs, is the same as carrying
        the initial residual along with alternating sign.
        """
        if self.is_wave:
            return 1.0 if n % 2 else -1.0
        return self.correction if n == 1 else 0.0

    def weights(self, term: int) -> np.ndarray:
        """The weights of a plain term by lag, on a uniform grid."""
        scheme, step = self.weighers[term], elapsed(self.grid, 1, 0)
        assert isinstance(scheme, Scheme)
        return scheme.weights(step * np.arange(self.grid.steps), step)

    def start(
        self, initials: Sequence[np.ndarray], velocities: Sequence[np.ndarray | None] = ()
    ) -> list[Derivative]:
        """Fresh histories, from each term's operand. Velocities that are not given are zero."""
        histories: list[Derivative] = []
        grid, step = self.grid, elapsed(self.grid, 1, 0)
        for i, (operation, initial) in enumerate(zip(self.operations, initials, strict=True)):
            weigher, plan = self.weighers[i], self.plans[i]
            if not isinstance(weigher, Scheme):
                histories.append(ChainHistory(operation.kind, weigher, grid, initial))
            elif not self.averaged[i]:
                histories.append(History(weigher, plan, grid, initial))
            else:
                given = velocities[i] if velocities else None
                velocity = np.zeros_like(initial) if given is None else given
                inner: Derivative | None = None
                if operation.order == 2:
                    inner = WaveHistory(step, velocity, np.zeros_like(initial), None)
                elif operation.order != 1:
                    inner = History(weigher, plan, grid, velocity)
                histories.append(WaveHistory(step, initial, velocity, inner))
        return histories

    def continuing(self, plans: Sequence[MemoryPlan]) -> Discretization:
        """This recipe, with windows that hold all that `plans` have kept exactly."""
        pairs = zip(self.plans, plans, strict=True)
        return replace(
            self,
            plans=tuple(
                replace(new, window=max(new.window, old.window)) if old.rates.size else new
                for new, old in pairs
            ),
        )

    def require_continuable(self, new: Discretization) -> None:
        """Refuse other parameters for a past that this recipe has kept, unless it serves them."""
        for i, (before, after) in enumerate(zip(self.operations, new.operations, strict=True)):
            after.require_steady(before)
            rigid = self.scheme != "l1" or self.is_wave or new.is_wave
            rates: list[Any] = [getattr(item.weighers[i], "rates", None) for item in (self, new)]
            moved = not after.is_power_law and not np.array_equal(rates[0], rates[1])
            if before != after and (rigid or moved):
                raise after.cannot_change()

    def resume(
        self, snapshots: Sequence[Snapshot], plans: Sequence[MemoryPlan], index: int
    ) -> list[Derivative]:
        """Histories that take up `snapshots` of step `index`, which were kept by `plans`."""
        histories = self.start([snapshot.blocks[0][0] for snapshot in snapshots])
        for i, (history, old) in enumerate(zip(histories, plans, strict=True)):
            same = np.array_equal(old.rates, self.plans[i].rates)
            history.restore(snapshots[i], None if same else self._transfer(i, old, index))
        return histories

    def _transfer(self, term: int, old: MemoryPlan, index: int) -> np.ndarray:
        scheme, new, grid = self.weighers[term], self.plans[term], self.grid
        if not isinstance(scheme, Scheme):
            return old.rates
        youngest = elapsed(grid, index, max(0, index - old.window))
        spectrum = Spectrum(np.sort(new.rates), new.amplitudes[new.rates.argsort()])
        matrix = transfer(old.rates, spectrum, youngest, grid.times[index])
        matrix = matrix[new.rates.argsort().argsort()]
        if isinstance(scheme, L1):
            return matrix
        # Only the modes of L1 are integrals of the past. The others are sums, times an intake.
        before, after = (scheme.intake(plan.rates * elapsed(grid, 1, 0)) for plan in (old, new))
        return np.asarray(after[:, None] * matrix / np.where(before > 0, before, np.inf))


def _require_combination(scheme: str, grid: TimeGrid, operations: Sequence[Operation]) -> None:
    if waves := [operation.order for operation in operations if operation.kind == "wave"]:
        subject = f"alpha={waves[-1]:g}"
        if scheme != "l1":
            raise ValueError(
                f'scheme="{scheme}" covers orders up to 1, but the form has {subject}; '
                'use scheme="l1", or rtol'
            )
        require_uniform(grid, subject, "use TimeGrid.uniform, or rtol")
    for operation in operations:
        name = operation.kind if operation.field is None else "an order that varies"
        if waves and not operation.is_plain:
            raise ValueError(f"on a fixed grid, {name} does not go with an order above 1; use rtol")
        if scheme != "l1" and not (operation.is_plain and operation.order):
            name = repr(operation.kernel) if operation.is_plain else name
            raise ValueError(
                f'scheme="{scheme}" covers Caputo derivatives of one order each, but the form has '
                f'{name}; use scheme="l1", or rtol'
            )
    if scheme != "l1":
        require_uniform(grid, f'scheme="{scheme}"', 'use scheme="l1"')
