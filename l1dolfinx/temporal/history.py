"""The history sum of any kernel, full or compressed, done in blocks."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import blas

from l1dolfinx.temporal.grid import elapsed
from l1dolfinx.temporal.kernel import Kernel
from l1dolfinx.temporal.memory import MemoryPlan, decay


@dataclass(frozen=True)
class Snapshot:
    """A history between two steps: its counters, and blocks of rows that are vectors in space."""

    counters: list[int]
    blocks: list[np.ndarray]


class Derivative(Protocol):
    """A time derivative that is `leading * u - sum()` on the coming step."""

    @property
    def leading(self) -> float:
        """The factor of the unknown value."""

    @property
    def latest(self) -> np.ndarray:
        """The value that closed the last step."""

    def sum(self) -> np.ndarray:
        """The known part, as a view to read before the history next changes."""

    def append(self, values: np.ndarray) -> None:
        """Close the step."""

    def amend(self, change: np.ndarray) -> None:
        """Add `change` to the value that closed the last step."""

    def snapshot(self) -> Snapshot:
        """Views of the whole state."""

    def allocate(self, counters: list[int]) -> Snapshot:
        """Views to fill with a saved state, before `resume` is called."""

    def resume(self) -> None:
        """Rebuild what a snapshot leaves out."""


class History:
    """A `Derivative` of order at most 1.

    One array holds, row by row: the exponential modes, the latest value, the increments kept
    exactly, and the current block. When a block begins, one matrix-matrix product writes what the
    past adds to each of its steps into the row that this step's increment will later take. A step
    then adds one matrix-vector product over the block's rows so far, and that row is its sum.
    """

    def __init__(self, kernel: Kernel, plan: MemoryPlan, initial: np.ndarray) -> None:
        self._kernel, self._plan = kernel, plan
        self._rows = np.empty((plan.vectors(kernel.grid.steps), initial.size))
        self._modes, self.latest = self._rows[: plan.rates.size], self._rows[plan.rates.size]
        self._increments = self._rows[plan.rates.size + 1 :]
        self._modes[:], self.latest[:] = 0, initial
        self.index = 0  # steps closed
        self._start = 0  # steps closed when the block began
        self._folded = 0  # increments that live on in the modes only
        self._touched = self._summed = False  # whether the coming step's sum is begun, and done
        self._begin_block()

    @property
    def leading(self) -> float:
        return float(self._leading[self.index - self._start])

    def sum(self) -> np.ndarray:
        position, first = self.index - self._start, self._start - self._folded
        row = self._increments[first + position]
        if position and not self._summed:
            if self._touched:
                self.resume()
            self._touched = True
            earlier = self._increments[first : first + position]
            _multiply(self._near[position, :position], earlier, row, add=True)
            self._summed = True
        return np.asarray(row)

    def append(self, values: np.ndarray) -> None:
        np.subtract(values, self.latest, out=self._increments[self.index - self._folded])
        self.latest[:] = values
        self.index += 1
        self._touched = self._summed = False
        if self.index - self._start == self._plan.block and self.index < self._kernel.grid.steps:
            self._begin_block()

    def amend(self, change: np.ndarray) -> None:
        self.latest += change
        if self.index > 0:
            self._increments[self.index - self._folded - 1] += change
        if self.index == self._start or self._touched:
            self.resume()

    def snapshot(self) -> Snapshot:
        used = len(self._modes) + 1 + self.index - self._folded
        return Snapshot([self.index, self._start, self._folded], [self._rows[:used]])

    def allocate(self, counters: list[int]) -> Snapshot:
        self.index, self._start, self._folded = counters
        return self.snapshot()

    def resume(self) -> None:
        far, out = self._weigh_block()
        _multiply(far, self._rows[: far.shape[1]], out)
        self._touched = self._summed = False

    def _begin_block(self) -> None:
        grid, rates = self._kernel.grid, self._plan.rates
        before, self._start = self._folded, self.index
        self._folded = max(0, self.index - self._plan.window)
        leaving, kept = self._folded - before, self.index - self._folded
        if leaving and rates.size:
            j = np.arange(before + 1, self._folded + 1)
            intake = self._kernel.intake(np.multiply.outer(elapsed(grid, j, j - 1), rates))
            intake *= decay(rates, elapsed(grid, self._folded, j))
            self._modes *= decay(rates, elapsed(grid, self._folded, before))[:, None]
            _multiply(intake.T, self._increments[:leaving], self._modes, add=True)
        # Row by row, because NumPy would copy an overlapping block first.
        for row in range(kept if leaving else 0):
            self._increments[row] = self._increments[leaving + row]
        self.resume()

    def _weigh_block(self) -> tuple[np.ndarray, np.ndarray]:
        """Set the weights within the block; return those of the past, and the rows they fill."""
        kernel, plan, start = self._kernel, self._plan, self._start
        n = np.arange(start + 1, min(start + plan.block, kernel.grid.steps) + 1)
        j = np.arange(self._folded + 1, n[-1] + 1)
        weights = kernel.weights(n[:, None], np.minimum(j, n[:, None]))
        kept, done = start - self._folded, self.index - start
        self._leading = weights[:, kept:].diagonal().copy()
        # The previous value is the block's first plus its increments, so it needs no row here.
        self._near = self._leading[:, None] - weights[:, kept:]

        modes = plan.amplitudes * decay(plan.rates, elapsed(kernel.grid, n, self._folded))
        # In mid-block, the latest value already includes the block's increments so far.
        past = [-modes, self._leading[:, None], -weights[:, :kept]]
        past.append(np.repeat(-self._leading[:, None], done, axis=1))
        return np.hstack(past)[done:], self._increments[kept + done : kept + n.size]


def _multiply(weights: np.ndarray, rows: np.ndarray, out: np.ndarray, add: bool = False) -> None:
    """out = weights @ rows, or with `add`, out += weights @ rows, without a temporary.

    NumPy cannot add in place. It also brings a BLAS of its own, whose idle threads would fight
    SciPy's for the cores, so every large product of a history goes through SciPy.
    """
    if out.size == 0:
        return
    if weights.ndim == 1:
        blas.dgemv(1.0, rows.T, weights, float(add), out, overwrite_y=True)
    else:
        blas.dgemm(1.0, rows.T, weights.T, float(add), out.T, overwrite_c=True)
