"""A chain on a uniform grid, where the same weights return and its modes can move in blocks.

Moving every mode at every step is bound by the speed of memory. Here one pass over the modes takes
in a block's increments and gives what the past adds to each step of the next block.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from l1dolfinx.temporal.modal.rule import Rule

STEPS = 16  # of a block
_WIDTH = 512  # the points whose modes and amplitudes stay in a core's cache together


class BlockedChain:
    """Takes over from a `Chain` of degree 1, and gives the same `rows` back.

    Attributes:
        leading: The factor of the operand on each step.
        latest: The operand at the latest step.
    """

    def __init__(self, kind: str, rule: Rule, rows: Sequence[np.ndarray]) -> None:
        """`rule` is the kernel's, and the chain has taken a step with it."""
        self._kind, self._step, self.latest = kind, rule.stencil.step, rows[0][0].copy()
        modes, _, (self._value,) = rows[1:4] if kind == "caputo" else rows[4:7]
        self._kernel, self._weight = _Convolution(rule, modes), rule.leading
        self.leading = rule.leading * (self._step if kind == "rl_integral" else 1)

    def sum(self) -> np.ndarray:
        """What the past subtracts from the term on the coming step."""
        known = self._kernel.known()
        if self._kind == "caputo":
            return np.asarray(self.leading * self.latest - known)
        return -known if self._kind == "rl_integral" else (self._value - known) / self._step

    def append(self, values: np.ndarray) -> None:
        """Close the step."""
        change = values - self.latest if self._kind == "caputo" else self._step * values
        self._change, self._known = change, self._kernel.known()
        self._kernel.append(change)
        self.latest = values.copy()
        if self._kind == "rl_derivative":
            self._before, self._value = self._value, self._result()

    def rows(self) -> list[np.ndarray]:
        """As `Chain.rows`, once a step has been closed."""
        latest, change, none = (
            self.latest[None],
            self._change[None],
            np.empty((0, self.latest.size)),
        )
        kernel = [self._kernel.modes(), change, self._result()[None]]
        if self._kind == "caputo":
            return [latest, *kernel]
        rows = [latest, none, change, latest, *kernel]
        if self._kind == "rl_integral":
            return rows
        rise = (self._value - self._before)[None]
        return [*rows, none, rise, rise / self._step]

    def _result(self) -> np.ndarray:
        """That of the kernel at the latest step."""
        return np.asarray(self._weight * self._change + self._known)


class _Convolution:
    """A kernel times increments. A step's row holds what older blocks add, then its increment."""

    def __init__(self, rule: Rule, modes: np.ndarray) -> None:
        self._parts, amplitudes = [], rule.amplitudes
        for first in range(0, max(modes.shape[1], 1), _WIDTH):
            points = slice(first, first + _WIDTH)
            own = amplitudes[:, points] if amplitudes.ndim > 1 else amplitudes[:, None]
            self._parts.append((points, modes[:, points].copy(), own.copy()))
        # Subnormal numbers are slow.
        exponents = np.outer(np.arange(STEPS + 1), rule.mixture.rates[: rule.count])
        self._decays = np.exp(-np.minimum(exponents * rule.stencil.step, 200.0))
        # What is left in each mode of an increment, from the oldest of a block to the newest.
        self._intakes = self._decays[-2::-1] * rule.intake[:, 0]
        self._near = self._intakes[:-1] @ amplitudes
        self._rows, self._done = np.zeros((STEPS, modes.shape[1])), 0
        self._known: np.ndarray | None = None
        self._turn()

    def known(self) -> np.ndarray:
        """The result after the coming step, if its increment is 0."""
        if self._known is None:
            weights, rows = self._near[STEPS - 1 - self._done :], self._rows[: self._done]
            known = weights @ rows if weights.ndim == 1 else np.einsum("ij,ij->j", weights, rows)
            known += self._rows[self._done]
            self._known = known
        return self._known

    def append(self, change: np.ndarray) -> None:
        """Close the step."""
        self._rows[self._done], self._known = change, None
        self._done += 1
        if self._done == STEPS:
            self._turn()

    def modes(self) -> np.ndarray:
        """Those at the latest step, as a new array."""
        return np.hstack([self._moved(modes.copy(), points) for points, modes, _ in self._parts])

    def _moved(self, modes: np.ndarray, points: slice) -> np.ndarray:
        modes *= self._decays[self._done, :, None]
        modes += self._intakes[STEPS - self._done :].T @ self._rows[: self._done, points]
        return modes

    def _turn(self) -> None:
        """Begin a block."""
        for points, modes, amplitudes in self._parts:
            weighed = amplitudes * self._moved(modes, points)
            np.matmul(self._decays[1:], weighed, out=self._rows[:, points])
        self._done = 0
