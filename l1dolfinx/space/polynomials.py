"""Polynomials on each cell, which hold an expression with its jumps."""

from __future__ import annotations

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients

from l1dolfinx.compat import expand_derivatives
from l1dolfinx.runtime.owned import cell_entries, owned_size
from l1dolfinx.space.fields import cell_labels
from l1dolfinx.space.pointwise import Dofs, Sampler

_HIGHEST_DEGREE = 4  # for an expression that is no polynomial of a lower one


def broken_space(expression: Any, mesh: Any, split: bool = True) -> fem.FunctionSpace:
    """The space for an expression. With `split`, that of a mixed function has the same parts."""
    elements = [function.ufl_element() for function in extract_coefficients(expression)]
    limit = max([_HIGHEST_DEGREE, *(element.embedded_superdegree or 0 for element in elements)])
    estimate = estimate_total_polynomial_degree(expand_derivatives(expression))
    degree = min(int(np.max(estimate)), limit)

    def like(element: Any) -> Any:
        if element.is_mixed:
            return basix.ufl.mixed_element([like(part) for part in element.sub_elements])
        shape = ufl.FunctionSpace(mesh.ufl_domain(), element).value_shape
        return basix.ufl.element("DG", mesh.basix_cell(), degree, shape=tuple(shape) or None)

    if split and isinstance(expression, fem.Function):
        return fem.functionspace(mesh, like(expression.ufl_element()))
    return fem.functionspace(mesh, ("DG", degree, expression.ufl_shape or None))


class CellProjection:
    """The L2 projection of an expression onto a discontinuous space. Building one is collective.

    Attributes:
        points: Where in each cell the expression is read: those of a quadrature function that it
            holds, or else Gauss's. None is on a facet, across which the expression may jump.
    """

    def __init__(self, expression: Any, V: fem.FunctionSpace) -> None:
        mesh, self._size, self._entries = V.mesh, owned_size(V), cell_entries(V)
        self._source, self._sampler, self._volumes = expression, None, None
        degree = V.ufl_element().embedded_superdegree
        elements = [function.ufl_element() for function in extract_coefficients(expression)]
        rules = [
            element.custom_quadrature() for element in elements if element.has_custom_quadrature
        ]
        if rules:
            self.points, self._weights = rules[0]
            if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
                self._volumes = Sampler(abs(ufl.JacobianDeterminant(mesh)), mesh, self.points)
        else:
            self.points, self._weights = basix.make_quadrature(mesh.basix_cell(), 2 * degree)
        if rules and isinstance(expression, fem.Function):
            self._table = cell_entries(expression.function_space)
        else:
            self._sampler = Sampler(expression, mesh, self.points)
        self._components = cell_labels(V.ufl_element())
        self._shape = len(self._entries), len(self.points), self._components.max() + 1
        while True:
            self._at_points, self._at_dofs = (
                basix.tabulate_polynomials(
                    basix.PolynomialType.legendre, mesh.basix_cell(), degree, np.array(x, order="C")
                )
                for x in (self.points, Dofs(V).points)
            )
            if np.linalg.matrix_rank(self._at_points) == len(self._at_points):
                break
            degree -= 1  # the rule has too few points

    def __call__(self) -> np.ndarray:
        """The owned values of the projection."""
        values = self._sampler() if self._sampler else self._source.x.array[self._table]
        values, owned = values.reshape(self._shape), np.empty(self._size)
        for k, columns, matrix in self._matrices():
            owned[self._entries[:, columns]] = _times(values[:, :, k], matrix)
        return owned

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """From weights on those values to weights by cell, point and component."""
        result = np.empty(self._shape)
        for k, columns, matrix in self._matrices():
            result[:, :, k] = _times(weights[self._entries[:, columns]], matrix.swapaxes(-1, -2))
        return result

    def _matrices(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Each component, its dofs in a cell, and the matrix to them: for all cells or for each."""
        weights = self._weights * (self._volumes()[:, None, :, 0] if self._volumes else 1.0)
        tests = self._at_points * weights
        moments = np.linalg.solve(tests @ self._at_points.T, tests)
        masks = (self._components == k for k in range(self._shape[2]))
        return [(k, mask, self._at_dofs.T[mask] @ moments) for k, mask in enumerate(masks)]


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A matrix, or one for each row, applied to the rows."""
    return np.asarray(
        rows @ matrix.T if matrix.ndim == 2 else np.einsum("cij,cj->ci", matrix, rows)
    )
