"""Derivatives of order 1 to 2, for equations that are taken at the half step."""

import numpy as np

from l1dolfinx.temporal.history import Derivative, Snapshot


class WaveHistory:
    r"""A `Derivative` that applies L1 of order :math:`\alpha - 1` to the velocity.

    The velocity follows the trapezoidal rule, :math:`v^n + v^{n-1} = 2 (u^n - u^{n-1}) / \tau`.
    The mean of this derivative over two successive steps is then exactly the half-step formula of
    Sun and Wu, so data are only ever needed at grid times. At order 2 the inner derivative is the
    trapezoidal rule again, which gives Newmark's method.
    """

    def __init__(
        self, step: float, initial: np.ndarray, velocity: np.ndarray, inner: Derivative | None
    ) -> None:
        """Without an `inner` history of the velocity, the derivative is the velocity itself."""
        self._rate, self._inner = 2 / step, inner
        self._rows = np.array([initial, velocity])
        self.latest, self._velocity = self._rows
        self._sum = np.empty_like(initial)

    @property
    def leading(self) -> float:
        return self._rate * (float(self._inner.leading) if self._inner else 1.0)

    def sum(self) -> np.ndarray:
        np.dot(np.array([self._rate, 1.0]), self._rows, out=self._sum)
        if self._inner:
            self._sum *= self._inner.leading
            self._sum += self._inner.sum()
        return self._sum

    def append(self, values: np.ndarray) -> None:
        self._velocity[:] = self._rate * (values - self.latest) - self._velocity
        self.latest[:] = values
        if self._inner:
            self._inner.append(self._velocity)

    def amend(self, change: np.ndarray) -> None:
        # Taken for motion, the change would add a velocity of change / step.
        self.latest += change

    def snapshot(self) -> Snapshot:
        inner = self._inner.snapshot() if self._inner else Snapshot([], [])
        return Snapshot(inner.counters, [self._rows, *inner.blocks])

    def restore(self, snapshot: Snapshot, modes: np.ndarray | None) -> None:
        self._rows[:] = snapshot.blocks[0]
        if self._inner:
            self._inner.restore(Snapshot(snapshot.counters, snapshot.blocks[1:]), modes)
