"""A KSP, set up for its matrix from what the user has chosen and from the defaults."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from l1dolfinx.algebra.choice import Choice, Workload, choose, pivoting
from l1dolfinx.algebra.conjugate import conjugate_gradients
from l1dolfinx.algebra.matrices.stand_in import StandIn
from l1dolfinx.algebra.matrices.system import FractionalPreconditioner, System
from l1dolfinx.algebra.overrides import Overrides
from l1dolfinx.algebra.recovery import Caution
from l1dolfinx.runtime.petsc import ANY_PIVOT, VectorPair, temporary_options
from l1dolfinx.runtime.stats import Tally

_MOST_ITERATIONS = 2000
# Preconditioners that may hold matrices of the user's, in the fields' own units.
_TAILORED = ("composite", "fieldsplit", "mat", "mg", "python", "shell")


@dataclass(frozen=True)
class SolverSettings:
    """What every solver of one problem shares."""

    comm: MPI.Comm
    work: Workload
    options: Mapping[str, Any]
    prefix: str
    rtol: float
    tally: Tally


@dataclass(frozen=True)
class Demand:
    """What a method is chosen for, apart from the matrix. See `choose`."""

    solves: int
    warm: bool = True
    transposes: bool = False
    caution: Caution = Caution.NONE


class Method:
    """What the user sets wins, whether by options, by PETSc's database or on `ksp` itself.

    The defaults fill in the rest when the matrix is first known.

    Attributes:
        choice: The preconditioner.
        stand_in: What `ksp` works on, unless the preconditioner serves the system as it is.
    """

    def __init__(self, settings: SolverSettings, ksp: Any) -> None:
        self._settings, self.ksp = settings, ksp
        ksp.setOptionsPrefix(settings.prefix)
        self._pc = self._own_pc = ksp.getPC()  # the user may put another in its place
        ksp.setTolerances(rtol=settings.rtol, atol=1e-300, max_it=_MOST_ITERATIONS)
        self.user = Overrides(ksp, settings.options)
        self.choice = Choice("", {}, False, 1.0, 1.0)
        self.stand_in: StandIn | None = None
        self._chosen_for: tuple[Any, ...] | None = None

    @property
    def iterates(self) -> bool:
        """Whether `ksp` does more than apply its preconditioner."""
        return bool(self.ksp.getType() != "preonly")

    def follow_user(self) -> None:
        """Take in what the user has set by hand."""
        if self.user.update():
            self._pc, self._chosen_for = self.ksp.getPC(), None

    def forget(self) -> None:
        """Make the next `configure` start afresh."""
        self._chosen_for = None

    def configure(self, system: System, demand: Demand, *, driven: bool) -> bool:
        """Choose the preconditioner, without setting it up. Returns whether it is a new one."""
        self.follow_user()
        before, now = self._chosen_for, (system.matrix, system.symmetric, system.positive, demand)
        same_matrix = before is not None and before[0] is now[0]
        if same_matrix and before == now:
            return False
        choice, self._chosen_for = self._choose(system, demand, driven), now
        if same_matrix and choice == self.choice:
            return False
        self.choice = choice
        self.user.look_away()
        if self.user.pc_type:
            self._pc.setFailedReason(0)
            system.sparse.stateIncrease()  # or PETSc would keep a factorization that has failed
        else:
            self._pc.setType("none")
            if system.operator and system.operator.fractional:
                self._pc.setType("python")
                # GMRES takes any preconditioner, but a method of the user's may rest on symmetry.
                symmetric = system.symmetric and "gmres" not in (self.user.ksp_type or "gmres")
                build = partial(system.operator.fractional.preconditioner, symmetric=symmetric)
                self._pc.setPythonContext(FractionalPreconditioner(system, build))
        self._use(system, None)
        return True

    def kind(self, system: System, *, exact: bool, doubtful: bool) -> str:
        """The type of KSP for a preconditioner that is `exact` for the stored matrix, or not."""
        if self.user.ksp_type:
            return str(self.user.ksp_type)
        if doubtful or system.is_shell:
            return "gmres"
        if exact:
            return "preonly"
        # CG needs a definite preconditioner, and the user's own may not be one.
        return "cg" if system.symmetric and self.user.pc_type is None else "gmres"

    def is_kept_by_operator(self, system: System) -> bool:
        """Whether the operator keeps and counts the factorizations, so that a set-up is cheap."""
        fractional = system.operator and system.operator.fractional
        return bool(fractional and fractional.keeps_factors and self._is_fractional(system))

    def is_turned_away(self, transpose: bool) -> bool:
        """Whether the preconditioner was set up for the other of the matrix and its transpose."""
        return self.stand_in is not None and self.stand_in.transposed != transpose

    def load(self, system: System, vectors: VectorPair, transpose: bool) -> None:
        """Hand `ksp` the matrix that a new preconditioner is to be set up for."""
        if not (self.choice.direct or self._is_fractional(system)):
            iterates = self.user.ksp_type != "preonly"
            balanced = iterates and not system.is_shell and self.user.pc_type not in _TAILORED
            self._use(system, StandIn(system, vectors, transposed=transpose, balanced=balanced))

    def set_up(self, kind: str, fresh: bool, *, again: bool) -> None:
        """Apply the options, and if `fresh`, factorize: for the first time, or `again`."""
        self._pc.setReusePreconditioner(not fresh)
        if again and self.choice.direct and kind == self.ksp.getType():
            # New numbers in an old pattern read no options, which cost more than a small factor.
            self._pc.setUp()
            return
        self.user.look_away()
        with self.options():
            self.ksp.setType(kind)
            self.ksp.setFromOptions()
            self.ksp.setInitialGuessNonzero(False)
            self.ksp.setUp()
            self._pc.setUp()
        self.user.watch()

    def keep(self) -> None:
        """Have the preconditioner serve a changed matrix.

        Until then PETSc must be free to set it up, as it factorizes blocks only in the first solve.
        """
        self._pc.setReusePreconditioner(True)
        if self.stand_in:
            self.stand_in.follow()

    def options(self) -> AbstractContextManager[None]:
        """The options, in place. Nested solvers read theirs as late as the first solve."""
        defaults = {"ksp_gmres_restart": 100, **self.choice.options}
        if not self.user.customized:
            defaults["ksp_converged_use_initial_residual_norm"] = True
        return temporary_options(self._settings.prefix, defaults, self._settings.options)

    def tolerance(self, rtol: float | None) -> float:
        """The user's relative tolerance if there is one, or else `rtol`, or else the default."""
        given = float(self.ksp.getTolerances()[0])
        return given if rtol is None or given != self._settings.rtol else rtol

    def run(
        self,
        vectors: VectorPair,
        b: np.ndarray,
        x: np.ndarray,
        rtol: float,
        warm: bool,
        transpose: bool,
    ) -> None:
        """Solve into `x`. A Krylov method starts from it if it is `warm`."""
        ksp, stand_in = self.ksp, self.stand_in
        solve = ksp.solveTranspose if transpose and not stand_in else ksp.solve
        if not self.iterates:
            vectors.call(solve, b, x)
            return
        if warm and ksp.getType() == "cg" and not self.user.exist:
            solve = partial(conjugate_gradients, ksp)

        def iterate(load: Any, solution: Any) -> None:
            # The preconditioned residual estimates the error. Comparing it with the guess saves the
            # preconditioner's pass over b that PETSc's own test would take.
            size = solution.norm() if warm and not self.user.customized else 0.0
            ksp.setTolerances(rtol=rtol, atol=max(rtol * size, given[1]))
            solve(load, solution)

        if not warm:
            x[:] = 0
        given, call = ksp.getTolerances(), partial(vectors.call, iterate)
        ksp.setInitialGuessNonzero(warm)
        try:
            stand_in.solve(call, b, x) if stand_in else call(b, x)
        finally:
            ksp.setInitialGuessNonzero(False)
            ksp.setTolerances(rtol=given[0], atol=given[1])

    def unlock(self, owner: Any) -> None:
        """Drop the work vectors of the KSP or SNES `owner`, which an error has left locked."""
        # A reset would also undo what the user has set up in the preconditioner.
        self.ksp.setPC(PETSc.PC().create(self._settings.comm))
        owner.reset()
        self.ksp.setPC(self._pc)
        self.forget()

    def destroy(self) -> None:
        """Free the solver, collectively."""
        # Some ranks may still refer to the preconditioner, but all must free its factor together.
        self._own_pc.reset()
        for item in (self._own_pc, self._pc, self.ksp):
            item.destroy()
        if self.stand_in:
            self.stand_in.destroy()

    def _choose(self, system: System, demand: Demand, driven: bool) -> Choice:
        work, given = self._settings.work, self.user.pc_type
        choice = choose(
            work,
            demand.solves,
            warm=demand.warm,
            symmetric=system.symmetric,
            positive=system.positive,
            direct=self.user.ksp_type == "preonly" or system.operator is not None,
            # The user's options may be meant for the SOR smoother.
            safe=self.user.exist or driven or demand.caution > Caution.NONE,
            transposes=demand.transposes,
        )
        fractional = system.operator and system.operator.fractional
        if given:
            options: dict[str, Any] = {"pc_factor_zeropivot": ANY_PIVOT}
            choice = Choice(given, options, given in ("lu", "cholesky"), choice.setup, choice.solve)
        elif demand.caution is Caution.PIVOTING:
            choice = pivoting(work, symmetric=False)
            # MUMPS then sets aside a null pivot. The residual shows if there is no solution.
            choice.options.update(mat_mumps_icntl_24=1, mat_mumps_cntl_3=1e-14)
        elif fractional:
            # Near the exact inverse, one pass of Gram-Schmidt cancels to noise and GMRES stalls.
            twice = {"ksp_gmres_cgs_refinement_type": "refine_always"}
            choice = Choice(fractional.method, twice, False, choice.setup, choice.solve)
        if system.is_shell and not fractional:
            # With only the sparse part to precondition it, a short restart would stall.
            choice.options["ksp_gmres_restart"] = 500
        return choice

    def _is_fractional(self, system: System) -> bool:
        return bool(system.operator and system.operator.fractional and not self.user.pc_type)

    def _use(self, system: System, stand_in: StandIn | None) -> None:
        self.ksp.setOperators(*(stand_in.operators if stand_in else (system.matrix, system.sparse)))
        if self.stand_in:
            self.stand_in.destroy()
        self.stand_in = stand_in
