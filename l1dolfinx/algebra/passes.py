"""The runs of a KSP that make up one solve: the first, and those that mend what it has left."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from l1dolfinx.algebra.matrices.system import System
from l1dolfinx.algebra.method import Method
from l1dolfinx.algebra.recovery import Trust, is_finite
from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.petsc import VectorPair, reason_name
from l1dolfinx.runtime.stats import Tally
from l1dolfinx.space.refinement import NullSpaceError, refine, require_solution

_MOST_PASSES = 8


@dataclass(slots=True)
class Passes:
    """For a `method` that is set up. All methods are collective, and raise `SolverError`."""

    method: Method
    system: System
    vectors: VectorPair
    transpose: bool
    tally: Tally

    def run(self, b: np.ndarray, x: np.ndarray, rtol: float, warm: bool = False) -> bool:
        """Run the KSP once. Returns whether it stopped without a test of convergence."""
        self.method.run(self.vectors, b, x, rtol, warm, self.transpose)
        code, comm = self.method.ksp.getConvergedReason(), self.system.comm
        diverged, overflowed = any_rank(comm, (code < 0, not is_finite(x)))
        if diverged:
            code = comm.allreduce(code, MPI.MIN)
            raise SolverError(reason_name(PETSc.KSP.ConvergedReason, code))
        if overflowed:
            raise SolverError("a solution that is not finite")
        return bool(code == PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def polish(self, b: np.ndarray, x: np.ndarray, rtol: float, start: float, trust: Trust) -> None:
        """Solve again for the residual if need be, as a shell has no factors to fall back on.

        The error is relative to `start`, the norm of the guess, which a stiff step leaves far
        behind; or to the preconditioned load, which a penalty in the shell makes huge. And on a
        fine mesh even a tiny error has a residual that `check` would refuse.
        """
        fields, change = self.system.fields, np.empty_like(x)
        for _ in range(_MOST_PASSES):
            size = np.hypot.reduce(fields.norms(x)[0])
            start = max(start, self.method.ksp.getResidualNorm() / rtol)
            if not (shrunk := 0 < 30 * size < start) and trust.covers(fields, x):
                return
            residual = b - self._multiply(x)
            error, load = fields.maxima(residual, b).max(axis=1)
            if not (shrunk or error > 1e-2 * load > 0):
                return
            self._correct(residual, change, max(rtol, min(1e-4, size / start if shrunk else 1)))
            x += change
            start = np.hypot.reduce(fields.norms(change)[0])

    def check(
        self, b: np.ndarray, x: np.ndarray, rtol: float, trust: Trust, untested: bool, stale: bool
    ) -> None:
        """Mend the small fields of `x`, and raise if its true residual belies the KSP.

        A `stale` preconditioner is that of an earlier matrix.
        """
        method, fields, diagonal = self.method, self.system.fields, self.system.diagonal
        direct, own = not method.iterates, method.user.customized

        def correct(residual: np.ndarray, change: np.ndarray, loosest: float) -> None:
            self._correct(residual, change, max(rtol, loosest))

        try:
            mended = refine(fields, self._multiply, diagonal, correct, b, x, rtol, direct=direct)
        except NullSpaceError:
            if stale and method.choice.direct:
                raise  # iterations drift along it, and a factorization of its own does not
            mended = False
        # The residual of a solve that was asked to be rough can exceed b, and shows nothing.
        rough = rtol > max(1e-7, method.tolerance(None))
        if untested or not (rough or trust.covers(fields, x)):
            share = 1.0 if own and not untested else 1e-2  # the user's solver may be a looser one
            rounding = (1e-8 if own else 1e-11) if untested else math.inf
            require_solution(fields, self._multiply, b, x, share, rounding)
            if not (mended and direct):
                trust.grant(fields, x)

    def _correct(self, residual: np.ndarray, change: np.ndarray, rtol: float) -> None:
        self.run(residual, change, rtol)
        self.tally.iterations += self.method.ksp.getIterationNumber()

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        return self.vectors.multiply(self.system.matrix, x, transpose=self.transpose)
