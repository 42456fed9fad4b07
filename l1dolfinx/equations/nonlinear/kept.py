"""How far a Jacobian from an earlier iterate can be trusted, and when a new one pays."""

from __future__ import annotations

import numpy as np

from l1dolfinx.equations.equation import Equation
from l1dolfinx.equations.nonlinear.iterate import Iterate, Problem
from l1dolfinx.runtime.collective import any_rank

_PRICE = 12.0  # of a Jacobian and its factorization, in iterations


class KeptJacobian:
    """The one that an equation holds. All methods are collective.

    Attributes:
        exists: Whether there is one to trust.
        rate: The contraction that it gives, as last measured, and then aged.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, self._fields = equation, equation.fields
        self._root = np.empty(0)
        self.forget()

    def forget(self) -> None:
        """Trust it no more."""
        self.exists, self.rate = False, 0.5
        self._spent, self._steps, self._usual, self._unchecked = _PRICE, 0, 0.0, 0

    def renew(self, point: Iterate) -> None:
        """Assemble it at `point`."""
        point.linearize()
        self.forget()
        self.exists = True

    def keep_up(self, root: Iterate, iterations: int) -> None:
        """Renew it once steps cost more than their average, its own price included."""
        self._root, self._spent, self._steps = (
            root.values,
            self._spent + iterations,
            self._steps + 1,
        )
        self._usual += 0.3 * (iterations - self._usual)
        self.rate, self._unchecked = 1.2 * max(self.rate, 1e-4), self._unchecked + 1
        if self._equation.remainder and self._usual * self._steps > self._spent:
            self.renew(root)

    def is_in_doubt(self, problem: Problem, guess: np.ndarray | None) -> bool:
        """Whether anything but the iteration can have moved the true Jacobian from this one."""
        remainder, fixed, base = self._equation.remainder, self._equation.fixed, problem.step.base
        if remainder is None:
            return False
        if remainder.is_abrupt or guess is None:
            return True
        jumps = remainder.watch.changed() or not np.array_equal(base, self._root)
        if fixed.size and not jumps:
            change = problem.boundary_values - base[fixed]
            jumps = bool((np.abs(change - guess[fixed]) > 0.1 * np.abs(change) + 1e-300).any())
        return any_rank(self._equation.comm, [jumps])[0] or self._unchecked > 16

    def fits(self, point: Iterate) -> bool:
        """Whether none of its rows is far too large at `point`, which would hide their error."""
        equation, fields, self._unchecked = self._equation, self._fields, 0
        system = equation.system
        push = 1e-7 * fields.spread(fields.maxima(point.values)[0]) * fields.noise
        push[system.fixed] = 0
        expected = equation.vectors.multiply(system.matrix, push)
        gap = np.abs(point.pushed(push).residual - point.residual - expected)
        gap[system.fixed] = 0
        wrong = gap > (np.abs(expected) + np.abs(system.diagonal * push)) / 3
        return not any_rank(equation.comm, [bool((wrong & (push != 0)).any())])[0]
