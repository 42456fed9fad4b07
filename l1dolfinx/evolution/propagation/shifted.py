"""The solves that a basis is made from: one for the matrix of each shift."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from l1dolfinx.algebra.ksp import LinearSolver
from l1dolfinx.algebra.matrices.system import System
from l1dolfinx.evolution.propagation.plan import Plan
from l1dolfinx.evolution.scene import Scene

# Takes a load, which it may overwrite. Both it and the result are zero on the Dirichlet dofs.
Solve = Callable[[np.ndarray], np.ndarray]


class ShiftedSolvers:
    """The first shift has the problem's own KSP. The others keep theirs from run to run."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._equation = scene, scene.equation
        self._others: list[tuple[System, LinearSolver]] = []
        self._made_of: list[Any] = []

    def prepare(self, plan: Plan, stack: ExitStack) -> list[Solve]:
        """A solve for each shift of the plan, valid while `stack` is open. Collective."""
        equation, model = self._equation, self._scene.model
        first, *others = plan.shifts.tolist()
        equation.set_matrix(first)
        if plan.power:
            equation.linear_solver.configure(equation.system)  # which names these solves too
            return plan.power.solves()
        stack.callback(equation.linear_solver.expect, self._scene.grid.steps, warm=True)
        while len(self._others) < len(others):
            system = System(model.V, model.boundary.dofs, model.operator)
            self._others.append((system, LinearSolver(model.settings, 0)))
        if self._made_of != [equation.affine.version, others]:
            self._made_of = []
            for (system, _), leading in zip(self._others, others, strict=False):
                system.combine(equation.summands(leading))
            self._made_of = [equation.affine.version, others]
        pairs = [(equation.system, equation.linear_solver), *self._others[: len(others)]]
        for _, solver in pairs:
            # The size is a low estimate, and the factors may serve further runs.
            solver.expect(3 * plan.expected_size // equation.fields.count // len(pairs), warm=False)
            solver.renew()
        return [partial(self._solve, *pair) for pair in pairs]

    def destroy(self) -> None:
        """Free the matrices and solvers, collectively."""
        for system, solver in self._others:
            solver.destroy()
            system.destroy()

    def _solve(self, system: System, solver: LinearSolver, load: np.ndarray) -> np.ndarray:
        load[system.fixed], x = 0, np.empty_like(load)
        # Later vectors do not mend an iteration's error, and without symmetry it is magnified.
        rtol = None if system.symmetric else max(self._scene.model.settings.rtol / 100, 1e-14)
        solver.solve(system, self._equation.vectors, load, x, rtol=rtol)
        x[system.fixed] = 0
        return x
