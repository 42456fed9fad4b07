"""Checked solves: `Method` chooses the solver, `Reuse` keeps it, and `Caution` replaces it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from l1dolfinx.algebra.matrices.system import System
from l1dolfinx.algebra.method import Demand, Method, SolverSettings
from l1dolfinx.algebra.passes import Passes
from l1dolfinx.algebra.recovery import Caution, Trust
from l1dolfinx.algebra.reuse import Reuse
from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.petsc import VectorPair, explain

__all__ = ["LinearSolver", "SolverSettings"]

Guess = Callable[[np.ndarray], None]


class LinearSolver:
    """Solves with a `System`, each field to its own size. Its methods are collective."""

    def __init__(self, settings: SolverSettings, solves: int, ksp: Any = None) -> None:
        """Prepare for about `solves` solves, with a SNES's `ksp` or with a new one."""
        self._settings, self._tally, self._comm = settings, settings.tally, settings.comm
        self.ksp = PETSc.KSP().create(settings.comm) if ksp is None else ksp
        self._method, self._demand = Method(settings, self.ksp), Demand(solves)
        self._reuse, self._trust = Reuse(), Trust()

    @property
    def was_set_by_hand(self) -> bool:
        """Whether the user has set up `ksp` itself."""
        self._method.follow_user()
        return self._method.user.by_hand

    @property
    def description(self) -> str:
        """The solver in words."""
        name, kind = self._method.choice.name, self._method.choice.name and self.ksp.getType()
        return f"{kind} with {name}" if kind and kind != "preonly" else name

    def expect(self, solves: int, *, warm: bool) -> None:
        """Choose afresh, for this many solves with or without a good first guess."""
        self._demand = replace(self._demand, solves=solves, warm=warm)

    def renew(self) -> None:
        """Have the next solve factorize its matrix, unless that is the factorized one."""
        self._reuse.renew()

    def solve(
        self,
        system: System,
        vectors: VectorPair,
        b: np.ndarray,
        x: np.ndarray,
        guess: Guess | None = None,
        *,
        rtol: float | None = None,
        transpose: bool = False,
    ) -> None:
        """Solve with the matrix or its `transpose` into `x`.

        If the method iterates, `guess(x)` fills in its first iterate, and `rtol` replaces the
        default tolerance.
        """
        transpose = transpose and not system.symmetric
        if transpose and not self._demand.transposes:
            system.require_transpose()
            self._demand = replace(self._demand, transposes=True)
        passes = Passes(self._method, system, vectors, transpose, self._tally)
        while failure := self._attempt(passes, b, x, guess, rtol):
            if any_rank(self._comm, [not np.isfinite(b).all()])[0]:
                raise SolverError(
                    "the right-hand side is not finite; the source or the boundary data holds NaN "
                    f"or infinity, or the solution has overflowed ({failure})"
                )
            if not self.recover(system):
                description = self.description
                self.reset()
                raise SolverError(
                    f"the linear solver ({description}) failed with {failure}; check that the "
                    "problem is well posed and the matrix has no null space, or choose another "
                    "solver in petsc_options"
                )

    def destroy(self) -> None:
        """Free the solver."""
        self._method.destroy()

    # The parts of a solve, for a SNES that drives `ksp` itself.

    def configure(self, system: System) -> None:
        """Choose the preconditioner for this kind of matrix, without setting it up."""
        self._method.forget()
        self._configure(system, driven=True)

    def prepare(self, system: System) -> bool:
        """Configure and factorize as far as `system` needs it. Returns whether it factorized."""
        if self._method.stand_in:
            self._method.forget()
        return self._prepare(system, None, False)

    def options(self) -> AbstractContextManager[None]:
        """The options, in place."""
        return self._method.options()

    def count(self) -> None:
        """Book the solve that has just ended."""
        iterations = self.ksp.getIterationNumber()
        self._tally.solves += 1
        self._tally.iterations += iterations
        self._reuse.record(iterations)

    def recover(self, system: System) -> bool:
        """After a failure, arrange a safer attempt. Returns False if there is none left."""
        if self._reuse.stale:
            self._reuse.back_off()
            return True
        free = not (self._method.user.customized or system.is_shell)
        before, may_pivot = self._demand.caution, free and self._settings.work.factor_fits
        caution = before.raised(self._method.choice, may_pivot=may_pivot)
        self._demand = replace(self._demand, caution=caution)
        self._method.forget()
        return caution > before

    def reset(self) -> None:
        """Drop a failed factorization, so that the next solve starts afresh."""
        caution = min(self._demand.caution, Caution.SAFE_SMOOTHER)
        self._demand = replace(self._demand, caution=caution)
        self._method.forget()

    def unlock(self, owner: Any) -> None:
        """Drop the work vectors of the KSP or SNES `owner`, which an error has left locked."""
        self._method.unlock(owner)

    def _configure(self, system: System, driven: bool) -> None:
        if self._method.configure(system, self._demand, driven=driven):
            self._reuse = Reuse(self._method.choice.setup / self._method.choice.solve)

    def _prepare(self, system: System, vectors: VectorPair | None, transpose: bool) -> bool:
        """As `prepare`, for a solve with `vectors`, or without them for one by a SNES."""
        method, driven = self._method, vectors is None
        self._configure(system, driven)
        reuse, before = self._reuse, self._reuse.version
        if method.is_turned_away(transpose):
            reuse.forget()
        cheap = method.is_kept_by_operator(system)
        may_keep = method.user.ksp_type != "preonly" and not cheap
        fresh = reuse.decide(system, may_keep=may_keep, trusting=driven)
        if vectors and fresh:
            method.load(system, vectors, transpose)
        elif not fresh and before != system.version:
            method.keep()
        doubtful = driven or self._demand.caution is Caution.PIVOTING
        kind = method.kind(
            system, exact=method.choice.direct and not reuse.stale, doubtful=doubtful
        )
        if fresh or kind != self.ksp.getType():
            with self._tally.timing("factorization"):
                method.set_up(kind, fresh, again=before is not None)
        if fresh:
            self._tally.factorizations += not cheap
            self._trust = Trust()
        return fresh

    def _attempt(
        self, passes: Passes, b: np.ndarray, x: np.ndarray, guess: Guess | None, rtol: float | None
    ) -> str:
        """One try at a solve. Returns what went wrong, if anything."""
        method, system = self._method, passes.system
        try:
            fresh = self._prepare(system, passes.vectors, passes.transpose)
            rtol, iterates = method.tolerance(rtol), method.iterates
            if self._demand.caution is Caution.PIVOTING:
                guess = None  # extrapolation would let the part in a null space grow
            if guess and iterates:
                guess(x)
            nested = fresh and not method.choice.direct
            with self._tally.timing("solves"), self.options() if nested else nullcontext():
                polish = system.is_shell and iterates and not method.user.customized
                start = np.hypot.reduce(system.fields.norms(x)[0]) if polish and guess else 0.0
                untested = passes.run(b, x, rtol, warm=bool(guess))
                self.count()
                if polish:
                    passes.polish(b, x, rtol, start, self._trust)
                if iterates or not self._trust.covers(system.fields, x):
                    passes.check(b, x, rtol, self._trust, untested, self._reuse.stale)
        except PETSc.Error as error:
            self.unlock(self.ksp)
            return explain(error)
        except SolverError as error:
            return str(error)
        return ""
