"""The history sum of any scheme, full or compressed, done in blocks."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import blas

from l1dolfinx.temporal.grid import TimeGrid, elapsed
from l1dolfinx.temporal.memory import MemoryPlan, decay
from l1dolfinx.temporal.schemes.scheme import Scheme


@dataclass(frozen=True)
class Snapshot:
    """A history between two steps: its counters, and blocks of rows that are vectors in space."""

    counters: list[int]
    blocks: list[np.ndarray]


class Derivative(Protocol):
    """A time derivative that is `leading * u - sum()` on the coming step."""

    @property
    def leading(self) -> Any:
        """The factor of the unknown value: one number, or one for each entry."""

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

    def restore(self, snapshot: Snapshot, modes: np.ndarray | None) -> None:
        """Take up, when still fresh, a state that may have been kept for other steps to come.

        The matrix `modes` takes its modes to those of this history, if they differ.
        """


class History:
    """A `Derivative` of order at most 1.

    One array holds, row by row: the exponential modes, the latest value, the increments kept
    exactly, and the current block. When a block begins, one matrix-matrix product writes what the
    past adds to each of its steps into the row that this step's increment will later take. A step
    then adds one matrix-vector product over the block's rows so far, and that row is its sum.
    """

    def __init__(
        self, scheme: Scheme, plan: MemoryPlan, grid: TimeGrid, initial: np.ndarray
    ) -> None:
        self._scheme, self._plan, self._grid = scheme, plan, grid
        self._rows = np.empty((plan.vectors(grid.steps), initial.size))
        self._modes, self.latest = self._rows[: plan.rates.size], self._rows[plan.rates.size]
        self._increments = self._rows[plan.rates.size + 1 :]
        self._modes[:], self.latest[:] = 0, initial
        self.index = 0  # steps closed
        self._start = 0  # steps closed when the block began
        self._folded = 0  # increments that live on in the modes only
        self._summed = -1  # the step whose row holds its whole sum
        self._weighed: tuple[int, ...] = ()  # the shape of the block that the weights are for
        self._prepare()

    @property
    def leading(self) -> float:
        return float(self._leading[self.index - self._start])

    def sum(self) -> np.ndarray:
        position, first = self.index - self._start, self._start - self._folded
        row = self._increments[first + position]
        if position and self._summed != self.index:
            earlier = self._increments[first : first + position]
            _multiply(self._near[position, :position], earlier, row, add=True)
            self._summed = self.index
        return np.asarray(row)

    def append(self, values: np.ndarray) -> None:
        np.subtract(values, self.latest, out=self._increments[self.index - self._folded])
        self.latest[:] = values
        if self._close_step():
            self._prepare()

    def amend(self, change: np.ndarray) -> None:
        self.latest += change
        if self.index > 0:
            self._increments[self.index - self._folded - 1] += change
        if self.index in (self._start, self._summed):
            self._prepare()

    def derivative(self) -> np.ndarray:
        """The derivative at the latest step."""
        grid, plan = self._grid, self._plan
        j = np.arange(self._folded + 1, self.index + 1)
        recent = self._scheme.weights(elapsed(grid, self.index, j), elapsed(grid, j, j - 1))
        modes = plan.amplitudes * decay(plan.rates, elapsed(grid, self.index, self._folded))
        return np.asarray(modes @ self._modes + recent @ self._increments[: j.size])

    def snapshot(self) -> Snapshot:
        used = len(self._modes) + 1 + self.index - self._folded
        return Snapshot([self.index, self._start, self._folded], [self._rows[:used]])

    def restore(self, snapshot: Snapshot, modes: np.ndarray | None) -> None:
        (index, _, folded), (rows,) = snapshot.counters, snapshot.blocks
        count = len(rows) - 1 - (index - folded)
        self._modes[:] = rows[:count] if modes is None else modes @ rows[:count]
        self.latest[:], self.index, self._folded = rows[count], folded, folded
        self._start = folded - folded % self._plan.block
        for increment in rows[count + 1 :]:
            self._increments[self.index - self._folded] = increment
            self._close_step()
        self._prepare()

    def _close_step(self) -> bool:
        """Count the newest increment. Returns whether a block has begun."""
        grid, rates = self._grid, self._plan.rates
        self.index += 1
        if self.index % self._plan.block or self.index == grid.steps:
            return False
        before, self._start = self._folded, self.index
        self._folded = max(before, self.index - self._plan.window)
        leaving, kept = self._folded - before, self.index - self._folded
        if leaving and rates.size:
            j = np.arange(before + 1, self._folded + 1)
            intake = self._scheme.intake(np.multiply.outer(elapsed(grid, j, j - 1), rates))
            intake *= decay(rates, elapsed(grid, self._folded, j))
            self._modes *= decay(rates, elapsed(grid, self._folded, before))[:, None]
            _multiply(intake.T, self._increments[:leaving], self._modes, add=True)
        # Row by row, because NumPy would copy an overlapping block first.
        for row in range(kept if leaving else 0):
            self._increments[row] = self._increments[leaving + row]
        return True

    def _prepare(self) -> None:
        """Write what the past adds to each of the block's remaining steps."""
        self._summed = -1
        kept, done = self._start - self._folded, self.index - self._start
        size = min(self._plan.block, self._grid.steps - self._start)
        if done < size:
            if self._weighed != (kept, done, size) or not self._grid.is_uniform:
                self._weigh_block(kept, done, size)
            out = self._increments[kept + done : kept + size]
            _multiply(self._far, self._rows[: self._far.shape[1]], out)

    def _weigh_block(self, kept: int, done: int, size: int) -> None:
        grid, plan = self._grid, self._plan
        n = self._start + np.arange(1, size + 1)
        j = np.minimum(np.arange(self._folded + 1, n[-1] + 1), n[:, None])
        weights = self._scheme.weights(elapsed(grid, n[:, None], j), elapsed(grid, j, j - 1))
        self._leading = weights[:, kept:].diagonal().copy()
        # The previous value is the block's first plus its increments, so it needs no row here.
        self._near = self._leading[:, None] - weights[:, kept:]

        modes = plan.amplitudes * decay(plan.rates, elapsed(grid, n, self._folded))
        # In mid-block, the latest value already includes the block's increments so far.
        past = [-modes, self._leading[:, None], -weights[:, :kept]]
        past.append(np.repeat(-self._leading[:, None], done, axis=1))
        self._far, self._weighed = np.hstack(past)[done:], (kept, done, size)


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
