"""Sums of solves with several sparse matrices: by factorizations, or by multigrid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from l1dolfinx.errors import SolverError
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.petsc import ANY_PIVOT, reason_name, temporary_options
from l1dolfinx.runtime.stats import Tally

_PREFIX = "l1dolfinx_shifts_"
_MULTIGRID: dict[str, Any] = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_sub_pc_factor_zeropivot": ANY_PIVOT,
    "ksp_atol": 1e-300,
    "ksp_max_it": 1000,
}
_GMRES = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",  # so that a diverging cycle cannot feign a small residual
    "ksp_gmres_cgs_refinement_type": "refine_always",
    "ksp_max_it": 100,
    "ksp_gmres_restart": 100,
}


class Resolvents:
    """Solves with matrices that are each one row of `factors` times the `parts`.

    Factorizations are dealt out to the ranks, which solve side by side with whole vectors. That
    beats parallel substitutions, and takes no communicator for each. Multigrid is parallel itself.
    """

    def __init__(
        self,
        parts: Sequence[Any],
        factors: Any,
        tally: Tally,
        *,
        multigrid: bool,
        symmetric: bool = True,
        banded: bool = False,
    ) -> None:
        self._comm, self._multigrid = parts[0].getComm().tompi4py(), multigrid
        self._count, self._owned = len(factors), slice(*parts[0].getOwnershipRange())
        self._sizes = np.diff(parts[0].getOwnershipRanges())
        # Solvers that Python has dropped wait for this, because all ranks must free them together.
        PETSc.garbage_cleanup(self._comm)
        mine = range(self._count)
        with tally.timing("factorization"):
            if not multigrid and self._comm.size > 1:
                everything = PETSc.IS().createStride(self._sizes.sum(), 0, 1, PETSc.COMM_SELF)
                parts = [part.createSubMatrices([everything])[0] for part in parts]
                mine = mine[self._comm.rank :: self._comm.size]
            options = _options(multigrid, symmetric, banded)
            self._solvers = {k: _set_up(parts, factors[k], options) for k in mine}
        self._b, self._x = parts[0].createVecs()
        tally.factorizations += self._count

    def are_definite(self) -> bool:
        """Whether no symmetric factorization has met a pivot that is not positive."""
        pcs = [] if self._multigrid else [solver.getPC() for solver in self._solvers.values()]
        bad = any(pc.getFailedReason() or any(pc.getFactorMatrix().getInertia()[:2]) for pc in pcs)
        return not any_rank(self._comm, [bad])[0]

    def solve(self, b: np.ndarray, weights: Any, rtol: float, tally: Tally) -> np.ndarray:
        """The weighted sum of the solutions. A load that is not finite gives NaN."""
        size = self._comm.allreduce(float(np.abs(b).sum()))
        if not 0 < size < np.inf:
            return np.full_like(b, np.nan if size else 0.0)
        gathers = not self._multigrid and self._comm.size > 1
        # The squares in an iterative solver's norms must not overflow or underflow.
        if gathers:
            self._comm.Allgatherv(b / size, (self._b.array_w, self._sizes))
        else:
            self._b.array_w[:] = b / size
        total, code = np.zeros(self._b.getLocalSize()), 0
        with tally.timing("solves"):
            for k, solver in self._solvers.items():
                solver.setTolerances(rtol=rtol)
                solver.solve(self._b, self._x)
                if (code := min(solver.getConvergedReason(), 0)) < 0:
                    break
                total += weights[k] * size * self._x.array_r
        tally.solves += self._count
        if code := min(self._comm.allgather(code)):
            raise SolverError(
                "a sparse solve inside fractional_laplacian failed with "
                f"{reason_name(PETSc.KSP.ConvergedReason, code)}"
            )
        if not gathers:
            return total
        owned = np.empty_like(b)
        self._comm.Reduce_scatter(total, owned, self._sizes.tolist())
        return owned


def _options(multigrid: bool, symmetric: bool, banded: bool) -> dict[str, Any]:
    if multigrid:
        return _MULTIGRID | ({"ksp_type": "cg"} if symmetric else _GMRES)
    ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "petsc",
        "pc_factor_mat_ordering_type": "rcm" if banded else ordering,
        "pc_factor_shift_type": "none",
        "pc_factor_zeropivot": ANY_PIVOT,
    }


def _set_up(parts: Sequence[Any], factors: Sequence[float], options: dict[str, Any]) -> Any:
    matrix = parts[0].copy()
    matrix.scale(factors[0])
    for factor, part in zip(factors[1:], parts[1:], strict=True):
        matrix.axpy(factor, part, PETSc.Mat.Structure.UNKNOWN)
    solver = PETSc.KSP().create(matrix.getComm())
    solver.setOptionsPrefix(_PREFIX)
    solver.setOperators(matrix)
    with temporary_options(_PREFIX, options, {}):
        solver.setFromOptions()
        solver.setUp()
        # Nested solvers read their options as late as the first solve.
        vectors = matrix.createVecs()
        solver.solve(*vectors)
    for item in (matrix, *vectors):
        item.destroy()
    return solver
