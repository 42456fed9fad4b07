"""Noticing a residual that a small correction hides.

Where u / (K + u) rises, Newton's corrections are about as small as K, however far beyond the rise
the solution lies. And an error of 1e-15 in u is one of 1e-3 in the stored solute u**0.2. So such
rows are judged by their residual, against the slope that they have over a longer distance.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from l1dolfinx.equations.equation import Equation
from l1dolfinx.equations.nonlinear.convergence import Test
from l1dolfinx.equations.nonlinear.iterate import Iterate
from l1dolfinx.runtime.collective import any_rank

_DISTANCE = 1e-2  # of a field's largest value
_STEEP = 4.0  # times the slope over that distance
_SLACK = 3.0  # the entries of a row sum to a few times its diagonal
_LAST_DIGITS = 2e-15
_LOOSEST = 1e-8  # since diffusion spreads one row's residual into a far larger error


class Steepness:
    """That of an equation's present Jacobian. All methods are collective."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._fields = equation, equation.fields
        self._version, self._norms = -1, np.zeros(self._fields.count)
        self._slopes: np.ndarray | None = None  # infinite where a row is not steep

    def hides(self, point: Iterate, test: Test, limits: Sequence[np.ndarray] | None) -> bool:
        """Whether a row's residual stands for more error than `test` allows, within `limits`."""
        equation, remainder = self._equation, self._equation.remainder
        if remainder is None or remainder.is_linear:
            return False
        if self._version != remainder.version or (test.norms > 10 * self._norms).any():
            self._version, self._norms = remainder.version, test.norms
            self._slopes = self._measure(point)
        if self._slopes is None:
            return False
        diagonal, spread = np.abs(equation.system.diagonal), self._fields.spread
        error = np.clip(test.accuracy.relative, _LAST_DIGITS, _LOOSEST) * test.norms
        error += test.accuracy.absolute
        if not equation.model.structure.powers.found:  # the swings about a root pass for rounding
            error += 4 * test.noise
        share = spread(error / np.sqrt(self._fields.counts))
        room = _SLACK * np.minimum(self._slopes, diagonal) * share
        rows = np.abs(point.residual) > room + _LAST_DIGITS * diagonal * np.abs(point.values)
        # A residual that is mostly rounding looks flat.
        rows &= (diagonal > 0) & spread(test.lasting == 0)
        rows[equation.system.fixed] = False
        if limits:
            side = np.sign(equation.system.diagonal) * point.residual
            rows &= np.where(side > 0, point.values > limits[0], point.values < limits[1])
        return any_rank(equation.comm, [rows.any()])[0]

    def _measure(self, point: Iterate) -> np.ndarray | None:
        """The slopes, or None if no row is steep, nor can become so within one small correction."""
        equation, fields, system = self._equation, self._fields, self._equation.system
        push = _DISTANCE * fields.spread(fields.maxima(point.values)[0]) * fields.noise
        push[system.fixed] = 0
        expected = np.abs(equation.vectors.multiply(system.matrix, push))
        found = np.fmin(*(abs(point.pushed(p).residual - point.residual) for p in (push, -push)))
        steep = (expected > _STEEP * found) & (expected > np.abs(system.diagonal * push) / 4)
        steep &= push != 0
        if not (equation.model.structure.powers.found or any_rank(equation.comm, [steep.any()])[0]):
            return None
        return np.where(steep, found / np.abs(push), np.inf)
