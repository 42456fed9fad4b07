"""Sparse matrices between the dofs and the points of a term."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from l1dolfinx.equations.affine import Assembled
from l1dolfinx.equations.model import Model
from l1dolfinx.forms.inputs import Watch, data_of
from l1dolfinx.forms.memory.terms import Term
from l1dolfinx.runtime.collective import any_rank
from l1dolfinx.runtime.owned import cell_entries
from l1dolfinx.space.pointwise import Dofs, Sampler


class ToPoints:
    """An operand that is linear in the unknown, at the dofs of its term."""

    def __init__(self, variation: ufl.classes.Expr, term: Term, u: fem.Function) -> None:
        """`variation` is the operand of the trial function."""
        self._dofs, self._u, mesh = Dofs(term.function.function_space), u, u.function_space.mesh
        self._sampler = Sampler(variation, mesh, term.points)
        self._watch = Watch([mesh.geometry.x, *data_of(variation)])

    def __call__(self) -> np.ndarray:
        """The owned values for what u holds, as a new array."""
        if self._watch.changed():
            rows, columns = self._dofs.table, cell_entries(self._u.function_space)
            rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
            places = rows.ravel().astype(np.int32), columns.ravel().astype(np.int32)
            shape = self._dofs.table.size, self._u.x.array.size
            self._matrix = sparse.csr_array((self._sampler().ravel(), places), shape=shape)
            self._matrix.eliminate_zeros()
        return np.asarray(self._matrix @ self._u.x.array)


class FromPoints:
    """What a term at points adds to a residual that is linear in it. All methods are collective."""

    def __init__(self, form: ufl.Form, model: Model) -> None:
        """`form` has a trial function in place of the term."""
        self._assembled, self._comm = Assembled(form, model), model.settings.comm
        self._watch = Watch([model.V.mesh.geometry.x, *data_of(form)])
        self._vectors: tuple = ()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The owned entries, in a buffer that the next call overwrites."""
        if any_rank(self._comm, [self._watch.changed()])[0]:
            self._assembled.assemble()
            self._vectors = self._vectors or self._assembled.matrix.createVecs()
        given, product = self._vectors
        given.placeArray(values)
        try:
            self._assembled.matrix.mult(given, product)
        finally:
            given.resetArray()
        return np.asarray(product.array_r)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self._assembled, *self._vectors):
            item.destroy()


class ThroughNodes:
    """The Jacobian of a form by a term that interpolates its operand, as one on facets does.

    The interpolant's change is not the operand's, so this is a product of two matrices.
    """

    def __init__(self, form: ufl.Form, change: ufl.classes.Expr, term: Term, model: Model) -> None:
        """`form` has a trial function in place of the term, which `change` gives at its nodes."""
        space, points = term.function.function_space, np.ascontiguousarray(term.points)
        rule = {"quadrature_points": points, "quadrature_weights": np.ones(len(points))}
        nodes = ufl.dx(space.mesh, metadata={"quadrature_rule": "custom", **rule})
        test = ufl.TestFunction(space) / abs(ufl.JacobianDeterminant(space.mesh))
        self._factors = Assembled(form, model), Assembled(ufl.inner(change, test) * nodes, model)
        self.matrix: Any = None

    def assemble(self) -> None:
        """Fill the matrix from the present data."""
        left, right = self._factors
        left.assemble()
        right.assemble()
        self.matrix = left.matrix.matMult(right.matrix, self.matrix)

    def destroy(self) -> None:
        """Free the matrices, collectively."""
        for item in (self.matrix, *self._factors):
            if item is not None:
                item.destroy()
