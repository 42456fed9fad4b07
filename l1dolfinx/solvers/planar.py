"""PETSc's serial factorization of a matrix that is renumbered first, by straight cuts in the plane.

A caller who keeps its vectors in that order saves two permutations a solve. For other callers it is
no faster than PETSc's own orderings.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from l1dolfinx.compat import geometry_dofmap
from l1dolfinx.petsc_tools import ANY_PIVOT, temporary_options
from l1dolfinx.solvers.dissection import dissect

_PREFIX = "l1dolfinx_planar_"
# Below this size the vectors stay in the cache, where permuting them costs little.
_SMALLEST = 10_000


def vertex_points(V: fem.FunctionSpace) -> np.ndarray | None:
    """The coordinates of the dofs, if straight cuts order them well and that pays.

    The dofs must be the vertices of a serial, planar mesh whose cells have about one size and are
    not stretched. Otherwise the cuts can leave many times the fill of METIS.
    """
    mesh, element, dofs = V.mesh, V.ufl_element(), V.dofmap.list
    if mesh.comm.size > 1 or not mesh.geometry.dim == mesh.topology.dim == 2:
        return None
    if element.num_sub_elements or element.entity_dofs[0] != [[k] for k in range(element.dim)]:
        return None
    if (size := V.dofmap.index_map.size_local) < _SMALLEST:
        return None
    points = np.empty((size, 2))
    points[dofs] = mesh.geometry.x[:, :2][geometry_dofmap(mesh)[:, : element.dim]]
    z = points[:, 0] + 1j * points[:, 1]
    first, second = z[dofs[:, 1]] - z[dofs[:, 0]], z[dofs[:, 2]] - z[dofs[:, 0]]
    longest = max(np.abs(first).max(), np.abs(second).max())
    return points if 16 * np.abs((first * second.conj()).imag).min() > longest**2 else None


class PlanarFactor:
    """The context of a Python preconditioner that is an exact solve.

    Attributes:
        order: The `PETSc.IS` of the dofs in their new order.
        ksp: The solver of the renumbered matrix.
    """

    def __init__(self, points: np.ndarray, kind: str) -> None:
        """`kind` is "cholesky" or "lu"."""
        self._points, self._kind = points, kind
        self._objects: list[Any] = []

    def setUp(self, pc: Any) -> None:
        """Order and factorize."""
        self.destroy(pc)
        matrix = pc.getOperators()[1]
        starts, columns, _ = matrix.getValuesCSR()
        rows = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        upper = rows < columns
        labels = dissect(self._points, rows[upper], columns[upper].astype(rows.dtype))
        order = np.argsort(labels, kind="stable").astype(PETSc.IntType)
        self.order = PETSc.IS().createGeneral(order, PETSc.COMM_SELF)
        (renumbered,) = matrix.createSubMatrices(self.order, self.order)
        self._solution, self._load = renumbered.createVecs()
        self.ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._objects = [self.order, renumbered, self._solution, self._load, self.ksp]
        options = {
            "ksp_type": "preonly",
            "pc_type": self._kind,
            "pc_factor_mat_solver_type": "petsc",
            "pc_factor_mat_ordering_type": "natural",
            "pc_factor_fill": 12,
            "pc_factor_zeropivot": ANY_PIVOT,
        }
        self.ksp.setOptionsPrefix(_PREFIX)
        self.ksp.setOperators(renumbered)
        with temporary_options(_PREFIX, {}, options):
            self.ksp.setFromOptions()
        self.ksp.setUp()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """y = inverse x. A failed factorization fills y with infinities."""
        self._load.array_w[:] = x.array_r[self.order.array]
        self.ksp.solve(self._load, self._solution)
        y.array_w[self.order.array] = self._solution.array_r

    def destroy(self, pc: Any) -> None:
        """Free the factor and the work vectors."""
        while self._objects:
            self._objects.pop().destroy()
