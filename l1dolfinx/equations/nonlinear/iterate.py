"""One step's equation as a function of the unknown, and the points of an iteration on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from l1dolfinx.equations.equation import Equation
from l1dolfinx.temporal.operation import Root, StepData

_CORRECTION = 1e-4  # the relative error of a linear solve, which the next iteration mends


@dataclass(slots=True)
class Problem:
    """A step to solve.

    Attributes:
        boundary_values: The Dirichlet data.
        limits: The lower and the upper bounds, if there are any.
    """

    equation: Equation
    step: StepData
    boundary_values: np.ndarray
    limits: tuple[np.ndarray, np.ndarray] | None

    def start(self, guess: np.ndarray | None) -> Iterate:
        """The base plus a `guess` of the change, made to obey the conditions."""
        base = self.step.base
        change = np.zeros(base.size) if guess is None else guess.copy()
        return self.at(base + change, change, settle=True)

    def at(self, values: np.ndarray, change: np.ndarray, settle: bool = False) -> Iterate:
        """The nearest point within the bounds. It owns both arrays from now on."""
        if self.limits:
            clipped = np.clip(values, *self.limits)
            values, change = clipped, change + (clipped - values)
        if (settle or self.limits) and (fixed := self.equation.fixed).size:
            values[fixed] = self.boundary_values
            change[fixed] = self.boundary_values - self.step.base[fixed]
        return Iterate(self, values, change)


class Iterate:
    """Values of the unknown. They and their change from the base each keep all their digits."""

    def __init__(self, problem: Problem, values: np.ndarray, change: np.ndarray) -> None:
        self.problem, self.values, self.change = problem, values, change
        self._equation = problem.equation
        self._residual: np.ndarray | None = None

    def minus(self, correction: np.ndarray) -> Iterate:
        """The next iterate."""
        return self.problem.at(self.values - correction, self.change - correction)

    def pushed(self, push: np.ndarray) -> Iterate:
        """A point beside this one, for a trial. It may lie outside the bounds."""
        return Iterate(self.problem, self.values + push, self.change + push)

    def root(self, noise: Any = 0.0) -> Root:
        """This point as the solution."""
        terms, origins = self._equation.terms, self.problem.step.origins
        operands = terms.operands(self.values)
        triples = zip(operands, origins, terms.on_unknown, strict=True)
        changes = [self.change if nodal else new - old for new, old, nodal in triples]
        return Root(self.values, self.change, operands, changes, noise)

    @property
    def terms(self) -> list[np.ndarray]:
        """The values of the memory terms."""
        step, simple = self.problem.step, self._equation.terms.all_on_unknown
        changes = [self.change] * len(step.known) if simple else self.root().changes
        triples = zip(step.leading, changes, step.known, strict=True)
        return [leading * change + known for leading, change, known in triples]

    @property
    def residual(self) -> np.ndarray:
        """Zero in the Dirichlet rows."""
        if self._residual is None:
            residual = self._equation.residual(self.values, self.terms)
            if (extra := self.problem.step.extra) is not None:
                residual += extra
            residual[self._equation.fixed] = 0
            self._residual = residual
        return self._residual

    def is_finite(self) -> bool:
        """Whether the residual is, on all ranks."""
        return bool(np.isfinite(self._equation.fields.maxima(self.residual)).all())

    def linearize(self) -> None:
        """Assemble the Jacobian here."""
        self._equation.linearize(self.values, self.terms, self.problem.step.leading)

    def correction(self, held: np.ndarray | None = None) -> np.ndarray:
        """What the equation's present matrix would subtract. That leaves the `held` dofs out."""
        residual, correction = self.residual, np.empty(self.values.size)
        if held is not None:
            residual = residual.copy()
            residual[held] = 0
        self._equation.solve(residual, correction, rtol=_CORRECTION)
        correction[self._equation.system.fixed] = 0
        return correction
