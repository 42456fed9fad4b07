"""Who solves a step that needs iterations: our Newton's method, or the user's SNES."""

from __future__ import annotations

from typing import Any

import numpy as np

from l1dolfinx.equations.equation import Equation
from l1dolfinx.equations.model import Model
from l1dolfinx.equations.nonlinear.iterate import Problem
from l1dolfinx.equations.nonlinear.newton import Newton
from l1dolfinx.equations.nonlinear.snes import Snes, UnsettledError, create_snes, snes_options
from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.collective import any_rank, together
from l1dolfinx.temporal.operation import Accuracy, Root, StepData

# What these types of SNES do to a linear form is one linear solve.
_PLAIN_TYPES = (None, "newtonls", "newtontr", "ksponly")


class Roots:
    """Builds the equation of a model, and solves its steps. Its methods are collective.

    Attributes:
        is_linear: Whether one linear solve does a step.
    """

    def __init__(self, model: Model, solves: int) -> None:
        options = snes_options(model.settings)
        self.is_linear = (
            model.structure.is_linear
            and model.bounds is None
            and options.get("snes_type") in _PLAIN_TYPES
        )
        snes = None if self.is_linear else create_snes(model.settings, model.tolerance)
        self.equation = Equation(model, solves, snes.getKSP() if snes else None)
        self._newton = Newton(self.equation)
        self._snes = Snes(snes, self.equation) if snes else None
        self._revealed = self._by_snes = bool(snes and options)
        self._has_cycled = False

    @property
    def solver(self) -> Any:
        """The KSP or SNES for the user, who may set up a SNES in ways that nothing shows."""
        if self._snes is None:
            return self.equation.linear_solver.ksp
        if not self._revealed and self._newton.iterations:
            self._snes.stand_for(self._newton.iterations)
        self._revealed = True
        return self._snes.snes

    @property
    def needs_no_iteration(self) -> bool:
        """Whether one linear solve does a step, perhaps with terms at quadrature points."""
        remainder, free = self.equation.remainder, self.equation.model.bounds is None
        return self.is_linear or bool(
            remainder and remainder.is_linear and free and not self._by_snes
        )

    def refresh(self, disturbed: bool) -> None:
        """Take in the present data. Unless `disturbed`, only the time can have changed."""
        self.equation.refresh(disturbed)
        if disturbed and self._snes and not self._by_snes:
            self._by_snes = any_rank(self.equation.comm, [self._revealed])[0]

    def forget(self) -> None:
        """Start afresh, as for a new run."""
        self._newton.forget()

    def solve(
        self, step: StepData, boundary: np.ndarray, guess: np.ndarray | None, accuracy: Accuracy
    ) -> Root:
        """The root with these `boundary` values, given a `guess` of its change."""
        problem = self._problem(step, boundary)
        if self._snes and self._by_snes and not self._has_cycled:
            try:
                return self._snes.solve(problem, None, accuracy)
            except SolverError as error:
                # PETSc's active sets can cycle, and move a free boundary one dof at a time.
                self._has_cycled = bool(problem.limits or self._snes.limits())
                if error.__cause__ or not (self._has_cycled or isinstance(error, UnsettledError)):
                    raise
                problem = self._problem(step, boundary)
        return self._newton.solve(problem, guess, accuracy)

    def correct(self, step: StepData, boundary: np.ndarray, guess: np.ndarray) -> Root:
        """The root of a step that is almost the latest one, good to a digit or so of its change."""
        problem = self._problem(step, boundary)
        if self._snes and self._by_snes and not self._has_cycled:
            return self._snes.solve(problem, guess, Accuracy(1e-6))
        return self._newton.correct(problem, guess)

    def destroy(self) -> None:
        """Free all PETSc objects."""
        self.equation.destroy()
        if self._snes:
            self._snes.destroy()

    def _problem(self, step: StepData, boundary: np.ndarray) -> Problem:
        limits = self._snes.limits() if self._snes and self._has_cycled else None
        if bounds := self.equation.model.bounds:
            with together(self.equation.comm):
                limits = bounds.limits()
        return Problem(self.equation, step, boundary, limits)
