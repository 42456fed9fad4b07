"""Nonlinear steps by PETSc's SNES, for users who have set it up or hold it."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from l1dolfinx.algebra.method import SolverSettings
from l1dolfinx.compat import TELLS_SNES_BOUNDS
from l1dolfinx.equations.equation import Equation
from l1dolfinx.equations.nonlinear.convergence import Test
from l1dolfinx.equations.nonlinear.iterate import Iterate, Problem
from l1dolfinx.equations.nonlinear.newton import ADVICE
from l1dolfinx.equations.nonlinear.steepness import Steepness
from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.collective import any_rank, together
from l1dolfinx.runtime.petsc import explain, reason_name, set_type, temporary_options
from l1dolfinx.temporal.operation import Accuracy, Root

_WRONG_STATE = 73  # PETSc's code
_REASONS = PETSc.SNES.ConvergedReason


class UnsettledError(SolverError):
    """A SNES has stopped short of the root where a term is steep."""


def snes_options(settings: SolverSettings) -> dict[str, str]:
    """The user's options for a SNES, from `petsc_options` and from PETSc's database."""
    with temporary_options(settings.prefix, {}, settings.options):
        options = PETSc.Options(settings.prefix).getAll()
    return {key: value for key, value in options.items() if key.startswith(("snes_", "npc_"))}


def create_snes(settings: SolverSettings, tolerance: float) -> Any:
    """A SNES of the type that the options name."""
    snes = PETSc.SNES().create(settings.comm)
    snes.setOptionsPrefix(settings.prefix)
    try:
        set_type(snes, "snes_type", snes_options(settings).get("snes_type", "newtonls"))
    except ValueError:
        snes.destroy()
        raise
    # The size of the update measures the error. The fall of the residual depends on the guess.
    snes.setTolerances(rtol=0, atol=1e-300, stol=tolerance, max_it=100)
    return snes


class Snes:
    """Runs a SNES from the last step, with each field's own test of convergence."""

    def __init__(self, snes: Any, equation: Equation) -> None:
        self.snes, self._equation, self._settings = snes, equation, equation.model.settings
        self._x = PETSc.Vec().createMPI((equation.vectors.size, None), comm=equation.comm)
        self._f = self._x.duplicate()
        self._callbacks = _weakly(self._function), _weakly(self._jacobian)
        self._steepness = Steepness(equation)
        self._line_search, self._options = "", ExitStack()
        self._noise = np.zeros(equation.fields.count)
        # Bounds can be set only on a SNES that has its function.
        snes.setFunction(self._callbacks[0], self._f)
        snes.setConvergenceTest(_weakly(self._converged))

    def solve(self, problem: Problem, guess: np.ndarray | None, accuracy: Accuracy) -> Root:
        """The root near the base, or if given near `guess`. Raises `SolverError`."""
        self._require_our_callbacks()
        self._problem, model = problem, self._equation.model
        if (stol := self.snes.getTolerances()[2]) != model.tolerance:
            accuracy = Accuracy(stol)
        # Full steps come first: a line search stalls on the rounding of a badly scaled residual.
        # They can overshoot, for one into the logarithm of a negative number.
        for line_search in ("basic", "bt"):
            self._test = Test(self._equation.fields, accuracy, self._noise)
            with np.errstate(all="ignore"):
                if not (failure := self._attempt(problem.start(guess), line_search)):
                    if guess is None and self._hides_a_residual():
                        self._release()
                        self._line_search = ""
                        raise UnsettledError
                    self._noise = self._test.lasting
                    return self._at(self._x).root(self._test.noise)
            self._equation.linear_solver.recover(self._equation.system)
            self._release()
        self._equation.linear_solver.reset()
        advice = ADVICE
        if self.snes.getType().startswith("vi") and not (problem.limits or TELLS_SNES_BOUNDS):
            advice = (
                "this petsc4py cannot read back setVariableBounds, so give them as "
                f"FractionalProblem(..., bounds=(lower, upper)), which is more robust; or {ADVICE}"
            )
        raise SolverError(f"Newton's method failed with {failure}; {advice}")

    def limits(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The bounds that a variational inequality holds, if this petsc4py tells them."""
        if not (self.snes.getType().startswith("vi") and TELLS_SNES_BOUNDS):
            return None
        try:
            lower, upper = self.snes.getVariableBounds()
        except PETSc.Error as error:
            if error.ierr != _WRONG_STATE:
                raise
            return None  # none were set
        return (lower.array_r.copy(), upper.array_r.copy()) if lower else None

    def stand_for(self, iterations: int) -> None:
        """Look as if it had made the latest solve, which took that many `iterations`."""
        snes, system = self.snes, self._equation.system
        self._x.array_w[:] = self._equation.model.u.x.array[: self._equation.vectors.size]
        snes.setSolution(self._x)
        snes.setJacobian(self._callbacks[1], system.matrix, system.sparse)
        snes.setIterationNumber(iterations)
        snes.setConvergedReason(_REASONS.CONVERGED_SNORM_RELATIVE)

    def destroy(self) -> None:
        """Free the solver, collectively."""
        for item in (self.snes, self._x, self._f):
            item.destroy()

    def _require_our_callbacks(self) -> None:
        snes = self.snes
        function, jacobian = snes.getFunction()[1], snes.getJacobian()[2]
        with together(self._equation.comm):
            for name, given, ours in zip(
                ("setFunction", "setJacobian"), (function, jacobian), self._callbacks, strict=True
            ):
                if given and given[0] is not ours:
                    raise ValueError(
                        f"solver.{name} cannot be honoured, because each step's residual and "
                        "Jacobian hold the history; change the form, set a preconditioner on "
                        "solver.getKSP(), or build the problem again without that call"
                    )

    def _attempt(self, start: Iterate, line_search: str) -> str:
        """Iterate from `start`. Returns what went wrong, if anything."""
        snes, solver = self.snes, self._equation.linear_solver
        self._start = self._latest = start
        self._x.array_w[:] = start.values
        try:
            if line_search != self._line_search:
                self._set_up(line_search)
            if start.problem.limits:
                self._set_bounds(*start.problem.limits)
            with self._options, self._equation.tally.timing("solves"):
                self._options.enter_context(solver.options())
                snes.solve(None, self._x)
        except SolverError as error:
            return str(error)
        except PETSc.Error as error:
            # The text of a callback's error can be left over from an earlier one.
            refused = error.ierr == _WRONG_STATE and "support bounds" in str(error)
            if refused and snes.getType() == "newtonls":
                snes.setType("vinewtonrsls")  # the user has called setVariableBounds
                self._line_search = ""
                return self._attempt(start, line_search)
            self._unlock()
            return explain(error)
        if snes.getIterationNumber() > 0:
            solver.count()
        if (code := snes.getConvergedReason()) <= 0:
            if code == _REASONS.DIVERGED_LINE_SEARCH and self._is_stuck_on_rounding():
                return ""
            reason = reason_name(_REASONS, code)
            if (linear := solver.ksp.getConvergedReason()) < 0:
                reason += f" ({reason_name(PETSc.KSP.ConvergedReason, linear)})"
            return reason
        if any_rank(self._equation.comm, [not np.isfinite(self._x.array_r).all()])[0]:
            return "a solution that is not finite"
        return ""

    def _hides_a_residual(self) -> bool:
        """Whether only small corrections have ended the iteration, where a term is steep."""
        if self.snes.getConvergedReason() != _REASONS.CONVERGED_SNORM_RELATIVE:
            return False
        point, limits = self._at(self._x), self._problem.limits or self.limits()
        if self.snes.getType().startswith("vi") and not limits:
            return False  # nothing tells which rows need not be solved
        return self._steepness.hides(point, self._test, limits)

    def _release(self) -> None:
        """Leave the KSP fit for the whole system."""
        if self.snes.getType().startswith("vi"):
            self.snes.getKSP().reset()  # it has the size of the dofs that were free
            self._equation.linear_solver.reset()
            self._line_search = ""

    def _unlock(self) -> None:
        """Replace the vectors that an interrupted solve has left locked."""
        # Resetting a variational inequality would drop its bounds.
        owner = self.snes.getKSP() if self.snes.getType().startswith("vi") else self.snes
        self._equation.linear_solver.unlock(owner)
        self._x, self._f, self._line_search = self._x.duplicate(), self._f.duplicate(), ""

    def _set_up(self, line_search: str) -> None:
        """Apply the options. SNES's matrices exist only once a Jacobian has been assembled."""
        snes, system = self.snes, self._equation.system
        if not self._line_search:
            self._linearize(self._start)
            self._equation.linear_solver.configure(system)
            snes.setFunction(self._callbacks[0], self._f)
            snes.setJacobian(self._callbacks[1], system.matrix, system.sparse)
            if self._start.problem.limits and not snes.getType().startswith("vi"):
                snes.setType("vinewtonrsls")
        # This lag stops SNES from renewing the preconditioner, which `prepare` decides on.
        defaults: dict[str, Any] = {"snes_lag_preconditioner": -2}
        if snes.getType() in ("newtonls", "vinewtonrsls"):
            defaults["snes_linesearch_type"] = line_search
        with temporary_options(self._settings.prefix, defaults, {}):  # noqa: SIM117
            with self._equation.linear_solver.options():
                snes.setFromOptions()
        self._line_search = line_search

    def _set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        if not self.snes.getType().startswith("vi"):
            raise ValueError(
                f'snes_type "{self.snes.getType()}" ignores bounds; use "vinewtonrsls", or no type'
            )
        vectors, fixed = (self._x.duplicate(), self._x.duplicate()), self._equation.system.fixed
        for vector, limit, end in zip(vectors, (lower, upper), (-1, 1), strict=True):
            vector.array_w[:] = np.clip(limit, PETSc.NINFINITY, PETSc.INFINITY)
            vector.array_w[fixed] = end * PETSc.INFINITY
        self.snes.setVariableBounds(*vectors)

    def _at(self, x: Any) -> Iterate:
        start, values = self._start, np.array(x.array_r)
        return Iterate(self._problem, values, start.change + (values - start.values))

    def _linearize(self, point: Iterate) -> None:
        point.linearize()
        self._equation.set_matrix(point.problem.step.leading)

    def _function(self, snes: Any, x: Any, f: Any) -> None:
        f.array_w[:] = self._at(x).residual

    def _jacobian(self, snes: Any, x: Any, *matrices: Any) -> None:
        solver = self._equation.linear_solver
        if snes.getIterationNumber() > 0:
            solver.count()
        self._linearize(self._at(x))
        # The options of the solver so far must not override those of one that is chosen now.
        self._options.close()
        solver.prepare(self._equation.system)
        self._options.enter_context(solver.options())

    def _converged(self, snes: Any, count: int, norms: tuple[float, float, float]) -> int:
        rtol, atol, _, limit = snes.getTolerances()
        point, residual = self._at(snes.getSolution()), norms[2]
        if count == 0:
            self._first, self._before = residual, None
        if not np.isfinite(residual):
            return -4  # not a number, under either of PETSc's names for it
        if residual <= atol:
            return int(_REASONS.CONVERGED_FNORM_ABS)
        if count > 0:
            if residual <= rtol * self._first:
                return int(_REASONS.CONVERGED_FNORM_RELATIVE)
            test = self._test
            sizes = test.measure(point, self._latest.values - point.values)
            if test.is_met(sizes, 0.5) or test.stalls(sizes, self._before):
                return int(_REASONS.CONVERGED_SNORM_RELATIVE)
            self._before = sizes
        self._latest = point
        return int(_REASONS.DIVERGED_MAX_IT if count >= limit else _REASONS.CONVERGED_ITERATING)

    def _is_stuck_on_rounding(self) -> bool:
        """Whether a line search has failed only because the residual is rounded."""
        if self.snes.getType() != "newtonls":
            return False
        point, test = self._latest, self._test
        self._linearize(point)
        correction = point.correction()
        sizes = test.measure(point, correction)
        test.takes_for_rounding(point, sizes, correction, None, stuck=True)
        self._x.array_w[:], self._line_search = point.values, ""
        return test.is_met(sizes, 0.5)


def _weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """The garbage collector cannot see a cycle through PETSc, so SNES must not own its owner."""
    reference: Any = weakref.WeakMethod(method)
    return lambda *arguments: reference()(*arguments)
