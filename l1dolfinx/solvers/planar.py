"""PETSc's serial factorization, in an order that straight cuts through a planar mesh give.

On even meshes that order is as good as METIS's and quicker to find. The matrix is renumbered before
PETSc sees it, so that a caller who keeps its vectors in that order saves two permutations a solve.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from l1dolfinx.collective import together
from l1dolfinx.compat import geometry_dofmap
from l1dolfinx.petsc_tools import ANY_PIVOT, owned_size, temporary_options
from l1dolfinx.solvers.dissection import dissect

_PREFIX = "l1dolfinx_planar_"


def vertex_points(V: fem.FunctionSpace) -> np.ndarray:
    """The coordinates of the owned dofs of a space that has one at each vertex."""
    dofs, index_map = V.dofmap.list, V.dofmap.index_map
    nodes = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=int)
    nodes[dofs] = geometry_dofmap(V.mesh)[:, : dofs.shape[1]]
    return np.asarray(V.mesh.geometry.x[nodes[: owned_size(V)], :2])


class PlanarFactor:
    """The context of a Python preconditioner that gathers the matrix and solves on rank 0.

    Attributes:
        order: The `PETSc.IS` of all dofs in their new order; empty on the other ranks.
        ksp: The serial solver of the renumbered matrix.
    """

    def __init__(self, points: np.ndarray, symmetric: bool) -> None:
        """`points` are those of the owned dofs."""
        self._points, self._kind = points, "cholesky" if symmetric else "lu"
        self._objects: list[Any] = []
        self._entries: float | None = None

    def setUp(self, pc: Any) -> None:
        """Factorize. The order and the symbolic work are kept for as long as the pattern is."""
        matrix, comm = pc.getOperators()[1], pc.getComm().tompi4py()
        if (entries := matrix.getInfo()["nz_used"]) == self._entries:
            matrix.createSubMatrices(self.order, self.order, [self._matrix])
        else:
            self.destroy(pc)
            self._renumber(matrix, self._find_order(matrix, comm))
            self._entries = entries
        with together(comm):
            if self._solves_here:
                self.ksp.setOperators(self._matrix)
                self.ksp.setUp()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """y = inverse x. A failed factorization fills y with infinities."""
        self._scatter.scatter(x, self._load)
        if self._solves_here:
            self.ksp.solve(self._load, self._solution)
        self._scatter.scatter(self._solution, y, mode=PETSc.ScatterMode.REVERSE)

    def destroy(self, pc: Any) -> None:
        """Free the factor and the work vectors."""
        while self._objects:
            self._objects.pop().destroy()
        self._entries = None

    def _find_order(self, matrix: Any, comm: Any) -> np.ndarray:
        """All dofs in their new order on rank 0, and none on the others."""
        starts, columns, _ = matrix.getValuesCSR()
        rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
        upper = rows < columns
        parts = comm.gather((self._points, rows[upper], columns[upper].astype(rows.dtype)))
        order: np.ndarray = np.empty(0)
        with together(comm):
            if parts:
                labels = dissect(*map(np.concatenate, zip(*parts, strict=True)))
                order = np.argsort(labels, kind="stable")
        return order.astype(PETSc.IntType)

    def _renumber(self, matrix: Any, order: np.ndarray) -> None:
        """Make the gathered matrix, its solver, and one scatter that gathers and renumbers."""
        self._solves_here = order.size > 0
        self.order = PETSc.IS().createGeneral(order, PETSc.COMM_SELF)
        (self._matrix,) = matrix.createSubMatrices(self.order, self.order)
        self._solution, self._load = self._matrix.createVecs()
        model = matrix.createVecRight()
        self._scatter = PETSc.Scatter().create(model, self.order, self._load, None)
        model.destroy()
        self.ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._objects = [self.order, self._matrix, self._solution, self._load]
        self._objects += [self._scatter, self.ksp]
        options = {
            "ksp_type": "preonly",
            "pc_type": self._kind,
            "pc_factor_mat_solver_type": "petsc",
            "pc_factor_mat_ordering_type": "natural",
            "pc_factor_fill": 12,
            "pc_factor_zeropivot": ANY_PIVOT,
        }
        self.ksp.setOptionsPrefix(_PREFIX)
        with temporary_options(_PREFIX, {}, options):
            self.ksp.setFromOptions()
