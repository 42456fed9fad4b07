"""Conjugate gradients that take the step which their last test has paid for.

PETSc's drop the preconditioned residual that passes the test. From an extrapolated guess that is
the first or the second, and the error that it leaves spoils the next guesses. Using it nearly
halves the work of a matrix that changes slowly.
"""

import math
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

_REASON = PETSc.KSP.ConvergedReason


def conjugate_gradients(ksp: Any, b: Any, x: Any) -> None:
    """Improve `x` as `ksp.solve` would, and leave the outcome in `ksp`. Collective."""
    (rtol, atol, _, most), matrix, pc = ksp.getTolerances(), ksp.getOperators()[0], ksp.getPC()
    with ExitStack() as stack:
        residual, estimate, direction, image = work = [x.duplicate() for _ in range(4)]
        for vector in work:
            stack.callback(vector.destroy)
        matrix.mult(x, residual)
        residual.aypx(-1, b)
        reason, count, energy = 0, 0, math.inf
        while not reason:
            pc.apply(residual, estimate)
            error, before, energy = estimate.norm(), energy, estimate.dot(residual)
            ksp.monitor(count, error)
            atol = atol if count else max(atol, rtol * error)
            done, count = error <= atol, count + 1
            # No test follows the last step, so it may go only a little beyond the estimate.
            direction.aypx(0 if done else energy / before, estimate)
            matrix.mult(direction, image)
            curvature = direction.dot(image)
            if definite := energy > 0 and curvature > (energy / 3 if done else 0):
                x.axpy(energy / curvature, direction)
                residual.axpy(-energy / curvature, image)
            if done:
                reason = _REASON.CONVERGED_RTOL
            elif not math.isfinite(error):
                reason = _REASON.DIVERGED_NANORINF
            elif not definite:
                reason = _REASON.DIVERGED_INDEFINITE_MAT
            elif count > most:
                reason = _REASON.DIVERGED_MAX_IT
    ksp.setIterationNumber(count)
    ksp.setResidualNorm(error)
    ksp.setConvergedReason(reason)
