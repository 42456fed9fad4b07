"""Which dofs an iteration of Newton's method holds at their bounds."""

from __future__ import annotations

import math

import numpy as np

from l1dolfinx.equations.equation import Equation
from l1dolfinx.equations.nonlinear.iterate import Iterate
from l1dolfinx.runtime.collective import any_rank


class ActiveSet:
    """Holds the dofs that press against a bound, less those that a front is about to reach.

    Left to itself a front frees one layer of dofs in each iteration. So while it advances, twice
    as many layers are freed each time, and after it has gone too far, at most half as many.

    Attributes:
        advances: Whether the latest choice has moved a dof that is not merely going to and fro.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._orientation: np.ndarray | None = None  # the signs of the diagonal
        self.begin()

    def begin(self, leaps: bool = True) -> None:
        """Start an iteration."""
        self._held: np.ndarray | None = None
        self._flips = np.zeros(self._equation.vectors.size, dtype=int)
        self.advances = False
        self._layers, self._most = 0.25, math.inf if leaps else 0.0

    def choose(self, point: Iterate) -> np.ndarray:
        """The owned dofs to hold at this point. Collective."""
        equation, leading = self._equation, point.problem.step.leading
        if self._orientation is None:
            equation.set_matrix(leading)
            self._orientation = np.where(equation.system.diagonal < 0, -1.0, 1.0)
        assert point.problem.limits is not None
        (lower, upper), push = point.problem.limits, -self._orientation * point.residual
        held = ((point.values <= lower) & (push < 0)) | ((point.values >= upper) & (push > 0))
        if self._held is not None:
            front = self._held & ~held
            freed, caught = any_rank(equation.comm, [front.any(), (held & ~self._held).any()])
            if caught and self._layers >= 1:
                self._most = self._layers / 2
            self._layers = min(2 * self._layers, self._most) if freed and not caught else 0.25
            if self._layers >= 1:
                equation.set_matrix(leading)
                held &= ~self._around(front, int(self._layers))
            self._flips += (flipped := held != self._held)
            self.advances = any_rank(equation.comm, [(flipped & (self._flips <= 4)).any()])[0]
        self._held = held
        return np.flatnonzero(held).astype(np.int32)

    def _around(self, dofs: np.ndarray, layers: int) -> np.ndarray:
        equation = self._equation
        for _ in range(layers):
            spread = equation.vectors.multiply(equation.system.sparse, equation.fields.noise * dofs)
            dofs = dofs | (spread != 0)
        return dofs
