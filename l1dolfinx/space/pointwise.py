"""Moving values between expressions and the points of dofs."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from l1dolfinx.runtime.owned import cell_entries, ghosted_vector, owned_size, owned_sum
from l1dolfinx.space.sampling import call, is_callable


def is_nodal(V: fem.FunctionSpace) -> bool:
    """Whether each dof is the value of one component at one point."""
    return _reference_points(V.ufl_element()) is not None


def nudged(points: np.ndarray, mesh: Any) -> np.ndarray:
    """Reference points just inside the cell, where data that jumps is read on its own side."""
    # FFCx rounds a basis function to 1 from 1e-6 on, which would undo a smaller move.
    return np.asarray(points + 1e-5 * (basix.geometry(mesh.basix_cell()).mean(axis=0) - points))


class Sampler:
    """An expression at fixed reference points of every owned cell. Building one is collective."""

    def __init__(self, expression: Any, mesh: Any, points: np.ndarray) -> None:
        """`expression` may also be a scalar Python function of x."""
        self._mesh, self._function = mesh, expression if is_callable(expression) else None
        self._cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype="i4")
        expression = ufl.SpatialCoordinate(mesh) if self._function else expression
        widths = [a.ufl_element().dim for a in ufl.algorithms.extract_arguments(expression)]
        self._shape = self._cells.size, len(points), int(np.prod([*expression.ufl_shape, *widths]))
        self._compiled = fem.Expression(expression, np.ascontiguousarray(points), comm=mesh.comm)

    def __call__(self) -> np.ndarray:
        """The present values, by cell, point, and component times the dof of any argument."""
        values = np.reshape(self._compiled.eval(self._mesh, self._cells), self._shape)
        if self._function is None:
            return values
        # Just inside each cell, so that a function that jumps is read on that cell's side.
        inward = values.mean(axis=1, keepdims=True) - values
        values = values + 1e-12 * inward + 16 * np.abs(np.spacing(values)) * np.sign(inward)
        x = np.zeros((3, self._shape[0] * self._shape[1]))
        x[: self._shape[2]] = values.reshape(-1, self._shape[2]).T
        return call(self._function, x, 1).reshape(*self._shape[:2], 1)


class Dofs:
    """The dofs of a nodal or quadrature space, as points of cells.

    Attributes:
        table: The entries of a function's array, with a row per owned cell.
        points: The reference point of each column of `table`.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V, self.table = V, cell_entries(V)
        points = _reference_points(V.ufl_element())
        assert points is not None
        self.points = points

    @property
    def nodes(self) -> np.ndarray:
        """The reference points of a space that is not mixed, once for all components."""
        return self.points[:: self.V.dofmap.bs]

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The owned values of a space without shared dofs, from those by cell."""
        owned = np.empty(owned_size(self.V))
        owned[self.table] = values.reshape(self.table.shape)
        return owned

    def average(self, values: np.ndarray) -> np.ndarray:
        """The same for any space, with the mean over the cells that share a dof. Collective."""
        return np.asarray(self._sum(values) / self._cells_at)

    def share_out(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `average`, from the owned dofs to the cells. Collective."""
        vector = ghosted_vector(self.V)
        vector.array[: weights.size] = weights / self._cells_at
        vector.scatter_forward()
        return np.asarray(vector.array[self.table])

    @cached_property
    def _cells_at(self) -> np.ndarray:
        return self._sum(np.ones(self.table.shape))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        vector = ghosted_vector(self.V)
        vector.array[:] = np.bincount(self.table.ravel(), values.ravel(), vector.array.size)
        return owned_sum(vector).copy()


def _reference_points(element: Any) -> np.ndarray | None:
    if element.is_mixed:
        parts = [_reference_points(part) for part in element.sub_elements]
        return None if any(part is None for part in parts) else np.concatenate(parts)  # type: ignore[arg-type]
    scalar = element.sub_elements[0] if element.sub_elements else element
    if scalar.has_custom_quadrature:
        points = scalar.custom_quadrature()[0]
    elif scalar.basix_element.interpolation_is_identity and not scalar.reference_value_shape:
        points = scalar.basix_element.points
    else:
        return None
    return np.repeat(points, element.block_size, axis=0)
