"""Dirichlet conditions whose value is a UFL expression."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_constants

from l1dolfinx import compat
from l1dolfinx.runtime.collective import together
from l1dolfinx.runtime.owned import owned_size
from l1dolfinx.space.sampling import as_expression, is_callable


def dirichletbc(value: Any, dofs: Any, V: fem.FunctionSpace) -> "Dirichlet":
    """A Dirichlet condition for `bcs` that always takes the present value of an expression.

    Collective: call it on every rank, also on those that have none of the `dofs`.

    Args:
        value: A UFL expression of `x`, the time constant `t`, other constants and functions, or
            a number or an array. A condition such as `t < 30` counts as 1 or 0.
        dofs: The result of `fem.locate_dofs_topological` or `fem.locate_dofs_geometrical`, for
            `V` or for the pair of `V` and its collapsed space.
        V: The space of the unknown, or a sub-space of it such as `W.sub(0)`.

    Returns:
        A condition for `FractionalProblem`, `project` and `ritz_project`.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a fem.FunctionSpace, not {type(V).__name__}")
    with together(V.mesh.comm):
        if V.ufl_element().is_mixed:
            raise ValueError("V is a mixed space; give each part V.sub(i) a condition of its own")
        expression, dofs = _checked_value(value, V), _checked_dofs(dofs, V)
    return Dirichlet(expression, dofs, V)


class Dirichlet:
    """An expression, interpolated on one cell for each dof. Only building things is collective.

    Attributes:
        value: The UFL expression.
        constants: The constants in it.
        functions: The functions in it.
        dofs: The owned unknowns that are fixed, as indices into the whole space's array.
        fields: For each component, its places in `dofs`.
        cells: The cells on which the value is computed.
        homes: For each of `dofs`, the place in `cells` of the cell that gives its value.
    """

    def __init__(self, value: classes.Expr, dofs: np.ndarray, V: fem.FunctionSpace) -> None:
        self.value, self.function_space = value, V
        self.constants, self.functions = extract_constants(value), extract_coefficients(value)
        self.dofs = self._places = dofs
        if V.component():
            V, parents = compat.collapse(V)
            order = np.argsort(parents)
            self._places = order[np.searchsorted(parents, dofs, sorter=order)]
        size = V.dofmap.index_map_bs
        self.fields = [np.flatnonzero(self._places % size == k) for k in range(size)]
        self._function = fem.Function(V)

        # Interpolation goes through the cells in order, so the last that holds a dof sets it.
        table, last = V.dofmap.list, np.zeros(self._function.x.array.size // size, dtype=np.int32)
        cells, corners = np.nonzero(np.isin(table, self._places // size))
        np.maximum.at(last, table[cells, corners], cells)
        self.cells, self.homes = np.unique(last[self._places // size], return_inverse=True)
        self._compiled = self.compile(value)

    def compile(self, expression: classes.Expr) -> fem.Expression:
        """Prepare an expression with the shape of the value for `evaluate`."""
        V = self._function.function_space
        if isinstance(expression, classes.Zero):
            expression = fem.Constant(V.mesh, np.zeros(expression.ufl_shape))
        elif not ufl.domain.extract_domains(expression):
            expression = fem.Constant(V.mesh, 1.0) * expression  # bare numbers name no mesh
        return fem.Expression(expression, compat.interpolation_points(V), comm=V.mesh.comm)

    def evaluate(self, compiled: fem.Expression | None = None) -> np.ndarray:
        """The value, or another compiled expression, at `dofs`."""
        if self.cells.size:
            self._function.interpolate(compiled or self._compiled, self.cells)
        return np.asarray(self._function.x.array[self._places])


def _checked_value(value: Any, V: fem.FunctionSpace) -> classes.Expr:
    if is_callable(value):
        raise TypeError(
            "the value of dirichletbc must be a UFL expression or a number, not a Python "
            "function; write it with ufl.SpatialCoordinate and the constant t"
        )
    expression = as_expression(_from_entries(value), V)
    if expression.ufl_free_indices or extract_arguments(expression):
        raise ValueError(f"the value {value} must have no free index, test or trial function")
    for data in (*extract_constants(expression), *extract_coefficients(expression)):
        if not isinstance(data, fem.Constant | fem.Function):
            raise TypeError(f"{data} has no values; use a fem.Constant or a fem.Function")
    return compat.expand_derivatives(expression)


def _from_entries(value: Any) -> Any:
    """Nested lists that hold UFL expressions as a tensor, and conditions as 1 or 0."""
    if isinstance(value, classes.Condition):
        return ufl.conditional(value, 1.0, 0.0)
    if isinstance(value, list | tuple):
        value = [_from_entries(entry) for entry in value]
        if any(isinstance(entry, classes.Expr) for entry in value):
            return ufl.as_tensor([ufl.as_tensor(e) if isinstance(e, list) else e for e in value])
    return value


def _checked_dofs(dofs: Any, V: fem.FunctionSpace) -> np.ndarray:
    """The owned entries. DOLFINx counts blocks in a single array, and entries in a pair."""
    indices = np.asarray(dofs)
    is_pair = indices.ndim == 2 and len(indices) == 2
    if not (is_pair or indices.ndim == 1) or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            f"dofs must be an array of integers or a pair of them, but has shape {indices.shape} "
            f"and type {indices.dtype}; use fem.locate_dofs_topological"
        )
    indices, size = indices.astype(np.int64), V.dofmap.bs
    entries = indices[0] if is_pair else (size * indices[:, None] + np.arange(size)).ravel()
    if not (known := np.isin(entries // size, V.dofmap.list)).all():
        raise ValueError(
            f"dofs holds entry {entries[~known][0]}, which is not in V; locate the dofs with the "
            "same V, or with the pair (V, collapsed V)"
        )
    return np.unique(entries[entries < owned_size(V)]).astype(np.int32)
